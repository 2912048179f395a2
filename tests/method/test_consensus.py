"""What holds in every cohort, and what does not."""

import numpy as np
import pytest

from bdsvd_dask import analysis, bdsvd, consensus
from bdsvd_dask.method.groups import members
from bdsvd_dask.study import decouple, simulate
from tests.support import ari, example, own_labels


def cohort(n, factors, seed, r=0.5, common=0.0):
    """Each variable follows the factor that `factors` gives it, or none for -1."""
    rng, factors = np.random.default_rng(seed), np.asarray(factors)
    signal = rng.normal(size=(n, factors.max() + 2))[:, factors] * (factors >= 0)
    noise = rng.normal(size=signal.shape)
    return r**0.5 * signal + (1 - r) ** 0.5 * noise + common * rng.normal(size=(n, 1))


def groups(result):
    return sorted(group.tolist() for group in members(result.modules))


def spans(*edges):
    return [list(range(*edge)) for edge in edges]


THREE = np.arange(3).repeat(12)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_shared_modules_are_found_and_differential_names_the_others(seed):
    everywhere = np.r_[np.arange(10).repeat(15), [-1] * 30]
    shared = np.where(everywhere < 7, everywhere, -1)
    large, small = cohort(1000, everywhere, seed), 3 * cohort(200, shared, seed + 9) + 5
    assert ari(consensus({"large": large, "small": small}).modules, shared) == 1
    alone = bdsvd(large)
    table = analysis.differential(alone, np.vstack([large, small]), [0] * 1000 + [1] * 200)
    named = np.isin(alone.modules, table["module"][table["q_value"] < 0.05])
    assert (named == (everywhere >= 7)).all()


def test_a_difference_in_means_makes_no_module():
    first, second = (cohort(100, [-1] * 30, seed) for seed in (0, 1))
    assert bdsvd(np.vstack([first, second + 4])).n_modules == 1
    result = consensus([first, second + 4])
    assert (result.n_modules, result.n_blocks) == (0, 30)


@pytest.mark.parametrize("change", ["unrelated", "opposite"])
def test_a_module_is_divided_where_one_cohort_divides_it(change):
    if change == "unrelated":
        second = cohort(150, np.r_[3, 3, 3, 3, 3, THREE[5:]], 1)
    else:
        second = cohort(150, THREE, 1) * np.r_[[-1] * 5, [1] * 31]
    result = consensus([cohort(3000, THREE, 0), second])
    expected = spans((0, 5), (5, 12), (12, 24), (24, 36))
    assert groups(result) == groups(result.recut(resolution=0.05)) == expected


def test_a_pair_holds_only_with_the_same_sign_in_all():
    first, second = (cohort(200, [0, 0, 1, 1], seed, r=0.8) for seed in (0, 1))
    result = consensus([first * [1, -1, 1, 1], second * [1, -1, 1, -1]])
    assert (groups(result), result.labels.tolist()) == ([[0, 1]], [0, 0, 1, 1])


def test_members_that_one_of_three_cohorts_lacks_are_removed():
    cohorts = [
        cohort(500, THREE, 0),
        cohort(500, THREE, 1),
        cohort(150, np.r_[-1, -1, THREE[2:]], 2),
    ]
    result = consensus(cohorts)
    assert groups(result) == spans((2, 12), (12, 24), (24, 36))
    assert not {"x0", "x1"} & set(result.memberships()["feature"])


def test_a_coarser_cut_restores_nothing_that_a_cohort_lacks():
    factors = np.r_[np.arange(2).repeat(12), [2] * 12]
    first, second = cohort(3000, factors, 0), cohort(150, np.r_[-1, factors[1:]], 1)
    for X in (first, second):  # two of the modules are related
        X[:, 1:24] += 0.8 * np.random.default_rng(len(X)).normal(size=(len(X), 1))
    first[:, 0] = first[:, 1:12].mean(axis=1) + np.random.default_rng(0).normal(size=3000)
    result = consensus([first, second])
    assert groups(result) == spans((1, 12), (12, 24), (24, 36))
    assert groups(result.recut(resolution=1e-7)) == spans((1, 24), (24, 36))


def test_a_cohort_that_is_too_small_to_tell_removes_nothing_and_says_so():
    large = cohort(2000, THREE, 0, r=0.15)
    results = [consensus([large, cohort(8, THREE, seed, r=0.15)]) for seed in range(1, 6)]
    assert [result.n_modules for result in results] == [3] * 5
    assert np.mean([result.modules >= 0 for result in results]) > 0.97
    assert "neither confirmed nor ruled out" in results[0].summary()


@pytest.mark.parametrize("n", [6, 12, 40])
def test_a_strong_module_survives_a_small_cohort_that_has_it(n):
    large = cohort(1000, THREE, 0, r=0.7)
    found = [consensus([large, cohort(n, THREE, seed, r=0.7)]).n_modules for seed in (1, 2, 3)]
    assert found == [3, 3, 3]


def test_a_large_cohort_cannot_carry_what_a_small_one_clearly_lacks():
    result = consensus([cohort(5000, THREE, 0), cohort(30, np.where(THREE, THREE, -1), 1)])
    assert groups(result) == groups(result.recut(resolution=0.05)) == spans((12, 24), (24, 36))
    summary = " ".join(result.recut(n_modules=3).summary().split())
    assert "1 module is clearly absent" in summary
    assert "'module0'" in summary


def test_a_module_that_is_merely_weaker_holds():
    result = consensus([cohort(1000, THREE, 0, r=0.7), cohort(100, THREE, 1, r=0.15)])
    assert ari(result.modules, THREE) == 1


