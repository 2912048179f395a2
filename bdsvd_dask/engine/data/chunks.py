"""A Dask array as a grid of chunks that any worker can fetch by itself."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.optimization import cull

from bdsvd_dask.chunked.lazy import is_sparse, to_numpy_or_csr
from bdsvd_dask.engine.data.dask_internals import evaluate, has_exchange, with_summaries_computed
from bdsvd_dask.storage.retries import with_retries
from bdsvd_dask.storage.visibility import futures_in, scheduler_for

#: Dense products are as fast for fuller data, and for smaller data done before Numba has loaded.
MOST_DENSITY, _LEAST_SPARSE_CELLS = 0.25, 1 << 22


class ChunkGraph(NamedTuple):
    """The part of a Dask graph that makes one chunk."""

    key: Any
    graph: dict[Any, Any]

    def fetch(self, resident: dict[Any, Any]) -> Any:
        """Return the chunk as a NumPy or CSR array. `resident` has the values of futures."""
        graph = {key: resident.get(key, task) for key, task in self.graph.items()}
        make = partial(evaluate, graph, self.key)
        what = f"Chunk {self.key[1:]} of the matrix"
        return to_numpy_or_csr(with_retries(make, what, only_reads=False))


class ChunkSource:
    """The chunks of a two-dimensional Dask array, dense or sparse."""

    #: Whether each chunk is a band as `SparseSlab` takes it, and whether those are in memory.
    is_held = in_memory = False

    def __init__(self, array: da.Array) -> None:
        self.array = array
        self.shape = int(array.shape[0]), int(array.shape[1])
        self.row_edges, self.column_edges = (np.cumsum([0, *sizes]) for sizes in array.chunks)
        self.chunk_shape = int(array.chunksize[0]), int(array.chunksize[1])
        #: Parts of the array that live on a cluster, by the keys that chunks' graphs have for them.
        self.futures: dict[Any, Any] = {}

    @cached_property
    def is_driver_only(self) -> bool:
        """Whether the current cluster would have to be sent the chunks.

        Raises `ReadError` if they are in files that one of its workers does not see.
        """
        return scheduler_for(self.array) is not None and not has_exchange(self.array)

    @cached_property
    def density(self) -> float:
        """The share of cells that are stored. For sparse data, the highest in three chunks."""
        if not is_sparse(self.array):
            return 1.0
        last_row, last_column = (count - 1 for count in self.array.numblocks)
        places = {(0, 0), (last_row // 2, last_column // 2), (last_row, last_column)}
        densities = [dask.delayed(_density)(self.array.blocks[place]) for place in places]
        return max(*dask.compute(*densities, scheduler=self._scheduler), 1e-4)

    @property
    def favours_sparse(self) -> bool:
        """Whether products had better keep to the nonzeros."""
        return favours_sparse(self.density, self.shape)

    @cached_property
    def cell_bytes(self) -> float:
        """Bytes per cell once read. For sparse data an estimate, with room for fuller chunks."""
        itemsize = self.array.dtype.itemsize
        return self.density * (itemsize + 4) * 1.5 if is_sparse(self.array) else itemsize

    @property
    def chunk_bytes(self) -> int:
        """Bytes in the largest chunk."""
        return math.ceil(math.prod(self.chunk_shape) * self.cell_bytes)

    def chunk_graph(self, row: int, column: int) -> ChunkGraph:
        """Return how to make the chunk at this place in the grid."""
        name, graph = self._graph
        key = (name, row, column)
        return ChunkGraph(key, cull(graph, [key])[0])

    @property
    def _scheduler(self) -> str | None:
        return "threads" if self.is_driver_only else None

    @cached_property
    def _graph(self) -> tuple[str, dict[Any, Any]]:
        if has_exchange(self.array):
            array = self.array.persist()
        else:
            array = with_summaries_computed(self.array, self._scheduler)
        self.futures = {future.key: future for future in futures_in(array)}
        if not self.futures:
            (array,) = dask.optimize(array)
        return array.name, dict(array.__dask_graph__()) | dict.fromkeys(self.futures)


def favours_sparse(density: float, shape: tuple[int, int]) -> bool:
    """Return whether products had better keep to the nonzeros of such a matrix."""
    return density <= MOST_DENSITY and math.prod(shape) >= _LEAST_SPARSE_CELLS


def _density(chunk: Any) -> float:
    return chunk.nnz / max(math.prod(chunk.shape), 1)
