"""Average linkage of vectors up to their signs, with nothing of size p x p."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.groups import components

#: A tile of products this large is efficient, and stays in the cache while it is searched.
_TILE_ROWS, _TILE_COLUMNS = 256, 1024


class Joins(NamedTuple):
    """A tree as edges between variables: each joins the two branches that hold its ends."""

    first: Indices
    second: Indices
    #: How alike the two branches are. Higher joins are made first.
    level: Floats

    @classmethod
    def concatenate(cls, parts: Sequence[Joins]) -> Joins:
        """Put any number of lists together, from the highest level down."""
        none = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        joins = cls(*(np.concatenate(field) for field in zip(none, *parts, strict=True)))
        return joins.select(np.argsort(-joins.level, kind="stable"))

    def select(self, which: Indices | Mask | slice) -> Joins:
        """Keep the joins that an index or a mask picks."""
        return Joins(self.first[which], self.second[which], self.level[which])

    def among(self, variables: Indices) -> Joins:
        """Turn positions within `variables` into their values."""
        return Joins(variables[self.first], variables[self.second], self.level)

    def spanning(self, size: int) -> Joins:
        """Drop the joins whose ends are in one branch by then."""
        return self.select(Pairs(*self).spanning(np.arange(size), 0))

    def cut(self, size: int, level: float) -> Indices:
        """Label the branches that the joins above a level make of `size` variables."""
        first, second, _ = self.select(self.level > level)
        return components(size, first, second)

    def children(self, size: int) -> tuple[Indices, Indices]:
        """Return each join's two nodes and their sizes, each (n_joins, 2), in SciPy's numbering."""
        parent, sizes, nodes = list(range(size + len(self.level))), [1] * size, []
        for ends in zip(self.first.tolist(), self.second.tolist(), strict=True):
            roots = []
            for node in ends:
                while parent[node] != node:
                    parent[node] = parent[parent[node]]
                    node = parent[node]
                roots.append(node)
            parent[roots[0]] = parent[roots[1]] = len(sizes)
            sizes.append(sizes[roots[0]] + sizes[roots[1]])
            nodes.append(roots)
        children = np.array(nodes, np.intp).reshape(-1, 2)
        return children, np.array(sizes)[children]


def average_linkage(means: Floats, sizes: Indices | None = None) -> Joins:
    """Join groups of unit vectors, given as their means of shape (p, k), by mean absolute cosine.

    The mean cosine of two groups is the product of their means. No join brings a third group
    closer, so all groups that are each other's nearest can join in the same round, and a group's
    nearest stays valid until that one joins.
    """
    means, names = means.copy(), np.arange(len(means))
    sizes = np.ones(len(means), means.dtype) if sizes is None else sizes.astype(means.dtype)
    partner, level = np.zeros(len(means), np.intp), np.zeros(len(means))
    alive, known = np.ones(len(means), bool), np.zeros(len(means), bool)
    wanted, found = names, []
    while (left := np.count_nonzero(alive)) > 1:
        if left < 0.8 * len(alive):
            place = np.cumsum(alive) - 1
            partner, wanted, level = place[partner[alive]], place[wanted], level[alive]
            means, names, sizes = means[alive], names[alive], sizes[alive]
            known, alive = known[alive], alive[alive]
        partner[wanted], level[wanted] = nearest(means[wanted], means, wanted, alive)
        known[wanted] = True
        own = np.arange(len(alive))
        kept = own[known & known[partner] & (partner[partner] == own) & (own < partner)]
        if not (len(kept) or (known & ~known[partner]).any()):  # ties or rounding made a cycle
            kept = np.array([np.where(known, level, -1).argmax()])
        gone = partner[kept]
        found.append(Joins(names[kept], names[gone], level[kept]))
        share = (sizes[gone] / (sizes[kept] + sizes[gone]))[:, None]
        sign = np.where(np.vecdot(means[kept], means[gone]) < 0, -1, 1)[:, None]
        means[kept] = (1 - share) * means[kept] + sign * share * means[gone]
        sizes[kept] += sizes[gone]
        changed = np.zeros(len(alive), bool)
        changed[kept] = changed[gone] = True
        alive[gone], known = False, known & ~changed & ~changed[partner]
        # Where all point at one hub, searching again for each of them would take p^3 steps.
        wanted = np.union1d(kept, partner[known & ~known[partner]])
    return Joins.concatenate(found)


def nearest(
    vectors: Floats, targets: Floats, own: Indices | None = None, allowed: Mask | None = None
) -> tuple[Indices, Floats]:
    """Return the target with the largest absolute product for each vector, and that product.

    A vector is not compared with its `own` target, nor with any that is not `allowed`.
    """
    best, largest = np.zeros(len(vectors), np.intp), np.full(len(vectors), -1.0)
    for rows, columns, tile in product_tiles(vectors, targets):
        np.abs(tile, out=tile)
        lines = np.arange(len(tile))
        if allowed is not None:
            tile[:, ~allowed[columns]] = -1
        if own is not None:
            inside = (own[rows] >= columns.start) & (own[rows] < columns.stop)
            tile[lines[inside], own[rows][inside] - columns.start] = -1
        places = tile.argmax(axis=1)
        values = tile[lines, places]
        better = values > largest[rows]
        best[rows][better], largest[rows][better] = places[better] + columns.start, values[better]
    return best, largest


def product_tiles(vectors: Floats, targets: Floats) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield the tiles of ``vectors @ targets.T`` with their rows and columns."""
    width = _TILE_COLUMNS * max(1, _TILE_ROWS // max(len(vectors), 1))
    for top in range(0, len(vectors), _TILE_ROWS):
        for left in range(0, len(targets), width):
            rows, columns = slice(top, top + _TILE_ROWS), slice(left, left + width)
            yield rows, columns, vectors[rows] @ targets[columns].T


def aligned_means(rows: Floats, labels: Indices) -> tuple[Floats, Floats]:
    """Return the mean row of each label from 0 up, and the signs that align rows within labels."""
    sizes, everything = np.bincount(labels), np.arange(len(labels))
    means = np.zeros((len(sizes), rows.shape[1]), rows.dtype)
    longest_last = np.argsort(np.vecdot(rows, rows), kind="stable")
    means[labels[longest_last]] = rows[longest_last]
    for _ in range(3):
        signs = np.where(np.vecdot(rows, means[labels]) < 0, -1, 1).astype(rows.dtype)
        means = csr_array(((signs / sizes[labels]).astype(rows.dtype), (labels, everything))) @ rows
    return means, signs
