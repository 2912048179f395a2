"""Which branches of a tree stand out, each at a level of its own."""

from __future__ import annotations

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.hierarchy.linkage import Joins

#: A branch still stands apart if it grows by this factor within the gap: by a few stragglers.
_MOST_GROWTH = 1.25


def lasting_branches(
    joins: Joins, p: int, floor: float, size_power: float, least_part: int
) -> Indices:
    """Label the branches that outlast their own parts together. Other variables get `NONE`.

    A branch's mass is the sum, over its members, of the level at which each joined it less the
    level at which it ends, or the `floor`: the excess of mass of Campello et al. (2013).
    """
    children, sizes = joins.children(p)
    ends = np.full(p + len(children), floor)
    ends[children] = joins.level[:, None]
    joined, of_parts, best = ([0.0] * len(ends) for _ in range(3))
    whole = [False] * len(ends)
    steps = zip(children.tolist(), sizes.tolist(), joins.level.tolist(), ends[p:], strict=True)
    for node, (pair, counts, level, end) in enumerate(steps, p):
        size = sum(counts)
        parts = [side for side in (0, 1) if counts[side] >= least_part]
        joined[node] = size * level
        if len(parts) == 2:
            of_parts[node] = best[pair[0]] + best[pair[1]]
        elif parts:  # the same branch, with a few more members
            joined[node] += joined[pair[parts[0]]] - counts[parts[0]] * level
            of_parts[node] = of_parts[pair[parts[0]]]
        mass = (joined[node] - size * end) / size**size_power
        whole[node], best[node] = mass >= of_parts[node], max(mass, of_parts[node])
    return _highest(children, whole)


def one_factor_branches(
    joins: Joins, within: Floats, sizes: Indices, settings: TreeSettings
) -> Indices:
    """Label the branches of a tree of groups that follow one factor, and stand apart from all else.

    The levels are correlations between the groups' factors, and `within` has the mean correlation
    in each group. In a continuum, such as the stroma of tumours, no branch stands apart, so that
    nothing is joined however alike it is.
    """
    children, leaves = joins.children(len(sizes))[0], len(sizes)
    totals, counts = (sizes * within).tolist(), sizes.tolist()
    for a, b in children.tolist():
        totals.append(totals[a] + totals[b])
        counts.append(counts[a] + counts[b])
    levels, parents = np.r_[np.ones(leaves), joins.level.clip(max=1)], np.arange(len(counts))
    parents[children] = np.arange(leaves, len(counts))[:, None]
    reached = np.arange(len(counts))
    while len(
        rising := np.flatnonzero(
            (parents[reached] != reached) & (levels[parents[reached]] > levels - settings.least_gap)
        )
    ):
        reached[rising] = parents[reached[rising]]
    apart = np.take(counts, reached) <= _MOST_GROWTH * np.array(counts)
    mean = np.divide(totals, counts).clip(0, 1)
    small_partial = (1 - levels) * mean <= settings.most_partial * (1 - levels * mean)
    # Among weak correlations every partial one is small, so there the factors must agree closely.
    allowed = (1 - settings.same_factor) * np.where(mean > settings.most_partial, 1, 0.5)
    alike = (1 - levels < allowed) & small_partial
    return _highest(children, (alike & apart).tolist())


def _highest(children: Indices, chosen: list[bool]) -> Indices:
    """Label each leaf by the highest chosen node above it, or itself if chosen, or `NONE`."""
    labels = [node if is_chosen else NONE for node, is_chosen in enumerate(chosen)]
    leaves = len(chosen) - len(children)
    for node, pair in reversed(list(enumerate(children.tolist(), leaves))):
        if labels[node] != NONE:
            labels[pair[0]] = labels[pair[1]] = labels[node]
    return np.array(labels[:leaves])
