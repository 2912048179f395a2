import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.decomposition import PCA

from bdsvd_dask import InputError, bdsvd, load, read
from bdsvd_dask.analysis import hubs, module_scores
from bdsvd_dask.structure import detect_from_covariance
from tests.support import planted, to_zarr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cohort(n=150, seed=0):
    X, _ = planted(n, (10, 8, 6), alone=4, loading=0.8, seed=seed)
    X = X * np.linspace(1, 3, 28) + np.arange(28)
    return pd.DataFrame(X, [f"s{i}" for i in range(n)], [f"g{j}" for j in range(28)])


def confounded(n, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(50, 9, n), "site": rng.choice(list("abc"), n)})
    design = np.c_[np.ones(n), table["age"], table["site"] == "b", table["site"] == "c"]
    X = cohort(n, seed) + design @ np.random.default_rng(9).normal(0, 0.3, (4, 28))
    X += 6 * rng.normal(size=(n, 1)) * np.linspace(1, 3, 28)
    return X, table.set_axis(X.index), design


def loadings(result):
    return (result.modules[:, None] == np.arange(result.n_modules)) * result.weights[:, None]


@pytest.fixture(scope="module")
def fitted():
    return bdsvd(cohort())


@pytest.mark.parametrize("options", [{}, {"method": "published", "standardize": False}])
def test_scores_are_first_components_that_rise_with_the_mean(options):
    X = cohort()
    result = bdsvd(X, **options)
    scores = module_scores(result, X)
    assert list(scores.index) == list(X.index)
    assert result.n_modules >= 3
    Z = X.to_numpy() if options else stats.zscore(X.to_numpy(), ddof=1)
    for module, score in scores.items():
        own = Z[:, result.modules == module]
        component = PCA(1).fit_transform(own)[:, 0]
        component *= np.sign(np.corrcoef(component, own.mean(axis=1))[0, 1])
        assert_allclose(score, component, atol=0.02)


def test_new_cohort_gets_the_fitted_covariates_and_components(tmp_path):
    (X, table, design), (new, new_table, new_design) = confounded(200, 0), confounded(40, 1)
    bdsvd(X, covariates=table, remove_components=1).save(tmp_path / "result.npz")
    result = load(tmp_path / "result.npz")
    beta = np.linalg.lstsq(design, X, rcond=None)[0]
    old, fresh = X.to_numpy() - design @ beta, new.to_numpy() - new_design @ beta
    old, fresh = old / old.std(axis=0), fresh / old.std(axis=0)
    first = PCA(1).fit(old).components_
    old, fresh = old - old @ first.T @ first, fresh - fresh @ first.T @ first
    expected = fresh / np.sqrt((old**2).sum(axis=0) / (200 - 4 - 1)) @ loadings(result)
    assert result.n_modules
    scores = module_scores(result, new.iloc[:, ::-1], covariates=new_table.iloc[::-1, ::-1])
    assert_allclose(scores, expected, atol=1e-3)
    with pytest.warns(UserWarning, match="lacks"):
        fewer = module_scores(result, new.drop(columns=["g0", "g12"]), covariates=new_table)
    assert (fewer.corrwith(scores) > 0.95).all()
    with pytest.raises(InputError, match="regressed out 'age', 'site'"):
        module_scores(result, new)
    with pytest.raises(InputError, match="never saw: 'z'"):
        module_scores(result, new, covariates=new_table.assign(site="z"))
    with pytest.raises(InputError, match="numeric in the fit"):
        module_scores(result, new, covariates=new_table.assign(age="old"))
    with pytest.raises(InputError, match="lack the columns 'age'"):
        module_scores(result, new, covariates=new_table[["site"]])


@settings(max_examples=15)
@given(st.permutations(range(28)), st.integers(1, 40), st.integers(3, 28))
def test_order_and_chunks_change_nothing(fitted, order, height, width):
    X, new = cohort(), cohort(20, seed=1)
    expected = ((new - X.mean()) / X.std()).to_numpy() @ loadings(fitted)
    assert_allclose(module_scores(fitted, new.iloc[:, order].assign(extra=np.nan)), expected)
    chunked = da.from_array(new.to_numpy(), (height, width))
    assert_allclose(module_scores(fitted, chunked, memory_limit="30kB"), expected)


def test_sparse_and_stored(fitted, tmp_path):
    X = cohort().to_numpy()
    expected = stats.zscore(X, ddof=1) @ loadings(fitted)
    assert_allclose(module_scores(fitted, sparse.csr_array(X)), expected)
    assert_allclose(module_scores(fitted, to_zarr(tmp_path / "x.zarr", X, (40, 9))), expected)


