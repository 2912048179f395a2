"""The pass that opens every run: moments, gaps, a checksum and any rows worth keeping."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays, digest
from bdsvd_dask.engine.passes.moments import Moments, moments_of, no_moments
from bdsvd_dask.engine.sparse.slab import SparseSlab
from bdsvd_dask.storage.scratch import DiskArray

_NO_ROWS = np.empty(0, np.intp)


class Grid(NamedTuple):
    """Ascending rows and columns, whose crossings are to be kept."""

    rows: Indices
    columns: Indices

    def within(self, rows: slice, columns: slice) -> Grid:
        """Return the part that lies in a rectangle, counted from its corner."""
        down, across = self.places(rows, columns)
        return Grid(self.rows[down] - rows.start, self.columns[across] - columns.start)

    def places(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """Return where that part lies among the crossings."""
        return _within(self.rows, rows), _within(self.columns, columns)


class ColumnStatistics(NamedTuple):
    """What one pass over n rows and p columns found."""

    moments: Moments
    #: (n,): NaN and infinite values in each row.
    row_gaps: Indices
    #: (p, k): the rows that were asked for, transposed so that each column is contiguous.
    kept: Floats
    #: The values at each grid that was asked for.
    excerpts: list[Floats]


class _Part(NamedTuple):
    moments: Moments
    #: Just 0 if there are none, so that what the driver receives does not grow with the rows.
    row_gaps: Indices | int
    kept: Floats
    checksum: Indices
    excerpts: list[Floats]


def column_statistics(
    data: Dataset,
    keep: Indices = _NO_ROWS,
    label: str = "Reading",
    grids: Sequence[Grid] = (),
    on_disk: DiskArray | None = None,
) -> ColumnStatistics:
    """Read everything once, keeping the ascending rows `keep`, and raw values at `grids`.

    With `on_disk` the rows go to that file, and not into the result. The first such pass of a run
    also proves to the checkpoint that the data is the same.
    """
    checkpoint = data.runtime.checkpoint
    names = [f"excerpt{number}" for number in range(len(grids))]

    def compute() -> Arrays:
        must_prove = checkpoint.folder is not None and not checkpoint.trusted
        n, p = data.shape
        moments = np.array(no_moments(p))
        row_gaps, checksum = np.zeros(n, np.intp), np.zeros(p, np.uint64)
        kept = np.empty((p, 0 if on_disk else len(keep)), data.dtype)
        excerpts = [np.empty((len(rows), len(columns)), data.dtype) for rows, columns in grids]
        if on_disk:
            on_disk.create()
        for rows, panel, part in _parts(data, keep, grids, label, must_prove, bool(on_disk)):
            for grid, excerpt, values in zip(grids, excerpts, part.excerpts, strict=True):
                excerpt[grid.places(rows, panel)] = values
            moments[:, panel] = Moments(*moments[:, panel]).merge(part.moments)
            row_gaps[rows] += part.row_gaps
            checksum[panel] += part.checksum
            if on_disk:
                on_disk.write(_within(keep, rows).start, panel.start, part.kept.T)
            else:
                kept[panel, _within(keep, rows)] = part.kept
        if must_prove:
            checkpoint.confirm(digest([checksum]))
        found = {"moments": moments, "row_gaps": row_gaps, "kept": kept}
        if on_disk and checkpoint.folder:
            found["written"] = np.array(on_disk.checksum())
        return found | dict(zip(names, excerpts, strict=True))

    with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the outcome
        found = data.remember("sample" if on_disk else "survey", [keep], compute)
        if on_disk and "written" in found and found["written"] != on_disk.checksum():
            compute()  # only for the file: later work is saved under the digits found before
        if not found.keys() >= set(names):  # saved by a release that kept none
            found = data.remember("excerpts", [keep], compute) | found
    excerpts = [found[name] for name in names]
    return ColumnStatistics(Moments(*found["moments"]), found["row_gaps"], found["kept"], excerpts)


def gather(stream: Stream) -> Floats:
    """Return all of a stream, transposed: shape (p, n)."""
    columns = np.empty(stream.shape[::-1], stream.dtype)
    for rows, slab in stream.slabs(reuse_buffer=True):
        columns[:, rows] = slab.T
    return columns


def _parts(
    data: Dataset,
    keep: Indices,
    grids: Sequence[Grid],
    label: str,
    with_checksum: bool,
    by_row: bool,
) -> Iterator[tuple[slice, slice, _Part]]:
    panels = data.narrow_panels()
    # Kept rows travel in the tasks' results, so the more are kept, the less a task may read.
    share = max(len(keep) / data.shape[0] * data.dtype.itemsize / data.source.cell_bytes, 1 / 32)
    row_ranges = data.row_ranges(len(panels), min(data.layout.spare_bytes / 8, 16 << 20) / share)

    def arguments(rows: slice, panel: Indices) -> tuple[Any, ...]:
        inside = [grid.within(rows, slice(panel[0], panel[-1] + 1)) for grid in grids]
        return keep[_within(keep, rows)] - rows.start, inside, rows.start, with_checksum, by_row

    for rows, panel, part in data.each_part(
        label, _column_statistics, arguments, row_ranges, panels
    ):
        yield rows, slice(panel[0], panel[-1] + 1), part


def _column_statistics(
    stream: Stream,
    keep: Indices,
    grids: list[Grid],
    first_row: int,
    with_checksum: bool,
    by_row: bool,
) -> _Part:
    n, p = stream.shape
    moments, row_gaps, checksum = no_moments(p), np.zeros(n, np.intp), np.zeros(p, np.uint64)
    kept = np.empty((p, len(keep)), stream.dtype, "F" if by_row else "C")  # as its keeper has it
    excerpts = [np.empty((len(rows), len(columns)), stream.dtype) for rows, columns in grids]
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, slab in stream.slabs(reuse_buffer=True) if len(keep) else stream.product_slabs():
            for grid, excerpt in zip(grids, excerpts, strict=True):
                excerpt[_within(grid.rows, rows)] = _values_at(slab, grid.within(rows, slice(0, p)))
            if len(keep):
                places = _within(keep, rows)
                wanted = keep[places] - rows.start
                kept[:, places] = (slab if len(wanted) == len(slab) else slab[wanted]).T
            if with_checksum:
                checksum += _checksum(slab, first_row + rows.start)
            part, row_gaps[rows] = moments_of(slab, stream.compiled)
            moments = moments.merge(part)
    return _Part(moments, row_gaps if row_gaps.any() else 0, kept, checksum, excerpts)


def _within(ascending: Indices, rows: slice) -> slice:
    return slice(*np.searchsorted(ascending, [rows.start, rows.stop]).tolist())


def _values_at(slab: Floats | SparseSlab, grid: Grid) -> Floats:
    if not isinstance(slab, SparseSlab):
        return slab[np.ix_(*grid)]
    columns = slab.places[grid.columns]
    parts = [
        band[:, columns][grid.rows[_within(grid.rows, rows)] - rows.start].toarray()
        for rows, band in slab.each_band()
    ]
    return np.vstack(parts)


def _checksum(slab: Floats | SparseSlab, first_row: int) -> Indices:
    """Hash each column so that the sum depends on the order of rows, but not on the chunks."""
    n, p = slab.shape
    keys = np.arange(first_row + 1, first_row + n + 1, dtype=np.uint64)
    keys *= np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ keys >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
    mixing = np.array([1, 0x94D049BB133111EB], np.uint64)[: slab.dtype.itemsize // 4]
    if not isinstance(slab, SparseSlab):
        words = slab.view(np.uint32)
        return np.einsum("i,ij->j", keys, words, dtype=np.uint64).reshape(p, -1) @ mixing
    total = np.zeros(p, np.uint64)
    for rows, band in slab.each_band():
        hashed = (band.data + 0).view(np.uint32).reshape(-1, len(mixing)) @ mixing  # 0 for -0
        total += (keys[rows] @ csc_array((hashed, band.indices, band.indptr), band.shape))[
            slab.places
        ]
    return total
