"""What one task reads: some rows of some columns, a slab at a time, with reads running ahead."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.cancel import stop_if_cancelled
from bdsvd_dask.engine.chunks import Recipe
from bdsvd_dask.engine.standardizer import Standardizer


class Piece(NamedTuple):
    """A chunk, and the rows and columns wanted from it; None means all."""

    recipe: Recipe
    rows: Indices | None
    columns: Indices | None


@dataclass
class Stream:
    """Yields ``(rows, slab)``: a slice of the stream's rows, and a new dense array of them.

    Sparse chunks stay sparse; only the slab in hand is dense.
    """

    #: Each band is a grid of pieces, by row then column, that is held in memory together.
    bands: list[list[list[Piece]]]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    standardizer: Standardizer | None
    slab_rows: int
    read_ahead: int
    #: The futures that the recipes need; on a worker, their values.
    resident: dict[Any, Any] = field(default_factory=dict)

    def pieces(self) -> Iterator[Piece]:
        """Yield all pieces in reading order."""
        return (piece for band in self.bands for line in band for piece in line)

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        arrivals, done = self._read_all(), 0
        for band in self.bands:
            strips = _strips([list(islice(arrivals, len(line))) for line in band])
            height = strips[0].shape[0]
            step = -(-height // -(-height // self.slab_rows))
            for top in range(0, height, step):
                stop_if_cancelled()
                slab = self._assemble(strips, top, min(top + step, height))
                rows = slice(done, done := done + len(slab))
                if self.standardizer:
                    self.standardizer.select(rows).apply(slab)
                yield rows, slab
            del strips  # before the next band arrives

    def tall_slabs(self, least_rows: int) -> Iterator[Floats]:
        """Yield slabs of at least this height, which makes products between columns efficient."""
        held: list[Floats] = []
        for rows, slab in self:
            held.append(slab)
            if sum(map(len, held)) >= least_rows or rows.stop == self.shape[0]:
                slab, held = np.vstack(held) if len(held) > 1 else slab, []
                yield slab

    def _assemble(self, strips: list[Any], top: int, bottom: int) -> Floats:
        slab, left = np.empty((bottom - top, self.shape[1]), self.dtype), 0
        for strip in strips:
            part = strip[top:bottom]
            right = left + part.shape[1]
            slab[:, left:right] = part.toarray() if sparse.issparse(part) else part
            left = right
        return slab

    def _read(self, piece: Piece) -> Any:
        chunk = piece.recipe.fetch(self.resident)
        if piece.rows is not None:
            chunk = chunk[piece.rows]
        if piece.columns is not None:
            is_sparse = sparse.issparse(chunk)
            chunk = chunk[:, piece.columns] if is_sparse else chunk.take(piece.columns, axis=1)
        return chunk

    def _read_all(self) -> Iterator[Any]:
        if not self.read_ahead:
            yield from map(self._read, self.pieces())
            return
        pool = ThreadPoolExecutor(self.read_ahead, thread_name_prefix="bdsvd-read")
        pending: deque[Future[Any]] = deque()
        try:
            for piece in self.pieces():
                pending.append(pool.submit(self._read, piece))
                if len(pending) > self.read_ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _strips(grid: Iterable[list[Any]]) -> list[Any]:
    """Join a band's chunks vertically, leaving one array for each column of the grid."""
    return [_stack(chunks) for chunks in zip(*grid, strict=True)]


def _stack(chunks: tuple[Any, ...]) -> Any:
    if len(chunks) == 1:
        return chunks[0]
    if any(map(sparse.issparse, chunks)):
        return sparse.vstack([sparse.csr_array(chunk) for chunk in chunks], format="csr")
    return np.vstack(chunks)
