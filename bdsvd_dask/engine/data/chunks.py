"""A Dask array as a grid of chunks that any worker can fetch by itself."""

from __future__ import annotations

import logging
import math
import random
import sys
import time
from functools import cached_property
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from bdsvd_dask.base.errors import BdsvdError, ReadError
from bdsvd_dask.io.chunked.lazy import to_numpy_or_csr

logger = logging.getLogger(__name__)

READ_ATTEMPTS = 6
_FIRST_PAUSE = 0.05


class ChunkGraph(NamedTuple):
    """The part of a Dask graph that makes one chunk."""

    key: Any
    graph: dict[Any, Any]

    def fetch(self, resident: dict[Any, Any]) -> Any:
        """Return the chunk as a NumPy or CSR array. `resident` has the values of futures."""
        graph = {key: resident.get(key, task) for key, task in self.graph.items()}
        for attempt in range(1, READ_ATTEMPTS + 1):
            try:
                return to_numpy_or_csr(dask.core.get(graph, [self.key])[0])
            except (BdsvdError, MemoryError):
                raise
            except Exception as error:  # every file system and codec has its own kinds
                cause = f"{type(error).__name__}: {error}"
            if attempt < READ_ATTEMPTS:
                logger.debug("Reading chunk %s again after %s", self.key[1:], cause)
                time.sleep(_FIRST_PAUSE * 2 ** (attempt - 1) * random.SystemRandom().uniform(1, 2))
        raise ReadError(
            f"Chunk {self.key[1:]} of the matrix could not be read in {READ_ATTEMPTS} attempts "
            f"({cause}). Check that the storage is reachable and the data is whole, then run "
            "again; with a checkpoint, finished passes are not repeated."
        )


class ChunkSource:
    """The chunks of a two-dimensional Dask array, dense or sparse."""

    def __init__(self, array: da.Array) -> None:
        self.array = array
        self.shape = int(array.shape[0]), int(array.shape[1])
        self.row_edges, self.column_edges = (np.cumsum([0, *sizes]) for sizes in array.chunks)
        self.chunk_shape = int(array.chunksize[0]), int(array.chunksize[1])
        #: Parts of the array that live on a cluster, by the keys that recipes have for them.
        self.futures: dict[Any, Any] = {}

    @cached_property
    def cell_bytes(self) -> float:
        """Bytes per cell once read. For sparse data, an estimate from three chunks."""
        itemsize = self.array.dtype.itemsize
        if not hasattr(self.array._meta, "nnz"):
            return itemsize
        last_row, last_column = (count - 1 for count in self.array.numblocks)
        places = {(0, 0), (last_row // 2, last_column // 2), (last_row, last_column)}
        chunks = [self.array.blocks[place] for place in places]
        stored = dask.compute(*(dask.delayed(_density)(chunk) for chunk in chunks))
        return max(*stored, 1e-4) * (itemsize + 4) * 1.5

    @property
    def chunk_bytes(self) -> int:
        """Bytes in the largest chunk."""
        return math.ceil(math.prod(self.chunk_shape) * self.cell_bytes)

    def recipe(self, row: int, column: int) -> ChunkGraph:
        """Return how to make the chunk at this place in the grid."""
        name, graph = self._graph
        key = (name, row, column)
        return ChunkGraph(key, cull(graph, [key])[0])

    @cached_property
    def _graph(self) -> tuple[str, dict[Any, Any]]:
        array = _with_independent_chunks(self.array)
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(array) if distributed else []
        if not futures:
            (array,) = dask.optimize(array)
        self.futures = {future.key: future for future in futures}
        return array.name, dict(array.__dask_graph__()) | dict.fromkeys(self.futures)


def _with_independent_chunks(array: da.Array) -> da.Array:
    """Compute now what all chunks depend on, which every fetch would otherwise repeat."""
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return array
    if any("p2p" in name or "shuffle" in name for name in graph.layers):
        return array.persist()  # these exchanges run only as a whole

    def cells(name: str) -> float:
        return math.prod((graph.layers[name].collection_annotations or {}).get("shape", [np.nan]))

    # Small results that are broadcast back over the matrix, as in X - X.mean(axis=0).
    summaries = [
        name
        for name in graph.layers
        if graph.dependencies[name]
        and cells(name) <= 64 * max(array.shape)
        and any(cells(user) >= 2 * cells(name) for user in graph.dependents[name])
    ]
    if not summaries:
        return array
    keys = [list(graph.layers[name].get_output_keys()) for name in summaries]
    scheduler = dask.base.get_scheduler(collections=[array])
    values = scheduler(graph.cull({key for part in keys for key in part}), keys)
    layers: dict[str, Any] = dict(graph.layers)
    dependencies = dict(graph.dependencies)
    for name, layer_keys, layer_values in zip(summaries, keys, values, strict=True):
        layers[name], dependencies[name] = dict(zip(layer_keys, layer_values, strict=True)), set()
    pinned = HighLevelGraph(layers, dependencies)
    return da.Array(pinned, array.name, array.chunks, meta=array._meta)


def _density(chunk: Any) -> float:
    return chunk.nnz / max(math.prod(chunk.shape), 1)
