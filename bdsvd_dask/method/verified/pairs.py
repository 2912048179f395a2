"""The all-pairs check: no two variables in different blocks may be linked."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bdsvd_dask.base.pairs import MOST_REFUSED, PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask, Operator, RowStatistics
from bdsvd_dask.method.groups import components
from bdsvd_dask.method.verified.significance import (
    LinkThresholds,
    critical_chi2,
    critical_correlation,
    heavy_tailed_chi2,
    rests_on_few,
)

_MOST_CANDIDATES = 1 << 19
_FIRST_QUOTA = 1 << 12
#: Pairs that chance alone should put in the list from which the strongest leftover is taken.
_EXPECTED_LEFTOVERS = 200
_ROUNDING = 1e-5
#: With a row sample, one pass tests this many pairs. Thousands of barely expressed genes can lie
#: at the tolerance, and to decide all their pairs would cost several times the rest of the run.
_SHORTLIST = 1 << 13
#: For the same reason, at most so many heavy-tailed variables are compared with all on all rows.
_MOST_HEAVY = 256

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
        least = thresholds.smallest_link(n, self._p)
        self._links = partial(_are_links, rows.max_abs, n, least, critical)
        #: For each search: what it left unlinked, down to what strength, between which labels.
        self._leftovers: list[tuple[Finder, Pairs, float, Indices]] = []

    def check_all(self, search: Operator, heavy: Indices) -> None:
        """Test the pairs that the searched rows suggest, and all of those they cannot speak for."""
        if search.screens_pairs and search.n_samples == self._rows.operator.n_samples:
            self._check_screened(search.strong_pairs)
        else:
            self._check(search.strong_pairs, search.n_samples)
        self._check_heavy(heavy)

    def shortlist(self, sample: Operator) -> Pairs:
        """Return the strongest pairs between the present components in a sample of the rows."""
        labels, floor = self.labels[: self._p], self._levels(sample.n_samples)[1]
        if labels.min() == labels.max():
            return Pairs.join([])
        return sample.strong_pairs(PairQuery(labels, floor, np.inf, _SHORTLIST))

    def check_shortlist(
        self,
        sample: Operator,
        heavy: Indices,
        listed: Pairs,
        sums: tuple[Floats, Floats],
        labels: Indices,
    ) -> bool:
        """Do `check_all` from a `shortlist` and its sums on all rows, as far as is affordable.

        `labels` replace those that were expected. Returns whether no pair was passed over.
        """
        expected, self.labels = self.labels[: self._p], labels
        threshold, floor = self._levels(sample.n_samples)
        crowded = np.count_nonzero(np.abs(listed.correlation) >= threshold) >= _SHORTLIST
        merged = np.unique(expected * len(labels) + labels[: self._p])
        self._join(listed._replace(correlation=sums[0]), sums[1])
        if crowded or len(merged) == len(np.unique(expected)):
            self._leftovers.append((sample.strong_pairs, listed, floor, expected))
        else:  # an expected link has failed
            self._check(sample.strong_pairs, sample.n_samples)
        outside = self.labels[heavy] != np.bincount(self.labels[: self._p]).argmax()
        if crowded or outside.sum() > _MOST_HEAVY:
            return False
        self._check_heavy(heavy if len(heavy) <= _MOST_HEAVY else heavy[outside])
        return True

    def _check_heavy(self, heavy: Indices) -> None:
        if len(heavy):
            self._check(partial(self._rows.strong_pairs_of, heavy), self._rows.operator.n_samples)

    def _levels(self, n_rows: int) -> tuple[float, float]:
        """Return the strength in so many rows from which a pair is tested, and is listed."""
        n, thresholds = self._rows.operator.n_samples, self._thresholds
        threshold = thresholds.smallest_link(n, self._p) - thresholds.sampling_margin(n_rows, n)
        threshold *= 1 - _ROUNDING
        by_chance = critical_correlation(n_rows, _EXPECTED_LEFTOVERS / self._pairs)
        return threshold, min(threshold, by_chance)

    def _check_screened(self, find: Finder) -> None:
        """Do `_check` in one search, which leaves out all but the strongest unlinked pairs."""
        before, floor = self.labels[: self._p], self._levels(self._rows.operator.n_samples)[1]
        if before.min() < before.max():
            unlinked = self._test(find(PairQuery(before, floor, np.inf, 0, self._links)))
            if len(unlinked.first) >= MOST_REFUSED:
                floor = np.abs(unlinked.correlation).min()
            self._leftovers.append((find, unlinked, floor, before))

    def _check(self, find: Finder, n_rows: int) -> None:
        """Test every pair that `find`, looking at `n_rows` rows, sees as strong enough."""
        threshold, floor = self._levels(n_rows)
        ceiling, most, unlinked = np.inf, _MOST_CANDIDATES, Pairs.join([])
        while len(np.unique(before := self.labels[: self._p])) > 1:
            query = PairQuery(before, floor, ceiling, most)
            found = find(query)
            strength = np.abs(found.correlation)
            rejected = self._test(found.select(strength >= threshold))
            unlinked = Pairs.join([unlinked, rejected, found.select(strength < threshold)])
            unlinked = query.condense(unlinked.select(unlinked.apart(self.labels)))
            shortened = len(strength) >= most and strength[most - 1] >= threshold
            if not (shortened and rejected.apart(self.labels).any()):
                self._leftovers.append((find, unlinked, floor, before))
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
            rejected.append(self._join(Pairs(first, second, correlation), squares))
            candidates = candidates.select(~now & candidates.apart(self.labels))
            quota *= 4
        return Pairs.join(rejected)

    def _join(self, tested: Pairs, squares: Floats) -> Pairs:
        """Join the ends of those pairs that are links, and return the others."""
        linked = self._links(tested, squares)
        self.links = Pairs.join([self.links, tested.select(linked)])
        ends = self.labels[tested.first[linked]], self.labels[tested.second[linked]]
        self.labels = components(len(self.labels), *ends)[self.labels]
        return tested.select(~linked)


def _are_links(
    max_abs: Floats, n: int, least: float, critical: float, pairs: Pairs, squares: Floats
) -> Mask:
    strength = np.abs(pairs.correlation)
    linked = (strength > least) & ~rests_on_few(strength, squares, n)
    first, second, correlation = pairs.select(linked)  # the rest costs more
    reach, squares = max_abs[first] * max_abs[second], squares[linked].astype(np.float64)
    linked[linked] = heavy_tailed_chi2(correlation, squares, reach, n) > critical
    return linked
