import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.covariance import EmpiricalCovariance
from sklearn.decomposition import PCA

from bdsvd_dask import bdsvd
from bdsvd_dask.structure import block_covariance, block_pca, block_precision, principal_blocks
from tests.support import planted, to_zarr


def scrambled(n=801, sizes=(60, 5, 3, 2), alone=2):
    X, truth = planted(n, sizes, alone)
    rng = np.random.default_rng(1)
    X = X * rng.uniform(1, 2, len(truth)) + 10
    X[:, -1] *= 4  # a single variable that is among the leading components
    order = rng.permutation(len(truth))
    return np.ascontiguousarray(X[:, order]), truth[order]


def masked_covariance(X, truth):
    return np.cov(X.T) * (truth[:, None] == truth)


def assert_same_directions(first, second):
    assert_allclose(np.abs((np.asarray(first) * second).sum(axis=0)), 1, atol=1e-6)


def dense_cross_data(X, truth, count):
    halves, found = [half - half.mean(axis=0) for half in np.array_split(X, 2)], []
    for label in np.unique(truth):
        first, second = (half * (truth == label) for half in halves)
        left, values, right = np.linalg.svd(first @ second.T / np.sqrt(len(first) * len(second)))
        for rank in range(min(count, (truth == label).sum())):
            a, b = first.T @ left[:, rank], second.T @ right[rank]
            loading = a + np.sign(a @ b) * b
            found.append((values[rank], loading / np.linalg.norm(loading)))
    values, loadings = zip(*sorted(found, key=lambda pair: -pair[0])[:count], strict=True)
    return values, np.transpose(loadings)


def test_pca_diagonalises_the_block_diagonal_covariance(holding):
    X, truth = scrambled()
    lazy, options = holding(X)
    found = block_pca(lazy, truth, 6, **options)
    values, vectors = np.linalg.eigh(masked_covariance(X, truth))
    loadings = found.loadings.to_numpy()
    assert_allclose(found.components.variance, values[:-7:-1])
    assert_allclose(found.components.variance_share, values[:-7:-1] / values.sum())
    assert_same_directions(loadings, vectors[:, :-7:-1])
    assert_array_equal(loadings != 0, truth[:, None] == found.components.block.to_numpy())
    assert_allclose(found.scores, (X - X.mean(axis=0)) @ loadings, atol=1e-9)


@pytest.mark.parametrize("sizes", [(8, 4), (300, 150)])
def test_pca_of_one_block_matches_scikit_learn(sizes):
    X, _ = planted(60, sizes)
    found, expected = block_pca(X, None, 4), PCA(4, svd_solver="full").fit(X)
    assert_allclose(found.components.variance, expected.explained_variance_)
    assert_allclose(found.loadings.T, expected.components_, atol=1e-6)
    assert_allclose(found.scores, expected.transform(X), atol=1e-5)


@pytest.mark.parametrize("n", [41, 240])
def test_the_cross_data_estimator_matches_its_definition(holding, n):
    X, truth = scrambled(n, (200, 30, 3))
    lazy, options = holding(X) if n > 41 else (X, {})
    found = block_pca(lazy, truth, 4, estimator="cross-data", **options)
    values, loadings = dense_cross_data(X, truth, 4)
    assert_allclose(found.components.variance, values)
    assert_same_directions(found.loadings, loadings)


@pytest.mark.parametrize("covariates", [None, np.random.default_rng(1).normal(size=(40, 2))])
def test_the_cross_data_estimator_removes_the_bias_of_wide_data(covariates):
    X, _ = planted(40, (100,), alone=2900)
    realised = 1 + 0.49 * 99 * X[:, :100].mean(axis=1).var() / (0.49 + 0.51 / 100)
    ordinary, crossed = (
        block_pca(X, None, 1, estimator=name, covariates=covariates).components.variance.iloc[0]
        for name in ("ordinary", "cross-data")
    )
    assert ordinary > 2 * realised
    assert crossed == pytest.approx(realised, rel=0.25)


@pytest.mark.parametrize("estimator", ["ordinary", "cross-data"])
def test_components_without_variance_are_refused(estimator):
    X = planted(50, (2,))[0][:, [0, 1, 0, 1]]
    with pytest.raises(ValueError, match="only 2 components with any variance"):
        block_pca(X, None, 3, estimator=estimator)


def test_covariance_and_precision_match_numpy_and_scikit_learn(holding):
    X, truth = scrambled()
    lazy, options = holding(X)
    covariance = block_covariance(lazy, truth, **options)
    precision = block_precision(lazy, truth, **options)
    expected = masked_covariance(X, truth)
    assert_allclose(covariance.to_sparse().toarray(), expected)
    assert_allclose(precision.to_sparse() @ expected, np.eye(len(truth)), atol=1e-9)
    fitted = EmpiricalCovariance().fit(X[:, precision.variables[1]])
    assert_allclose(precision.matrices[1], fitted.precision_ * (len(X) - 1) / len(X))


