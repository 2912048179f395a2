import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdsvd_dask import bdsvd, hbic_curve
from bdsvd_dask.structure import single_split, sparse_loadings
from bdsvd_dask.study import simulate
from tests.support import ari, planted


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


def dense_loading(X, zeros):
    u = np.linalg.svd(X, full_matrices=False)[0][:, 0]
    while True:
        y = X.T @ u
        cut = np.sort(np.abs(y))[zeros - 1] if zeros else 0
        v = np.sign(y) * np.maximum(np.abs(y) - cut, 0)
        before, u = u, X @ v / np.linalg.norm(X @ v)
        if abs(1 - abs(before @ u)) <= 1e-3:
            return v / np.linalg.norm(v) * np.sign(v[np.abs(v).argmax()])


def test_loadings_and_hbic_match_explicit_deflation(holding):
    X, _ = planted(320, (14, 10, 6))
    zeros = [8, 20, 0, 15]  # overlapping supports, so that the order of deflation matters
    lazy, options = holding(X)
    found = sparse_loadings(lazy, 4, zeros=zeros, **options)
    rest, residual, support = standardized(X), 0, 0
    for k, count in enumerate(zeros, start=1):
        v = dense_loading(rest, count)
        assert_allclose(found.loadings[k - 1], v, atol=1e-6)
        assert_allclose(found.variance[k - 1], (rest @ v).var(ddof=1), rtol=1e-6)
        rest = rest - np.outer(rest @ v, v)
        residual, support, cells = residual + (rest**2).sum(), support + 30 - count, X.size * k
        a = np.log(cells) ** (2 / 3) * np.log(np.log(cells))
        expected = np.log(residual / cells) + support * a * np.log(30 * k) / cells
        assert_allclose(found.hbic[k - 1], expected, atol=1e-7)


def test_the_hbic_picks_one_block_for_each_loading(holding):
    X, truth = planted(320, (20, 12, 6), alone=4)
    lazy, options = holding(X)
    found = sparse_loadings(lazy, 3, **options)
    assert_array_equal(found.labels, np.where(truth < 3, truth, -1))
    assert [curve.idxmin() for curve in found.curves] == [20, 12, 6]


def test_one_loading_is_the_first_split_of_the_published_method():
    X, _ = planted(100, (20, 12, 6))
    found, curve = sparse_loadings(X), hbic_curve(X)
    assert_allclose(found.curves[0], curve, atol=1e-8)
    support = bdsvd(X, method="published").tree.support(0)
    assert_array_equal(np.flatnonzero(found.labels == 0), support)
    assert_array_equal(np.flatnonzero(single_split(X, 38 - curve.idxmin()) == 0), support)


def test_a_fast_search_finds_the_same_supports_with_fewer_sizes():
    X, truth = planted(300, (110, 60, 30))
    found = sparse_loadings(X, 3, search="fast")
    assert ari(truth, found.labels) == 1
    assert all(len(curve) < 100 for curve in found.curves)


def test_a_fast_search_finds_a_narrow_minimum_between_its_first_points():
    X, truth = simulate("c", 500, 5000, seed=1975161078)
    X = X[:, np.isin(truth, (2, 8, 9))]  # the three weakest blocks
    assert sparse_loadings(X, search="fast").curves[0].idxmin() == 500


@pytest.mark.parametrize(
    ("limits", "sizes"), [((3, 5), [38, 5, 4, 3]), ((37, 99), [38, 37]), ((50, 99), [38])]
)
def test_the_range_limits_the_sizes_but_no_split_is_always_tried(limits, sizes):
    X, _ = planted(100, (20, 12, 6))
    assert sparse_loadings(X, support_range=limits).curves[0].index.tolist() == sizes


def test_constant_variables_count_among_the_zeros():
    X, _ = planted(100, (5, 3))
    assert single_split(np.c_[np.ones(100), X], 4).tolist() == [1, 0, 0, 0, 0, 0, 1, 1, 1]


def test_more_loadings_than_the_rank_are_refused():
    with pytest.raises(ValueError, match="no variance is left after 3 loadings"):
        sparse_loadings(planted(4, (3, 3))[0], 5, zeros=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "k is 0"),
        ({"k": 9}, "Use 8 at most"),
        ({"zeros": 8}, "Use 7 at most"),
        ({"zeros": 1.5}, "whole number"),
        ({"k": 2, "zeros": [1, 2, 3]}, "zeros has 3 values"),
        ({"zeros": 1, "support_range": (1, 2)}, "only one"),
        ({"missing": "skip"}, "missing is 'skip'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sparse_loadings(planted(30, (5, 3))[0], **arguments)


def test_an_option_that_would_have_no_effect_is_refused():
    with pytest.raises(TypeError, match="no option 'tolerance'"):
        sparse_loadings(planted(30, (5, 3))[0], tolerance=0.2)
