"""Transforms and selections."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from bdsvd_dask import InputError, read
from bdsvd_dask.io.matrix import labelled
from bdsvd_dask.io.steps.selection import keep_most_variable
from bdsvd_dask.io.steps.transforms import transformed
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, by_gene, check, is_sparse, read_text


def log_cpm(counts):
    return np.log2(1 + 1e6 * counts / np.maximum(np.nansum(counts, axis=1, keepdims=True), 1))


def chunked(values, chunks, form):
    return labelled(da.from_array(values, chunks).map_blocks(form), GENES, SAMPLES)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("chunks", [(3, 12), (3, 5)])
def test_transforms_and_variances_for_any_chunks(form, chunks):
    counts = COUNTS.astype(float)
    counts[1], counts[2, 4] = 0, np.nan
    before, matrix = counts.copy(), chunked(counts, chunks, form)
    for name, expected in (("log1p", np.log1p(counts)), ("log-cpm", log_cpm(counts))):
        changed = transformed(matrix, name)
        check(changed, expected)
        top = np.sort(np.argsort(-np.nanvar(expected, axis=0, ddof=1))[:5])
        kept = keep_most_variable(changed, 5)
        check(kept, expected[:, top], features=[GENES[j] for j in top])
        assert (kept.transform, is_sparse(kept)) == (name, form is not np.asarray)
    np.testing.assert_array_equal(counts, before)


def test_a_transform_is_applied_once():
    logged = transformed(chunked(COUNTS, 4, np.asarray), "log1p")
    assert transformed(logged, "log1p") is logged
    with pytest.raises(InputError, match="Start from the counts"):
        transformed(logged, "log-cpm")


def test_negative_values_are_not_counts():
    with pytest.raises(InputError, match="negative values"):
        transformed(chunked(VALUES, 4, np.asarray), "log1p").data.compute()


def test_lists_keep_the_order_of_the_input_and_totals_count_all_variables(tmp_path):
    matrix = read_text(
        tmp_path,
        by_gene(COUNTS).to_csv(),
        transform="log-cpm",
        keep_variables=[GENES[9], "TP53", GENES[2]],
        keep_samples=SAMPLES[:0:-1],
    )
    check(matrix, log_cpm(COUNTS)[1:, [2, 9]], SAMPLES[1:], [GENES[2], GENES[9]])
    assert "lacks 1 variable" in matrix.warnings[0]
    with pytest.raises(InputError, match=r"None of the names.*'M1'.*'ENSG"):
        read_text(tmp_path, by_gene().to_csv(), keep_variables=SAMPLES)


def test_the_stamp_follows_the_file_and_the_options(tmp_path):
    np.save(path := tmp_path / "a.npy", COUNTS)
    options = [{}, {"variables": "rows"}, {"transform": "log1p"}, {"top_variable": 3}]
    options += [{"keep_variables": ["x1"]}, {"keep_variables": ["x2"]}]
    stamps = [read(path, **chosen)._stamp() for chosen in options]
    assert read(path)._stamp() == stamps[0]
    np.save(path, COUNTS[1:])
    assert len({*stamps, read(path)._stamp()}) == len(options) + 1
