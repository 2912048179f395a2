"""Each unit row's nearest neighbours, whatever their signs, with nothing of size p x p."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Progress, no_progress
from bdsvd_dask.method.hierarchy.embedding import unit_rows
from bdsvd_dask.method.hierarchy.linkage import TILE_COLUMNS, TILE_ROWS

_PANEL = 32


def neighbours(rows: Floats, count: int, floor: float, progress: Progress = no_progress) -> Pairs:
    """Return each row's `count` largest absolute products above `floor`, with their signs.

    `first` is the row and `second` its neighbour. Each product is formed once, for both its rows.
    """
    p = len(rows)
    least = np.full(p, floor, rows.dtype)
    held, added = [Pairs.join([])], 0
    tops = np.arange(0, p, TILE_ROWS)
    # Long and short strips alternate, so that progress is even.
    for top in progress("Finding neighbours", len(tops), _alternating(tops)):
        for left in range(top, p, TILE_COLUMNS):
            some, others = slice(top, top + TILE_ROWS), slice(left, left + TILE_COLUMNS)
            tile = rows[some] @ rows[others].T
            sizes = np.abs(tile)
            places = np.flatnonzero((sizes > least[some, None]) | (sizes > least[others]))
            if len(places) > TILE_ROWS * TILE_COLUMNS // 4:  # too many to list
                _raise_to_rank(least[some], sizes, count)
                _raise_to_rank(least[others], sizes.T, count)
                places = np.flatnonzero((sizes > least[some, None]) | (sizes > least[others]))
            first, second = np.divmod(places, tile.shape[1])
            found = Pairs(first + top, second + left, tile.ravel()[places])
            found = found.select(found.first < found.second)
            for one_way in (found, Pairs(found.second, found.first, found.correlation)):
                held.append(one_way.select(np.abs(one_way.correlation) > least[one_way.first]))
                added += len(held[-1].first)
            if added > count * p:
                held, added = [_strongest_each(Pairs.join(held), count, least)], 0
    return _strongest_each(Pairs.join(held), count, least)


def _raise_to_rank(least: Floats, sizes: Floats, count: int) -> None:
    """Raise each row's `least` to just under what `count` others reach, beside the row itself."""
    if sizes.shape[1] > count:
        np.maximum(least, np.partition(sizes, -count - 1)[:, -count - 1] - 1e-5, out=least)


def _alternating(values: Indices) -> list[int]:
    return np.column_stack([values, values[::-1]]).ravel()[: len(values)].tolist()


def _strongest_each(pairs: Pairs, count: int, least: Floats) -> Pairs:
    """Keep `count` pairs for each row, and raise `least` to the last where there are so many."""
    order = np.argsort(2.0 * pairs.first - np.abs(pairs.correlation))
    sizes = np.bincount(pairs.first, minlength=len(least))
    starts, full = sizes.cumsum() - sizes, sizes >= count
    least[full] = np.abs(pairs.correlation[order[starts[full] + count - 1]])
    return pairs.select(order[np.arange(len(order)) - starts.repeat(sizes) < count])


def smoothed(
    rows: Floats, near: Pairs, power: int, own_cosine: float, fading_at: int = 0
) -> Floats:
    """Move each unit row towards its neighbours, in place, weighted by an odd power of the cosine.

    That averages out what is peculiar to one variable. A row keeps a third of the weight, and
    beyond that as much as a neighbour at `own_cosine` would have, so distant ones hardly move it.
    In a list of `fading_at` neighbours the weights fall to zero, so that little changes if rounding
    swaps the last for the next.
    """
    weights = np.abs(near.correlation) ** power
    if fading_at:
        last = np.ones(len(rows))
        np.minimum.at(last, near.first, weights)
        weights -= (last * (np.bincount(near.first, minlength=len(rows)) >= fading_at))[near.first]
    weights = (np.sign(near.correlation) * weights).astype(rows.dtype)
    own = np.bincount(near.first, np.abs(weights), len(rows)) / 2 + own_cosine**power
    averaging = csr_array((weights, (near.first, near.second)), (len(rows),) * 2)
    for left in range(0, rows.shape[1], _PANEL):
        panel = rows[:, left : left + _PANEL]
        panel[:] = averaging @ panel + own.astype(rows.dtype)[:, None] * panel
    return to_unit_length(rows)


def to_unit_length(rows: Floats) -> Floats:
    """Do as `unit_rows`, in place."""
    for top in range(0, len(rows), TILE_ROWS):
        rows[top : top + TILE_ROWS] = unit_rows(rows[top : top + TILE_ROWS])
    return rows
