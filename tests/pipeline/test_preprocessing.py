import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

from bdsvd_dask import analysis, bdsvd, hbic_curve
from bdsvd_dask.study import simulate
from tests.support import ari, planted

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_methods = pytest.mark.parametrize("method", ["verified", "published"])


def same(result, expected):
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_allclose(result.membership, expected.membership, atol=1e-8)


@both_methods
def test_constant_columns_are_blocks_of_their_own(method):
    X, _ = planted()
    result = bdsvd(np.insert(X, [0, 30, 60], 0.1, axis=1), method=method)
    assert np.flatnonzero(result.notes == "constant").tolist() == [0, 31, 62]
    assert result.labels[[0, 31, 62]].tolist() == [3, 4, 5]
    assert np.delete(result.labels, [0, 31, 62]).tolist() == [0] * 20 + [1] * 20 + [2] * 20


@both_methods
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
@pytest.mark.parametrize("varying", [0, 1])
def test_nothing_to_group_is_a_normal_result(method, correlation, varying):
    X = np.ones((10, 3))
    X[0, :varying] = 2
    result = bdsvd(X, method=method, correlation=correlation)
    assert result.labels.tolist() == [0, 1, 2]
    assert "nothing to group" in result.summary()


@both_methods
def test_spearman_is_pearson_on_ranks_with_ties(method):
    X = np.exp(planted()[0]).round()
    same(bdsvd(X, method=method, correlation="spearman"), bdsvd(rankdata(X, axis=0), method=method))


@both_methods
def test_gaps_are_filled_or_dropped_and_recorded(method):
    X, _ = planted()
    X[[4, 9, 9], [2, 2, 45]] = np.nan, np.inf, np.nan
    X[:, 30] = np.nan
    gaps = ~np.isfinite(X)
    clean = np.ma.masked_array(X, gaps)
    filled = np.where(gaps, clean.mean(axis=0).filled(0), X)

    result = bdsvd(X, method=method, missing="mean")
    same(result, bdsvd(filled, method=method))
    assert result.preprocessing.imputed[[2, 30, 45]].tolist() == [2, 0, 1]
    assert result.notes[30] == "missing values"

    result = bdsvd(X, method=method, missing="drop-samples")
    same(result, bdsvd(np.delete(filled, [4, 9], axis=0), method=method))
    assert (result.preprocessing.dropped_samples.tolist(), result.n_samples) == ([4, 9], 198)

    result = bdsvd(X, method=method, missing="drop-variables")
    same(result, bdsvd(filled * ~gaps.any(axis=0), method=method))
    assert np.flatnonzero(result.notes == "missing values").tolist() == [2, 30, 45]


def confounded():
    X, truth = planted(300)
    rng, names = np.random.default_rng(1), [f"s{i}" for i in range(300)]
    table = pd.DataFrame(
        {"batch": rng.choice(list("abc"), 300), "age": rng.normal(50, 9, 300)}, names
    )
    design = np.c_[pd.get_dummies(table["batch"]), table["age"] / 9].astype(float)
    return pd.DataFrame(X + design @ rng.normal(1, 2, (4, 60)), names), truth, table, design


@both_methods
def test_covariates_are_matched_by_name_and_regressed_out(method):
    X, truth, table, design = confounded()
    assert ari(bdsvd(X, method=method).labels, truth) < 0.5
    shuffled = pd.concat([table.sample(frac=1, random_state=0), table[:1].set_axis(["other"])])
    result = bdsvd(X, method=method, covariates=shuffled.assign(twice=2 * shuffled["age"], one=1))
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    same(result, bdsvd(residuals, method=method))
    assert ari(result.labels, truth) == 1


def test_what_is_regressed_out_costs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    X, covariates = rng.normal(size=(100, 50)), rng.normal(size=(100, 80))
    result = bdsvd(X, covariates=covariates)
    assert result.n_blocks == 50
    assert result.detectable_correlation == bdsvd(X[:20]).detectable_correlation
    space = np.linalg.qr(np.c_[np.ones(100), covariates], mode="complete")[0][:, 81:]
    twenty_rows = np.linalg.qr(np.ones((20, 1)), mode="complete")[0][:, 1:] @ space.T @ X
    np.testing.assert_allclose(hbic_curve(X, covariates=covariates), hbic_curve(twenty_rows))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_variable_that_the_covariates_explain_is_left_out(dtype):
    X, _, table, _ = confounded()
    X[5], X[6] = table["age"] * 3, table["age"] * -2
    result = bdsvd(X.astype(dtype), covariates=table)
    assert np.flatnonzero(result.notes == "fully explained").tolist() == [5, 6]
    assert result.n_blocks == 5


