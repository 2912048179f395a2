import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from bdsvd_dask.structure import sparse_loadings
from bdsvd_dask.study import simulate, slope_heuristic, spca_split, thresholded_covariance
from bdsvd_dask.study.comparators import by_dimension_jump, by_regression, linkage_levels
from tests.support import ari, planted


@pytest.mark.parametrize("tau", [0.1, 0.2, 0.6])
def test_est_thresholds_covariances_and_not_correlations(tau):
    X = simulate("b", 400, 12)[0]
    expected = connected_components(np.abs(np.cov(X.T)) > tau)[1]
    assert ari(thresholded_covariance(X, tau), expected) == 1


def test_spca_takes_the_sparsest_loading_that_explains_enough():
    X, _ = planted(100, (12, 8))
    each = [sparse_loadings(X, zeros=z, standardize=False) for z in range(19, -1, -1)]
    sparsest = next(found for found in each if found.variance[0] >= 5)
    assert_array_equal(spca_split(X, 5) == 0, sparsest.labels == 0)
    assert not spca_split(X, 50).any()


def test_levels_are_thresholds_with_their_likelihood_up_to_a_singular_block():
    X, _ = planted(8, (6, 6))
    correlation = np.corrcoef(X.T)
    levels = linkage_levels(correlation, 8)
    expected = {}
    for threshold in np.abs(correlation[np.triu_indices(12, 1)]):
        labels = connected_components(np.abs(correlation) >= threshold - 1e-12)[1]
        sizes = np.bincount(labels)
        if sizes.max() < 8:
            log_determinant = np.linalg.slogdet(correlation * (labels[:, None] == labels))[1]
            expected[(sizes * (sizes - 1) / 2).sum()] = -4 * log_determinant
    assert levels.dimension.tolist() == sorted(expected)
    assert_allclose(levels.likelihood, [expected[d] for d in sorted(expected)])


def test_the_dimension_jump_in_a_worked_case():
    # Slopes between the models: 10, 3, 1.5, 1. The largest fall, 20 to 4, comes at a penalty of 1.
    dimension, likelihood = np.array([1.0, 2, 3, 4, 20]), np.array([0, 10, 13, 14.5, 30.5])
    assert by_dimension_jump(dimension, likelihood) == 2


def test_the_regression_ignores_a_short_last_plateau():
    dimension = np.arange(1.0, 31)
    likelihood = 10 * np.minimum(dimension, 5) + dimension
    likelihood[-1] -= 0.9  # the last fit alone then sees almost no slope, and picks a large model
    assert by_regression(dimension, likelihood) == 4


@pytest.mark.parametrize("calibration", ["shdj", "shrr"])
def test_the_slope_heuristic_finds_clear_blocks(calibration):
    X, truth = planted(300, (4,) * 20)
    assert ari(slope_heuristic(X, calibration), truth) == 1


def test_bad_arguments():
    X, _ = planted(30, (3, 3))
    with pytest.raises(ValueError, match="tau is -1"):
        thresholded_covariance(X, -1)
    with pytest.raises(ValueError, match="'shdj', 'shrr'"):
        slope_heuristic(X, "jump")
    with pytest.raises(ValueError, match="duplicated"):
        slope_heuristic(X[:, [0, 0, 1, 2]])
    X[0, 2] = np.nan
    with pytest.raises(ValueError, match="repair 'x2'"):
        spca_split(X, 1)
