"""The pass behind every product: form scores U = Z W, then compare the columns Z with them.

If a task can hold a band of all the columns, each chunk is read once. Otherwise the scores are
summed over panels of columns first, and the chunks are read a second time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset, RowRange
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Sums, Task, add_sums


class Kernel(Protocol):
    """The arithmetic of a sweep for one set of columns. `part` is the slab's share of that set.

    A slab may be a `SparseSlab`.
    """

    @property
    def columns(self) -> Indices:
        """Ascending positions in the dataset."""

    @property
    def width(self) -> int:
        """The number of scores."""

    def project(self, slab: Floats, part: slice) -> Floats:
        """Return these columns' contribution to the scores, shape (rows, width)."""

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:
        """Return named sums over the slab's rows, to be joined along their last axis."""

    def identity(self) -> list[Any]:
        """Return everything that the sums depend on, for a checkpoint's key."""


class Product:
    """The kernel for ``vectors @ Z'Z``."""

    def __init__(self, columns: Indices, vectors: Floats) -> None:
        self.columns, self.vectors, self.width = columns, vectors, len(vectors)

    def project(self, slab: Floats, part: slice) -> Floats:  # noqa: D102
        return slab @ self.vectors[:, part].T

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:  # noqa: D102
        return {"product": scores.T @ slab}

    def identity(self) -> list[Any]:  # noqa: D102
        return ["product", self.columns, self.vectors]


def sweep(data: Dataset, kernels: Sequence[Kernel], label: str) -> list[dict[str, Floats]]:
    """Serve all kernels in one pass. Returns each one's sums, in float64."""
    panels = _panels(data, kernels)

    def compute() -> Sums:
        if len(panels) == 1:
            tasks = (
                Task(_sweep, (panels[0],), data.stream(row_range, panels[0]))
                for row_range in data.row_ranges()
            )
            return data.total(label, tasks, kernels)
        total: Sums = {}
        for row_ranges in _batches_of_ranges(data, len(panels), kernels):
            scores = _scores(data, row_ranges, panels, kernels, label)
            tasks = (
                Task(_compare, (panel, scores[number]), data.stream(row_range, panel))
                for number, row_range in enumerate(row_ranges)
                for panel in panels
            )
            total = add_sums(total, data.total(label, tasks, kernels))
        return total

    sums = data.remember("sweep", [kernel.identity() for kernel in kernels], compute)
    joined: list[dict[str, list[Floats]]] = [{} for _ in kernels]
    for key in sorted(sums):
        number, _, name = key.split("/")
        joined[int(number)].setdefault(name, []).append(sums[key])
    return [
        {name: np.hstack(parts) if len(parts) > 1 else parts[0] for name, parts in one.items()}
        for one in joined
    ]


def _panels(data: Dataset, kernels: Sequence[Kernel]) -> list[Indices]:
    columns = np.unique(np.concatenate([kernel.columns for kernel in kernels]))
    # Whole rows spare a second read of storage, unless they would leave a cluster idle.
    shared_out = data.workers.local or 2 * len(data.row_ranges()) > data.layout.at_once
    return data.panels(columns) if data.stored and shared_out else data.narrow_panels(columns)


def _batches_of_ranges(
    data: Dataset, panels: int, kernels: Sequence[Kernel]
) -> Iterator[list[RowRange]]:
    """Batch the row ranges so that the scores of one batch fit in memory."""
    row_bytes = 8 * sum(kernel.width for kernel in kernels)
    most_rows = data.layout.spare_bytes * data.layout.per_machine / (8 * row_bytes)
    range_bytes = most_rows / data.layout.at_once * data.shape[1] * data.source.cell_bytes
    batch: list[RowRange] = []
    for row_range in data.row_ranges(1, max(range_bytes, 1)):
        if batch and row_range.rows.stop - batch[0].rows.start > most_rows:
            yield batch
            batch = []
        batch.append(row_range)
    yield batch


def _scores(
    data: Dataset,
    row_ranges: list[RowRange],
    panels: list[Indices],
    kernels: Sequence[Kernel],
    label: str,
) -> list[Sums]:
    """Return, for each row range, each kernel's scores under its number."""
    tasks = (
        Task(_project, (panel, number), data.stream(row_range, panel))
        for number, row_range in enumerate(row_ranges)
        for panel in panels
    )
    by_range: list[Sums] = [{} for _ in row_ranges]
    for key, scores in data.total(label, tasks, kernels).items():
        position, kernel = key.split("/")
        by_range[int(position)][kernel] = scores
    return by_range


def _shares(
    stream: Stream, panel: Indices, kernels: Sequence[Kernel]
) -> Iterator[tuple[int, slice, Floats, slice]]:
    """For each slab and kernel, yield its number, the rows, its columns there, and their part."""
    shares = []
    for number, kernel in enumerate(kernels):
        part = slice(*np.searchsorted(kernel.columns, [panel[0], panel[-1] + 1]).tolist())
        if part.stop > part.start:
            shares.append((number, part, np.searchsorted(panel, kernel.columns[part])))
    for rows, slab in stream.product_slabs(max(kernel.width for kernel in kernels)):
        for number, part, places in shares:
            yield number, rows, slab if len(places) == len(panel) else slab.take(places, 1), part


def _accumulate(total: Sums, number: int, part: slice, sums: dict[str, Floats]) -> None:
    for name, value in sums.items():
        key = f"{number}/{part.start:012d}/{name}"
        if key in total:
            total[key] += value
        else:
            total[key] = value.astype(np.float64)


def _sweep(stream: Stream, panel: Indices, kernels: Sequence[Kernel]) -> Sums:
    total: Sums = {}
    for number, _, slab, part in _shares(stream, panel, kernels):
        scores = kernels[number].project(slab, part)
        _accumulate(total, number, part, kernels[number].compare(slab, scores, part))
    return total


def _project(stream: Stream, panel: Indices, position: int, kernels: Sequence[Kernel]) -> Sums:
    scores: Sums = {}
    for number, rows, slab, part in _shares(stream, panel, kernels):
        key = f"{position}/{number}"
        if key not in scores:
            scores[key] = np.empty((stream.shape[0], kernels[number].width))
        scores[key][rows] = kernels[number].project(slab, part)
    return scores


def _compare(stream: Stream, panel: Indices, scores: Sums, kernels: Sequence[Kernel]) -> Sums:
    total: Sums = {}
    for number, rows, slab, part in _shares(stream, panel, kernels):
        own_scores = scores[str(number)][rows].astype(slab.dtype)
        _accumulate(total, number, part, kernels[number].compare(slab, own_scores, part))
    return total
