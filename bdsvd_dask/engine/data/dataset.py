"""Some rows and columns of a chunked matrix, prepared on the fly, and cut into tasks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Selection
from bdsvd_dask.chunked.lazy import by_chunk
from bdsvd_dask.chunked.wrap import CHUNK_BYTES, in_chunks
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.data.stream import ChunkRead, Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays, digest
from bdsvd_dask.engine.execution.runtime import Runtime, in_groups
from bdsvd_dask.engine.execution.workers import Sums, Task, Workers
from bdsvd_dask.engine.planning.layout import Layout, lay_out

#: A task reads about this much: enough to hide its overhead, and little to lose with a worker.
_TASK_BYTES = 512 << 20
_SPARSE_SLAB_BYTES = 64 << 20
_COMPILED_CELLS = 1 << 26
_NARROW_CELLS, _NARROW_COLUMNS = 4 << 20, 8192


class RowRange(NamedTuple):
    """Consecutive bands, each a list of row chunks, and the dataset's rows that lie in them."""

    bands: Sequence[list[int]]
    rows: slice


@dataclass(frozen=True)
class Dataset:
    """A lazy view of a chunk source. Positions count within the view, not within the source."""

    source: ChunkSource
    runtime: Runtime
    #: Bytes that the tasks on one machine may hold together.
    budget: int
    #: The precision of slabs and products.
    dtype: np.dtype[Any]
    #: Ascending rows and columns of the source.
    rows: Indices
    columns: Indices
    standardizer: Standardizer | None = None
    #: False for data that the driver keeps, whose passes are not counted.
    stored: bool = True
    #: Tells apart sources of one shape within a run, in a checkpoint.
    tag: str = "input"
    #: Applied before the standardizer.
    scaling: CountScaling | None = None
    #: Whether products keep to the nonzeros.
    sparse: bool = False
    #: Whether one task at a time has the whole budget, and all the cores.
    alone: bool = False

    @classmethod
    def over(
        cls, source: ChunkSource, runtime: Runtime, budget: int, dtype: np.dtype[Any], **rest: Any
    ) -> Dataset:
        """Return the view of everything, as it is."""
        n, p = source.shape
        return cls(source, runtime, budget, dtype, np.arange(n), np.arange(p), **rest)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns in the view."""
        return len(self.rows), len(self.columns)

    @property
    def workers(self) -> Workers:
        """Who runs this dataset's tasks."""
        return self.runtime.workers.reading(self.source) if self.stored else self.runtime.threads

    @property
    def compiled(self) -> bool:
        """Whether compiled loops save more on its dense values than loading them costs."""
        return math.prod(self.shape) >= _COMPILED_CELLS

    @cached_property
    def layout(self) -> Layout:
        """The sizes that keep its tasks within the budget."""
        source, workers = self.source, self.workers
        geometry = source.shape, source.chunk_shape, source.cell_bytes
        slots = (1, 1) if self.alone else (workers.slots, workers.slots_per_machine)
        return lay_out(*geometry, self.budget, *slots)

    def select(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> Dataset:
        """Return the view of some ascending positions."""
        return replace(
            self,
            rows=self.rows[rows],
            columns=self.columns[columns],
            standardizer=self.standardizer and self.standardizer.select(rows, columns),
            scaling=self.scaling and self.scaling.select(rows, columns),
        )

    def over_memory(self, columns: Floats) -> Dataset:
        """Return a view of values that the driver holds, of shape (p, n), in the same run."""
        source = ChunkSource(in_chunks(columns.T, min(CHUNK_BYTES, self.budget // 16)))
        return Dataset.over(source, self.runtime, self.budget, self.dtype, stored=False)

    def panels(self, columns: Indices, width: int | None = None) -> list[Indices]:
        """Cut ascending positions into panels that a task can hold, if possible between chunks."""
        width = max(1, width or self.layout.panel_width)
        borders = np.searchsorted(self.columns[columns], self.source.column_edges)
        panels, start = [], 0
        while start < len(columns):
            stop = borders[np.searchsorted(borders, start + width, side="right") - 1]
            stop = stop if stop > start else start + width
            panels.append(columns[start:stop])
            start = stop
        return panels

    def narrow_panels(self, columns: Indices | None = None) -> list[Indices]:
        """Cut positions, by default all, for work that gains nothing from whole rows."""
        height, chunk_width = self.source.chunk_shape
        width = min(_NARROW_CELLS // height, _NARROW_COLUMNS, self.layout.panel_width)
        if len(self._bands) < self.layout.at_once:
            width = min(width, math.ceil(self.shape[1] / self.layout.at_once))
        columns = np.arange(self.shape[1]) if columns is None else columns
        return self.panels(columns, max(width, chunk_width))

    def row_ranges(self, panels: int = 1, task_bytes: float = _TASK_BYTES) -> list[RowRange]:
        """Cut the rows so that, with this many panels, there are tasks for all workers."""
        at_once = self.layout.at_once
        size = self.source.shape[0] * self.shape[1] * self.source.cell_bytes
        tasks = at_once * math.ceil(size / task_bytes / at_once)
        return [
            self._row_range(bands) for bands in in_groups(self._bands, math.ceil(tasks / panels))
        ]

    def ranges_for_scores(self, panels: int, width: int) -> list[RowRange]:
        """Do the same for tasks that return `width` numbers for each row, which must fit too."""
        rows = self.layout.spare_bytes / (64 * max(width, 1))
        size = rows * self.shape[1] / panels * self.source.cell_bytes
        return self.row_ranges(panels, min(max(size, 1), _TASK_BYTES))

    def all_rows(self) -> RowRange:
        """Return the range of all rows."""
        return self._row_range(self._bands)

    def stream(self, row_range: RowRange, columns: Indices) -> Stream:
        """Describe the reading of a range's rows for some ascending positions."""
        source = self.source
        across = list(by_chunk(self.columns[columns], source.column_edges))
        down = dict(by_chunk(self.rows[row_range.rows], source.row_edges))
        bands = [
            [
                [ChunkRead(source.chunk_graph(i, j), down[i], wanted) for j, wanted in across]
                for i in band
            ]
            for band in row_range.bands
        ]
        stream = Stream(
            bands,
            shape=(row_range.rows.stop - row_range.rows.start, len(columns)),
            dtype=self.dtype,
            standardizer=self.standardizer and self.standardizer.select(row_range.rows, columns),
            scaling=self.scaling and self.scaling.select(row_range.rows, columns),
            slab_bytes=self.layout.slab_bytes,
            tall_slab_bytes=self.layout.tall_slab_bytes,
            sparse_bytes=self._sparse_bytes,
            is_held=source.is_held,
            read_ahead=self.layout.read_ahead if self.stored else 0,
            one_core=not self.workers.local,
            compiled=self.compiled,
        )
        if source.futures:
            keys = {key for read in stream.reads() for key in read.chunk.graph}
            stream.resident = {key: source.futures[key] for key in keys & source.futures.keys()}
        return stream

    def each(
        self, label: str, tasks: Iterable[Task], count: int, at_once: int | None = None
    ) -> Iterator[Any]:
        """Run `count` tasks, no more than `at_once` together, and yield their results in order."""
        at_once = min(self.layout.at_once, at_once or count, count)
        results = self.workers.each(map(self.metered, tasks), at_once)
        with self.runtime.bar(label, count, visible=self._takes_long) as bar:
            for result in results:
                yield result
                bar.update()

    def each_part(
        self,
        label: str,
        function: Callable[..., Any],
        arguments: Callable[[slice, Indices], tuple[Any, ...]],
        row_ranges: list[RowRange],
        panels: list[Indices],
    ) -> Iterator[tuple[slice, Indices, Any]]:
        """Yield the rows, the panel and ``function(stream, *arguments(rows, panel))`` of each."""
        places = [(row_range, panel) for row_range in row_ranges for panel in panels]
        tasks = (Task(function, arguments(r.rows, p), self.stream(r, p)) for r, p in places)
        for (r, panel), result in zip(places, self.each(label, tasks, len(places)), strict=True):
            yield r.rows, panel, result

    def total(self, label: str, tasks: Iterable[Task], shared: Any = None) -> Sums:
        """Run tasks, each also given `shared`, and add up their results."""
        tasks = [self.metered(task) for task in tasks]
        with self.runtime.bar(label, len(tasks), visible=self._takes_long) as bar:
            return self.workers.total(tasks, self.layout.at_once, shared, bar.update)

    def remember(self, kind: str, key: list[Any], compute: Callable[[], Arrays]) -> Arrays:
        """Do a pass over this dataset, unless the checkpoint has its result."""
        if not self._takes_long or self.runtime.checkpoint.folder is None:
            return compute()
        return self.runtime.checkpoint.remember(kind, [self._identity, *key], compute)

    def metered(self, task: Task) -> Task:
        """Count the chunks that a task is about to read."""
        if self.stored and task.stream:
            chunks = sum(1 for _ in task.stream.reads())
            self.runtime.reads += chunks / self.source.array.npartitions
        return task

    @cached_property
    def _identity(self) -> str:
        mapping = self.standardizer.identity() if self.standardizer else None
        scaling = self.scaling.identity() if self.scaling else []
        return digest([self.tag, self.dtype.str, self.rows, self.columns, mapping, *scaling])

    @property
    def _takes_long(self) -> bool:
        """Whether passes are worth showing and saving. Held sparse data is searched by passes."""
        return self.stored or self.source.is_held

    @property
    def _sparse_bytes(self) -> float:
        if self.source.in_memory and len(self.rows) == self.source.shape[0]:
            return self.sparse and math.inf  # a slab then copies nothing
        return self.sparse and min(self.layout.spare_bytes / 4, _SPARSE_SLAB_BYTES)

    @cached_property
    def _bands(self) -> list[list[int]]:
        """Stack the row chunks that hold any of our rows, until each band is worth a product."""
        edges, layout = self.source.row_edges, self.layout
        row_bytes = layout.panel_width * self.source.cell_bytes
        tallest = min(layout.band_bytes / row_bytes, edges[-1] / layout.at_once)
        bands: list[list[int]] = []
        height = np.inf
        for chunk in np.flatnonzero(np.diff(np.searchsorted(self.rows, edges))).tolist():
            rows = edges[chunk + 1] - edges[chunk]
            if height + rows > tallest:
                bands.append([])
                height = 0
            bands[-1].append(chunk)
            height += rows
        return bands

    def _row_range(self, bands: Sequence[list[int]]) -> RowRange:
        limits = self.source.row_edges[[bands[0][0], bands[-1][-1] + 1]]
        return RowRange(bands, slice(*np.searchsorted(self.rows, limits).tolist()))
