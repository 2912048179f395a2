"""What one task reads: some rows of some columns, a slab at a time, with reads running ahead."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.chunks import ChunkGraph
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.scratch import release_scratch, scratch
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.cancel import stop_if_cancelled
from bdsvd_dask.engine.sparse.slab import SparseSlab, as_bands, band_bytes

#: A read that lasts this many times its processor time was waiting for a disk or a network.
_WAITING = 1.2
#: The arrays whose reads were last seen to wait, so that a worker's next task need not find out.
_slow_arrays: deque[str] = deque(maxlen=8)
#: Float32 sums are handed over to float64 after this many rows.
FLOAT32_ROWS = 1 << 15
#: Runs of this many neighbouring columns are faster copied whole than value by value.
_LONG_RUN = 32
_WRONG_SHAPE = (
    "The chunks of the Dask array do not have the shapes that it declares. Give map_blocks or "
    "from_delayed the true ones."
)


class ChunkRead(NamedTuple):
    """A chunk, and the rows and columns wanted from it; None means all."""

    chunk: ChunkGraph
    rows: Indices | None
    columns: Indices | None


@dataclass
class Stream:
    """Yields ``(rows, slab)``: a slice of the stream's rows, and a new dense array of them.

    Sparse chunks stay sparse; only the slab in hand is dense, and in `product_slabs` not even that.
    """

    #: Each band is a grid of chunks, by row then column, that is held in memory together.
    bands: list[list[list[ChunkRead]]]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    standardizer: Standardizer | None
    scaling: CountScaling | None
    slab_bytes: int
    tall_slab_bytes: int
    #: The size of a sparse slab's bands together, or 0 if products are to be dense.
    sparse_bytes: float
    #: Whether the chunks are bands in CSC form already.
    is_held: bool
    read_ahead: int
    #: Whether to keep to the task's own core: reads then run ahead only if they turn out to wait.
    one_core: bool = False
    #: See `Dataset.compiled`.
    compiled: bool = False
    #: The futures that the chunks' graphs need; on a worker, their values.
    resident: dict[Any, Any] = field(default_factory=dict)

    def reads(self) -> Iterator[ChunkRead]:
        """Yield all reads in order."""
        return (read for band in self.bands for line in band for read in line)

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        return self.slabs()

    def slabs(self, reuse_buffer: bool = False, rows: int = 1) -> Iterator[tuple[slice, Floats]]:
        """Iterate; with `reuse_buffer` faster, but each slab is valid only until the next.

        Slabs are made taller to have this many `rows`, as far as there is room.
        """
        row_bytes = self.shape[1] * self.dtype.itemsize
        size = max(self.slab_bytes, min(rows * row_bytes, self.tall_slab_bytes))
        allocate = partial(scratch, "slab") if reuse_buffer else np.empty
        try:
            yield from self._slabs(allocate, max(1, size // row_bytes))
        finally:
            release_scratch()

    def _slabs(
        self, allocate: Callable[..., Floats], most_rows: int
    ) -> Iterator[tuple[slice, Floats]]:
        done = 0
        for arrays in self._read_bands():
            height = arrays[0].shape[0]
            step = -(-height // -(-height // most_rows))
            for top in range(0, height, step):
                stop_if_cancelled()
                slab = allocate((min(step, height - top), self.shape[1]), self.dtype)
                _fill(slab, arrays, top)
                rows = slice(done, done := done + len(slab))
                if self.scaling:
                    self.scaling.select(rows).apply(slab, self.compiled)
                if self.standardizer:
                    self.standardizer.select(rows).apply(slab)
                yield rows, slab
            del arrays  # before the next band arrives

    def product_slabs(self, width: int = 1) -> Iterator[tuple[slice, Any]]:
        """Iterate in the form that is fastest to multiply by `width` vectors.

        That is a `SparseSlab`, or a dense slab that is valid only until the next.
        """
        if not self.sparse_bytes:
            # Lower slabs would spend their time adding up results that are larger than they are.
            yield from self.slabs(reuse_buffer=True, rows=2 * width)
            return
        wanted = next(self.reads()).columns if self.is_held else None
        places = np.arange(self.shape[1]) if wanted is None else wanted
        most_rows = min(self.slab_bytes // (width * self.dtype.itemsize), FLOAT32_ROWS)
        bands, rows, size = [], slice(0, 0), 0
        try:
            for band in self.sparse_bands():
                bands.append(band)
                rows, size = slice(rows.start, rows.stop + band.shape[0]), size + band_bytes(band)
                full = rows.stop - rows.start + band.shape[0] > most_rows
                if (
                    full
                    or size + band_bytes(band) > self.sparse_bytes
                    or rows.stop == self.shape[0]
                ):
                    standardizer = self.standardizer and self.standardizer.select(rows)
                    yield rows, SparseSlab.of(bands, places, standardizer)
                    bands, rows, size = [], slice(rows.stop, rows.stop), 0
        finally:
            release_scratch()

    def sparse_bands(self) -> Iterator[sparse.csc_array]:
        """Yield bands in CSC form, not yet standardized. Held ones keep all their columns."""
        if self.is_held:
            yield from (self._read(read._replace(columns=None)) for read in self.reads())
            return
        done = 0
        for arrays in self._read_bands():
            for band in as_bands(arrays, self.dtype):
                rows = slice(done, done := done + band.shape[0])
                if band.shape[1] != self.shape[1] or done > self.shape[0]:
                    raise InputError(_WRONG_SHAPE)  # the kernels check no bounds
                if self.scaling:
                    self.scaling.select(rows).apply(band)
                yield band
        if done != self.shape[0]:
            raise InputError(_WRONG_SHAPE)

    def _read(self, read: ChunkRead) -> Any:
        chunk = read.chunk.fetch(self.resident)
        if self.is_held and read.columns is not None:  # in CSC form, columns are cheap to take
            chunk, read = chunk[:, read.columns], read._replace(columns=None)
        if read.rows is not None:
            chunk = chunk[read.rows]
        return chunk if read.columns is None else _some_columns(chunk, read.columns)

    def _read_bands(self) -> Iterator[list[Any]]:
        """Yield each band with its chunks joined vertically: an array for each column of them."""
        arrivals = self._read_all()
        for band in self.bands:
            lines = (list(islice(arrivals, len(line))) for line in band)
            yield [_stack(chunks) for chunks in zip(*lines, strict=True)]

    def _read_all(self) -> Iterator[Any]:
        reads = deque(self.reads())
        name = reads[0].chunk.key[0] if reads else ""
        while reads and (not self.read_ahead or (self.one_core and name not in _slow_arrays)):
            clock, processor = time.perf_counter(), time.process_time()
            arrived = [self._read(reads.popleft())]
            waited = time.perf_counter() - clock > _WAITING * (time.process_time() - processor)
            if waited and self.read_ahead:
                _slow_arrays.append(name)
            yield arrived.pop()  # we must not hold it while the next one is read
        pool = ThreadPoolExecutor(max(self.read_ahead, 1), thread_name_prefix="bdsvd-read")
        pending: deque[Future[Any]] = deque()
        try:
            for read in reads:
                pending.append(pool.submit(self._read, read))
                if len(pending) > self.read_ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _some_columns(chunk: Any, columns: Indices) -> Any:
    if sparse.issparse(chunk):
        return chunk[:, columns]
    gaps = np.flatnonzero(np.diff(columns) > 1) + 1
    if len(gaps) * _LONG_RUN > len(columns):
        return chunk.take(columns, axis=1)
    return np.hstack([chunk[:, run[0] : run[-1] + 1] for run in np.split(columns, gaps)])


def _stack(chunks: tuple[Any, ...]) -> Any:
    if len(chunks) == 1:
        return chunks[0].tocsr() if sparse.issparse(chunks[0]) else chunks[0]
    if any(map(sparse.issparse, chunks)):
        return sparse.vstack([sparse.csr_array(chunk) for chunk in chunks], format="csr")
    return np.vstack(chunks)


def _fill(slab: Floats, arrays: list[Any], top: int) -> None:
    left = 0
    for array in arrays:
        part = array[top : top + len(slab)]
        right = left + part.shape[1]
        slab[:, left:right] = part.toarray() if sparse.issparse(part) else part
        left = right
