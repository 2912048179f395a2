"""Scores of samples that differ from the fitted ones in depth, donor, scale or coverage."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bdsvd_dask import bdsvd, consensus, load, read
from bdsvd_dask.analysis import module_scores
from bdsvd_dask.analysis.scoring.score_map import module_weights
from bdsvd_dask.analysis.scoring.scores import score_table
from tests.support import bulk_counts, planted

pytestmark = pytest.mark.filterwarnings("error::UserWarning:bdsvd_dask", "error::UserWarning:tests")


def cells(seed, effects=0.0, n=900):
    """Shallow counts of three programs of 15 genes, among 200."""
    rng = np.random.default_rng(seed)
    logs = np.random.default_rng(0).normal(0.3, 0.8, 200) + np.zeros((n, 1)) + effects
    logs[:, :45] += 0.7 * rng.normal(size=(n, 3)).repeat(15, axis=1)
    return rng.poisson(np.exp(logs + rng.normal(0, 0.4, (n, 1))))


def of_donors(seed, names):
    """Cells of 20 donors, of whom the first ten have the first program raised."""
    donor, effects = np.arange(900) % 20, np.zeros((900, 200))
    effects[donor < 10, :15] = 0.8
    return cells(seed, effects), pd.DataFrame({"donor": [f"{names}{k}" for k in donor]}), donor < 10


def test_cells_at_two_fifths_of_their_reads_score_about_the_same(tmp_path):
    bdsvd(X := cells(1), counts=True).save(tmp_path / "saved")
    thinned = np.random.default_rng(0).binomial(X, 0.4)
    full, thin = (module_scores(load(tmp_path / "saved"), data).to_numpy() for data in (X, thinned))
    assert_allclose((full * thin).sum(axis=0) / (full**2).sum(axis=0), 1, atol=0.1)


def test_donors_differences_can_stay_in_the_scores_also_of_new_donors():
    X, table, _ = of_donors(1, "old")
    result = bdsvd(X, counts=True, covariates=table)
    new, donors, raised = of_donors(2, "new")

    def gap(scores):
        return np.diff(scores[result.modules[0]].groupby(raised).mean())[0]

    assert abs(gap(module_scores(result, X, covariates=table))) < 0.3
    kept = module_scores(result, X, covariates=table, keep_covariates="donor")
    assert gap(kept) > 2
    assert kept.attrs["bdsvd"]["regressed_out"] == []
    assert gap(module_scores(result, new, keep_covariates=True)) == pytest.approx(gap(kept), 0.2)
    with pytest.raises(ValueError, match=r"never saw.*keep_covariates='donor'"):
        module_scores(result, new, covariates=donors)
    with pytest.raises(ValueError, match="regressed out 'donor'"):
        module_scores(result, new, keep_covariates="patient")


@pytest.mark.parametrize("pooled", [False, True])
def test_a_kept_covariate_stays_and_the_others_go(pooled):
    X, rng = planted(400)[0], np.random.default_rng(1)
    table = pd.DataFrame({"site": rng.choice(list("ab"), 400), "age": rng.normal(size=400)})
    signs = pd.get_dummies(table, drop_first=True).astype(float)
    X = X + signs.sum(axis=1).to_numpy()[:, None]
    if pooled:
        result = consensus(
            {"x": X, "y": X[::-1]}, covariates={"x": table, "y": table[::-1].reset_index(drop=True)}
        )
    else:
        result = bdsvd(X, covariates=table)
    scores = module_scores(result, X, covariates=table, keep_covariates="site")[0]
    age, site = signs.corrwith(scores)
    assert abs(age) < 0.1 < 0.4 < site


def test_any_weights_are_scored_as_the_modules_are():
    result = bdsvd(X := bulk_counts(200, 60), counts=True)
    own, mixing = module_weights(result), np.random.default_rng(0).random((result.n_modules, 2))
    both = score_table(result, X, sparse.csr_array(sparse.hstack([own, own @ mixing])), None, None)
    expected = module_scores(result, X).to_numpy()
    assert_allclose(both, np.hstack([expected, expected @ mixing]), atol=1e-9)


def test_raw_is_used_again(tmp_path):
    adata = anndata.AnnData((X := planted()[0]) * 0)
    adata.raw = anndata.AnnData(X + 5)
    with warnings.catch_warnings(action="ignore"):
        adata.write_h5ad(path := tmp_path / "x.h5ad")
    result = bdsvd(read(path, key="raw"))
    for data in (path, adata):
        assert_allclose(module_scores(result, data).mean(), 0, atol=1e-9)
    with pytest.warns(UserWarning, match="The fit was of .raw, and this data is X"):
        module_scores(result, anndata.AnnData(X + 5))


@pytest.mark.parametrize("total", [1e3, 1e4])
def test_raw_counts_for_a_fit_of_logarithms_are_pointed_out(total):
    logs = [np.log1p(X * total / X.sum(axis=1, keepdims=True)) for X in (cells(1), cells(2))]
    result = bdsvd(logs[0])
    module_scores(result, logs[1])
    with pytest.warns(UserWarning, match="look like raw counts"):
        module_scores(result, cells(2))


def test_genes_that_are_padded_with_zeros_count_as_absent():
    X = pd.DataFrame(planted()[0] + 8).add_prefix("g")
    result, padded = bdsvd(X), X.assign(g0=0.0, g1=0.0)
    with pytest.warns(UserWarning, match="lacks 2 of"):
        expected = module_scores(result, X.iloc[:, 2:])
    with pytest.warns(UserWarning, match="0 in every sample.*'g0', 'g1'. They count as absent"):
        assert_allclose(module_scores(result, padded), expected)


def test_zeros_that_may_be_real_are_only_pointed_out():
    result, X = bdsvd(cells(1), counts=True), cells(2)
    X[:, 0] = 0
    with pytest.warns(UserWarning, match="'x0'. If they were not measured"):
        module_scores(result, X)
