"""Small, seeded versions of the rows in benchmarks/accuracy.py, and what a result promises."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bdsvd_dask import bdsvd
from bdsvd_dask.engine.operators.resident import ColumnOperator
from bdsvd_dask.method.verified import modules, pairs
from bdsvd_dask.pipeline.methods import verified
from bdsvd_dask.results import text
from bdsvd_dask.study import decouple, simulate, strays
from tests.support import ari, planted

TISSUE = Path(__file__).parents[2] / "examples" / "data" / "tissue_189x500.npz"


@pytest.mark.parametrize(
    ("design", "n", "p", "more", "least"),
    [
        ("a", 65, 500, {}, 1),
        ("b", 250, 500, {"tails": 3}, 1),
        ("a", 50_000, 100, {}, 1),
        ("c", 60, 500, {}, 0.85),
        ("d", 65, 500, {}, 0.90),
        ("c", 125, 500, {}, 0.97),
        ("d", 250, 500, {}, 0.995),
        ("tied", 5000, 200, {}, 0.995),
        ("chain", 2000, 200, {}, 0.99),
        ("three_factor", 2000, 300, {}, 0.99),
        ("modules", 2000, 800, {"n_blocks": 40}, 0.99),
        ("c", 2000, 200, {"tails": 3}, 0.99),
    ],
)
def test_planted_blocks_are_found(design, n, p, more, least):
    # With so few samples, a weak block lies at the noise edge in some draws.
    cases = (simulate(design, n, p, seed=seed, **more) for seed in range(11, 14 if n < 100 else 12))
    assert np.median([ari(bdsvd(X).labels, truth) for X, truth in cases]) >= least


@pytest.mark.parametrize("kind", ["normal", "lognormal", "poisson"])
@pytest.mark.slow
def test_noise_seldom_has_a_link(kind):
    rng = np.random.default_rng(5)
    draw = {"poisson": lambda size: rng.poisson(0.05, size)}.get(kind) or getattr(rng, kind)
    assert sum(bdsvd(draw(size=(80, 60))).n_blocks < 60 for _ in range(67)) <= 2


@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_independent_groups_of_real_genes_stay_apart(correlation):
    X, groups = np.load(TISSUE)["X"], np.arange(500) % 4
    labels = bdsvd(decouple(X, groups, seed=1), correlation=correlation).labels
    assert strays(groups, labels) <= 0.005
    assert ari(groups, labels) >= 0.95
    assert bdsvd(decouple(X, np.arange(500), seed=1), correlation=correlation).n_blocks == 500


def test_the_five_traits_are_the_modules(shared_data):
    data = np.load(shared_data / "big5.npz")
    assert ari(bdsvd(data["X"]).modules, data["groups"]) >= 0.95


def test_more_modules_than_a_batch_holds_under_a_shared_factor():
    X, truth = simulate("tied", 1500, 1500, n_blocks=60, shared=0.5)
    result = bdsvd(X)
    assert result.n_blocks == 1
    assert ari(result.modules, truth) > 0.99


def test_membership_and_variance_explained_are_what_they_say():
    X, _ = planted(400, (9, 5))
    X[:, [1, 2, 10]] *= -3
    result, Z = bdsvd(X), (X - X.mean(axis=0)) / X.std(axis=0)
    assert result.modules.tolist() == [0] * 9 + [1] * 5
    assert np.flatnonzero(result.membership < 0).tolist() == [1, 2, 10]
    for j, module in enumerate(result.modules):
        others = (result.modules == module) & (np.arange(14) != j)
        expected = np.corrcoef(Z[:, j], Z[:, others] @ result.weights[others])[0, 1]
        assert result.membership[j] == pytest.approx(expected)
    first = np.linalg.eigvalsh(np.corrcoef(X[:, :9].T))[-1]
    assert result.variance_explained[0] == pytest.approx(first / 9)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10_000),
    n=st.sampled_from([12, 60, 400]),
    loading=st.floats(0.2, 0.95),
    smallest=st.integers(2, 8),
)
def test_what_every_result_promises(seed, n, loading, smallest):
    X, _ = planted(n, (14, 7, 4, 3, 2), alone=10, loading=loading, seed=seed)
    X[:, 0] += X[:, 15]
    result = bdsvd(X, min_module_size=smallest)
    assert (np.diff(np.bincount(result.labels)) <= 0).all()
    for module in range(result.n_modules):
        assert (result.modules == module).sum() >= smallest
        assert len(set(result.labels[result.modules == module])) == 1
    np.testing.assert_array_equal(np.isnan(result.membership), result.modules < 0)
    np.testing.assert_array_equal(result.labels, bdsvd(X).labels)
    between = np.corrcoef(X.T) * (result.labels[:, None] != result.labels)
    pair = result.strongest_between
    assert abs(pair.correlation) == pytest.approx(np.abs(between).max())
    assert pair.correlation == pytest.approx(between[pair.first, pair.second])


def test_only_the_pair_check_finds_a_pair_under_the_noise_edge():
    X, _ = planted(200, (2,), alone=1500, loading=0.85)
    checked, unchecked = bdsvd(X), bdsvd(X, check_pairs=False)
    assert np.flatnonzero(checked.modules == 0).tolist() == [0, 1]
    assert checked.n_blocks == unchecked.n_blocks - 1 == 1501
    assert unchecked.strongest_between is None
    assert "check_pairs=False" in unchecked.summary()


def test_a_full_list_of_candidates_loses_no_link(monkeypatch):
    X, _ = planted(300, (2,) * 30, alone=900, loading=0.85)
    X[7, 100:112] = 60  # pairs that are stronger than any link, and rest on one sample
    expected = bdsvd(X)
    assert expected.n_blocks == 930
    assert "needs no action: it rests on a few samples" in text.evidence(expected)
    assert "strongest correlation" not in expected.summary()
    monkeypatch.setattr(pairs, "_MOST_CANDIDATES", 16)
    result = bdsvd(X)
    np.testing.assert_array_equal(result.labels, expected.labels)
    assert result.strongest_between == pytest.approx(expected.strongest_between)


def test_many_small_modules_need_one_search_of_the_pairs(monkeypatch):
    X, truth = planted(100, (6,) * 40, alone=4000, loading=0.95)
    monkeypatch.setattr(pairs, "_MOST_CANDIDATES", 16)
    searches, search = [], ColumnOperator.strong_pairs
    monkeypatch.setattr(ColumnOperator, "strong_pairs", lambda *a: searches.append(1) or search(*a))
    np.testing.assert_array_equal(bdsvd(X).labels, truth)
    assert len(searches) == 1


@pytest.mark.parametrize("seed", range(4, 8))
def test_small_tight_groups_are_not_joined_by_their_chance_correlation(seed):
    X, truth = planted(100, (6,) * 40, alone=4000, loading=0.95, seed=seed)
    np.testing.assert_array_equal(bdsvd(X).labels, truth)


@pytest.mark.parametrize(("n", "count"), [(60, 100), (1000, 200)])
@pytest.mark.slow
def test_independent_pairs_stay_apart(n, count):
    cases = (planted(n, (2,) * count, loading=0.95, seed=seed) for seed in range(8))
    assert sum(strays(truth, bdsvd(X).labels) > 0 for X, truth in cases) <= 1


def test_modules_in_several_batches_give_the_same_answer(monkeypatch):
    X, _ = simulate("modules", 300, 900, n_blocks=80)
    expected = bdsvd(X)
    monkeypatch.setattr(verified, "BATCH_ENTRIES", 0)
    monkeypatch.setattr(modules, "_LEAST_BATCH", 7)
    result = bdsvd(X)
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_allclose(result.membership, expected.membership)


def test_tolerance_decides_what_counts():
    X, _ = planted(20_000, (2, 2), loading=0.25)
    assert bdsvd(X).n_blocks == 4
    assert bdsvd(X, tolerance=0.03).labels.tolist() == [0, 0, 1, 1]


def test_weak_members_are_marked():
    result = bdsvd(simulate("c", 60, 300, seed=1)[0])
    attached = result.notes == "attached"
    assert 0 < attached.sum() < 300
    assert (np.bincount(result.labels)[result.labels[attached]] > 1).all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_real_modules_depend_on_neither_the_seed_nor_the_order_of_the_columns(seed):
    X, order = np.load(TISSUE)["X"], np.random.default_rng(seed).permutation(500)
    assert ari(bdsvd(X[:, order], random_state=seed).modules, bdsvd(X).modules[order]) == 1


def test_pairs_that_share_one_extreme_sample_take_one_search_and_hide_no_link(monkeypatch):
    X, _ = planted(300, (2,) * 10, alone=600, loading=0.9)
    X[7, 100:] += 40
    expected = bdsvd(X, resolution="broad", strategy="gram")
    searches, search = [], ColumnOperator.strong_pairs
    monkeypatch.setattr(ColumnOperator, "strong_pairs", lambda *a: searches.append(1) or search(*a))
    result = bdsvd(X)
    assert len(searches) == 1
    assert result.n_blocks == expected.n_blocks == 610
    assert result.strongest_between == pytest.approx(expected.strongest_between)
