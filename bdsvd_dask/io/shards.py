"""Chunks that are absent within the shards of a Zarr array, as after an interrupted write."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.sync import sync

_AT_ONCE = 32
_NO_OFFSET = 2**64 - 1
_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4


def absent_inner_chunks(array: zarr.Array[Any], shards: Sequence[tuple[int, ...]]) -> list[str]:
    """Name the chunks that the indexes of these shards, given by their places, mark as absent."""
    codecs: Any = array.metadata.to_dict()["codecs"]
    settings = codecs[0]["configuration"]
    per_shard = np.array(array.shards) // array.chunks
    index_bytes = _ENTRY_BYTES * math.prod(per_shard.tolist())
    size = index_bytes + _CHECKSUM_BYTES * (len(settings["index_codecs"]) - 1)
    at_end = settings.get("index_location", "end") == "end"
    request = SuffixByteRequest(size) if at_end else RangeByteRequest(0, size)

    async def absent_in(shard: tuple[int, ...]) -> list[str]:
        key = array.metadata.encode_chunk_key(shard)
        index = await (array.store_path / key).get(byte_range=request)
        if index is None or len(index) < size:
            return []  # reading the shard reports the damage
        offsets = np.frombuffer(index.to_bytes()[:index_bytes], "<u8")[::2].reshape(per_shard)
        places = np.argwhere(offsets == _NO_OFFSET) + shard * per_shard
        inside = (places * array.chunks < array.shape).all(axis=1)
        return [f"{tuple(place)} in {key}" for place in places[inside].tolist()]

    async def absent_in_all() -> list[str]:
        names = []
        for start in range(0, len(shards), _AT_ONCE):
            for part in await asyncio.gather(*map(absent_in, shards[start : start + _AT_ONCE])):
                names += part
        return names

    return sync(absent_in_all())
