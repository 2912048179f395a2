import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdsvd_dask import bdsvd, load
from bdsvd_dask.base.pairs import PairQuery
from bdsvd_dask.engine.operators.resident import GramOperator
from bdsvd_dask.method.verified.normal_rows import NormalRowStatistics
from bdsvd_dask.structure import detect_from_covariance
from bdsvd_dask.structure.opening import opened
from bdsvd_dask.study import simulate
from tests.support import ari, planted, to_zarr


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("penalty", ["paper", "log_np"])
def test_the_published_method_needs_no_rows(standardize, penalty):
    X = simulate("modules", 80, 50, n_blocks=3)[0] * np.linspace(1, 2, 50)
    options = {"method": "published", "standardize": standardize, "penalty": penalty}
    found, expected = detect_from_covariance(np.cov(X.T), 80, **options), bdsvd(X, **options)
    assert_array_equal(found.labels, expected.labels)
    assert_allclose(found.tree.curve(0), expected.tree.curve(0), atol=1e-8)
    assert_allclose(found.preprocessing.scale, expected.preprocessing.scale)


@pytest.mark.parametrize("design", ["a", "c", "d", "chain", "modules", "three_factor"])
def test_the_verified_method_recovers_normal_designs(design):
    X, truth = simulate(design, 1000, 100, n_blocks=4)
    assert ari(detect_from_covariance(np.corrcoef(X.T), 1000).labels, truth) == 1


def test_normal_theory_gives_the_sums_of_many_normal_rows():
    X, _ = planted(100_000, (3, 3), alone=1)
    X[:, :4] += X[:, 6:]
    module_labels, weights = np.array([0, 0, 0, 1, 1, 1, -1]), np.linspace(0.3, 0.9, 7)
    correlation = np.corrcoef(X.T)
    normal = NormalRowStatistics(correlation, GramOperator(correlation, len(X), np.ones(7), 0))
    pairs, query = np.triu_indices(7, 1), PairQuery(np.arange(7), 0.1, np.inf, 2)
    with opened(X, {}) as source:
        rows = source.prepared.rows
        sums = zip(
            normal.score_sums(module_labels, weights),
            rows.score_sums(module_labels, weights),
            strict=True,
        )
        for found, expected in sums:
            assert_allclose(found, expected, rtol=0.04)
        assert_allclose(normal.pair_sums(*pairs), rows.pair_sums(*pairs), rtol=0.04)
        strongest = (side.strong_pairs_of(np.array([4]), query) for side in (normal, rows))
        assert_allclose(*strongest)


def test_the_result_is_whole_and_says_what_was_not_checked(tmp_path):
    frame = pd.DataFrame(np.c_[planted(200, (3, 2))[0], np.ones(200)], columns=list("abcdef"))
    covariance = frame.cov()
    before = covariance.copy()
    detect_from_covariance(covariance, 200).save(tmp_path / "result.npz")
    result = load(tmp_path / "result.npz")
    assert covariance.equals(before)
    assert result.to_frame().feature.tolist() == list("abcdef")
    assert result.labels.tolist() == [0, 0, 0, 1, 1, 2]
    assert (result.notes[-1], result.n_samples) == ("constant", 200)
    assert "heavy tails" in result.summary()
    assert not any("eigenvalue" in warning for warning in result.warnings)


def test_a_stored_single_precision_matrix(tmp_path):
    X, truth = planted(200, (5, 4), alone=2)
    store = to_zarr(tmp_path / "r.zarr", np.corrcoef(X.T).astype(np.float32), (4, 5))
    assert_array_equal(detect_from_covariance(store, 200).labels, truth)


@pytest.mark.parametrize("method", ["verified", "published"])
def test_correlations_that_no_data_can_have_get_a_warning(method):
    impossible = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    warnings = detect_from_covariance(impossible, 100, method=method).warnings
    assert any("eigenvalue of -0.80" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("matrix", "arguments", "message"),
    [
        (np.ones((5, 3)), {}, "is square"),
        (np.eye(3), {"n_samples": 2}, "n_samples is 2"),
        (np.eye(300), {"memory_limit": "1MB"}, "300 variables needs"),
        ([[1, 0.5], [0, 1]], {}, "differs from its column"),
        ([[1, 2], [2, 1]], {}, "above 1"),
        ([[0, 1], [1, 0]], {}, "zero diagonal"),
        ([[1, 0], [0, -1]], {}, "negative variance for 'x1'"),
        ([[1, np.nan], [np.nan, np.nan]], {}, "missing or infinite entries for 'x1'"),
        (pd.DataFrame(np.eye(2), ["b", "a"], ["a", "b"]), {}, "another order"),
    ],
)
def test_what_cannot_be_a_covariance_matrix_is_refused(matrix, arguments, message):
    with pytest.raises(ValueError, match=message):
        detect_from_covariance(matrix, **{"n_samples": 100} | arguments)
