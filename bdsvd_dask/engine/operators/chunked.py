"""The operator for data that stays in storage: every product is a pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator, Request
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.operators.group_loading import map_loaded
from bdsvd_dask.engine.passes.sweep import Product, sweep
from bdsvd_dask.engine.passes.tiles import (
    Tile,
    cut,
    strongest_in,
    strongest_of,
    tile_product,
    tiles_between,
    upper_tiles,
)

T = TypeVar("T")


class ChunkOperator:
    """Z'Z for the columns Z of a dataset; see `Operator` for the methods."""

    in_memory = False

    def __init__(
        self, data: Dataset, n_samples: int, diagonal: Floats, allow_gram: bool = False
    ) -> None:
        self.data, self.n_samples, self.diagonal = data, n_samples, diagonal
        #: Whether a subset may be loaded as its Gram matrix.
        self.allow_gram = allow_gram
        self.dtype: np.dtype[Any] = data.dtype

    def multiply(self, vectors: Floats) -> Floats:  # noqa: D102
        return self.multiply_each([(np.arange(len(self.diagonal)), vectors)])[0]

    def multiply_each(self, requests: Sequence[Request]) -> list[Floats]:  # noqa: D102
        kernels = [Product(columns, v.astype(self.dtype, copy=False)) for columns, v in requests]
        label = f"Pass {self.data.runtime.passes + 1}"
        return [sums["product"].astype(self.dtype) for sums in sweep(self.data, kernels, label)]

    def subset(self, columns: Indices) -> ChunkOperator:  # noqa: D102
        data = self.data.select(columns=columns)
        return ChunkOperator(data, self.n_samples, self.diagonal[columns], self.allow_gram)

    def map_loaded(  # noqa: D102
        self, function: Callable[[Indices, Operator], T], groups: Sequence[Indices]
    ) -> list[T] | None:
        return map_loaded(
            function, groups, self.data, self.n_samples, self.diagonal, self.allow_gram
        )

    def direct_eigenpair(self) -> None:  # noqa: D102
        return None

    def strong_pairs(self, query: PairQuery, focus: Indices | None = None) -> Pairs:
        """Search all pairs, or those with an end in `focus`. Each tile is a task."""
        data = self.data
        width = data.layout.pair_width(data.shape[1])
        tiles = tiles_between(query.labels, width, focus)
        tasks = (
            Task(_check_pairs, (tile, query), data.stream(data.whole_run(), tile.columns))
            for tile in tiles
        )

        def compute() -> Arrays:
            parts = data.each("Checking pairs", tasks, len(tiles))
            return strongest_of(parts, query)._asdict()

        return Pairs(**data.remember("pairs", [list(query), focus], compute))


def gram_matrix(data: Dataset) -> Floats:
    """Return Z'Z, shape (p, p), in one pass if a task can hold all of it and by tiles if not."""
    everything = np.arange(data.shape[1])
    tiles = upper_tiles(cut(everything, data.layout.tile_width(len(everything))))
    places = [(tile, run) for tile in tiles for run in data.runs(len(tiles), 4 << 30)]
    tasks = (Task(tile_product, (tile,), data.stream(run, tile.columns)) for tile, run in places)

    def compute() -> Arrays:
        gram = np.zeros((len(everything),) * 2, data.dtype)
        parts = data.each("Correlating", tasks, len(places))
        for (tile, _), part in zip(places, parts, strict=True):
            first, second = (slice(side[0], side[-1] + 1) for side in tile)
            gram[first, second] += part
            if not tile.on_diagonal:
                gram[second, first] += part.T
        return {"gram": gram}

    return data.remember("gram", [], compute)["gram"]


def _check_pairs(stream: Stream, tile: Tile, query: PairQuery) -> Pairs:
    return query.condense(strongest_in(tile_product(stream, tile), tile, query))
