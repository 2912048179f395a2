"""Where rows lie while they are prepared: in storage, in memory, on local disk, or as sparse bands.

Each step is done in the way that suits the place: once and for all if the values are our own, and
otherwise whenever they are read.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.chunked.lazy import cut, from_stored
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.engine.passes.ranks import rank_in_place, ranked
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.engine.sparse.holding import scaled_in_place, with_only_rows
from bdsvd_dask.storage.scratch import DiskArray

SearchOperator = ChunkOperator | ColumnOperator | GramOperator

_STEP_CELLS = 1 << 21
_BAND_BYTES = 48 << 20


class InStorage:
    """Rows that each pass reads again."""

    #: See `ChunkOperator`.
    for_tiles: Dataset | None = None

    def __init__(self, data: Dataset) -> None:
        self.data = data

    def keep(self, rows: Mask, columns: Mask) -> None:
        """Drop the other rows and columns."""
        self.data = self.data.select(rows, columns)

    def rank(self) -> None:
        """Replace the values by their ranks."""
        self.data = ranked(self.data)

    def scale(self, scaling: CountScaling) -> None:
        """Scale raw counts."""
        self.data = replace(self.data, scaling=scaling)

    def finish(
        self, standardizer: Standardizer, n_samples: int, diagonal: Floats, plan: Plan
    ) -> tuple[Dataset, SearchOperator]:
        """Return the prepared rows, and their operator. Nothing may follow."""
        data = replace(self.data, standardizer=standardizer)
        chunks = ChunkOperator(data, n_samples, diagonal, plan.allow_gram)
        chunks.for_tiles = self.for_tiles
        return data, chunks.to_gram() if plan.holding == "gram" else chunks


class OnDisk(InStorage):
    """Dense rows in a file of the driver's, copied there from `origin`."""

    def __init__(self, file: DiskArray, origin: Dataset) -> None:
        height = min(_BAND_BYTES, origin.budget // 32) // (file.shape[1] * file.dtype.itemsize)
        self._file, self._height = file, max(height, 1)
        source = ChunkSource(from_stored(file, (self._height, file.shape[1])))
        self.data = Dataset.over(source, origin.runtime, origin.budget, file.dtype, stored=False)

    def scale(self, scaling: CountScaling) -> None:  # noqa: D102
        data, (n, p) = self.data, self._file.shape
        if data.runtime.checkpoint.folder:  # a resumed run expects the file as it was read
            super().scale(scaling)
            return
        scaling, bands = scaling.placed(data.rows, data.columns, (n, p)), cut(n, self._height)
        scale = partial(_scale_lines, self._file, data.compiled)
        tasks = (Task(scale, (rows, scaling.select(rows))) for rows in bands)
        list(data.each("Scaling", tasks, len(bands)))


class SparseBands(InStorage):
    """All rows in the form that sparse products take, in the driver's memory or on its disk."""

    def keep(self, rows: Mask, columns: Mask) -> None:  # noqa: D102
        data = self.data.select(columns=columns)
        self.data = data if rows.all() else with_only_rows(data, rows)

    def scale(self, scaling: CountScaling) -> None:  # noqa: D102
        self.data = scaled_in_place(self.data, scaling)


class InMemory(InStorage):
    """Dense rows in the driver's memory, as an array of shape (p, n), copied from `origin`."""

    def __init__(self, columns: Floats, origin: Dataset) -> None:
        self._columns, self._origin = columns, origin

    @property
    def data(self) -> Dataset:  # type: ignore[override]  # noqa: D102
        return self._origin.over_memory(self._columns)

    def keep(self, rows: Mask, columns: Mask) -> None:  # noqa: D102
        entries = slice(None) if rows.all() else rows
        self._columns = _compress(self._columns, np.flatnonzero(columns), entries)

    def rank(self) -> None:  # noqa: D102
        rank_in_place(self._columns)

    def scale(self, scaling: CountScaling) -> None:  # noqa: D102
        scaling.apply(self._columns.T)

    def finish(  # noqa: D102
        self, standardizer: Standardizer, n_samples: int, diagonal: Floats, plan: Plan
    ) -> tuple[Dataset, SearchOperator]:
        kept = self._columns
        for columns in cut(len(kept), max(1, _STEP_CELLS // kept.shape[1])):
            standardizer.select(columns=columns).apply(kept[columns].T)
        operator = ColumnOperator(kept, n_samples, diagonal, plan.spare_bytes)
        operator.runtime, operator.allow_gram = self._origin.runtime, plan.allow_gram
        return self.data, operator.to_gram() if plan.holding == "gram" else operator


def _scale_lines(file: DiskArray, compiled: bool, rows: slice, scaling: CountScaling) -> None:
    scaling.apply(values := file.read(rows), compiled)
    file.write(rows.start, 0, values)


def _compress(array: Floats, lines: Indices, entries: Mask | slice) -> Floats:
    """Return ``array[lines][:, entries]`` in the array's own memory."""
    width = array[0, entries].size
    packed = array.reshape(-1)[: len(lines) * width].reshape(len(lines), width)
    step = max(1, _STEP_CELLS // array.shape[1])
    for top in range(0, len(lines), step):  # every line moves towards the front
        packed[top : top + step] = array[lines[top : top + step]][:, entries]
    return packed
