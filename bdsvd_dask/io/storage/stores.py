"""Read-only Zarr stores, and the check for chunks that are not in them.

Zarr reads an absent chunk as the fill value. That is legal, and also what a broken upload or a
failing server looks like, so absent chunks are found once, up front, and no others are accepted.
"""

from __future__ import annotations

import asyncio
import builtins
import itertools
import math
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import LocalStore

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.storage import remote
from bdsvd_dask.io.storage.location import Location, local_files
from bdsvd_dask.io.storage.retries import vanished
from bdsvd_dask.io.storage.shards import ShardIndex, absent_inner_chunks
from bdsvd_dask.options import choice

ABSENT_CHUNKS = ("report", "refuse")
_METADATA = (*remote.ZARR_MARKERS, ".zattrs", ".zmetadata")
_PROBES_AT_ONCE = 32


def open_store(location: Location) -> Store:
    """Return the Zarr store at a location, read only."""
    if location.is_local:
        return DiskStore(location.path, read_only=True)
    return RemoteStore(location)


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
    grid = (
        range(-(-length // max(size, 1))) for length, size in zip(array.shape, sizes, strict=True)
    )
    places = list(itertools.product(*grid))
    keys = [array.metadata.encode_chunk_key(place) for place in places]
    absent, total = _absent(location.child(array.path), keys), len(keys)
    store = cast(_Inventory, array.store)
    store.absent = {**store.absent, _folder(array): frozenset(absent)}
    if array.shards and not absent:
        total = math.prod(-(-n // size) for n, size in zip(array.shape, array.chunks, strict=True))
        unit, absent = "chunk", absent_inner_chunks(array, places)
    store.watch_lengths(array)
    if not absent:
        return ()
    finding = (
        f"{location.child(array.path)} lacks {len(absent):,} of its {counted(total, unit)} "
        f"({first_few(absent, 3)})"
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


def _absent(folder: Location, keys: list[str]) -> list[str]:
    listed = set(local_files(folder.path)) if folder.is_local else folder.files()
    if listed or folder.is_local:
        return [key for key in keys if key not in (listed or ())]
    # Twice, so that one stray "not found" cannot turn a chunk into fill values.
    return remote.wait_for(_not_found(folder, remote.wait_for(_not_found(folder, keys))))


def _folder(array: zarr.Array[Any]) -> str:
    return f"{array.path}/".lstrip("/")


class _Inventory:
    """What `check_chunks` found out about a store."""

    #: For each checked array, by its path with a final slash, the chunks that were absent.
    absent: Mapping[str, frozenset[str]] = {}
    #: Those among them whose files are Blosc frames, and those whose files are shards.
    blosc: tuple[str, ...] = ()
    sharded: Mapping[str, ShardIndex] = {}

    def holds(self, key: str) -> bool | None:
        """Whether a chunk was there; None for anything that was not looked for."""
        array = None if _is_metadata(key) else next(filter(key.startswith, self.absent), None)
        return None if array is None else key.removeprefix(array) not in self.absent[array]

    def watch_lengths(self, array: zarr.Array[Any]) -> None:
        """Have `check_length` look at this array's files, if they tell how long they should be."""
        if array.shards:
            self.sharded = {**self.sharded, _folder(array): ShardIndex.of(array)}
        elif any("Blosc" in type(codec).__name__ for codec in array.compressors[-1:]):
            self.blosc = (*self.blosc, _folder(array))

    def check_length(self, key: str, byte_range: ByteRequest | None, data: Any) -> None:
        """Refuse what is cut short. Blosc's decoder would read on into other memory."""
        if _is_metadata(key):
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


class DiskStore(_Inventory, LocalStore):
    """A folder whose chunks cannot vanish unnoticed, as they do for a worker without the disk."""

    async def get(  # noqa: D102
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        return self._checked(key, byte_range, await super().get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Buffer | None:  # noqa: D102
        return self._checked(key, options.get("byte_range"), super().get_sync(key, **options))

    def chunk_bytes(self, key: str) -> NDArray[np.uint8]:
        """Return the file of a chunk that the store `holds`."""
        try:
            data = np.fromfile(self.root / key, np.uint8)  # NumPy's large pages are quick to fill
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise vanished(self.root / key) from None
        self.check_length(key, None, data)
        return data

    def _checked(
        self, key: str, byte_range: ByteRequest | None, data: Buffer | None
    ) -> Buffer | None:
        if data is None and self.holds(key):
            raise vanished(self.root / key)
        if data is not None:
            self.check_length(key, byte_range, data.as_numpy_array())
        return data


class RemoteStore(_Inventory, Store):
    """A store behind a URL, whose reads either deliver, find nothing there, or raise."""

    supports_writes = supports_deletes = False

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and str(other) == str(self)

    def __repr__(self) -> str:
        return str(self.location)

    @property
    def supports_listing(self) -> bool:
        """False for plain HTTP."""
        return not self.location.is_web

    async def get(  # noqa: D102
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if (held := self.holds(key)) is False:
            return None
        try:
            data = await remote.hand_over(self._request(key, byte_range, expected=bool(held)))
            if data is None and _is_metadata(key):  # one stray "not found" would look like damage
                data = await remote.hand_over(self._request(key, byte_range))
        except remote.RefusedError:
            # Zarr tries several names for metadata. A bucket that may not be listed refuses those
            # that it lacks, and still serves the others.
            if _is_metadata(key) and await remote.hand_over(self.location.serves_zarr()):
                return None
            raise
        return None if data is None else prototype.buffer.from_bytes(data)

    def chunk_bytes(self, key: str) -> NDArray[np.uint8]:
        """Return the object of a chunk that the store `holds`."""
        return np.frombuffer(remote.wait_for(self._request(key, None, expected=True)), np.uint8)

    async def get_partial_values(  # noqa: D102
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> builtins.list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:  # noqa: D102
        return await remote.hand_over(_probe(self.location.child(key))) is not None

    async def set(self, key: str, value: Buffer) -> None:  # noqa: D102
        self._check_writable()

    async def delete(self, key: str) -> None:  # noqa: D102
        self._check_writable()

    def list(self) -> AsyncIterator[str]:  # noqa: D102
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:  # noqa: D102
        for name in self._listable(prefix).files() or ():
            yield f"{prefix.rstrip('/')}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:  # noqa: D102
        folder = self._listable(prefix)
        request = folder.ask(lambda fs: fs._ls(folder.path, detail=False))
        for path in await remote.hand_over(request) or ():
            if path.strip("/") != folder.path.strip("/"):
                yield path.rstrip("/").rpartition("/")[2]

    def _request(self, key: str, byte_range: ByteRequest | None, expected: bool = False) -> Any:
        file, (start, end) = self.location.child(key), _limits(byte_range)

        async def request(fs: Any) -> bytes:
            data = await fs._cat_file(file.path, start=start, end=end)
            self.check_length(key, byte_range, data)
            return data

        return file.ask(request, expected)

    def _listable(self, prefix: str) -> Location:
        if not self.supports_listing:
            raise InputError(
                f"The contents of {self} cannot be listed over HTTP. Give the address of the array "
                "itself, or add a listing to the store with zarr.consolidate_metadata."
            )
        return self.location.child(prefix.strip("/"))


def _is_metadata(key: str) -> bool:
    return key.rpartition("/")[2] in _METADATA


def _probe(file: Location) -> Any:
    return file.ask(lambda fs: (fs.file_info if file.is_web else fs._info)(file.path))


async def _not_found(folder: Location, keys: list[str]) -> list[str]:
    found: set[str] = set()

    async def work_through(queue: Iterator[str]) -> None:
        for key in queue:
            if await _probe(folder.child(key)) is not None:
                found.add(key)

    queue = iter(keys)
    probes = [asyncio.ensure_future(work_through(queue)) for _ in range(_PROBES_AT_ONCE)]
    try:
        await asyncio.gather(*probes)
    finally:
        for probe in probes:
            probe.cancel()
    return [key for key in keys if key not in found]


def _limits(byte_range: ByteRequest | None) -> tuple[int | None, int | None]:
    if byte_range is None:
        return None, None
    if isinstance(byte_range, RangeByteRequest):
        return byte_range.start, byte_range.end
    if isinstance(byte_range, OffsetByteRequest):
        return byte_range.offset, None
    return -byte_range.suffix, None
