"""One split: search the support sizes for the loading with the lowest HBIC."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask, Operator
from bdsvd_dask.method.eigen import eigenpairs, full_precision, random_start
from bdsvd_dask.method.products import Computation
from bdsvd_dask.method.published.ceiling import Ceiling, measure_ceiling
from bdsvd_dask.method.published.grid import coarse_to_fine
from bdsvd_dask.method.published.loadings import MAX_STEPS, sparse_loadings, tie_width, warm_path
from bdsvd_dask.method.published.penalties import PENALTIES, Hbic

#: The largest set that ``search="auto"`` searches exactly.
EXACT_UP_TO = 1000


@dataclass(frozen=True)
class SplitRule:
    """How to choose a split."""

    penalty: str = "paper"
    search: str = "auto"
    #: The smallest and largest support to try. Leaving the set whole is always tried.
    support_range: tuple[int, int] | None = None
    max_steps: int = MAX_STEPS
    seed: int = 0
    #: The most vector entries in one batch. It changes the speed and never the answer.
    batch_entries: int = 1 << 20


class Split(NamedTuple):
    """The outcome for a set of p columns."""

    #: (p,): the support of the best loading; all true if the set is one block.
    support: Mask
    #: The support sizes that were scored, falling, and their scores.
    sizes: Indices
    scores: Floats
    #: (p,): the first eigenvector, from which the two parts can start.
    eigenvector: Floats
    eigenvalue: float
    ceiling: Ceiling | None


class Hints(NamedTuple):
    """What a set inherits from its parent. It saves work, and never changes the split."""

    #: The parent's first eigenvector on these columns.
    guess: Floats | None = None
    #: Whether to leave unscored the sizes that provably cannot win.
    skip_hopeless: bool = False
    #: Whether many more splits of nearly this set are likely, so that a `Ceiling` will pay.
    peeling: bool = False
    ceiling: Ceiling | None = None


def first_eigenpair(
    operator: Operator, seed: int, guess: Floats | None = None
) -> Computation[tuple[float, Floats]]:
    """Return the first eigenvalue and eigenvector, to the precision of the operator."""
    if pair := operator.direct_eigenpair():
        return pair
    # In memory the cost is in the arithmetic; on storage, in the number of passes.
    width, depth = (4, 12) if operator.in_memory else (24, 4)
    start = random_start(len(operator.diagonal), width, seed, operator.dtype, guess)
    pairs = yield from eigenpairs(
        start, wanted=1, tolerance=full_precision(operator.dtype), depth=depth
    )
    return float(pairs.values[0]), pairs.vectors[0]


def best_split(
    operator: Operator, rule: SplitRule, hints: Hints | None = None
) -> Computation[Split]:
    """Choose the split of a set of two or more columns."""
    p, hints = len(operator.diagonal), hints or Hints()
    eigenvalue, eigenvector = yield from first_eigenpair(operator, rule.seed, hints.guess)
    curve, ceiling = _Curve(operator, rule, eigenvalue, eigenvector), hints.ceiling
    smallest, largest = rule.support_range or (1, p)
    sizes: Indices = np.arange(min(largest, p - 1), smallest - 1, -1)
    hopeful = sizes
    if hints.skip_hopeless and len(sizes):
        yield from curve.score_cold(sizes[-1:])
        hopeful = curve.rule_out(sizes, ceiling)
        stale = ceiling is None or ceiling.is_stale(p)
        if hints.peeling and stale and operator.in_memory and len(hopeful):
            ceiling = yield from measure_ceiling(p, operator.dtype, rule.batch_entries)
            hopeful = curve.rule_out(hopeful, ceiling)
    if len(hopeful):
        if rule.search == "fast" or (rule.search == "auto" and p > EXACT_UP_TO):
            for batch in coarse_to_fine(
                sizes[::-1], curve.explained, curve.could_win, hopeful[::-1]
            ):
                yield from curve.score_cold(batch[::-1])
        elif curve.penalty.warm:
            yield from curve.score_warm(sizes)
        else:
            yield from curve.score_cold(hopeful)
    support = yield from curve.best_support()
    return Split(support, *curve.points(), eigenvector, eigenvalue, ceiling)


class _Curve:
    """The scores found so far for one set, by support size."""

    def __init__(self, operator: Operator, rule: SplitRule, value: float, vector: Floats) -> None:
        p = len(vector)
        self.penalty = PENALTIES[rule.penalty]
        self._hbic = Hbic.of(operator.diagonal, operator.n_samples, self.penalty)
        self._operator, self._rule, self._eigenvalue = operator, rule, value
        self._image = vector * value**0.5
        self._scores, self.explained = np.full(p + 1, np.inf), np.full(p + 1, np.nan)
        #: The lowest score that each size could get, as far as is known.
        self._floors = np.full(p + 1, -np.inf)
        self._record(np.array([p]), np.array([value]))
        self._known_support: tuple[int, Mask] = p, np.ones(p, bool)

    def points(self) -> tuple[Indices, Floats]:
        """Return the scored sizes, falling, and their scores."""
        sizes = np.flatnonzero(np.isfinite(self._scores))[::-1]
        return sizes, self._scores[sizes]

    def rule_out(self, sizes: Indices, ceiling: Ceiling | None) -> Indices:
        """Never score the sizes that provably cannot win. Returns the hopeful ones."""
        # s columns hold no more than the first component, nor more than their own variance.
        slack = 1 + 1e-5
        largest = self._hbic.largest_size(self._eigenvalue * slack, self._scores[self._best_size])
        self._floors[int(min(largest, len(self._image))) + 1 :] = np.inf
        sizes = sizes[sizes <= largest]
        most = np.minimum(self._eigenvalue, sizes * self._operator.diagonal.max())
        if ceiling:
            most = np.minimum(most, ceiling.at(sizes))
        self._floors[sizes] = self._hbic.score(sizes, most * slack)
        return self.hopeful(sizes)

    def hopeful(self, sizes: Indices) -> Indices:
        """Keep the sizes that have no score yet and are not ruled out."""
        sizes = sizes[self._floors[sizes] <= self._scores[self._best_size]]
        return sizes[np.isinf(self._scores[sizes])]

    def could_win(self, sizes: Indices, explained: Floats) -> Indices:
        """Keep the hopeful sizes that would win if they explained this much."""
        winning = self._hbic.score(sizes, explained) < self._scores[self._best_size]
        return self.hopeful(sizes[winning])

    def score_cold(self, sizes: Indices) -> Computation[None]:
        """Score sizes in batches, each loading started from the first singular vector."""
        batch = max(1, min(self._rule.batch_entries // len(self._image), len(self._image) // 2))
        while len(sizes := self.hopeful(sizes)):
            now, sizes = sizes[-batch:], sizes[:-batch]
            found = yield from sparse_loadings(self._image, now, self._rule.max_steps)
            self._record(now, found.explained)
            for row in np.flatnonzero(now == self._best_size):
                self._known_support = int(now[row]), _support(found.vectors[row])

    def score_warm(self, sizes: Indices) -> Computation[None]:
        """Score falling sizes one after another."""
        product = self._image * self._eigenvalue**0.5
        n_samples = self._operator.n_samples
        self._record(sizes, (yield from warm_path(product, sizes, n_samples, self._rule.max_steps)))

    def best_support(self) -> Computation[Mask]:
        """Return the support of the best size, as found from the first singular vector."""
        size, support = self._known_support
        if size == self._best_size:
            return support
        best = np.array([self._best_size])
        found = yield from sparse_loadings(self._image, best, self._rule.max_steps)
        return _support(found.vectors[0])

    def _record(self, sizes: Indices, explained: Floats) -> None:
        self.explained[sizes], self._scores[sizes] = explained, self._hbic.score(sizes, explained)
        self._best_size = len(self._image) - int(self._scores[::-1].argmin())  # a tie: the larger


def _support(loading: Floats) -> Mask:
    """Return the nonzero entries; a duplicate of the entry at the threshold counts as zero."""
    size = np.abs(loading)
    return size > tie_width(loading) * size.max()
