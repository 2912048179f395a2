"""Dask arrays, dense or sparse, whose chunks can each be made alone, in any process."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.storage.decoding import read_region
from bdsvd_dask.storage.retries import with_retries
from bdsvd_dask.storage.visibility import scheduler_for

#: The size of the chunks that readers and the writer choose.
STORED_CHUNK_BYTES = 16 << 20
#: For `each_chunk`, where a result is much smaller than its chunk.
SUMMARIES_AT_ONCE = 256
_WIDEST_CHUNK = 4096


def is_sparse(data: da.Array) -> bool:
    """Whether the chunks are sparse."""
    return hasattr(meta_from_array(data), "nnz")


def sparse_meta(dtype: Any) -> Any:
    """Return what tells Dask that chunks are CSR arrays."""
    return sparse.csr_array((0, 0), dtype=dtype)


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return the slices of consecutive parts with these sizes."""
    return [slice(*limits) for limits in pairwise(np.cumsum([0, *sizes]).tolist())]


def cut(length: int, step: int) -> list[slice]:
    """Return the slices that cut `length` positions into parts of `step`."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def by_chunk(wanted: Indices, edges: Indices) -> Iterator[tuple[int, Indices | None]]:
    """Yield each chunk that holds wanted positions, with those positions, or None for all."""
    borders = np.searchsorted(wanted, edges)
    for chunk in np.flatnonzero(np.diff(borders)).tolist():
        inside = wanted[borders[chunk] : borders[chunk + 1]] - edges[chunk]
        yield chunk, None if len(inside) == edges[chunk + 1] - edges[chunk] else inside


def band_height(width: int, itemsize: float) -> int:
    """Return how many whole rows make a chunk."""
    return max(1, int(STORED_CHUNK_BYTES // max(width * itemsize, 1)))


def good_chunk_shape(
    shape: tuple[int, ...], itemsize: int, unit: tuple[int, ...] = (1, 1)
) -> tuple[int, int]:
    """Return a good chunk shape that is a multiple of `unit`, the shape of stored chunks."""
    n, p = shape
    cells = STORED_CHUNK_BYTES // itemsize
    widest = min(max(_WIDEST_CHUNK, cells // n), cells // unit[0])
    width = _even_step(p, widest, unit[1])
    return _even_step(n, cells // width, unit[0]), width


def _even_step(length: int, most: int, unit: int) -> int:
    units = math.ceil(length / unit)
    parts = math.ceil(units / max(1, most // unit))
    return min(length, unit * math.ceil(units / parts))


def from_bands(
    makers: Sequence[Callable[[], Any]], heights: Sequence[int], width: int, meta: Any
) -> da.Array:
    """Stack bands of whole rows, each read by a picklable function."""
    name = _fresh("read")
    graph = {
        (name, i, 0): (partial(with_retries, make, f"Chunk {(i, 0)} of the matrix"),)
        for i, make in enumerate(makers)
    }
    return da.Array(graph, name, (tuple(heights), (width,)), meta=meta)


def from_stored(array: Any, chunks: tuple[int, int]) -> da.Array:
    """Cut a picklable array that is read by slicing, such as Zarr's, into chunks of one shape."""
    meta, read = np.empty((0, 0), array.dtype), partial(_read_slices, chunks)
    return da.from_array(array, chunks, name=False, getitem=read, meta=meta, inline_array=True)


def from_slices(
    fetch: Callable[[slice], Any], bands: Sequence[slice], width: int, meta: Any
) -> da.Array:
    """Stack the bands of whole rows that ``fetch(rows)`` returns."""
    heights = [band.stop - band.start for band in bands]
    return from_bands([partial(fetch, band) for band in bands], heights, width, meta)


def mapped(
    data: da.Array,
    place: Callable[[int, int], tuple[tuple[int, int], Callable[[Any], Any]]],
    chunks: Any,
    meta: Any,
) -> da.Array:
    """Make each chunk (i, j) from the one chunk of `data`, and by the function, of `place`."""
    name = _fresh("map")
    layer: dict[Any, Any] = {}
    for i, j in np.ndindex(*map(len, chunks)):
        origin, function = place(i, j)
        layer[name, i, j] = (function, (data.name, *origin))
    return _on_top_of(data, name, layer, chunks, meta)


def transposed(data: da.Array) -> da.Array:
    """Swap the axes."""
    if not is_sparse(data):
        return data.T
    meta = sparse_meta(data.dtype)
    return mapped(data, lambda i, j: ((j, i), _transpose), data.chunks[::-1], meta)


