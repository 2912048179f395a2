"""A sparse dataset kept by the driver in the form that the kernels take: in memory, or on disk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Mask
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import digest
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.sparse.slab import as_band, band_bytes, side_by_side
from bdsvd_dask.storage.scratch import DiskArray, Scratch

#: What a task reads travels to the driver as its result.
_TASK_BYTES = 32 << 20


@dataclass
class _Band:
    """A band in CSC form, in memory unless it has a place on disk."""

    scratch: Scratch | None
    _arrays: Sequence[DiskArray] = ()
    key = ("held",)

    def put(self, band: sparse.csc_array) -> None:
        """Keep a band, in place of one that was no smaller."""
        self.shape, self.nbytes = band.shape, band_bytes(band)
        parts = band.data, band.indices, band.indptr
        if self.scratch is None:
            self._band = band
        elif self._arrays:
            self._arrays = list(map(DiskArray.overwritten, self._arrays, parts))
        else:
            self._arrays = list(map(self.scratch.put, parts))

    def fetch(self, _: object = None) -> sparse.csc_array:
        if self.scratch is None:
            return self._band
        return sparse.csc_array(tuple(array.read() for array in self._arrays), self.shape)


class _HeldBands(ChunkSource):
    """A source with one chunk for each band."""

    is_held = True

    def __init__(self, bands: list[_Band]) -> None:
        heights, p = [band.shape[0] for band in bands], bands[0].shape[1]
        self.bands, self.futures = bands, {}
        self.shape, self.chunk_shape = (sum(heights), p), (max(heights), p)
        self.row_edges, self.column_edges = np.cumsum([0, *heights]), np.array([0, p])
        self.cell_bytes = sum(band.nbytes for band in bands) / (sum(heights) * p)
        self.in_memory = bands[0].scratch is None

    def chunk_graph(self, row: int, column: int) -> Any:
        return self.bands[row]


def held(data: Dataset, room: float, scratch: Scratch | None = None) -> Dataset:
    """Keep unstandardized values after one pass, or return `data` if they exceed `room` bytes."""
    panels = data.narrow_panels()
    row_ranges = data.row_ranges(len(panels), min(data.layout.spare_bytes / 8, _TASK_BYTES))
    tasks = (Task(_bands, (), data.stream(r, panel)) for r in row_ranges for panel in panels)
    results = data.each("Reading", tasks, len(row_ranges) * len(panels))
    bands: list[_Band] = []
    while across := list(islice(results, len(panels))):
        room -= sum(band_bytes(band) for parts in across for band in parts)
        if room < 0:
            return data
        while across[0]:
            bands.append(_Band(scratch))
            bands[-1].put(side_by_side([parts.pop(0) for parts in across]))
    rest = {"stored": False, "sparse": True, "tag": "held"}
    return Dataset.over(_HeldBands(bands), data.runtime, data.budget, data.dtype, **rest)


def move_to_disk(data: Dataset) -> None:
    """Free the memory of a held dataset, and of all other views of it."""
    source, scratch = cast(_HeldBands, data.source), data.runtime.scratch()
    for number, band in enumerate(source.bands):
        source.bands[number] = _Band(scratch)
        source.bands[number].put(band.fetch())
    source.in_memory = False


def with_only_rows(data: Dataset, wanted: Mask) -> Dataset:
    """Drop rows from a held dataset, which is then spent, so that no product must select them."""
    source = cast(_HeldBands, data.source)
    for top, band in zip(source.row_edges, source.bands, strict=False):
        if not (rows := wanted[top : top + band.shape[0]]).all():
            band.put(as_band(band.fetch()[rows], data.dtype))
    source = _HeldBands([band for band in source.bands if band.shape[0]])
    return replace(data, source=source, rows=np.arange(source.shape[0]))


def scaled_in_place(data: Dataset, scaling: CountScaling) -> Dataset:
    """Apply a scaling to a held dataset once and for all."""
    source = cast(_HeldBands, data.source)
    scaling = scaling.placed(data.rows, data.columns, source.shape)
    tasks = (
        Task(_scale, (band, scaling.select(slice(top, top + band.shape[0]))))
        for top, band in zip(source.row_edges, source.bands, strict=False)
    )
    list(data.each("Scaling", tasks, len(source.bands)))
    return replace(data, tag=digest(scaling.identity()))


def _bands(stream: Stream) -> list[sparse.csc_array]:
    return list(stream.sparse_bands())


def _scale(band: _Band, scaling: CountScaling) -> None:
    scaling.apply(values := band.fetch())
    band.put(values)
