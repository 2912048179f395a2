"""Tiles of the products among columns that the driver holds, as tasks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from bdsvd_dask.base.pairs import PairQuery
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Task, Workers
from bdsvd_dask.engine.passes.tiles import (
    Cover,
    Tile,
    TilePairs,
    even_panels,
    strongest_between,
    take_rows,
    upper_tiles,
)
from bdsvd_dask.engine.planning.layout import TILE_WIDTH

#: Sending columns to a cluster pays from about this many multiplications.
_WORTH_SENDING = 2e11
_NARROWEST = 256


def search_columns(
    columns: Floats, query: PairQuery, cover: Cover, runtime: Runtime | None, spare_bytes: int
) -> Iterator[TilePairs]:
    """Yield the tiles' pairs, from columns of shape (p, n); without a runtime, in this thread."""
    p, n = columns.shape
    if runtime is None:
        return chain.from_iterable(task() for task in _tasks(columns, cover(TILE_WIDTH), query))
    workers = runtime.workers if n * p * p > _WORTH_SENDING else runtime.threads
    if workers.slots == workers.slots_per_machine:  # one machine gets all panels, not a share
        workers = workers.holding(columns.nbytes, 2 * spare_bytes)
    tiles = cover(_panel_width(columns, workers, spare_bytes))
    tiles.sort(key=lambda tile: tile.on_diagonal)  # half the work, so they fill the last gaps
    tasks = _tasks(columns, tiles, query, None if workers.local else workers)
    done = runtime.bar("Checking pairs", len(tiles), workers.as_finished(tasks))
    return chain.from_iterable(done)


def _panel_width(columns: Floats, workers: Workers, spare_bytes: int) -> int:
    # A task holds two panels and the next one's wait; a cluster has a copy at either end.
    panels = workers.slots_per_machine * (4 if workers.local else 8)
    wanted = TILE_WIDTH if workers.local else int(len(columns) / (8 * workers.slots) ** 0.5)
    return max(_NARROWEST, min(spare_bytes // (panels * columns[0].nbytes), wanted))


def _tasks(
    columns: Floats, tiles: list[Tile], query: PairQuery, holder: Workers | None = None
) -> Iterator[Task]:
    """Yield a task for each tile. With a `holder`, each panel crosses the network only once."""
    shared = {}
    for tile in tiles:
        sides = tile[:1] if tile.on_diagonal else tile
        if holder is None:
            yield Task(_check_pairs, (tile, query, *(take_rows(columns, s) for s in sides)))
            continue
        for side in sides:
            if side[0] not in shared:
                shared[side[0]] = holder.share(take_rows(columns, side))
        yield Task(_check_pairs, (tile, query, *(shared[side[0]] for side in sides)))


def _check_pairs(tile: Tile, query: PairQuery, *panels: Floats) -> list[TilePairs]:
    """Go through a tile in parts. It comes with one panel on the diagonal, and two off it."""
    left, right = (even_panels(np.arange(len(side)), TILE_WIDTH) for side in tile)
    parts = upper_tiles(left) if tile.on_diagonal else [Tile(a, b) for a in left for b in right]
    return [
        strongest_between(
            take_rows(panels[0], a),
            take_rows(panels[-1], b),
            Tile(tile.first[a], tile.second[b]),
            query,
        )
        for a, b in parts
    ]
