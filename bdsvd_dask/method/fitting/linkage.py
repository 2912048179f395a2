"""Agglomerative clustering of vectors up to their signs, along a graph of neighbours."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.fitting.neighbours import neighbours
from bdsvd_dask.method.groups import components
from bdsvd_dask.method.hierarchy.linkage import Joins, paired_products

#: Joins within this much of each other are made in one round, which bounds the rounds.
_STEP, _WARD_STEP = 0.01, 0.001


def average_linkage(
    means: Floats, near: Pairs, floor: float, sizes: Indices | None = None, step: float = _STEP
) -> Joins:
    """Join groups of vectors, given as their means of shape (p, k), by mean absolute product.

    Only groups with a pair in `near` are compared, and none is joined below the `floor`. The means
    are overwritten.
    """
    return _Groups(means, sizes).joins(near, floor, step)


def ward_linkage(means: Floats, near: Pairs, sizes: Indices, step: float = _WARD_STEP) -> Joins:
    """Do the same by Ward's criterion. Levels fall from 1 to 0 with the logarithm of its cost."""
    return _WardGroups(means, sizes).joins(near, 0, step)


class _Groups:
    """Each is named by one of its members. Two groups' mean product is that of their means."""

    def __init__(self, means: Floats, sizes: Indices | None) -> None:
        self.means = means
        self.sizes = np.ones(len(means)) if sizes is None else sizes.astype(float)
        #: The level of each one's last join.
        self.lowest = np.full(len(means), np.inf)

    def joins(self, near: Pairs, floor: float, step: float) -> Joins:
        """Join all that can be. A group may outgrow its neighbours, and then looks for new ones."""
        found, count = [], int(np.bincount(near.first, minlength=1).max())
        while joins := self._join_along(near.first, near.second, floor, step):
            found += joins
            grown = np.flatnonzero(self.sizes > count)
            first, second, products = neighbours(self.means[grown], count, floor)
            near = Pairs(grown[first], grown[second], products)
        return Joins.concatenate(found)

    def _levels(self, first: Indices, second: Indices) -> Floats:
        return np.abs(paired_products(self.means, first, second))

    def _edges(self, first: Indices, second: Indices) -> Pairs:
        """Return the distinct pairs among these, with the levels at which they would join."""
        low, high, p = np.minimum(first, second), np.maximum(first, second), len(self.means)
        codes = np.sort((low * p + high)[low != high])
        first, second = np.divmod(codes[np.diff(codes, prepend=-1) > 0], p)
        return Pairs(first, second, self._levels(first, second))

    def _join_along(
        self, first: Indices, second: Indices, floor: float, step: float
    ) -> list[Joins]:
        """Go down in steps; in each, groups join their best partners (Monath et al. 2021)."""
        edges, found = self._edges(first, second), []
        while (top := edges.correlation.max(initial=0)) > floor:
            level = max((np.ceil(top / step - 1e-6) - 1) * step, floor)
            ready = edges.select(edges.correlation > level).strongest()
            best = np.unique(np.column_stack(ready[:2]), return_index=True)[1] // 2
            joins, nodes, heads = self._join(ready.select(np.unique(best)))
            found.append(joins)
            names, changed = np.arange(len(self.means)), np.zeros(len(self.means), bool)
            names[nodes], changed[nodes] = heads, True
            stale = changed[edges.first] | changed[edges.second]
            fresh = self._edges(names[edges.first[stale]], names[edges.second[stale]])
            edges = Pairs.join([edges.select(~stale), fresh])
        return found

    def _join(self, pairs: Pairs) -> tuple[Joins, Indices, Indices]:
        """Join along a forest of pairs. Also returns the groups in it, and their new names."""
        nodes, ends = np.unique(np.r_[pairs.first, pairs.second], return_inverse=True)
        ends = ends.reshape(2, -1)
        trees = components(len(nodes), *ends)
        heads = nodes[np.unique(trees, return_index=True)[1]]
        # A pair that was not near can be more alike than an earlier join, and must still follow it.
        below = np.full(len(heads), np.inf)
        np.minimum.at(below, trees, self.lowest[nodes])
        levels = np.minimum(pairs.correlation, below[trees[ends[0]]] - 1e-9)
        np.minimum.at(below, trees[ends[0]], levels)

        # Each node stands for itself and for its negative, and a join connects those that agree.
        m, opposed = len(nodes), paired_products(self.means, pairs.first, pairs.second) < 0
        partners = np.r_[ends[1] + m * opposed, ends[1] + m * ~opposed]
        sides = components(2 * m, np.r_[ends[0], ends[0] + m], partners)
        signs = np.where(sides[:m] < sides[m:], 1, -1)
        totals = np.bincount(trees, self.sizes[nodes])
        shares = (signs * self.sizes[nodes] / totals[trees]).astype(self.means.dtype)
        averaging = csr_array((shares, (trees, nodes)), (len(heads), len(self.means)))
        self.means[heads], self.sizes[nodes] = averaging @ self.means, 0
        self.sizes[heads], self.lowest[heads] = totals, below
        return Joins(pairs.first, pairs.second, levels), nodes, heads[trees]


class _WardGroups(_Groups):
    def _levels(self, first: Indices, second: Indices) -> Floats:
        squares, sizes = np.vecdot(self.means, self.means), self.sizes
        distances = squares[first] + squares[second] - 2 * super()._levels(first, second)
        costs = distances.clip(0) / (1 / sizes[first] + 1 / sizes[second])
        return 1 - np.log1p(costs) / np.log1p(sizes.sum())
