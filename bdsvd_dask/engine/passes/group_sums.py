"""Sums over groups of rows, such as the cells of each donor. Sparse chunks stay sparse."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.chunked import lazy
from bdsvd_dask.engine.data.chunks import ChunkSource

#: A chunk as stored, decoded and in double precision, and its sums.
_CHUNK_COPIES = 8


def summing(codes: Indices, weights: Floats | None = None) -> sparse.csr_array:
    """Return the matrix, of shape (groups, n), that adds up the rows of each group."""
    entries = np.ones(len(codes)) if weights is None else weights
    shape = codes.max(initial=-1) + 1, len(codes)
    return sparse.csr_array((entries, (codes, np.arange(len(codes)))), shape)


def group_sums(
    data: da.Array, codes: Indices, budget: int, change: Callable[[Any], Any] | None = None
) -> Floats:
    """Return the sum of each group's rows, shape (groups, p). A negative code is no group.

    `change` is applied to each chunk first.
    """
    source, rows = ChunkSource(data), np.flatnonzero(codes >= 0)
    data = lazy.take(data, rows=rows)
    present = [
        np.unique(codes[rows][span], return_inverse=True) for span in lazy.spans(data.chunks[0])
    ]

    def place(i: int, j: int) -> tuple[tuple[int, int], Callable[[Any], Any]]:
        return (i, j), partial(_chunk_sums, present[i][1], change)

    chunks = tuple(len(groups) for groups, _ in present), data.chunks[1]
    parts, columns = (
        lazy.mapped(data, place, chunks, meta_from_array(data)),
        lazy.spans(data.chunks[1]),
    )
    chunk_bytes = max(np.prod(source.chunk_shape) * source.cell_bytes, 1)
    at_once = int(np.clip(budget / 2 / (_CHUNK_COPIES * chunk_bytes), 1, 32))
    total = np.zeros((codes.max() + 1, data.shape[1]))
    for i, j, sums in lazy.each_chunk(parts, at_once=at_once):
        if sparse.issparse(sums):
            entries = sums.tocoo()
            total[present[i][0][entries.row], columns[j].start + entries.col] += entries.data
        else:
            total[present[i][0], columns[j]] += sums
    return total


def count_nonzero(data: da.Array, codes: Indices, budget: int) -> Floats:
    """Return how many of each group's values are not 0, shape (groups, p)."""
    return group_sums(data, codes, budget, _is_nonzero)


def _is_nonzero(chunk: Any) -> Any:
    return chunk != 0


def _chunk_sums(codes: Indices, change: Callable[[Any], Any] | None, chunk: Any) -> Any:
    return summing(codes) @ (change(chunk) if change else chunk)
