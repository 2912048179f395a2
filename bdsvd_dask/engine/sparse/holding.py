"""A sparse dataset brought into the driver's memory, in the form that the kernels take."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Indices, Mask
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Task, Workers
from bdsvd_dask.engine.sparse.slab import band_bytes, side_by_side

#: What a task reads travels to the driver as its result.
_TASK_BYTES = 32 << 20


class HeldBands(ChunkSource):
    """Bands in CSC form, as a source with one chunk for each."""

    is_held = True

    def __init__(self, bands: list[sparse.csc_array]) -> None:
        heights, p = [band.shape[0] for band in bands], bands[0].shape[1]
        self.bands, self.futures = bands, {}
        self.shape, self.chunk_shape = (sum(heights), p), (max(heights), p)
        self.row_edges, self.column_edges = np.cumsum([0, *heights]), np.array([0, p])
        self.nbytes = sum(map(band_bytes, bands))
        self.cell_bytes = self.nbytes / (sum(heights) * p)

    def chunk_graph(self, row: int, column: int) -> Any:  # noqa: D102
        return _Band(self.bands[row])

    def only(self, rows: Mask) -> HeldBands:
        """Return the source of some rows, so that no product selects them. This one is spent."""
        for number, top in enumerate(self.row_edges[:-1]):
            wanted = rows[top : top + self.bands[number].shape[0]]
            self.bands[number] = self.bands[number] if wanted.all() else self.bands[number][wanted]
        return HeldBands([band for band in self.bands if band.shape[0]])

    def scale(self, scaling: CountScaling, columns: Indices, workers: Workers) -> None:
        """Apply in place the scaling of some columns. The others become meaningless."""
        share = np.zeros(self.shape[1])
        share[columns] = scaling.share
        scaling = replace(scaling, share=share)
        tasks = (
            Task(scaling.select(slice(top, top + band.shape[0])).apply, (band,))
            for top, band in zip(self.row_edges, self.bands, strict=False)
        )
        list(workers.each(tasks, workers.slots))


class _Band(NamedTuple):
    band: sparse.csc_array
    key: tuple[str] = ("held",)

    def fetch(self, _: object) -> sparse.csc_array:
        return self.band


def held(data: Dataset, room: float = np.inf) -> Dataset:
    """Return the same dataset in memory after one pass, or as it is if it exceeds `room` bytes."""
    plain = replace(data, standardizer=None)
    panels = data.narrow_panels()
    row_ranges = data.row_ranges(len(panels), min(data.layout.spare_bytes / 8, _TASK_BYTES))
    tasks = (Task(_bands, (), plain.stream(r, panel)) for r in row_ranges for panel in panels)
    results = data.each("Reading", tasks, len(row_ranges) * len(panels))
    bands: list[sparse.csc_array] = []
    while across := list(islice(results, len(panels))):
        room -= sum(band_bytes(band) for parts in across for band in parts)
        if room < 0:
            return data
        while across[0]:
            bands.append(side_by_side([parts.pop(0) for parts in across]))
    rest = {"standardizer": data.standardizer, "stored": False, "sparse": True}
    return Dataset.over(HeldBands(bands), data.runtime, data.budget, data.dtype, **rest)


def _bands(stream: Stream) -> list[sparse.csc_array]:
    return list(stream.sparse_bands())
