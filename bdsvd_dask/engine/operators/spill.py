"""Prepared data moved from memory to scratch files, from which it is mapped while it is in use."""

from __future__ import annotations

import mmap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from bdsvd_dask.base.protocols import Operator
from bdsvd_dask.chunked.wrap import in_chunks
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.sparse.holding import move_to_disk
from bdsvd_dask.storage.scratch import Scratch

T = TypeVar("T")


class Spill:
    """Arrays in files that are removed once mapped, so that they go with the last reference."""

    def __init__(self) -> None:
        self._maps: list[mmap.mmap] = []

    def put(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """Return the arrays, one below the other, as a mapped file."""
        with closing(Scratch()) as scratch:
            for part in parts:  # written, as a full disk would kill a process that fills a map
                path = scratch.put(part).path
            if not path.stat().st_size:
                return part
            with path.open("r+b") as file:
                self._maps.append(mapped := mmap.mmap(file.fileno(), 0))
        return np.frombuffer(mapped, part.dtype).reshape(-1, *part.shape[1:])

    def move(self, search: Operator, rows: DatasetRowStatistics) -> DatasetRowStatistics:
        """Move what an operator and its rows hold. The operator is changed in place."""
        data, source = rows.data, rows.data.source
        if isinstance(search, ColumnOperator | GramOperator):
            search.array = self.put([search.array])
        if source.in_memory:
            move_to_disk(data)
        elif not (data.stored or source.is_held):
            if isinstance(search, ColumnOperator):
                values = search.array.T
            else:
                bands = (source.array.blocks[k] for k in range(source.array.numblocks[0]))
                values = self.put(band.compute(scheduler="synchronous") for band in bands)
            data = replace(data, source=ChunkSource(in_chunks(values, source.chunk_bytes)))
        return replace(rows, data=data)

    def release(self) -> None:
        """Give back the memory of the pages that have been read. Windows sees to that itself."""
        for mapped in self._maps if hasattr(mmap, "MADV_DONTNEED") else ():
            mapped.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class InTurn(Generic[T]):
    """Users of a spill. A loop over them has the data of only one in memory at a time."""

    items: Sequence[T]
    spill: Spill

    def __iter__(self) -> Iterator[T]:
        for item in self.items:
            yield item
            self.spill.release()
