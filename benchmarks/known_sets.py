"""How well found gene sets match known ones. A set is an array of column positions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.stats import hypergeom

from bdsvd_dask.analysis import read_gmt
from bdsvd_dask.method.groups import members

Sets = Sequence[np.ndarray]

SMALLEST, _LARGEST = 5, 500
_TWINS = 0.8


def read_sets(path: Path, genes: Sequence[str]) -> Sets:
    """Return a GMT file's sets of 5 to 500 of these genes; of two nearly equal ones, the first."""
    place = {gene: number for number, gene in enumerate(genes)}
    sets = [np.unique([place[g] for g in one if g in place]) for one in read_gmt(path).values()]
    sets = [one for one in sets if SMALLEST <= len(one) <= _LARGEST]
    twins = np.tril(jaccard(sets, sets, len(genes)) > _TWINS, -1).any(axis=1)
    return [one for one, is_twin in zip(sets, twins, strict=True) if not is_twin]


def sets_of(labels: np.ndarray, smallest: int = SMALLEST) -> Sets:
    """Return the groups of this size or more; the label -1 is no group."""
    return [group for group in members(np.asarray(labels)) if len(group) >= smallest]


def jaccard(first: Sets, second: Sets, p: int) -> np.ndarray:
    def table(sets: Sets) -> sparse.csr_array:
        ends = np.cumsum([0, *map(len, sets)])
        return sparse.csr_array((np.ones(ends[-1]), np.concatenate(sets), ends), (len(sets), p))

    both = (table(first) @ table(second).T).toarray()
    return both / (np.add.outer([*map(len, first)], [*map(len, second)]) - both)


def f_score(found: Sets, known: Sets, p: int) -> float:
    """Return the harmonic mean of the known and of the found sets' mean best Jaccard index.

    Only genes in some known set count, and only found sets with five or more of those.
    """
    annotated = np.zeros(p, bool)
    annotated[np.concatenate(known)] = True
    found = [kept for one in found if len(kept := one[annotated[one]]) >= SMALLEST]
    if not found:
        return 0.0
    table = jaccard(known, found, p)
    recovery, relevance = table.max(axis=1).mean(), table.max(axis=0).mean()
    return float(2 * recovery * relevance / (recovery + relevance))


def agreement(first: Sets, second: Sets, p: int) -> float:
    """Return each set's best Jaccard index in the other answer, averaged by size, both ways."""
    if not (first and second):
        return 0.0
    table = jaccard(first, second, p)
    sides = (table.max(axis=1), first), (table.max(axis=0), second)
    return float(np.mean([np.average(best, weights=[*map(len, sets)]) for best, sets in sides]))


def coverage(found: Sets, p: int) -> float:
    """Return the share of the genes that are in a set."""
    return len(np.unique(np.concatenate([[], *found]))) / p


def above_chance(found: Sets, known: Sets, p: int, draws: int = 3) -> float:
    """Return `f_score` less that of the same sets among shuffled genes."""
    shuffles = (np.random.default_rng(seed).permutation(p) for seed in range(draws))
    chance = np.mean([f_score([order[one] for one in found], known, p) for order in shuffles])
    return f_score(found, known, p) - float(chance)


def matches(found: Sets, known: Sets, p: int) -> int:
    """Count the known sets that get a found set of their own. Shuffled genes give none.

    A match has a Jaccard index of 0.2 or more, three shared genes, and an overlap that is
    significant at 0.05 after Bonferroni's correction.
    """
    annotated = np.zeros(p, bool)
    annotated[np.concatenate(known)] = True
    if not (found := [kept for one in found if len(kept := one[annotated[one]]) >= 3]):
        return 0
    table = jaccard(known, found, p)
    rows, columns = np.nonzero(table >= 0.2)
    a, b = np.array([*map(len, known)])[rows], np.array([*map(len, found)])[columns]
    shared = np.rint((a + b) / (1 + 1 / table[rows, columns]))
    good = (shared >= 3) & (hypergeom.sf(shared - 1, annotated.sum(), a, b) < 0.05 / table.size)
    graph = sparse.csr_array((np.ones(good.sum()), (rows[good], columns[good])), table.shape)
    return int(np.count_nonzero(maximum_bipartite_matching(graph) >= 0))
