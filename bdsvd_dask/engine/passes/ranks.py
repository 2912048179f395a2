"""Exact column ranks. They need whole columns, so stored data is turned around in scratch files."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import InputError, ReadError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import digest
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.passes.statistics import column_statistics, gather
from bdsvd_dask.storage.scratch import DiskArray
from bdsvd_dask.storage.visibility import current_client, unseen

#: Ranking sorts whole columns, and holds this much for each of their cells.
RANK_CELL_BYTES = 56
_SORT_CELLS = 1 << 18
_PANEL_BYTES = 256 << 20
_CHUNK_BYTES = 8 << 20

#: Alters whole columns, of shape (p, n), in place.
Change = Callable[[Floats], None]


def rank_in_place(columns: Floats) -> None:
    """Replace each row of a (p, n) array by its ranks. Ties share their mean; gaps stay gaps."""
    # scipy.stats.rankdata takes half as long again, and half a second to import.
    n = columns.shape[1]
    position = np.arange(1, n + 1, dtype=np.float64)
    step = max(1, _SORT_CELLS // n)
    for top in range(0, len(columns), step):
        part = np.where(np.isfinite(columns[top : top + step]), columns[top : top + step], np.nan)
        order = part.argsort(axis=1)
        ordered = np.take_along_axis(part, order, axis=1)
        starts = np.ones((len(part), n + 1), bool)
        starts[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
        first = np.maximum.accumulate(np.where(starts[:, :-1], position, 0), axis=1)
        last = np.minimum.accumulate(np.where(starts[:, 1:], position, n)[:, ::-1], axis=1)[:, ::-1]
        ranks = np.where(np.isnan(ordered), np.nan, (first + last) / 2)
        np.put_along_axis(columns[top : top + step], order, ranks, axis=1)


def with_whole_columns(data: Dataset, change: Change) -> Dataset:
    """Read a dataset once and alter its columns: in memory if they fit, else in scratch files."""
    fits = data.shape[0] * data.shape[1] * data.dtype.itemsize <= data.budget / 4
    return in_memory(data, change) if fits else ranked(data, change)


def in_memory(data: Dataset, change: Change | None = None) -> Dataset:
    """Read a dataset once and keep it. `change` may alter the values, shape (p, n), in place."""
    columns = column_statistics(data, np.arange(data.shape[0])).kept
    if change:
        change(columns)
    return replace(data, budget=data.budget - columns.nbytes).over_memory(columns)


def ranked(data: Dataset, change: Change = rank_in_place) -> Dataset:
    """Return a dataset of the ranks, after one pass over `data` and one over its scratch copy.

    Needs twice the matrix's size on a disk that all workers see: the checkpoint's folder, or Dask's
    ``temporary-directory``. Another `change` must not be used in a run that has a checkpoint.
    """
    n, p = data.shape
    room = min(data.layout.spare_bytes // 4, _PANEL_BYTES)
    width = int(np.clip(room // (n * data.dtype.itemsize), 1, -(-p // data.layout.at_once)))
    folder = data.runtime.folder(f"ranks-{digest([data.rows, data.columns, width])}")
    if not data.workers.local and (finding := unseen([str(folder)], current_client())):
        raise InputError(
            f"{finding} Ranking a matrix this large needs a folder that all workers share. Put "
            "the checkpoint, or Dask's temporary-directory, on a shared disk."
        )
    panels = []
    for columns in cut(p, width):
        path, shape = folder / f"ranks-{columns.start}.bin", (n, columns.stop - columns.start)
        panels.append(_Piece(DiskArray(path, shape, data.dtype), slice(0, n), columns))
    if undone := [panel for panel in panels if not _is_whole(panel.file)]:
        parts = _turn_around(data, folder, room)
        tasks = (Task(_rank_panel, (panel, parts, change)) for panel in undone)
        machines = data.layout.at_once // data.layout.per_machine
        at_once = machines * max(1, data.budget // (n * RANK_CELL_BYTES))
        list(data.each("Ranking", tasks, len(undone), at_once))
        for part in parts:
            part.file.path.unlink(missing_ok=True)
    files = _SideBySide([panel.file for panel in panels], (n, p), data.dtype)
    chunk_cells = min(_CHUNK_BYTES, data.budget // 16) // data.dtype.itemsize
    chunks = (max(1, chunk_cells // p), p)
    array = da.from_array(files, chunks, name=False, meta=np.empty((0, 0), data.dtype), fancy=False)
    source = ChunkSource(array)
    source.is_driver_only = data.workers.local  # whoever wrote the files can read them
    return replace(data, source=source, rows=np.arange(n), columns=np.arange(p), tag="ranks")


class _Piece(NamedTuple):
    """A scratch file, and the rows and columns that it holds."""

    file: DiskArray
    rows: slice
    columns: slice


@dataclass(frozen=True)
class _SideBySide:
    """An array made of one file for each panel of columns."""

    files: list[DiskArray]
    shape: tuple[int, int]
    dtype: np.dtype[np.floating]
    ndim: int = 2

    def __getitem__(self, index: tuple[slice, slice]) -> Floats:
        return np.hstack([file.read(index[0]) for file in self.files])[:, index[1]]


def _turn_around(data: Dataset, folder: Path, room: int) -> list[_Piece]:
    """Copy the data into files that hold their values column after column."""
    panels = data.narrow_panels()
    row_ranges = data.row_ranges(len(panels), room * data.source.cell_bytes / data.dtype.itemsize)

    def arguments(rows: slice, panel: Indices) -> tuple[Path]:
        return (folder / f"part-{rows.start}-{panel[0]}.bin",)

    parts = data.each_part("Sorting out columns", _write_part, arguments, row_ranges, panels)
    return [_Piece(file, rows, slice(int(p[0]), int(p[-1]) + 1)) for rows, p, file in parts]


def _write_part(stream: Stream, path: Path) -> DiskArray:
    (file := DiskArray(path, stream.shape[::-1], stream.dtype).create()).write(0, 0, gather(stream))
    return file


def _rank_panel(panel: _Piece, parts: list[_Piece], change: Change) -> None:
    start, stop = panel.columns.start, panel.columns.stop
    columns = np.empty(panel.file.shape[::-1], panel.file.dtype)
    for file, rows, held in parts:
        if (low := max(start, held.start)) < (high := min(stop, held.stop)):
            lines = slice(low - held.start, high - held.start)
            columns[low - start : high - start, rows] = file.read(lines)
    change(columns)
    ranks = np.ascontiguousarray(columns.T)
    panel.file.create().write(0, 0, ranks)
    _checksum_beside(panel.file).create().write(0, 0, np.array([zlib.crc32(ranks.data)]))


def _is_whole(file: DiskArray) -> bool:
    """Return whether an earlier run left this file, and it still has its checksum."""
    try:
        return bool(_checksum_beside(file).read()[0] == file.checksum())
    except ReadError:
        return False


def _checksum_beside(file: DiskArray) -> DiskArray:
    return DiskArray(file.path.with_suffix(".crc.bin"), (1,), np.dtype("<u4"))
