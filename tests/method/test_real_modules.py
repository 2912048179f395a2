"""The default modules of real genes: against known sets, and against the method in a few lines."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.spatial.distance import squareform
from scipy.stats import zscore
from sklearn.preprocessing import normalize

from bdsvd_dask import bdsvd
from benchmarks import real
from benchmarks.known_sets import above_chance, agreement, f_score, sets_of


def tight_modules(X):
    """The heart of the method, dense, without blocks, tests or large groups of one factor."""
    (n, p), Z = X.shape, zscore(X) / len(X) ** 0.5
    _, s, Vt = np.linalg.svd(Z, full_matrices=False)
    unique = 1 - s[: n // 10] ** 2 @ Vt[: n // 10] ** 2
    _, s, Vt = np.linalg.svd(Z / np.sqrt((unique / np.median(unique)).clip(0.25)), False)
    k = int(0.8 * n)
    rows = normalize(Vt[:k].T / np.sqrt(1 + (1.6 / s[:k] ** 2) ** 1.5))

    cosines = rows @ rows.T - np.eye(p)
    twelfth = np.sort(np.abs(cosines))[:, [-12]]
    weights = cosines**7 * (np.abs(cosines) >= twelfth.clip(0.24))
    own = np.abs(weights).sum(axis=1, keepdims=True) / 2 + 0.25**7
    rows = normalize(own * rows + weights @ rows)
    distances = squareform((1 - np.abs(rows @ rows.T)).clip(0), checks=False)

    def best(node, end):
        """Return the mass of the branches under a node that last longest, and those."""
        if node.count < 3:
            return 0, []
        if 1 - node.dist <= 0.3:
            return 0, best(node.left, 0.3)[1] + best(node.right, 0.3)[1]
        top, joined = node, 0
        while len(parts := [c for c in (node.left, node.right) if c.count >= 3]) == 1:
            joined, node = joined + (node.count - parts[0].count) * (1 - node.dist), parts[0]
        mass = (joined + node.count * (1 - node.dist) - top.count * end) / top.count**0.35
        below = [best(part, 1 - node.dist) for part in parts]
        if mass >= (of_parts := sum(m for m, _ in below)):
            return mass, [np.array(top.pre_order())]
        return of_parts, [branch for _, some in below for branch in some]

    return [b for b in best(to_tree(linkage(distances, "average")), 0.3)[1] if len(b) >= 5]


@pytest.fixture(scope="module")
def ecoli():
    study = real.shipped_ecoli()
    return study, sets_of(bdsvd(study.X).modules)


@pytest.mark.parametrize(("kind", "floor"), [("regulons", 0.34), ("operons", 0.59)])
def test_modules_match_known_gene_sets(ecoli, kind, floor):
    (_, X, known), found = ecoli
    assert f_score(found, known[kind], X.shape[1]) >= floor
    assert above_chance(found, known[kind], X.shape[1]) >= 0.75 * floor


def test_modules_are_those_of_the_short_version(ecoli):
    (_, X, _), found = ecoli
    expected, p = tight_modules(X.astype(float)), X.shape[1]
    order = np.random.default_rng(0).permutation(p)
    assert agreement(found, expected, p) > 0.65
    assert agreement(found, [order[one] for one in expected], p) < 0.1


def test_a_continuum_of_alike_modules_is_not_chained_into_one():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal(3000)]
    for _ in range(39):
        factors.append(0.88 * factors[-1] + 0.475 * rng.standard_normal(3000))
    X = np.repeat(factors, 15, axis=0).T + 1.2 * rng.standard_normal((3000, 600))
    assert bdsvd(X).n_modules >= 30


def test_small_modules_under_the_noise_edge_of_broad_factors_are_found():
    rng = np.random.default_rng(0)
    n, p, truth = 600, 2500, np.arange(320) // 8
    own = rng.standard_normal((n, p))
    own[:, :320] = 0.87 * own[:, :320] + 0.5 * rng.standard_normal((n, 40))[:, truth]
    X = own + rng.standard_normal((n, 20)) @ rng.normal(0, 0.25, (20, p))
    assert f_score(sets_of(bdsvd(X).modules), sets_of(truth), p) > 0.85


def test_every_long_step_shows_its_progress(capsys):
    X = np.random.default_rng(0).normal(size=(1100, 1050)).astype("f4")
    X[:, :20] += X[:, [20]]
    bdsvd(X, progress=True, strategy="matvec")
    shown = capsys.readouterr().err
    for step in ("Singular vectors", "Finding neighbours", "Scoring branches", "Checking pairs"):
        assert step in shown
