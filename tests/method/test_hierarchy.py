"""The module tree: its linkage, its own cut, and the evidence behind a module."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.cluster import hierarchy

from bdsvd_dask import bdsvd
from bdsvd_dask.method.fitting.linkage import average_linkage, ward_linkage
from bdsvd_dask.method.fitting.neighbours import neighbours
from bdsvd_dask.method.hierarchy.embedding import unit_rows
from bdsvd_dask.method.verified.significance import LinkThresholds
from bdsvd_dask.structure import detect_from_covariance
from bdsvd_dask.study import decouple, simulate
from tests.support import ari, example, own_labels, planted


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), p=st.integers(2, 60), k=st.integers(2, 6))
def test_in_small_steps_the_linkages_are_scipys_whatever_the_signs(seed, p, k):
    rng = np.random.default_rng(seed)
    rows = unit_rows(rng.random((p, k)))
    signed = rows * rng.choice([-1, 1], (p, 1))
    near = neighbours(signed, p, 0)
    joins = average_linkage(signed.copy(), near, 0, step=1e-8)
    expected = hierarchy.linkage(rows, "average", "cosine")
    np.testing.assert_allclose(1 - joins.level, expected[:, 2], atol=1e-7)
    np.testing.assert_array_equal(np.sort(joins.children(p)[0]), expected[:, :2])
    joins = ward_linkage(signed, near, np.ones(p, int), step=1e-8)
    expected = hierarchy.linkage(rows, "ward")
    np.testing.assert_array_equal(np.sort(joins.children(p)[0]), expected[:, :2])


@pytest.mark.parametrize(("p", "count", "floor"), [(5, 8, 0), (700, 3, 0.2), (2500, 12, 0.9)])
def test_neighbours_are_the_largest_products_of_each_row(p, count, floor):
    rows = unit_rows(np.random.default_rng(p).normal(size=(p, 6)))
    sizes = np.abs(rows @ rows.T) - np.eye(p)
    best = np.argsort(-sizes, axis=1)[:, : min(count, p - 1)]
    expected = {(a, b) for a in range(p) for b in best[a] if sizes[a, b] > floor}
    first, second, products = neighbours(rows, count, floor)
    assert set(zip(first, second, strict=True)) == expected
    np.testing.assert_allclose(products, np.vecdot(rows[first], rows[second]))


def test_groups_that_hold_all_their_own_neighbours_still_join():
    rows = unit_rows(np.array([[1, 0.2, 0], [1, -0.2, 0], [0, 0, 1.0]]))[np.arange(60) % 3]
    joins = average_linkage(rows, neighbours(rows, 4, 0.3), 0.3)
    assert joins.cut(60, 0.95).tolist() == [0, 1, 2] * 20
    assert joins.cut(60, 0.5).tolist() == [0, 0, 1] * 20


def test_small_modules_under_a_shared_factor_are_told_apart():
    X, truth = simulate("tied", 1500, 1200, n_blocks=120, shared=0.5, dtype=np.float32)
    result = bdsvd(X)
    assert result.n_blocks == 1
    assert ari(truth, own_labels(result)) == 1


@pytest.mark.parametrize(("between", "n_modules"), [(0.85, 3), (0.95, 2)])
def test_weak_modules_are_one_only_if_their_factors_agree_closely(between, n_modules):
    factors = np.array([[1, between, 0.5], [between, 1, 0.5], [0.5, 0.5, 1]])
    covariance = np.kron(0.08 * factors, np.ones((400, 400)))
    np.fill_diagonal(covariance, 1)
    result = detect_from_covariance(covariance, 10**6, tolerance=0.02)
    assert result.n_modules == n_modules


def test_modules_beyond_the_kept_components_get_their_own():
    X, truth = planted(3000, [12] * 100 + [6] * 15, dtype=np.float32)
    X += 0.6 * np.random.default_rng(1).standard_normal((3000, 1), np.float32)
    assert ari(truth, own_labels(bdsvd(X))) == 1


@pytest.mark.parametrize(
    ("design", "n"), [("c", 125), ("d", 250), ("d", 500), ("d", 3000), ("modules", 600)]
)
def test_a_block_of_one_factor_is_one_module(design, n):
    X, truth = simulate(design, n, 450, n_blocks=3)
    result, broad = bdsvd(X), bdsvd(X, resolution="broad")
    assert ari(truth, own_labels(result)) > 0.98
    np.testing.assert_array_equal(result.modules, broad.modules)
    np.testing.assert_allclose(result.membership, broad.membership, atol=1e-4)


def test_skewed_values_do_not_shatter_a_block_of_one_factor():
    X, truth = simulate("c", 1000, 300, n_blocks=3)
    assert ari(truth, own_labels(bdsvd(np.random.default_rng(0).poisson(np.exp(1 + X))))) > 0.98


def test_shuffled_genes_make_no_module_and_join_hardly_any():
    X = example("tissue_189x500")
    shuffled = decouple(X, np.arange(500), seed=0)
    assert bdsvd(shuffled).n_modules == 0
    assert np.mean(bdsvd(np.hstack([X, shuffled])).modules[500:] >= 0) <= 0.01


def test_every_module_rests_on_the_stated_evidence():
    X = example("tissue_189x500").astype(float)
    result, Z = bdsvd(X), stats.zscore(X)
    assert result.n_modules > 20
    for module in range(result.n_modules):
        inside = result.modules == module
        assert len(set(result.labels[inside])) == 1
        weights, columns = result.weights[inside], Z[:, inside]
        first = np.linalg.eigvalsh(np.corrcoef(columns.T))[-1]
        assert np.var(columns @ weights) == pytest.approx(first, rel=1e-4)
        assert LinkThresholds().beyond_chance(first, inside.sum(), 189, 500)
        rest = (columns @ weights)[:, None] - columns * weights
        test = stats.pearsonr(columns, rest)
        np.testing.assert_allclose(result.membership[inside], test.statistic, atol=1e-6)
        assert test.pvalue.max() < 0.01


def test_a_branch_that_rests_on_three_samples_is_no_module():
    X, _ = planted(400, (30, 30, 12), loading=0.5)
    X[:, 60:] = np.random.default_rng(1).standard_normal((400, 12))
    X[:3, 60:] += 30
    X += 0.8 * np.random.default_rng(2).standard_normal((400, 1)) * X.std(axis=0) ** 0.1
    result = bdsvd(X)
    assert ari(result.modules[:60], np.arange(60) // 30) == 1
    assert (result.modules[60:] == -1).all()


@pytest.mark.parametrize("alone", [0, 5])
def test_the_blocks_are_those_of_the_search_for_broad_modules(alone):
    X, truth = planted(8000, (40, 30, 30, 3)[: 3 + bool(alone)], alone=alone, dtype=np.float32)
    X[:, :100] += 0.5 * np.random.default_rng(1).standard_normal((8000, 1), np.float32)
    result, expected = bdsvd(X), bdsvd(X, resolution="broad")
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.notes, expected.notes)
    assert ari(truth, own_labels(result)) == 1
    assert result.leading_share == pytest.approx(expected.leading_share, rel=1e-3)


def test_a_variable_that_is_linked_only_to_a_score_joins_the_giant_block():
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((30_000, 1))
    X = 0.5 * factor + 0.87 * rng.standard_normal((30_000, 150))
    X[:, -1] = 0.15 * factor[:, 0] + rng.standard_normal(30_000)
    assert np.abs(np.corrcoef(X.T)[-1, :-1]).max() < 0.1
    assert bdsvd(X.astype(np.float32)).n_blocks == 1


def test_dividing_a_tree_among_blocks_leaves_the_variables_where_they_are():
    rng = np.random.default_rng(0)
    rows, blocks = unit_rows(rng.normal(size=(60, 4))), rng.integers(3, size=60)
    whole = average_linkage(rows, neighbours(rows, 60, 0), 0)
    joins = whole.within(blocks)
    assert len(joins.level) == 60 - 3
    for level in (0.3, 0.6, 0.9):
        assert ari(joins.cut(60, level), 3 * whole.cut(60, level) + blocks) == 1
