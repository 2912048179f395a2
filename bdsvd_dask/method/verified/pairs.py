"""The all-pairs check: no two variables in different blocks may be linked."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bdsvd_dask.base.pairs import ALWAYS_LISTED, PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask, Operator, RowStatistics
from bdsvd_dask.method.groups import components
from bdsvd_dask.method.verified.significance import (
    LinkThresholds,
    critical_chi2,
    critical_correlation,
    robust_chi2,
)

_MOST_CANDIDATES = 1 << 19
_FIRST_QUOTA = 1 << 12
#: Pairs that chance alone should put in the list from which the strongest leftover is taken.
_EXPECTED_LEFTOVERS = 200
_ROUNDING = 1e-5

Finder = Callable[[PairQuery], Pairs]


class PairCheck:
    """Finds strong pairs, tests them on all rows, and joins the components that they link.

    Parameters
    ----------
    rows : RowStatistics
    thresholds : LinkThresholds
    labels : ndarray of shape (p + k,)
        The component of each variable, then of each module. Kept up to date in `labels`.
    """

    def __init__(self, rows: RowStatistics, thresholds: LinkThresholds, labels: Indices) -> None:
        self.labels, self.links = labels, Pairs.join([])
        self._rows, self._thresholds, self._p = rows, thresholds, len(rows.max_abs)
        self._pairs = self._p * (self._p - 1) / 2
        n, critical = rows.operator.n_samples, critical_chi2(thresholds.level(self._pairs))
        self._links = partial(_are_links, rows.max_abs, n, thresholds.tolerance, critical)
        #: For each search: what it left unlinked, down to what strength, between which labels.
        self._leftovers: list[tuple[Finder, Pairs, float, Indices]] = []

    def check_all(self, search: Operator, heavy: Indices) -> None:
        """Test the pairs that the searched rows suggest, and all of those they cannot speak for."""
        n, thresholds = self._rows.operator.n_samples, self._thresholds
        threshold = thresholds.smallest_link(n, self._p)
        margin = thresholds.sampling_margin(search.n_samples, n)
        self._check(search.strong_pairs, search.n_samples, threshold - margin)
        if len(heavy):
            self._check(partial(self._rows.strong_pairs_of, heavy), n, threshold)

    def _check(self, find: Finder, n_rows: int, threshold: float) -> None:
        """Test every pair for which `find`, looking at `n_rows` rows, sees `threshold` or more."""
        threshold *= 1 - _ROUNDING
        floor = min(threshold, critical_correlation(n_rows, _EXPECTED_LEFTOVERS / self._pairs))
        ceiling, most, unlinked = np.inf, _MOST_CANDIDATES, Pairs.join([])
        complete = floor  # the strength down to which no unlinked pair is left out
        screen = self._links if n_rows == self._rows.operator.n_samples else None
        while len(np.unique(before := self.labels[: self._p])) > 1:
            query = PairQuery(before, floor, ceiling, most, screen)
            found = find(query)
            strength = np.abs(found.correlation)
            if screen and len(strength) >= ALWAYS_LISTED:
                complete = max(complete, strength[ALWAYS_LISTED - 1])
            rejected = self._test(found.select(strength >= threshold))
            unlinked = Pairs.join([unlinked, rejected, found.select(strength < threshold)])
            unlinked = query.condense(unlinked.select(unlinked.apart(self.labels)))
            shortened = len(strength) >= most and strength[most - 1] >= threshold
            if not (shortened and rejected.apart(self.labels).any()):
                self._leftovers.append((find, unlinked, complete, before))
                return
            # Pairs that were dropped as redundant may be the links that a rejected one was not.
            ceiling, previous = strength[most - 1] + _ROUNDING, ceiling
            most *= 4 if ceiling > previous - 2 * _ROUNDING else 1  # ties would hold us up

    def strongest_left(self, blocks: Indices) -> Pairs:
        """Return the strongest pair, if there is one, whose ends are in different final blocks."""
        best = []
        for find, unlinked, floor, before in self._leftovers if blocks.any() else []:
            top = unlinked.select(unlinked.apart(blocks)).strongest(1)
            unchanged = len(np.unique(before)) == len(np.unique(blocks))
            if not (unchanged or (np.abs(top.correlation) >= floor).any()):
                best.append(find(PairQuery(blocks, np.inf, floor, 1)))
            best.append(top)
        return Pairs.join(best).strongest(1)

    def _test(self, candidates: Pairs) -> Pairs:
        """Test candidates, strongest first, but none whose ends are joined by then."""
        quota, rejected = _FIRST_QUOTA, []
        while len(candidates.first):
            now = candidates.spanning(self.labels, quota)
            first, second, _ = candidates.select(now)
            correlation, squares = self._rows.pair_sums(first, second)
            linked = self._links(tested := Pairs(first, second, correlation), squares)
            rejected.append(tested.select(~linked))
            self.links = Pairs.join([self.links, tested.select(linked)])
            ends = self.labels[first[linked]], self.labels[second[linked]]
            self.labels = components(len(self.labels), *ends)[self.labels]
            candidates = candidates.select(~now & candidates.apart(self.labels))
            quota *= 4
        return Pairs.join(rejected)


def _are_links(
    max_abs: Floats, n: int, tolerance: float, critical: float, pairs: Pairs, squares: Floats
) -> Mask:
    reach = max_abs[pairs.first] * max_abs[pairs.second]
    chi2 = robust_chi2(pairs.correlation, squares.astype(np.float64), reach, n)
    return (chi2 > critical) & (np.abs(pairs.correlation) > tolerance)
