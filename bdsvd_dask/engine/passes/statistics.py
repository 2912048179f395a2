"""The pass that opens every run: moments, gaps, a checksum and any rows worth keeping."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset, RowRange
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays, digest
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.passes.moments import Moments, moments_of, no_moments

_NO_ROWS = np.empty(0, np.intp)


class ColumnStatistics(NamedTuple):
    """What one pass over n rows and p columns found."""

    moments: Moments
    #: (n,): NaN and infinite values in each row.
    row_gaps: Indices
    #: (p, k): the rows that were asked for, transposed so that each column is contiguous.
    kept: Floats


class _Part(NamedTuple):
    moments: Moments
    row_gaps: Indices
    kept: Floats
    checksum: Indices


def column_statistics(
    data: Dataset, keep: Indices = _NO_ROWS, label: str = "Reading"
) -> ColumnStatistics:
    """Read everything once, keeping the ascending rows `keep`.

    The first survey of a run also proves to the checkpoint that the data is the same.
    """
    checkpoint = data.runtime.checkpoint
    must_prove = checkpoint.folder is not None and not checkpoint.trusted

    def compute() -> Arrays:
        n, p = data.shape
        moments = np.array(no_moments(p))
        row_gaps, checksum = np.zeros(n, np.intp), np.zeros(p, np.uint64)
        kept = np.empty((p, len(keep)), data.dtype)
        for run, panel, part in _parts(data, keep, label, must_prove):
            moments[:, panel] = Moments(*moments[:, panel]).merge(part.moments)
            row_gaps[run.rows] += part.row_gaps
            checksum[panel] += part.checksum
            kept[panel, _within(keep, run.rows)] = part.kept
        if must_prove:
            checkpoint.confirm(digest([checksum]))
        return {"moments": moments, "row_gaps": row_gaps, "kept": kept}

    with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the outcome
        found = data.remember("survey", [keep], compute)
    return ColumnStatistics(Moments(*found["moments"]), found["row_gaps"], found["kept"])


def gather(stream: Stream) -> Floats:
    """Return all of a stream, transposed: shape (p, n)."""
    columns = np.empty(stream.shape[::-1], stream.dtype)
    for rows, slab in stream.fleeting():
        columns[:, rows] = slab.T
    return columns


def _parts(
    data: Dataset, keep: Indices, label: str, with_checksum: bool
) -> Iterator[tuple[RowRange, slice, _Part]]:
    panels = data.narrow_panels()
    # Kept rows travel in the tasks' results, so the more are kept, the less a task may read.
    share = max(len(keep) / data.shape[0] * data.dtype.itemsize / data.source.cell_bytes, 1 / 32)
    runs = data.runs(len(panels), min(data.layout.spare_bytes / 8, 16 << 20) / share)
    places = [(run, panel) for run in runs for panel in panels]
    tasks = (
        Task(
            _column_statistics,
            (keep[_within(keep, run.rows)] - run.rows.start, run.rows.start, with_checksum),
            data.stream(run, panel),
        )
        for run, panel in places
    )
    for (run, panel), part in zip(places, data.each(label, tasks, len(places)), strict=True):
        yield run, slice(panel[0], panel[-1] + 1), part


def _column_statistics(stream: Stream, keep: Indices, first_row: int, with_checksum: bool) -> _Part:
    n, p = stream.shape
    moments, row_gaps, checksum = no_moments(p), np.zeros(n, np.intp), np.zeros(p, np.uint64)
    kept = np.empty((p, len(keep)), stream.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, slab in stream.fleeting():
            places = _within(keep, rows)
            wanted = keep[places] - rows.start
            kept[:, places] = (slab if len(wanted) == len(slab) else slab[wanted]).T
            if with_checksum:
                checksum += _checksum(slab, first_row + rows.start)
            part, gaps = moments_of(slab)
            moments = moments.merge(part)
            if gaps is not None:
                row_gaps[rows] = gaps.sum(axis=1)
    return _Part(moments, row_gaps, kept, checksum)


def _within(ascending: Indices, rows: slice) -> slice:
    return slice(*np.searchsorted(ascending, [rows.start, rows.stop]).tolist())


def _checksum(slab: Floats, first_row: int) -> Indices:
    """Hash each column so that the sum depends on the order of rows, but not on the chunks."""
    keys = np.arange(first_row + 1, first_row + len(slab) + 1, dtype=np.uint64)
    keys *= np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ keys >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
    words = slab.view(np.uint32)
    sums = np.einsum("i,ij->j", keys, words, dtype=np.uint64).reshape(slab.shape[1], -1)
    return sums @ np.array([1, 0x94D049BB133111EB], np.uint64)[: sums.shape[1]]
