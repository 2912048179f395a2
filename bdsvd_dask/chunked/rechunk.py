"""Cut a matrix into other chunks, reading it once and in bounded memory, whatever both shapes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse

from bdsvd_dask.chunked import lazy
from bdsvd_dask.chunked.spill import SpillBuffer, SpillHandle

#: Where a part lies in its new chunk, and its arrays.
_Part = tuple[tuple[slice, slice], list[SpillHandle]]


def rechunked(
    data: da.Array, shape: tuple[int, int], scratch: str
) -> Iterator[tuple[slice, slice, Any]]:
    """Yield the rows, columns and values of each new chunk. Those of whole rows come in order.

    Parts of chunks that are not complete yet wait in memory, or in a file in `scratch`.
    """
    sources = [lazy.spans(sizes) for sizes in data.chunks]
    targets = [lazy.cut(length, step) for length, step in zip(data.shape, shape, strict=True)]
    buffer = SpillBuffer(scratch)
    waiting: dict[tuple[int, int], list[_Part]] = defaultdict(list)
    for i, j, chunk in lazy.each_chunk(data):
        for top, from_rows, to_rows in _overlaps(sources[0][i], shape[0]):
            for left, from_columns, to_columns in _overlaps(sources[1][j], shape[1]):
                arrays = _arrays(chunk[from_rows, from_columns])
                waiting[top, left].append(((to_rows, to_columns), [*map(buffer.put, arrays)]))
                rows, columns = targets[0][top], targets[1][left]
                size = rows.stop - rows.start, columns.stop - columns.start
                if (to_rows.stop, to_columns.stop) == size:  # its last corner comes last
                    yield rows, columns, _joined(waiting.pop((top, left)), size, data, buffer)
    buffer.scratch.close()


def _overlaps(span: slice, step: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield each new chunk that a span touches, and the shared part as seen from both."""
    for number in range(span.start // step, -(-span.stop // step)):
        origin = number * step
        start, stop = max(span.start, origin), min(span.stop, origin + step)
        if start < stop:
            in_span = slice(start - span.start, stop - span.start)
            yield number, in_span, slice(start - origin, stop - origin)


def _arrays(part: Any) -> list[Any]:
    if not sparse.issparse(part):
        return [part]
    entries = part.tocoo()
    return [entries.data, entries.row, entries.col]


def _joined(parts: list[_Part], shape: tuple[int, int], like: da.Array, buffer: SpillBuffer) -> Any:
    if not lazy.is_sparse(like):
        chunk = np.empty(shape, like.dtype)
        for place, (handle,) in parts:
            chunk[place] = buffer.take(handle)
        return chunk
    entries = [
        (buffer.take(values), buffer.take(rows) + down.start, buffer.take(columns) + across.start)
        for (down, across), (values, rows, columns) in parts
    ]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape, dtype=like.dtype)
