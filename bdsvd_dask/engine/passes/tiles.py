"""The correlation matrix, one tile at a time: which tiles there are, and the best of each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.pairs import MOST_REFUSED, PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.chunked.spill import regrouped
from bdsvd_dask.engine.data.stream import FLOAT32_ROWS, Stream
from bdsvd_dask.engine.sparse.gram import sparse_tile_products

#: Slabs this tall keep the float64 sum cheap beside the product.
TALL_SLAB = 2048
#: A product of two columns picked by index costs as much as this many in a matrix product.
_GATHERING_COST = 100


class Tile(NamedTuple):
    """Two sets of ascending positions, which are either the same or have nothing in common."""

    first: Indices
    second: Indices

    @property
    def on_diagonal(self) -> bool:
        """Whether both sets are the same."""
        return bool(self.first[0] == self.second[0])

    @property
    def columns(self) -> Indices:
        """All positions, ascending."""
        return np.union1d(self.first, self.second)


#: Gives the tiles to visit, none wider than its argument.
Cover = Callable[[int], list[Tile]]


def even_panels(columns: Indices, width: int) -> list[Indices]:
    """Cut positions into nearly equal panels no wider than `width`."""
    return np.array_split(columns, -(-len(columns) // max(width, 1))) if len(columns) else []


def upper_tiles(panels: list[Indices]) -> list[Tile]:
    """Cover every pair among the panels' columns once."""
    return [Tile(first, second) for k, first in enumerate(panels) for second in panels[k:]]


