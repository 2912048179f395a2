"""The search of all pairs among columns that the driver holds, as tasks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Task, Workers
from bdsvd_dask.engine.passes.tiles import (
    TILE_WIDTH,
    Tile,
    cut,
    row_products,
    strongest_in,
    strongest_of,
    take_rows,
    tiles_between,
    upper_tiles,
)

#: Sending columns to a cluster pays from about this many multiplications.
_WORTH_SENDING = 2e11
_NARROWEST = 256


def search_columns(
    columns: Floats, query: PairQuery, runtime: Runtime | None, spare_bytes: int
) -> Pairs:
    """Answer a query for columns of shape (p, n); without a runtime, in this thread."""
    p, n = columns.shape
    if runtime is None:
        tasks = _tasks(columns, tiles_between(query.labels, TILE_WIDTH), query)
        return strongest_of((task() for task in tasks), query)
    workers = runtime.workers if n * p * p > _WORTH_SENDING else runtime.threads
    tiles = tiles_between(query.labels, _panel_width(columns, workers, spare_bytes))
    tiles.sort(key=lambda tile: tile.on_diagonal)  # half the work, so they fill the last gaps
    many_machines = workers.slots > workers.slots_per_machine

    def compute() -> Arrays:
        tasks = _tasks(columns, tiles, query, workers if many_machines else None)
        parts = runtime.bar("Checking pairs", len(tiles), workers.as_finished(tasks))
        return strongest_of(parts, query)._asdict()

    return Pairs(**runtime.checkpoint.remember("pairs", ["memory", list(query)], compute))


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
            panels = [take_rows(columns, side) for side in sides]
            yield Task(_check_pairs, (tile, query, *panels), payload=sum(p.nbytes for p in panels))
            continue
        for side in sides:
            if side[0] not in shared:
                shared[side[0]] = holder.share(take_rows(columns, side))
        yield Task(_check_pairs, (tile, query, *(shared[side[0]] for side in sides)))


def _check_pairs(tile: Tile, query: PairQuery, *panels: Floats) -> Pairs:
    """Search a tile in parts. It comes with one panel on the diagonal, and with two off it."""
    left, right = (cut(np.arange(len(side)), TILE_WIDTH) for side in tile)
    parts = upper_tiles(left) if tile.on_diagonal else [Tile(a, b) for a in left for b in right]
    found = (
        strongest_in(
            row_products(take_rows(panels[0], a), take_rows(panels[-1], b)),
            Tile(tile.first[a], tile.second[b]),
            query,
        )
        for a, b in parts
    )
    return strongest_of(found, query)