@pytest.mark.slow
def test_blocks_run_as_tasks_on_a_cluster(client, tmp_path):
    X, truth = scrambled(sizes=(8, 5, 3, 2), alone=54)
    store, options = to_zarr(tmp_path / "x.zarr", X, (100, 36)), {"memory_limit": X.nbytes}
    covariance = block_covariance(store, truth, **options).to_sparse().toarray()
    assert_allclose(covariance, masked_covariance(X, truth))
    crossed = block_pca(store, truth, 2, estimator="cross-data", **options)
    assert_allclose(crossed.components.variance, dense_cross_data(X, truth, 2)[0])


def test_single_precision_storage_agrees_to_single_precision():
    X, truth = planted(2200, (450, 40), alone=10, dtype=np.float32)
    lazy, options = da.from_array(X, (220, 500)), {"memory_limit": X.nbytes}
    expected = np.linalg.eigvalsh(masked_covariance(X, truth))[:-3:-1]
    assert_allclose(block_pca(lazy, truth, **options).components.variance, expected, rtol=1e-5)


def test_preprocessing_is_that_of_bdsvd():
    X, truth = planted(100, (3, 3))
    age = np.random.default_rng(1).normal(size=(100, 1))
    design = np.c_[np.ones(100), age]
    rest = X - design @ np.linalg.lstsq(design, X)[0]
    found = block_covariance(sparse.csr_array(X + age), truth, covariates=age)
    assert_allclose(found.matrices[0], rest[:, :3].T @ rest[:, :3] / 98)
    ranked = block_covariance(X, truth, correlation="spearman", standardize=True)
    assert_allclose(ranked.matrices[1], pd.DataFrame(X[:, 3:]).corr("spearman"))


def test_variables_and_samples_that_are_left_out_keep_the_rest_in_place():
    X, _ = planted(100, (3, 3))
    X[:, 1], X[7, 4] = 5, np.nan
    result = bdsvd(X, missing="drop-samples")
    found = block_covariance(X, result, missing="drop-samples")
    assert found.left_out.tolist() == [1]
    assert_allclose(
        found.to_sparse().toarray(), masked_covariance(np.delete(X, 7, 0), result.labels)
    )
    pca = block_pca(X, result, missing="drop-samples")
    assert "7" not in pca.scores.index
    assert not pca.loadings.iloc[1].any()


def test_a_singular_block_needs_shrinkage():
    wide, truth = planted(10, (12, 3))
    for X in (wide, planted(99, (11, 3))[0][:, [0, *range(14)]]):
        with pytest.raises(ValueError, match=r"1 block has no inverse: '0'.*shrinkage"):
            block_precision(X, truth)
        sample = np.cov(X[:, :12].T)
        expected = np.linalg.inv(0.8 * sample + 0.2 * np.diag(np.diag(sample)))
        assert_allclose(block_precision(X, truth, shrinkage=0.2).matrices[0], expected)


def test_an_estimate_beyond_the_memory_limit_is_refused():
    with pytest.raises(ValueError, match="largest block of 400 variables"):
        block_covariance(planted(10, (400,))[0], np.zeros(400), memory_limit="1MB")


def test_principal_blocks_by_both_rules():
    X = np.random.default_rng(0).normal(size=(50, 10))
    X *= np.sqrt([5] * 4 + [30] * 2 + [5] * 4) / X.std(axis=0, ddof=1)
    blocks = list("aaaabbcccd")
    table = principal_blocks(X, blocks)
    assert table.index.tolist() == list("bacd")
    assert_allclose(table.variance_share, [0.6, 0.2, 0.15, 0.05])
    assert_allclose(table.enrichment, [3, 0.5, 0.5, 0.5])
    assert table.principal.tolist() == [True, True, False, False]
    assert principal_blocks(X, blocks, level=0.81).principal.sum() == 3
    assert principal_blocks(X, blocks, level=1).principal.all()
    assert principal_blocks(X, blocks, rule="enrichment").principal.tolist() == [1, 0, 0, 0]
    assert principal_blocks(X, blocks, rule="enrichment", level=0.5).principal.all()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (block_pca, {"n_components": 0}, "n_components is 0"),
        (block_pca, {"estimator": "cdm"}, "'cross-data'"),
        (block_pca, {"estimator": "cross-data", "remove_components": 1}, "raise n_components"),
        (block_pca, {"estimator": "cross-data", "covariates": np.eye(30)[:, :14]}, "too few"),
        (block_precision, {"shrinkage": 2}, "shrinkage is 2"),
        (principal_blocks, {"level": 80}, "such as 0.8"),
        (principal_blocks, {"rule": "enrichment", "level": -1}, "0 or more"),
        (principal_blocks, {"rule": "largest"}, "rule is 'largest'"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*planted(30, (3, 3)), **arguments)