def test_neither_a_common_factor_nor_an_outlier_stands_in_for_a_module():
    factors = np.arange(8).repeat(10)
    first, lacking = cohort(500, factors, 0, r=0.7, common=0.3), np.where(factors, factors, -1)
    outlying = cohort(200, lacking, 1, r=0.7)
    outlying[0, :10] = 12
    for second in (cohort(500, lacking, 1, r=0.7, common=0.3), outlying):
        assert ari(consensus([first, second]).modules, lacking) == 1


def test_variables_in_different_blocks_are_linked_in_no_cohort():
    cohorts = (
        cohort(300, [0, 0, 1, 1, -1, -1, 2, 2], 0),
        cohort(90, [0, 1, 1, 2, 2, -1, 3, 3], 1, r=0.7),
    )
    result = consensus(cohorts)
    assert result.labels.tolist() == [0, 0, 0, 0, 0, 2, 1, 1]
    apart = result.labels[:, None] != result.labels
    strongest = max(np.abs(np.corrcoef(X.T))[apart].max() for X in cohorts)
    assert abs(result.strongest_between.correlation) == pytest.approx(strongest)


@pytest.fixture(scope="module")
def real():
    X = example("ecoli")[:, :400]
    return X[:200], X[200:], consensus([X[:200], X[200:]])


def coherence(result, X):
    correlations = np.corrcoef(X.T) * np.outer(np.sign(result.weights), np.sign(result.weights))
    sums = [(correlations[np.ix_(g, g)].sum(), len(g)) for g in members(result.modules)]
    return [(total - size) / size / (size - 1) for total, size in sums]


def test_coherence_and_memberships_are_those_of_each_cohort(real):
    *cohorts, result = real
    coarse, group = result.recut(resolution=0.2), members(result.modules)[0]
    assert 5 < coarse.n_modules < result.n_modules
    for name, X in zip("12", cohorts, strict=True):
        column = f"coherence_{name}"
        assert np.allclose(result.module_table()[column], coherence(result, X), atol=1e-5)
        assert np.allclose(coarse.module_table()[column], coherence(coarse, X), atol=0.08)
        Z = (X - X.mean(axis=0)) / X.std(axis=0)
        rest = np.corrcoef(Z[:, group[0]], Z[:, group[1:]] @ result.weights[group[1:]])[0, 1]
        assert result.cohorts[name].membership[group[0]] == pytest.approx(rest, abs=1e-4)


def test_a_real_module_goes_when_the_smaller_cohort_loses_it(real):
    first, second, result = real
    lost, second = result.modules == 0, second.copy()
    second[:, lost] = np.random.default_rng(0).permuted(second[:, lost], axis=0)
    after = consensus([first, second]).modules
    assert lost.sum() > 10
    assert np.mean(after[lost] >= 0) < 0.2 < 0.9 < np.mean(after[result.modules > 0] >= 0)


def halves(X):
    return consensus([X[::2], X[1::2]])


@pytest.mark.parametrize("seed", [0, 1])
def test_skewed_blocks_that_each_cohort_finds_whole_stay_whole(seed):
    X, truth = simulate("c", 1000, 300, n_blocks=3)
    X = np.random.default_rng(seed).poisson(np.exp(1 + X))
    result = consensus([X[:500], X[500:]])
    assert (result.n_modules, ari(truth, own_labels(result)) > 0.95) == (3, True)


@pytest.mark.parametrize(("design", "n"), [("c", 250), ("d", 500), ("d", 3000), ("modules", 1200)])
def test_a_block_of_one_factor_is_one_module(design, n):
    X, truth = simulate(design, n, 450, n_blocks=3)
    assert ari(truth, own_labels(halves(X))) > 0.98


def test_small_modules_under_a_shared_factor_are_told_apart():
    X, truth = simulate("tied", 3000, 600, n_blocks=60, shared=0.5, dtype=np.float32)
    assert ari(truth, own_labels(halves(X))) == 1


def test_shuffled_genes_make_no_module():
    assert halves(decouple(example("tissue_189x500"), np.arange(500), seed=0)).n_modules == 0


def test_cohorts_weigh_by_all_their_samples_and_not_by_those_searched():
    small, large = cohort(34_000, [0] * 6, 0, r=0.2), cohort(136_000, [0] * 6, 1, r=0.7)
    result = consensus([small, large])
    assert result.n_searched < result.n_samples
    pooled = 0.2 * 0.2 + 0.8 * 0.7
    assert result.variance_explained[0] == pytest.approx((1 + 5 * pooled) / 6, abs=0.01)


@pytest.mark.parametrize(("p", "seed"), [(150, 0), (150, 1), (600, 2), (600, 3), (600, 4)])
def test_a_cohort_of_raw_counts_neither_makes_modules_nor_removes_them(p, seed):
    factors, rng = np.r_[np.arange(3).repeat(20), [-1] * (p - 60)], np.random.default_rng(seed)
    depth = rng.lognormal(0, 0.6, (80, 1))
    counts = rng.poisson(depth * 2 ** (8 + cohort(80, factors, seed + 50, r=0.6)))
    result = consensus([cohort(80, factors, seed, r=0.6), counts])
    assert np.mean(result.modules[:60] >= 0) > 0.8  # some go with a false branch that they joined
    assert np.sum(result.modules[60:] >= 0) <= 0.02 * p


@pytest.mark.parametrize("kept", [0, 1])
def test_the_cohort_that_lacks_most_modules_is_named(kept):
    factors = np.arange(4).repeat(12)
    poor = cohort(60, np.where(factors < kept, factors, -1), 2)
    result = consensus({"a": cohort(200, factors, 0), "b": cohort(200, factors, 1), "poor": poor})
    assert result.n_modules == kept
    assert f"and 'poor' lacks {4 - kept} groups" in result.explanation
    assert "'a'" not in result.explanation
