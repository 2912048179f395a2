"""Read-only Zarr stores, which deliver every chunk that they were found to hold, or raise."""

from __future__ import annotations

import asyncio
import builtins
from collections.abc import AsyncIterator, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import LocalStore

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.storage import remote
from bdsvd_dask.storage.inventory import Inventory, is_metadata, probe_file
from bdsvd_dask.storage.location import Location
from bdsvd_dask.storage.retries import vanished


def open_store(location: Location) -> Store:
    """Return the Zarr store at a location, read only."""
    if location.is_local:
        return DiskStore(location.path, read_only=True)
    return RemoteStore(location)


class DiskStore(Inventory, LocalStore):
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


class RemoteStore(Inventory, Store):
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
            if data is None and is_metadata(key):  # one stray "not found" would look like damage
                data = await remote.hand_over(self._request(key, byte_range))
        except remote.RefusedError:
            # Zarr tries several names for metadata. A bucket that may not be listed refuses those
            # that it lacks, and still serves the others.
            if is_metadata(key) and await remote.hand_over(self.location.serves_zarr()):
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
        return await remote.hand_over(probe_file(self.location.child(key))) is not None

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


def _limits(byte_range: ByteRequest | None) -> tuple[int | None, int | None]:
    if byte_range is None:
        return None, None
    if isinstance(byte_range, RangeByteRequest):
        return byte_range.start, byte_range.end
    if isinstance(byte_range, OffsetByteRequest):
        return byte_range.offset, None
    return -byte_range.suffix, None