def test_absent_variables_give_least_squares_scores(fitted):
    X = cohort()
    with pytest.warns(UserWarning, match=r"lacks 9 of the 24 .* NaN for modules with none: '2'"):
        scores = module_scores(fitted, X.iloc[:, 3:18])
    Z = stats.zscore(X.to_numpy(), ddof=1)
    expected = np.linalg.lstsq(fitted.weights[3:10, None], Z[:, 3:10].T, rcond=None)[0][0]
    assert_allclose(scores[0], expected)
    assert scores[2].isna().all()


def test_repeated_names_are_matched_only_when_their_order_can_be_trusted():
    X = cohort().rename(columns={"g11": "g0"})
    result = bdsvd(X)
    assert_allclose(module_scores(result, X.iloc[:, :-1]), module_scores(result, X.to_numpy()))
    with pytest.warns(UserWarning, match="lacks 2"):
        expected = module_scores(result, X.drop(columns="g0"))
    for unclear in (X.iloc[:, ::-1], X.iloc[:, 1:]):
        with pytest.warns(UserWarning, match="Repeated names|lacks 2") as caught:
            assert_allclose(module_scores(result, unclear), expected)
        assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("memory_limit", [None, "60kB"])
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
@pytest.mark.parametrize("missing", ["mean", "drop-samples", "drop-variables"])
def test_gaps_and_ranks_are_treated_as_in_the_fit(missing, correlation, memory_limit, recwarn):
    X = cohort().round(1)
    X.iloc[3, 0], X.iloc[7, 27], X.iloc[9, 12] = np.nan, np.nan, np.inf
    result = bdsvd(X, missing=missing, correlation=correlation)
    Z = X.replace(np.inf, np.nan)
    Z = Z.dropna() if missing == "drop-samples" else Z
    Z = Z.rank() if correlation == "spearman" else Z
    Z = Z.fillna(Z.mean())
    expected = ((Z - Z.mean()) / Z.std() @ loadings(result)).reindex(X.index)
    assert_allclose(module_scores(result, X, memory_limit=memory_limit), expected, atol=1e-9)


def test_ranks_of_a_smaller_cohort_are_on_the_fitted_scale():
    result = bdsvd(cohort(400), correlation="spearman")
    scores = module_scores(result, np.exp(cohort(80, seed=1) / 9))
    assert_allclose(scores.std(), module_scores(result, cohort(400)).std(), rtol=0.15)
    with pytest.raises(InputError, match="whole cohort"):
        module_scores(result, cohort(1))


def test_a_gap_that_the_fit_never_saw_is_reported(fitted):
    new = cohort(5, seed=1)
    new.iloc[0, 0] = np.nan
    with pytest.warns(UserWarning, match="1 missing or infinite value .* 'g0'"):
        scores = module_scores(fitted, new)
    assert_allclose(scores, module_scores(fitted, new.fillna(cohort().mean())))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.T, "in its rows"),
        (lambda X: X.rename(columns=str.upper), "same kind of name"),
        (lambda X: X.to_numpy()[:, 1:], "27 variables and the result has 28"),
        (lambda X: X.iloc[:, 24:], "no variable of any module"),
    ],
)
def test_data_that_does_not_match_is_refused(fitted, change, message):
    with pytest.raises(InputError, match=message):
        module_scores(fitted, change(cohort()))


def test_hubs_are_the_largest_memberships(fitted):
    table = fitted.to_frame().query("module >= 0")
    table = table.sort_values("membership", key=abs, ascending=False).groupby("module").head(3)
    found = hubs(fitted, top=3)
    assert list(found.index) == list(table.sort_values("module", kind="stable").index)
    assert list(found["rank"]) == [1, 2, 3] * 3
    assert list(found.query("rank == 1")["feature"]) == list(fitted.module_table()["hub"])


def test_the_fitted_transform_comes_before_the_choice_of_variables(tmp_path):
    counts = np.random.default_rng(0).poisson(np.exp(planted(150, (10, 8), 60)[0] / 2 + 4))
    path = to_zarr(tmp_path / "counts.zarr", counts, (50, 30))
    matrix = read(path, variables="columns", transform="log-cpm", top_variable=60)
    result = bdsvd(matrix)
    kept = [int(name[1:]) for name in result.feature_names]
    logged = np.log2(1 + 1e6 * counts / counts.sum(axis=1, keepdims=True))
    expected = stats.zscore(logged[:, kept], ddof=1) @ loadings(result)
    assert result.n_modules == 2
    for form in (matrix, counts, path):
        assert_allclose(module_scores(result, form), expected, atol=1e-9)


def test_other_units_are_noticed(fitted):
    with pytest.warns(UserWarning, match="same units"):
        module_scores(fitted, cohort(seed=1) * 10)


def test_a_result_from_a_covariance_matrix_cannot_score():
    result = detect_from_covariance(cohort().corr(), n_samples=150)
    with pytest.raises(InputError, match="detected from a covariance matrix"):
        module_scores(result, cohort())
