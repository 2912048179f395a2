"""Trait tests that hold covariates constant, against least squares on the whole design."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bdsvd_dask import bdsvd
from bdsvd_dask.analysis import module_scores, trait_associations
from tests.support import planted

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def least_squares(score, *columns):
    """Return the residual sum of squares, its degrees of freedom and the last coefficient."""
    encoded = [pd.get_dummies(pd.DataFrame(column), dtype=float) for column in columns]
    design = np.column_stack([np.ones(len(score)), *encoded])
    weights, _, rank, _ = np.linalg.lstsq(design, score)
    return ((score - design @ weights) ** 2).sum(), len(score) - rank, weights[-1]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["pearson", "spearman"]))
def test_agrees_with_nested_linear_models(seed, correlation):
    rng, n = np.random.default_rng(seed), 80
    names, batch = [f"s{row}" for row in range(n)], rng.integers(0, 4, n)
    covariates = pd.DataFrame({"batch": batch.astype(str), "age": rng.normal(size=n)}, names)
    traits = pd.DataFrame(
        {
            "dose": batch + rng.normal(size=n),
            # One site is one batch, so the covariates take a whole contrast.
            "site": np.where(batch == 0, "a", rng.choice([*"bcd"], n)),
        },
        names,
    ).mask(rng.random((n, 2)) < 0.1)
    scores = pd.DataFrame(rng.normal(size=(n, 2)) + batch[:, None], names)
    covariates = covariates.sample(frac=0.9, random_state=seed)
    table = trait_associations(scores, traits, covariates=covariates, correlation=correlation)
    assert table[table["p_value"].isna()]["level"].tolist() == ["a", "a"]
    for row in table.dropna(subset="p_value").itertuples():
        both = pd.concat([scores[row.module], traits[row.trait], covariates], axis=1).dropna()
        if correlation == "spearman":
            both.update(both.select_dtypes("number").rank())
        score, trait = both[row.module], both[row.trait]
        trait = (trait == row.level) * 1.0 if row.test == "level" else trait
        before, freedom, _ = least_squares(score, both[["batch", "age"]])
        after, left, slope = least_squares(score, both[["batch", "age"]], trait)
        ratio = (before - after) / (freedom - left) / (after / left)
        expected = len(both), 1 - after / before, stats.f.sf(ratio, freedom - left, left)
        assert_allclose((row.n, row.r_squared, row.p_value), expected, atol=1e-8)
        assert row.test == "overall" or np.sign(row.correlation) == np.sign(slope)


@pytest.fixture(scope="module")
def paired():
    X = planted(60, (10, 10), loading=0.9)[0]
    donors = pd.DataFrame({"donor": np.arange(30).repeat(2)}, dtype="category")
    return module_scores(bdsvd(X, covariates=donors), X, covariates=donors), donors


def test_a_paired_design_gives_the_paired_t_test(paired):
    scores, donors = paired
    treated = pd.DataFrame({"treated": [False, True] * 30})
    table = trait_associations(scores, treated, covariates=donors)
    assert_allclose(table["p_value"], stats.ttest_rel(scores[1::2], scores[::2]).pvalue)
    with pytest.warns(UserWarning, match="regressed 'donor' out.*covariates="):
        trait_associations(scores, treated)


def test_a_trait_that_the_covariates_repeat_is_not_tested(paired):
    scores, donors = paired
    traits = pd.DataFrame({"age": np.arange(30).repeat(2), "sex": np.tile([*"ffmm"], 15)})
    with pytest.warns(UserWarning, match="nothing to test of 2 traits: 'age', 'sex'"):
        table = trait_associations(scores, traits, covariates=donors)
    assert table[["correlation", "r_squared", "p_value", "fdr"]].isna().all(axis=None)
