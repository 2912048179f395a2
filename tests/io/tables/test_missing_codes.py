"""Numbers and words that stand for a missing value in a matrix."""

import numpy as np
import pytest
from scipy import sparse

from bdsvd_dask import InputError, bdsvd, read
from bdsvd_dask.io.labels.codes import code_warnings, suspect_numbers
from tests.io.samples import dense
from tests.io.study import BASE, COUNTS, MODULES, Z, check_read, genes_in_rows, saved
from tests.support import ari

GAPS = np.random.default_rng(2).random(Z.shape) < 0.1
LFQ = (1e7 * np.exp(0.5 * Z)).round()


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (LFQ, 0),
        (np.log2(LFQ).round(3), 0),
        (BASE, -999),
        (BASE, 9999),
        (Z.round(3), -9),
        (Z.round(3), -19.93),
        (COUNTS, -1),
        (10 * COUNTS + 3, 9999),
        (np.digitize(Z, [-0.6, 0.6]), 9),
        (np.digitize(Z, [-0.6, 0.6]), -1),
    ],
)
def test_a_code_is_named_and_can_be_declared(tmp_path, values, code):
    path = saved(tmp_path, genes_in_rows(np.where(GAPS, code, values)))
    assert f"{code} occurs {GAPS.sum()} times" in read(path).warnings[0]
    check_read(path, np.where(GAPS, np.nan, values), missing_values=[code])


def test_declared_zeros_give_the_modules(tmp_path):
    path = saved(tmp_path, genes_in_rows(LFQ * ~GAPS))
    result = bdsvd(read(path, missing_values=[0], transform="log1p"), missing="mean")
    assert result.n_modules == 3
    assert ari(result.modules, MODULES) > 0.95


def test_a_declared_word(tmp_path):
    path = saved(tmp_path, genes_in_rows(np.where(GAPS, "Filtered", BASE.astype(str))))
    with pytest.raises(InputError, match=r"'Filtered'.*--missing-values"):
        read(path)
    check_read(path, np.where(GAPS, np.nan, BASE), missing_values=["filtered"])


def test_arrays_and_stores_are_checked_in_the_first_pass(tmp_path):
    np.save(tmp_path / "a.npy", coded := np.where(GAPS, -999, COUNTS))
    for data in (coded, tmp_path / "a.npy", saved(tmp_path, genes_in_rows(coded))):
        assert sum("-999 occurs" in text for text in bdsvd(data).warnings) == 1
    assert (np.isnan(dense(read(tmp_path / "a.npy", missing_values=[-999]))) == GAPS).all()


def test_sparse_data_keeps_its_zeros(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array([[0, -1], [2, 0]]))
    found = dense(read(tmp_path / "a.npz", missing_values=[-1]))
    np.testing.assert_array_equal(found, [[0, np.nan], [2, 0]])
    with pytest.raises(InputError, match="zeros cannot be missing"):
        read(tmp_path / "a.npz", missing_values=[0])


def test_ordinary_matrices_raise_no_suspicion():
    rng = np.random.default_rng(3)
    cells = rng.poisson(0.4 * rng.lognormal(0, 1, 300), (200, 300))
    per_million = 1e6 * cells / cells.sum(axis=1, keepdims=True)
    ordinary = [BASE, Z, COUNTS, LFQ, Z.clip(-2, 2), np.sign(Z.round()), Z.round(), cells]
    ordinary += [per_million, np.log1p(per_million), rng.integers(1, 10, Z.shape), Z > 0]
    assert [code_warnings(values) for values in ordinary] == [()] * len(ordinary)


@pytest.mark.parametrize("n", [12, 60, 500])
def test_ordinary_traits_seldom_do(n):
    rng = np.random.default_rng(n)
    makers = [
        lambda: rng.normal(size=n),
        lambda: rng.normal(70, 12, n).round(),
        lambda: rng.poisson(4, n),
        lambda: rng.lognormal(2, 1, n).round(),
        lambda: rng.integers(-3, 10, n),
        lambda: rng.normal(3, 2, n).round(),
    ]
    assert sum(bool(suspect_numbers(1.0 * make())) for make in makers * 50) <= 6
