"""The operator for chunks, in storage or sparse in memory: every product is a pass over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bdsvd_dask.base.pairs import PairQuery
from bdsvd_dask.base.protocols import Floats, Indices, Operator, Request
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.operators.base import TiledOperator, in_order, run_groups
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator, centred_products
from bdsvd_dask.engine.passes.group_loading import load_columns, load_grams, plan_loads
from bdsvd_dask.engine.passes.statistics import column_statistics, gather
from bdsvd_dask.engine.passes.sweep import Product, sweep
from bdsvd_dask.engine.passes.tiles import (
    Cover,
    Tile,
    TilePairs,
    even_panels,
    strongest_between,
    strongest_in,
    take_rows,
    tile_product,
    upper_tiles,
)
from bdsvd_dask.engine.planning.layout import TILE_WIDTH

T = TypeVar("T")
#: The share of the budget for copies of subsets of loaded groups.
_SUBSET_SHARE = 0.2
#: For each entry of a product. The driver has the vectors and three float64 sums; a task has its
#: sum, the next term, and a result that waits.
_DRIVER_BYTES, _TASK_BYTES = 28, 20


class ChunkOperator(TiledOperator):
    """Z'Z for the columns Z of a dataset; see `Operator` for the methods."""

    in_memory = False
    #: The same rows and columns in storage, if a cluster is to read them for the pair search.
    for_tiles: Dataset | None = None

    def __init__(
        self, data: Dataset, n_samples: int, diagonal: Floats, allow_gram: bool = False
    ) -> None:
        self.data, self.n_samples, self.diagonal = data, n_samples, diagonal
        #: Whether a subset may be loaded as its Gram matrix.
        self.allow_gram = allow_gram
        self.dtype: np.dtype[Any] = data.dtype

    @property
    def product_bytes(self) -> int:  # noqa: D102
        data, columns = self.data, np.arange(len(self.diagonal))
        panels = data.panels(columns) if data.stored else data.narrow_panels()
        in_tasks = data.layout.per_machine * max(map(len, panels))
        return _DRIVER_BYTES * len(columns) + _TASK_BYTES * in_tasks

    @property
    def screens_pairs(self) -> bool:  # type: ignore[override]  # noqa: D102
        data = self.data
        is_own_copy = not (data.stored or data.sparse or self.for_tiles)
        return is_own_copy and data.shape[0] <= 2 * data.layout.pair_width(data.shape[1])

    def multiply(self, vectors: Floats) -> Floats:  # noqa: D102
        return self.multiply_each([(np.arange(len(self.diagonal)), vectors)])[0]

    def multiply_each(self, requests: Sequence[Request]) -> list[Floats]:  # noqa: D102
        kernels = [Product(columns, v.astype(self.dtype, copy=False)) for columns, v in requests]
        label = f"Pass {self.data.runtime.passes + 1}"
        return [sums["product"].astype(self.dtype) for sums in sweep(self.data, kernels, label)]

    def subset(self, columns: Indices) -> ChunkOperator:  # noqa: D102
        data = self.data.select(columns=columns)
        return ChunkOperator(data, self.n_samples, self.diagonal[columns], self.allow_gram)

    def passes_to_load(self, groups: Sequence[Indices]) -> float:  # noqa: D102
        loads = plan_loads(self.data, groups, self.allow_gram)
        return len(loads) if sum(len(load.groups) for load in loads) == len(groups) else np.inf

    def map_groups(  # noqa: D102
        self, function: Callable[[Indices, Operator], T], groups: Sequence[Indices]
    ) -> Iterator[T]:
        def results() -> Iterator[tuple[int, T]]:
            left = set(range(len(groups)))
            for numbers, as_grams in plan_loads(self.data, groups, self.allow_gram):
                chosen = [groups[number] for number in numbers]
                for k, result in self._work_on_load(function, chosen, as_grams):
                    yield numbers[k], result
                left -= set(numbers)
            for number in sorted(left):
                yield number, function(groups[number], self.subset(groups[number]))

        return in_order(results())

    def to_dense(self) -> Floats:  # noqa: D102
        return gram_matrix(self.data)

    def columns(self, part: slice = slice(None)) -> Floats | None:  # noqa: D102
        return None if self.data.sparse else load_columns(self.data.select(columns=part))

    def to_gram(self) -> GramOperator:  # noqa: D102
        gram = GramOperator(self.to_dense(), self.n_samples, self.diagonal, self.data.budget // 2)
        gram.runtime = self.data.runtime
        return gram

    def estimate(self, columns: Indices, rows: Indices) -> Floats:  # noqa: D102
        data = self.data.select(rows, columns)
        return centred_products(column_statistics(data, np.arange(len(rows)), "Drawing").kept)

    def direct_eigenpair(self) -> None:  # noqa: D102
        return None

    def _search_tiles(self, query: PairQuery, cover: Cover) -> Iterator[TilePairs]:
        data = self.for_tiles or self.data
        width = _cached(data, data.layout.pair_width(data.shape[1]))
        tiles = cover(width * 2 // 3 + 1 if query.links else width)  # room for the columns
        tasks = (
            Task(
                _check_pairs,
                (tile, query),
                data.stream(data.all_rows(), tile.columns),
            )
            for tile in tiles
        )
        return data.each("Checking pairs", tasks, len(tiles))

    def _remember(self, kind: str, key: list[Any], compute: Callable[[], Arrays]) -> Arrays:
        return (self.for_tiles or self.data).remember(kind, key, compute)

    def _work_on_load(
        self, function: Callable[[Indices, Operator], T], groups: list[Indices], as_grams: bool
    ) -> Iterator[tuple[int, T]]:
        columns = np.unique(np.concatenate(groups))
        data, places = self.data.select(columns=columns), [columns.searchsorted(g) for g in groups]
        form = GramOperator if as_grams else ColumnOperator
        loaded = load_grams(data, places) if as_grams else load_columns(data)
        spare = int(_SUBSET_SHARE * data.budget / data.workers.slots_per_machine)

        def operator_of(k: int) -> Operator:
            array = loaded[k] if isinstance(loaded, list) else loaded[places[k]]
            operator = form(array, self.n_samples, self.diagonal[groups[k]], spare)
            operator.allow_gram = self.allow_gram
            return operator

        return run_groups(function, groups, operator_of, data.workers)


def gram_matrix(data: Dataset) -> Floats:
    """Return Z'Z, shape (p, p), in one pass if a task can hold all of it and by tiles if not."""
    p = data.shape[1]
    width, alone = _cached(data, data.layout.tile_width(p)), replace(data, alone=True)
    if width < p and data.stored and data.workers.local and alone.layout.holds_gram(p):
        data, width = alone, p
    cut = data.panels if data.source.chunk_shape[1] <= width else even_panels
    tiles = upper_tiles(cut(np.arange(p), width))
    places = [(tile, rows) for tile in tiles for rows in data.row_ranges(len(tiles), 4 << 30)]
    tasks = (Task(tile_product, (tile,), data.stream(rows, tile.columns)) for tile, rows in places)

    def compute() -> Arrays:
        gram = np.zeros((p, p), data.dtype)
        parts = data.each("Correlating", tasks, len(places))
        for (tile, _), part in zip(places, parts, strict=True):
            first, second = (slice(side[0], side[-1] + 1) for side in tile)
            gram[first, second] += part
            if not tile.on_diagonal:
                gram[second, first] += part.T
        return {"gram": gram}

    return data.remember("gram", [], compute)["gram"]


def _cached(data: Dataset, width: int) -> int:
    """Wide tiles save passes over storage. In memory, those that stay in the cache are faster."""
    return min(width, TILE_WIDTH) if data.source.in_memory else width


def _check_pairs(stream: Stream, tile: Tile, query: PairQuery) -> TilePairs:
    if not query.links:
        return strongest_in(tile_product(stream, tile), tile, query)
    columns = gather(stream)
    left, right = (take_rows(columns, np.searchsorted(tile.columns, side)) for side in tile)
    return strongest_between(left, right, tile, query)
