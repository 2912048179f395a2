"""A place for arrays that cannot be read again cheaply: memory at first, then a scratch file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from bdsvd_dask.chunked.lazy import from_bands
from bdsvd_dask.storage.scratch import DiskArray, Scratch
from bdsvd_dask.storage.visibility import DriverOnly

MEMORY_BYTES = 64 << 20

#: Returns an array that was put in a buffer. Can be sent to another process.
SpillHandle = Callable[[], NDArray[Any]]


class SpillBuffer:
    """Its file, in `folder` or the temporary directory, goes when the last handle does."""

    def __init__(self, folder: str | None = None, room: int | None = None) -> None:
        self.scratch, self._room = Scratch(folder), MEMORY_BYTES if room is None else room

    def put(self, values: NDArray[Any]) -> SpillHandle:
        """Keep an array."""
        if values.nbytes <= self._room:
            self._room -= values.nbytes
            return _Held(values if values.flags.owndata else values.copy())
        return _Filed(self.scratch.put(values))

    def take(self, handle: SpillHandle) -> NDArray[Any]:
        """Return an array for the last time, which makes room for others."""
        values = handle()
        self._room += values.nbytes if isinstance(handle, _Held) else 0
        return values


def spilled(bands: Iterable[NDArray[Any]], room: int | None = None) -> da.Array:
    """Return one array made of at least one band of rows, with `room` bytes in memory."""
    buffer, handles, heights = SpillBuffer(room=room), [], []
    for band in bands:
        handles.append(buffer.put(band))
        heights.append(len(band))
    return from_bands(handles, heights, band.shape[1], np.empty((0, 0), band.dtype))


def regrouped(parts: Iterable[NDArray[Any]], length: int) -> Iterator[NDArray[Any]]:
    """Join consecutive arrays until each is at least `length` long."""
    held: list[NDArray[Any]] = []
    count = 0
    for part in parts:
        held.append(part)
        count += len(part)
        if count >= length:
            yield _drained(held)
            count = 0
    if held:
        yield _drained(held)


def _drained(held: list[NDArray[Any]]) -> NDArray[Any]:
    """Join the arrays and empty the list, so that their values are not held twice."""
    joined = np.concatenate(held) if len(held) > 1 else held[0]
    held.clear()
    return joined


@dataclass(frozen=True, eq=False)
class _Held(DriverOnly):
    values: NDArray[Any]

    def __call__(self) -> NDArray[Any]:
        return self.values


@dataclass(frozen=True, eq=False)
class _Filed(DriverOnly):
    array: DiskArray

    def __call__(self) -> NDArray[Any]:
        return self.array.read()