def test_samples_without_covariates_can_be_dropped():
    X, _, table, _ = confounded()
    table.loc["s3", "age"] = np.nan
    result = bdsvd(X, covariates=table.drop("s8"), missing="drop-samples")
    assert result.preprocessing.dropped_samples.tolist() == [3, 8]
    same(result, bdsvd(X.drop(["s3", "s8"]), covariates=table))


def test_a_shared_factor_is_explained_and_can_be_removed():
    X, truth = simulate("modules", 2000, 400, shared=1.0)
    explanation = bdsvd(X).explanation
    share = np.linalg.eigvalsh(np.corrcoef(X.T))[-1] / 400
    assert f"{share:.0%}" in explanation
    assert "remove_components=1" in explanation
    assert ari(bdsvd(X, remove_components=1).labels, truth) >= 0.99


def test_the_record_reproduces_the_prepared_data():
    X, _, table, design = confounded()
    fitted = bdsvd(X, covariates=table, remove_components=2).preprocessing
    basis = fitted._design.basis(table)
    adjusted = X.to_numpy() - fitted.mean - basis @ fitted.coefficients[:3]
    adjusted -= adjusted @ fitted.component_weights.T @ fitted.coefficients[3:]

    expected = (X - design @ np.linalg.lstsq(design, X)[0]).to_numpy()
    components = np.linalg.svd(expected / expected.std(axis=0))[0][:, :2]
    expected = expected - components @ components.T @ expected
    expected /= np.sqrt((expected**2).sum(axis=0) / (300 - 1 - 5))
    np.testing.assert_allclose(adjusted / fitted.scale, expected, atol=1e-3)


def test_no_structure_says_what_could_have_been_seen():
    result = bdsvd(np.random.default_rng(0).normal(size=(100, 50)))
    assert "No structure" in result.explanation
    assert f"{result.detectable_correlation:.2f}" in result.explanation


def test_raw_counts_are_pointed_out_and_ratings_are_not():
    X, _ = planted()
    assert "raw counts" in bdsvd(np.random.default_rng(0).poisson(np.exp(X + 1))).summary()
    assert "raw counts" not in bdsvd(np.clip(X + 3, 1, 5).round()).summary()


def test_spearman_ranks_numeric_covariates_too():
    rng = np.random.default_rng(0)
    skewed = np.exp(2 * (factor := rng.normal(size=(500, 1))))
    X = factor + rng.normal(size=(500, 30))
    assert bdsvd(X, covariates=skewed, correlation="spearman").n_blocks == 30


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_covariate_s_unit_does_not_matter(scale):
    X, _, table, _ = confounded()
    same(bdsvd(X, covariates=table.assign(age=table["age"] * scale)), bdsvd(X, covariates=table))


def test_removing_a_component_that_is_no_shared_factor_warns():
    assert "create correlations" in bdsvd(planted(2000)[0], remove_components=1).warnings[0]
    assert not bdsvd(simulate("modules", 500, 200, shared=1.0)[0], remove_components=1).warnings


def test_heavy_tails_are_pointed_out_and_ranks_overcome_them():
    X, truth = planted()
    assert "spearman" in bdsvd(np.exp(2 * X)).warnings[0]
    result = bdsvd(np.exp(2 * X), correlation="spearman")
    assert (ari(result.labels, truth), result.warnings) == (1, ())


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_units_change_nothing(scale):
    X, truth = planted(6000, (80, 60, 60))
    assert ari(bdsvd((X * scale).astype(np.float32)).labels, truth) == 1


@pytest.mark.parametrize("options", [{}, {"missing": "mean", "remove_components": 1}])
def test_many_donors_are_regressed_out_as_their_indicators_would_be(options):
    X, rng = planted(600)[0], np.random.default_rng(1)
    donor = pd.Categorical(np.arange(600) % 40)
    table = pd.DataFrame({"age": rng.normal(1e9, 9, 600), "donor": donor, "sex": donor.codes % 2})
    X += rng.normal(size=(40, 60))[donor.codes] + 3 * rng.normal(size=(600, 1)) * bool(options)
    X[7, 3] = np.nan if options else 0
    tables = table, pd.get_dummies(table).astype(float)
    result, expected = (bdsvd(X, covariates=each, **options) for each in tables)
    same(result, expected)
    assert len(result.preprocessing.coefficients) == 40 + bool(options)
    assert result.preprocessing._design.factored(table).terms.dense.shape == (600, 3)
    np.testing.assert_allclose(
        analysis.module_scores(result, X, covariates=tables[0]),
        analysis.module_scores(expected, X, covariates=tables[1]),
        atol=1e-5,
    )