def tiles_between(labels: Indices, width: int, focus: Indices | None = None) -> list[Tile]:
    """Cover once every pair with different labels and, if given, an end in `focus`."""
    everything = np.arange(len(labels))
    if focus is None:
        sizes = np.bincount(labels)
        # Where one block has most columns, the pairs inside it are most of the work.
        outside = labels != sizes.argmax() if 2 * sizes.max() > len(labels) else slice(None)
        focus = everything[outside]
    width = min(width, -(-len(labels) // 2))  # never all of p x p
    panels, others = even_panels(focus, width), even_panels(np.setdiff1d(everything, focus), width)
    return upper_tiles(panels) + [Tile(first, second) for first in panels for second in others]


def tile_products(stream: Stream, tiles: Sequence[Tile]) -> list[Floats]:
    """Return tiles of Z'Z. Their positions count within the stream."""
    if stream.sparse_bytes:
        return sparse_tile_products((slab for _, slab in stream.product_slabs()), tiles)
    # Thousands of small tiles would spend their time in Python, so those of one shape go together.
    by_shape = defaultdict(list)
    for number, tile in enumerate(tiles):
        by_shape[*map(len, tile), tile.on_diagonal].append(number)
    stacks = [np.array([np.concatenate(tiles[k]) for k in some]) for some in by_shape.values()]
    totals = [np.zeros((len(some), *shape[:2])) for shape, some in by_shape.items()]
    widest = max(len(tile.columns) for tile in tiles)
    for slab in regrouped((slab for _, slab in stream), min(TALL_SLAB, widest // 2)):
        for (size, _, on_diagonal), stack, total in zip(by_shape, stacks, totals, strict=True):
            first = _take_columns(slab, stack[:, :size])
            total += first.mT @ (first if on_diagonal else _take_columns(slab, stack[:, size:]))
    found = dict(zip(chain(*by_shape.values()), chain(*totals), strict=True))
    return [found[number] for number in range(len(tiles))]


def tile_product(stream: Stream, tile: Tile) -> Floats:
    """Return one tile from a stream of just its columns."""
    return tile_products(stream, [Tile(*(np.searchsorted(tile.columns, side) for side in tile))])[0]


def row_products(first: Floats, second: Floats) -> Floats:
    """Return ``first @ second.T``, with long float32 sums finished in float64."""
    n = first.shape[1]
    if n <= FLOAT32_ROWS or first.dtype == np.float64:
        return first @ second.T
    total = np.zeros((len(first), len(second)))
    for left in range(0, n, FLOAT32_ROWS):
        total += first[:, left : left + FLOAT32_ROWS] @ second[:, left : left + FLOAT32_ROWS].T
    return total.astype(first.dtype)


def take_rows(array: Floats, positions: Indices) -> Floats:
    """Return some ascending rows, as a view if they are consecutive."""
    return array[_as_index(positions)]


class TilePairs(NamedTuple):
    """A tile's part of the answer to a query, and the strongest pairs that its test refused."""

    found: Pairs
    refused: Pairs = Pairs.join([])


def strongest_between(left: Floats, right: Floats, tile: Tile, query: PairQuery) -> TilePairs:
    """Do `strongest_in` from the columns of both sides, each (m, n), and screen the pairs.

    Barely expressed genes that share one extreme sample make millions, of which none is a link.
    """
    values = row_products(left, right)
    if not query.links:
        return strongest_in(values, tile, query)
    a, b, _ = entries = _above_floor(values, tile, query)
    if not len(a):
        return TilePairs(entries)
    # The terms of the sum of (x y)^2 at the peak of x, and then of y, refuse most of them.
    kept = np.arange(len(a))
    for x, y, i, j in ((left, right, a, b), (right, left, b, a)):
        peaks, (i, j) = np.abs(x).argmax(axis=1), (i[kept], j[kept])
        terms = x[np.arange(len(x)), peaks][i] * y[j, peaks[i]]
        kept = kept[
            query.links(
                Pairs(tile.first[a[kept]], tile.second[b[kept]], entries[2][kept]), terms**2
            )
        ]
    a, b = a[kept], b[kept]
    if len(a) * _GATHERING_COST > len(left) * len(right):
        squares = row_products(left**2, right**2)[a, b]
    else:
        squares = np.square(left[a] * right[b]).sum(axis=1)
    kept = kept[query.links(_named(entries.select(kept), tile), squares)]
    strength = np.abs(entries.correlation)
    strength[kept] = 0
    top = np.argpartition(-strength, min(MOST_REFUSED, len(strength)) - 1)[:MOST_REFUSED]
    found, refused = (_named(entries.select(e), tile) for e in (kept, top[strength[top] > 0]))
    return TilePairs(query.condense(found), refused)


def strongest_in(values: Floats, tile: Tile, query: PairQuery) -> TilePairs:
    """Search a tile's entries. `values` is overwritten."""
    return TilePairs(query.condense(_named(_above_floor(values, tile, query), tile)))


def _above_floor(values: Floats, tile: Tile, query: PairQuery) -> Pairs:
    """Return the rows and columns of the entries that a query may want."""
    first, second = (query.labels[side].astype(np.int32) for side in tile)
    if np.isin(first, second).any():
        values *= first[:, None] != second
    if query.ceiling < np.inf:
        values *= np.abs(values) <= query.ceiling
    max_abs = np.maximum(values.max(axis=1), -values.min(axis=1))
    if not max_abs.any():
        return Pairs.join([])
    # On the diagonal a pair appears twice, and rounding may favour either copy.
    floor = min(query.floor, max_abs.max() * (1 - 1e-5))
    lines = np.flatnonzero(max_abs >= floor)
    sizes = np.abs(values[lines])
    if tile.on_diagonal:
        sizes *= lines[:, None] < np.arange(len(second))
    line, column = np.divmod(np.flatnonzero(sizes >= floor), len(second))
    return Pairs(lines[line], column, values[lines[line], column].astype(np.float64))


def _named(entries: Pairs, tile: Tile) -> Pairs:
    a, b = tile.first[entries.first], tile.second[entries.second]
    return Pairs(np.minimum(a, b), np.maximum(a, b), entries.correlation)


def strongest_of(parts: Iterable[TilePairs], query: PairQuery) -> Pairs:
    """Merge the pairs of tiles into the answer, never holding many more than it has."""
    held: list[Pairs] = []
    added, refused = 0, Pairs.join([])
    for part in parts:
        held.append(part.found)
        added += len(part.found.first)
        refused = Pairs.join([refused, part.refused]).strongest(MOST_REFUSED)
        if added > max(query.most, len(query.labels)):
            held, added = [query.condense(Pairs.join(held))], 0
    return Pairs.join([query.condense(Pairs.join(held)), refused]).strongest()


def _take_columns(slab: Floats, sets: Indices) -> Floats:
    """Return the columns of g sets of s ascending positions, shape (g, rows, s)."""
    if len(sets) == 1 and isinstance(index := _as_index(sets[0]), slice):
        return slab[None, :, index]
    return slab.take(sets, axis=1).swapaxes(0, 1)


def _as_index(positions: Indices) -> Indices | slice:
    consecutive = positions[-1] - positions[0] + 1 == len(positions)
    return slice(positions[0], positions[-1] + 1) if consecutive else positions