def take(data: da.Array, rows: Indices | None = None, columns: Indices | None = None) -> da.Array:
    """Keep some ascending positions. Chunks that hold none of them are never read.

    Dask's own indexing would regroup the chunks, and fails on sparse ones.
    """
    kept_rows, kept_columns = _kept(rows, data.chunks[0]), _kept(columns, data.chunks[1])

    def place(i: int, j: int) -> tuple[tuple[int, int], Callable[[Any], Any]]:
        (top, lines, _), (left, wanted, _) = kept_rows[i], kept_columns[j]
        return (top, left), partial(_pick, lines, wanted)

    chunks = tuple(tuple(size for *_, size in kept) for kept in (kept_rows, kept_columns))
    meta = sparse_meta(data.dtype) if is_sparse(data) else meta_from_array(data)
    return mapped(data, place, chunks, meta)


def rearranged(data: da.Array, columns: Indices) -> da.Array:
    """Index columns in any order. Dask's own indexing cannot join SciPy sparse chunks."""
    edges, width = np.cumsum([0, *data.chunks[1]]), max(data.chunks[1])
    panels = [columns[left : left + width] for left in range(0, len(columns), width)]
    name = _fresh("columns")
    layer: dict[Any, Any] = {}
    for j, panel in enumerate(panels):
        homes = np.searchsorted(edges, panel, side="right") - 1
        wanted = {int(home): panel[homes == home] - edges[home] for home in np.unique(homes)}
        order = np.argsort(np.argsort(homes, kind="stable"))
        for i in range(data.numblocks[0]):
            parts = [(_pick, None, inside, (data.name, i, home)) for home, inside in wanted.items()]
            layer[name, i, j] = (_join, parts, order)
    chunks = data.chunks[0], tuple(map(len, panels))
    return _on_top_of(data, name, layer, chunks, meta_from_array(data))


def to_numpy_or_csr(chunk: Any) -> Any:
    """Return a chunk as a NumPy array, or as a CSR array that lists no cell twice."""
    if isinstance(chunk, np.ma.MaskedArray):
        return np.ma.filled(chunk.astype(np.result_type(chunk.dtype, np.float32)), np.nan)
    if not hasattr(chunk, "tocsr"):
        return np.asarray(chunk)
    chunk = sparse.csr_array(chunk.tocsr())
    if not chunk.has_canonical_format:
        chunk = chunk.copy()
        chunk.sum_duplicates()
    return chunk


def each_chunk(
    data: da.Array, function: Callable[[Any], Any] = to_numpy_or_csr, at_once: int = 2
) -> Iterator[tuple[int, int, Any]]:
    """Yield ``(i, j, function(chunk))``, row by row of chunks, holding `at_once` results."""
    chunks, scheduler = data.to_delayed(), scheduler_for(data)
    places = list(np.ndindex(*data.numblocks))
    for group in cut(len(places), at_once):
        tasks = [dask.delayed(function)(chunks[place]) for place in places[group]]
        results = dask.compute(*tasks, scheduler=scheduler)
        yield from ((*place, result) for place, result in zip(places[group], results, strict=True))


def dense_values(data: da.Array, dtype: Any = np.float64) -> Floats:
    """Return all values as a new array."""
    values, (rows, columns) = np.empty(data.shape, dtype), map(spans, data.chunks)
    for i, j, chunk in each_chunk(data, at_once=8):
        values[rows[i], columns[j]] = chunk.toarray() if sparse.issparse(chunk) else chunk
    return values


def _on_top_of(data: da.Array, name: str, layer: Any, chunks: Any, meta: Any) -> da.Array:
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[data])  # type: ignore[list-item]
    return da.Array(graph, name, chunks, meta=meta)


def _read_slices(chunks: tuple[int, int], array: Any, index: tuple[slice, slice]) -> Any:
    place = tuple(span.start // size for span, size in zip(index, chunks, strict=True))
    return with_retries(partial(read_region, array, index), f"Chunk {place} of the matrix")


def _kept(wanted: Indices | None, sizes: Sequence[int]) -> list[tuple[int, Indices | None, int]]:
    """Return the number of each chunk that is needed, the positions in it, and their count."""
    if wanted is None:
        return [(number, None, size) for number, size in enumerate(sizes)]
    found = by_chunk(wanted, np.cumsum([0, *sizes]))
    return [(k, inside, sizes[k] if inside is None else len(inside)) for k, inside in found]


def _pick(rows: Indices | None, columns: Indices | None, chunk: Any) -> Any:
    chunk = to_numpy_or_csr(chunk)
    chunk = chunk if rows is None else chunk[rows]
    return chunk if columns is None else chunk[:, columns]


def _join(parts: list[Any], order: Indices) -> Any:
    is_sparse = any(map(sparse.issparse, parts))
    return (sparse.hstack(parts, format="csr") if is_sparse else np.hstack(parts))[:, order]


def _transpose(chunk: Any) -> Any:
    return sparse.csr_array(to_numpy_or_csr(chunk).T)


def _fresh(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"
