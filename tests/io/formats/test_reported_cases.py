"""What goes wrong with similar tools. The base is 200 x 60, with three blocks of 20."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from bdsvd_dask import InputError, bdsvd, load, read
from bdsvd_dask.cli import main
from tests.support import ari, planted

X, TRUTH = planted()
NAMES = [f"v{j}" for j in range(60)]


def saved(tmp_path, values, names=None):
    pd.DataFrame(values, columns=names).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_constant_columns(tmp_path):
    result = bdsvd(saved(tmp_path, np.insert(X, [0, 30, 60], [0, 1.5, 7], axis=1)))
    table = result.to_frame()
    assert table.index[table["note"] == "constant"].tolist() == [0, 31, 62]
    assert ari(np.delete(result.labels, [0, 31, 62]), TRUTH) == 1


def test_gaps(tmp_path):
    values = X.copy()
    values[3, 1], values[4, 2], values[:, 59] = np.nan, np.inf, np.nan
    with pytest.raises(InputError, match=r"201 missing.* 1 infinite.*'v1', 'v2', 'v59'.*--missing"):
        bdsvd(saved(tmp_path, values, NAMES))


def test_a_large_offset_in_single_precision(tmp_path):
    np.save(tmp_path / "data.npy", (X + 10_000).astype(np.float32))
    np.testing.assert_array_equal(bdsvd(tmp_path / "data.npy").labels, TRUTH)


def test_one_name_in_two_blocks(tmp_path):
    names = [*NAMES[:45], "v0", *NAMES[46:]]
    result = bdsvd(saved(tmp_path, X, names))
    assert list(result.feature_names) == names
    np.testing.assert_array_equal(result.labels, TRUTH)
    assert any("'v0'" in warning for warning in result.warnings)


def test_ensembl_names_down_the_first_column(tmp_path, capsys):
    pd.DataFrame(X.T, [f"ENSG{j:011d}" for j in range(60)]).to_csv(path := tmp_path / "data.csv")
    assert main(["detect", str(path), "-o", str(tmp_path / "out"), "--no-report"]) == 0
    assert (
        "200 samples x 60 variables\n  format: table\n  variables in rows"
        in capsys.readouterr().out
    )
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out/assignments.csv")["block"], TRUTH)


def test_counts_in_every_form():
    counts = np.random.default_rng(0).poisson(3 * np.exp(X))
    counts[5], counts[:, 7] = 0, 0
    before = counts.copy()
    csr, csc = sparse.csr_matrix(counts), sparse.csc_array(counts)
    lazy = da.from_array(counts, (70, 25)).map_blocks(sparse.csr_matrix)
    first, *others = (bdsvd(form) for form in (counts, csr, csc, lazy))
    for result in others:
        np.testing.assert_array_equal(result.labels, first.labels)
        np.testing.assert_array_equal(result.modules, first.modules)
    assert ari(np.delete(first.modules, 7), np.delete(TRUTH, 7)) == 1
    assert any("raw counts" in warning for warning in first.warnings)
    for values in (counts, csr.toarray(), csc.toarray()):
        np.testing.assert_array_equal(values, before)


def test_noise_that_is_mostly_zeros():
    rng = np.random.default_rng(0)
    noise = rng.exponential(size=(200, 300)) * (rng.random((200, 300)) < 0.05)
    result = bdsvd(np.hstack([X, noise]))
    np.testing.assert_array_equal(result.modules, [*TRUTH, *[-1] * 300])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("part", "value"), [("indptr", -(2**31) + 5), ("indices", 60)])
def test_a_damaged_sparse_matrix(tmp_path, part, value):
    values = sparse.csr_matrix(X)
    anndata.AnnData(values).write_zarr(tmp_path / "data.zarr")
    zarr.open_array(tmp_path / "data.zarr" / "X" / part)[-3:] = value
    getattr(values, part)[-3:] = value
    with pytest.raises(InputError, match=f"damaged sparse matrix: {part}"):
        bdsvd(read(tmp_path / "data.zarr"))
    with pytest.raises(InputError, match=f"damaged sparse matrix: {part}"):
        bdsvd(values)


def test_names_do_not_become_formulas(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", *NAMES[4:]]
    out = tmp_path / "out"
    assert (
        main(["-q", "detect", str(saved(tmp_path, X, names)), "-o", str(out), "--no-report"]) == 0
    )
    written = pd.read_csv(out / "assignments.csv")["feature"].tolist()
    assert written[:5] == ["'=1+1", "'+a", "'-b", "'@c", "v4"]
    assert list(load(out).feature_names) == names
