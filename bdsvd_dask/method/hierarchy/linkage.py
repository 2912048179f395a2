"""A tree as a list of joins, and the arithmetic of vectors whose signs do not matter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.groups import NONE, components

#: A tile of products this large is efficient, and stays in the cache while it is searched.
TILE_ROWS, TILE_COLUMNS = 256, 2048
#: Levels are scaled so that the tree's own cut is here.
OWN_CUT = 0.5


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

    @classmethod
    def among_all(cls, labels: Indices, level: float) -> Joins:
        """Join the variables of each label at about a level. `NONE` is no label."""
        order = np.argsort(labels, kind="stable")
        places = np.flatnonzero((np.diff(labels[order]) == 0) & (labels[order[1:]] != NONE)) + 1
        # In pairs, then pairs of pairs: a chain would be too deep for SciPy to draw.
        levels = level * (1 - 1e-9 * np.log2(places & -places))
        return cls.concatenate([cls(order[places - 1], order[places], levels)])

    def select(self, which: Indices | Mask | slice) -> Joins:
        """Keep the joins that an index or a mask picks."""
        return Joins(self.first[which], self.second[which], self.level[which])

    def among(self, variables: Indices) -> Joins:
        """Turn positions within `variables` into their values."""
        return Joins(variables[self.first], variables[self.second], self.level)

    def spanning(self, size: int) -> Joins:
        """Drop the joins whose ends are in one branch by then."""
        return self.select(Pairs(*self).spanning(np.arange(size), 0))

    def within(self, labels: Indices) -> Joins:
        """Return the tree of each label's variables, as if the others had been taken off."""
        leaves = [{label: leaf} for leaf, label in enumerate(labels.tolist())]
        found = []
        for number, nodes in enumerate(self.children(len(labels))[0].tolist()):
            fewer, more = sorted((leaves[node] for node in nodes), key=len)
            for label, leaf in fewer.items():
                if more.setdefault(label, leaf) != leaf:
                    found.append((more[label], leaf, number))
            leaves.append(more)
        first, second, numbers = np.array(found, np.intp).reshape(-1, 3).T
        return Joins(first, second, self.level[numbers])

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


def nearest(
    vectors: Floats,
    targets: Floats,
    groups: tuple[Indices, Indices] | None = None,
    rows: Indices | None = None,
) -> tuple[Indices, Floats]:
    """Return the target with the largest absolute product for each vector, and that product.

    With the `groups` of the vectors and of the targets, those of one group are not compared.
    `rows` picks some of the vectors, without a copy of them.
    """
    count = len(vectors if rows is None else rows)
    best, largest = np.zeros(count, np.intp), np.full(count, -1.0)
    for some, columns, tile in product_tiles(vectors, targets, rows):
        np.abs(tile, out=tile)
        if groups:
            tile[groups[0][some, None] == groups[1][columns]] = -1
        places = tile.argmax(axis=1)
        values = tile[np.arange(len(tile)), places]
        better = values > largest[some]
        best[some][better], largest[some][better] = places[better] + columns.start, values[better]
    return best, largest


def product_tiles(
    vectors: Floats, targets: Floats, rows: Indices | None = None
) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield the tiles of ``vectors[rows] @ targets.T`` with their rows and columns."""
    rows = np.arange(len(vectors)) if rows is None else rows
    width = TILE_COLUMNS * max(1, TILE_ROWS // max(len(rows), 1))
    for top in range(0, len(rows), TILE_ROWS):
        for left in range(0, len(targets), width):
            some, columns = slice(top, top + TILE_ROWS), slice(left, left + width)
            yield some, columns, vectors[rows[some]] @ targets[columns].T


def paired_products(
    rows: Floats, first: Indices, second: Indices, others: Floats | None = None
) -> Floats:
    """Return the products of some pairs of rows; the second of each from `others`, if given."""
    products, step = np.empty(len(first)), max(1, (1 << 16) // rows.shape[1])
    others = rows if others is None else others
    for start in range(0, len(first), step):
        some = slice(start, start + step)
        products[some] = np.vecdot(rows[first[some]], others[second[some]])
    return products


def aligned_means(
    rows: Floats, labels: Indices, strength: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the mean row of each label from 0 up, and the signs that align rows within labels.

    The row with the greatest `strength`, by default the longest, sets the first signs.
    """
    sizes, everything = np.bincount(labels), np.arange(len(labels))
    strongest = np.zeros(len(sizes), np.intp)
    order = np.argsort(np.vecdot(rows, rows) if strength is None else strength, kind="stable")
    strongest[labels[order]] = order
    means = rows[strongest]
    for _ in range(3):
        signs = np.where(paired_products(rows, everything, labels, means) < 0, -1, 1)
        signs = signs.astype(rows.dtype)
        means = csr_array(((signs / sizes[labels]).astype(rows.dtype), (labels, everything))) @ rows
    return means, signs
