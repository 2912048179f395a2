"""Which chunks a Zarr store has, and whether they are whole.

Zarr reads an absent chunk as the fill value. That is legal, and also what a broken upload or a
failing server looks like, so absent chunks are found once, up front, and no others are accepted.
"""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.options import choice
from bdsvd_dask.storage import remote
from bdsvd_dask.storage.claims import check_stored_chunks, chunk_count, is_huge
from bdsvd_dask.storage.location import Location, local_files
from bdsvd_dask.storage.shards import ShardIndex, absent_inner_chunks

ABSENT_CHUNKS = ("report", "refuse")
_METADATA = (*remote.ZARR_MARKERS, ".zattrs", ".zmetadata")
_PROBES_AT_ONCE, _SAMPLED_FILES = 32, 300


def check_chunks(array: zarr.Array[Any], location: Location, absent_chunks: str) -> tuple[str, ...]:
    """Look for chunks that are not stored.

    Parameters
    ----------
    array : zarr.Array
        Of any shape, in a store from `open_store`. From now on, a chunk that was found here is
        never read as absent.
    location : Location
        Where its store is.
    absent_chunks : {"report", "refuse"}
        Whether absent chunks give a warning or an error.

    Returns
    -------
    tuple of str
        The warning, if there is one.
    """
    choice("absent_chunks", absent_chunks, ABSENT_CHUNKS)
    unit, sizes = ("shard", array.shards) if array.shards else ("chunk", array.chunks)
    grid = [-(-length // max(size, 1)) for length, size in zip(array.shape, sizes, strict=True)]
    folder = location.child(array.path)
    listed = set(local_files(folder.path) if folder.is_local else folder.files() or ())
    if math.prod(grid) and is_huge(array.shape, array.chunks):  # before each chunk gets a key
        share = _stored_share(array, grid, folder, listed)
        check_stored_chunks(array.shape, array.chunks, share, folder)
    places = list(itertools.product(*map(range, grid)))
    keys = [array.metadata.encode_chunk_key(place) for place in places]
    absent, total = _absent(folder, listed, keys), len(keys)
    store = cast(Inventory, array.store)
    store.absent = {**store.absent, _folder(array): frozenset(absent)}
    if array.shards and not absent:
        total = chunk_count(array.shape, array.chunks)
        unit, absent = "chunk", absent_inner_chunks(array, places, folder)
    store.watch_lengths(array)
    if not absent:
        return ()
    finding = (
        f"{folder} lacks {len(absent):,} of its {counted(total, unit)} ({first_few(absent, 3)})"
    )
    fill = 0 if array.fill_value is None else array.fill_value
    if absent_chunks == "refuse":
        raise InputError(
            f"{finding}. Copy the store again, or, if they are meant to hold only {fill}, use "
            'absent_chunks="report" (--absent-chunks report).'
        )
    return (
        f"{finding}, which are read as {fill}. Zarr leaves out chunks that hold nothing else, but "
        "an unfinished copy looks the same; --absent-chunks refuse makes this an error.",
    )


class Inventory:
    """What `check_chunks` found out about a store."""

    #: For each checked array, by its path with a final slash, the chunks that were absent.
    absent: Mapping[str, frozenset[str]] = {}
    #: Those among them whose files are Blosc frames, and those whose files are shards.
    blosc: tuple[str, ...] = ()
    sharded: Mapping[str, ShardIndex] = {}

    def holds(self, key: str) -> bool | None:
        """Whether a chunk was there; None for anything that was not looked for."""
        array = None if is_metadata(key) else next(filter(key.startswith, self.absent), None)
        return None if array is None else key.removeprefix(array) not in self.absent[array]

    def watch_lengths(self, array: zarr.Array[Any]) -> None:
        """Have `check_length` look at this array's files, if they tell how long they should be."""
        if array.shards:
            self.sharded = {**self.sharded, _folder(array): ShardIndex.of(array)}
        elif any("Blosc" in type(codec).__name__ for codec in array.compressors[-1:]):
            self.blosc = (*self.blosc, _folder(array))

    def check_length(self, key: str, byte_range: ByteRequest | None, data: Any) -> None:
        """Refuse what is cut short. Blosc's decoder would read on into other memory."""
        if is_metadata(key):
            return
        got, is_whole = memoryview(data), True
        if key.startswith(self.blosc):
            is_whole = len(got) >= max(int.from_bytes(got[12:16], "little"), 16)
        elif (array := next(filter(key.startswith, self.sharded), None)) is not None:
            if isinstance(byte_range, RangeByteRequest):
                is_whole = len(got) == byte_range.end - byte_range.start
            elif byte_range is None:
                is_whole = self.sharded[array].is_whole(got)
        if not is_whole:
            raise OSError(f"{key} ends early")


def is_metadata(key: str) -> bool:
    """Whether a key names a file that describes an array or a group."""
    return key.rpartition("/")[2] in _METADATA


def probe_file(file: Location) -> Any:
    """Return a coroutine that describes a remote file, or gives None if there is none."""
    return file.ask(lambda fs: (fs.file_info if file.is_web else fs._info)(file.path))


def _stored_share(
    array: zarr.Array[Any], grid: list[int], folder: Location, listed: set[str]
) -> float:
    """Return the share of an array's files that exist: by the listing, or else by a sample."""
    if listed or folder.is_local:
        return sum(not is_metadata(key) for key in listed) / math.prod(grid)
    places = np.random.default_rng(0).integers(grid, size=(_SAMPLED_FILES, len(grid))).tolist()
    keys = list({array.metadata.encode_chunk_key(tuple(place)) for place in places})
    return 1 - len(_absent(folder, listed, keys)) / len(keys)


def _absent(folder: Location, listed: set[str], keys: list[str]) -> list[str]:
    if listed or folder.is_local:
        return [key for key in keys if key not in listed]
    # Twice, so that one stray "not found" cannot turn a chunk into fill values.
    return remote.wait_for(_not_found(folder, remote.wait_for(_not_found(folder, keys))))


def _folder(array: zarr.Array[Any]) -> str:
    return f"{array.path}/".lstrip("/")


async def _not_found(folder: Location, keys: list[str]) -> list[str]:
    found: set[str] = set()

    async def work_through(queue: Iterator[str]) -> None:
        for key in queue:
            if await probe_file(folder.child(key)) is not None:
                found.add(key)

    queue = iter(keys)
    probes = [asyncio.ensure_future(work_through(queue)) for _ in range(_PROBES_AT_ONCE)]
    try:
        await asyncio.gather(*probes)
    finally:
        for probe in probes:
            probe.cancel()
    return [key for key in keys if key not in found]
