"""Several sparse loadings, each found in what the earlier ones leave (the paper's section 2.5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import log
from typing import NamedTuple, TypeVar

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.method.eigen import eigenpairs, full_precision, random_start, with_fixed_signs
from bdsvd_dask.method.products import Computation
from bdsvd_dask.method.published.grid import coarse_to_fine
from bdsvd_dask.method.published.loadings import sparse_loadings, tie_width
from bdsvd_dask.method.published.split import EXACT_UP_TO, SplitRule

T = TypeVar("T")
_START_WIDTH = 16


class Step(NamedTuple):
    """One loading of p columns."""

    #: (p,): of unit length.
    loading: Floats
    #: The variance of its component in the deflated data.
    explained: float
    #: The support sizes that were tried, falling, and the HBIC of all loadings so far with each.
    sizes: Indices
    scores: Floats


def joint_hbic(residual: Floats, support: Indices, n: int, p: int, k: int) -> Floats:
    """Score k loadings by the sum of their residual sums of squares and of their support sizes."""
    cells = n * p * k
    weight = log(cells) ** (2 / 3) * log(log(cells)) * log(p * k)
    return np.log(residual / cells) + support * weight / cells


def successive_loadings(
    operator: Operator, sizes: Sequence[int | None], rule: SplitRule
) -> Computation[list[Step]]:
    """Find a loading for each support size, or fewer if the variance runs out.

    Where a size is None it minimises the HBIC of the loadings so far, the earlier ones being fixed.
    """
    steps: list[Step] = []
    p, precision = len(operator.diagonal), full_precision(operator.dtype)
    for size in sizes:
        earlier = [step.loading for step in steps]
        start = random_start(p, _START_WIDTH, rule.seed, operator.dtype)
        search = eigenpairs(start, wanted=1, tolerance=precision, depth=6)
        values, vectors = yield from deflated(search, earlier)
        if steps and values[0] <= precision * steps[0].explained:
            break
        candidates = _Candidates(operator, rule, steps, vectors[0] * float(values[0]) ** 0.5)
        steps.append((yield from deflated(candidates.best(size), earlier)))
    return steps


def deflated(computation: Computation[T], loadings: Sequence[Floats]) -> Computation[T]:
    """Make a computation see X (I - v1 v1') (I - v2 v2') ... in place of X, without forming it."""
    try:
        vectors = next(computation)
        while True:
            product = yield _without(vectors, loadings[::-1])
            vectors = computation.send(_without(product, loadings))
    except StopIteration as finished:
        return finished.value


def _without(vectors: Floats, loadings: Sequence[Floats]) -> Floats:
    for loading in loadings:
        vectors = vectors - np.outer(vectors @ loading, loading)
    return vectors


@dataclass
class _Candidates:
    """The loadings that could come next, all started from the image of one singular vector."""

    operator: Operator
    rule: SplitRule
    earlier: list[Step]
    image: Floats

    def __post_init__(self) -> None:
        self._scores = np.full(len(self.image) + 1, np.inf)
        self._explained = np.full(len(self.image) + 1, np.nan)
        self._best = self.image, 0.0

    def best(self, size: int | None) -> Computation[Step]:
        if size is None:
            yield from self._search()
        else:
            yield from self._try(np.array([size]))
        loading, explained = self._best
        loading = loading * (np.abs(loading) > tie_width(loading) * np.abs(loading).max())
        sizes = np.flatnonzero(np.isfinite(self._scores))[::-1]
        return Step(with_fixed_signs(loading[None])[0], explained, sizes, self._scores[sizes])

    def _search(self) -> Computation[None]:
        p, search = len(self.image), self.rule.search
        low, high = self.rule.support_range or (1, p)
        sizes = np.arange(low, min(high, p - 1) + 1)
        if search == "exact" or (search == "auto" and p <= EXACT_UP_TO) or len(sizes) < 2:
            yield from self._try(np.append(sizes, p))
            return
        yield from self._try(np.array([p]))
        for batch in coarse_to_fine(sizes, self._explained, self._could_win):
            yield from self._try(batch)

    def _could_win(self, sizes: Indices, explained: Floats) -> Indices:
        return sizes[self._hbic(sizes, explained) < self._scores.min()]

    def _try(self, sizes: Indices) -> Computation[None]:
        batch = max(1, self.rule.batch_entries // len(self.image))
        for first in range(0, len(sizes), batch):
            now = sizes[first : first + batch]
            found = yield from sparse_loadings(self.image, now, self.rule.max_steps)
            self._explained[now] = found.explained
            self._scores[now] = self._hbic(now, found.explained)
            winner = len(self.image) - self._scores[::-1].argmin()  # the larger one on a tie
            for row in np.flatnonzero(now == winner):
                self._best = found.vectors[row], float(found.explained[row])

    def _hbic(self, sizes: Indices, explained: Floats) -> Floats:
        n, total = self.operator.n_samples, float(self.operator.diagonal.sum())
        # A residual is the next deflated matrix, whose trace is less by the explained variance.
        traces = total - np.cumsum([0, *(step.explained for step in self.earlier)])
        residual = traces[1:].sum() + np.maximum(traces[-1] - explained, 1e-14 * total)
        support = sum(np.count_nonzero(step.loading) for step in self.earlier) + sizes
        return joint_hbic((n - 1) * residual, support, n, len(self.image), len(traces))
