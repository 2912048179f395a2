"""The indexes of a Zarr array's shards, which tell of absent chunks and of files cut short."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, SuffixByteRequest

from bdsvd_dask.storage.claims import check_stored_chunks, chunk_count
from bdsvd_dask.storage.remote import wait_for

_AT_ONCE = 32
_NO_OFFSET = 2**64 - 1
_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4


class ShardIndex(NamedTuple):
    """Where each shard of an array keeps the offsets and lengths of its chunks."""

    chunks: int
    #: Bytes, with any checksums.
    size: int
    at_end: bool
    dtype: str

    @classmethod
    def of(cls, array: zarr.Array[Any]) -> ShardIndex:
        """Read the settings of a sharded array."""
        codecs: Any = array.metadata.to_dict()["codecs"]
        settings = codecs[0]["configuration"]
        encoding, *checksums = settings["index_codecs"]
        chunks = math.prod(_per_shard(array).tolist())
        return cls(
            chunks,
            _ENTRY_BYTES * chunks + _CHECKSUM_BYTES * len(checksums),
            settings.get("index_location", "end") == "end",
            ">u8" if encoding.get("configuration", {}).get("endian") == "big" else "<u8",
        )

    def entries(self, index: Any) -> NDArray[np.uint64]:
        """Return the offsets and the lengths in an index's bytes, shape (2, chunks)."""
        return np.frombuffer(index, self.dtype, 2 * self.chunks).reshape(-1, 2).T

    def is_whole(self, shard: memoryview) -> bool:
        """Whether a shard is long enough for all that its index lists."""
        if len(shard) < self.size:
            return False
        offsets, lengths = self.entries(shard[-self.size :] if self.at_end else shard)
        return bool((offsets + lengths.astype(float) <= len(shard))[offsets != _NO_OFFSET].all())


def absent_inner_chunks(
    array: zarr.Array[Any], shards: Sequence[tuple[int, ...]], folder: object
) -> list[str]:
    """Name the chunks that the indexes of these shards, given by their places, mark as absent."""
    layout, per_shard = ShardIndex.of(array), _per_shard(array)
    request = SuffixByteRequest(layout.size) if layout.at_end else RangeByteRequest(0, layout.size)

    async def absent_in(shard: tuple[int, ...]) -> tuple[str, NDArray[np.intp]]:
        key = array.metadata.encode_chunk_key(shard)
        index = await (array.store_path / key).get(byte_range=request)
        if index is None or len(index) < layout.size:
            return key, np.empty((0, array.ndim), np.intp)  # reading the shard reports the damage
        offsets = layout.entries(index.to_bytes())[0].reshape(per_shard)
        places = np.argwhere(offsets == _NO_OFFSET) + shard * per_shard
        inside = (places * array.chunks < array.shape).all(axis=1)
        return key, places[inside]

    async def absent_in_all() -> dict[str, NDArray[np.intp]]:
        found: dict[str, NDArray[np.intp]] = {}
        for start in range(0, len(shards), _AT_ONCE):
            found.update(await asyncio.gather(*map(absent_in, shards[start : start + _AT_ONCE])))
        return found

    absent = wait_for(absent_in_all())
    if count := sum(map(len, absent.values())):
        share = 1 - count / chunk_count(array.shape, array.chunks)
        check_stored_chunks(array.shape, array.chunks, share, folder)
    return [f"{tuple(place)} in {key}" for key in absent for place in absent[key].tolist()]


def _per_shard(array: zarr.Array[Any]) -> NDArray[np.intp]:
    return np.array(array.shards) // array.chunks
