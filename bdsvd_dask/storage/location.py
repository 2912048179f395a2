"""A file or folder, on disk or behind a URL, that any worker can open for reading."""

from __future__ import annotations

import asyncio
import copy
import hashlib
import io
import os
import tempfile
from collections.abc import Awaitable, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast
from urllib.parse import unquote

from bdsvd_dask.base.errors import InputError, ReadError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.storage import remote
from bdsvd_dask.storage.credentials import Credentials

T = TypeVar("T")

_BUFFER_BYTES = 1 << 20
#: The names that file systems give to what changes with an object's content.
_VERSION_FIELDS = ("ETag", "etag", "generation", "LastModified", "mtime", "created")


class Location:
    """A path or URL with its storage options. Printing it shows no credentials.

    Parameters
    ----------
    source : path or URL
    storage_options : mapping, optional
        Passed to fsspec.

    Attributes
    ----------
    path : str
        The path within `fs`: absolute if local, and never with a login or a query string.
    is_local : bool
    """

    #: What storage said of this place. It goes along to the workers, which saves them a request.
    _found: dict[str, Any] | None = None

    def __init__(self, source: PathLike, storage_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(storage_options, Mapping | None):
            raise InputError('storage_options must be a dictionary, such as {"anon": True}.')
        source = os.fsdecode(source).removeprefix("file://")
        self.is_local = "://" not in source
        if self.is_local:
            self._protocol, self._credentials = "file", Credentials()
            self._shown, self.path = source, os.path.abspath(os.path.expanduser(source))
            return
        url, self._credentials = Credentials.split(source, storage_options or {})
        protocol, _, rest = url.partition("://")
        self._protocol = protocol.lower()
        self._shown = f"{self._protocol}://{rest.rstrip('/')}"
        self.path = self._shown if self.is_web else rest.rstrip("/")
        if "::" in protocol:
            raise InputError(f"{self} is a chain of URLs. Give the address of the data itself.")
        if not self.is_web and (self._credentials.login or self._credentials.query):
            raise InputError(
                f"The address {self} came with a login or a query string, which only https:// "
                "takes. Pass credentials as storage options (--storage-option KEY=VALUE)."
            )

    def __str__(self) -> str:
        return self._shown

    def __repr__(self) -> str:
        return f"Location({self._shown!r})"

    @property
    def is_web(self) -> bool:
        """Whether this is plain HTTP, where folders cannot be listed."""
        return self._protocol in remote.WEB_PROTOCOLS

    @property
    def name(self) -> str:
        """The last part of the path."""
        name = os.path.basename(self.path)
        return unquote(name) if self.is_web else name

    @property
    def fs(self) -> Any:
        """The fsspec file system. Unlike the methods here, it does not retry or hide secrets."""
        if self.is_local:
            from fsspec.implementations.local import LocalFileSystem

            return LocalFileSystem()
        return remote.file_system(self._protocol, self._credentials)

    def child(self, name: str) -> Location:
        """Return the place at a relative path below this one."""
        child = copy.copy(self)
        if name:
            child._found = None
            child.path, child._shown = (
                f"{place.rstrip('/')}/{name}" for place in (self.path, self._shown)
            )
        return child

    def exists(self) -> bool:
        """Whether there is a file or folder here. Raises `ReadError` if storage will not say."""
        return os.path.exists(self.path) if self.is_local else self._info() is not None

    def is_dir(self) -> bool:
        """Whether this is a folder. Over HTTP, only a Zarr store is known to be one."""
        if self.is_local:
            return os.path.isdir(self.path)
        info = self._info()
        return info is not None and info["type"] == "directory"

    def open(self) -> BinaryIO:
        """Open the file for reading, binary and seekable."""
        if self.is_local:
            try:
                return open(self.path, "rb")
            except OSError as error:
                raise ReadError(f"Cannot read {self}: {error.strerror}. Check the path.") from error
        info = self._info()
        if info is None or info["type"] == "directory":
            raise ReadError(f"There is no file at {self}. Check the address.")
        if info["size"] is not None and info.get("partial", True):
            return io.BufferedReader(_RemoteFile(self, info["size"]), _BUFFER_BYTES)
        file = tempfile.TemporaryFile()  # noqa: SIM115 (the server sends only whole files)
        remote.wait_for(self.ask(lambda fs: fs.download(self.path, file), expected=True))
        file.seek(0)
        return cast(BinaryIO, file)

    def files(self) -> dict[str, dict[str, Any]] | None:
        """Describe the files below a remote folder by relative path; None without a listing."""
        if self.is_web:
            return None
        try:
            found = remote.wait_for(self.ask(lambda fs: fs._find(self.path, detail=True))) or {}
        except remote.RefusedError:  # a bucket may allow reading and forbid listing
            return None
        start = len(self.path.strip("/")) + 1
        return {name.lstrip("/")[start:]: info for name, info in found.items()}

    def stamp(self) -> str | None:
        """Return a hash that changes when the file, or any file below, does; None if unknown."""
        versions: list[tuple[Any, ...]]
        if self.is_local:
            # The change time gives away a file that was replaced with its old date put back.
            versions = [
                (name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
                for name in local_files(self.path)
                for status in [os.stat(Path(self.path, name))]
            ]
        else:
            info = self._ask_for_info()
            files = info and (self.files() if info["type"] == "directory" else {"": info})
            versions = [
                (name, entry["size"], *(str(entry.get(key) or "") for key in _VERSION_FIELDS))
                for name, entry in (files or {}).items()
            ]
            if not all(any(version[2:]) for version in versions):
                return None
        described = repr((self.path, sorted(versions))).encode()
        return hashlib.sha256(described).hexdigest()[:32] if versions else None

    def ask(self, request: Callable[[Any], Awaitable[T]], expected: bool = False) -> Any:
        """Return a coroutine that makes a request of the file system, with retries."""
        fs = self.fs
        return remote.with_retries(lambda: request(fs), str(self), self._credentials, expected)

    async def serves_zarr(self) -> bool:
        """Whether a remote Zarr store's own metadata can be read here, at the first attempt."""
        reads = (self.fs._cat_file(self.child(name).path) for name in remote.ZARR_MARKERS)
        outcomes = await asyncio.gather(*reads, return_exceptions=True)
        return any(isinstance(outcome, bytes) for outcome in outcomes)

    def _info(self) -> dict[str, Any] | None:
        if self._found is None and (info := self._ask_for_info()):
            self._found = {key: info[key] for key in ("type", "size", "partial") if key in info}
        return self._found

    def _ask_for_info(self) -> dict[str, Any] | None:
        async def request(fs: Any) -> dict[str, Any]:
            try:
                return await fs._info(self.path)
            except Exception as error:  # a folder in a bucket is found by listing it
                if remote.is_refusal(error) and await self.serves_zarr():
                    return {"type": "directory"}
                raise

        return remote.wait_for(self.ask(request))


def local_files(path: str) -> Iterator[str]:
    """Yield the relative paths of the files below a folder, or "" for a file itself."""
    if os.path.isfile(path):
        yield ""
    for folder, _, names in os.walk(path, followlinks=True):
        prefix = "" if folder == path else Path(folder).relative_to(path).as_posix() + "/"
        # A link that leads nowhere reads as a missing file.
        yield from (prefix + name for name in names if os.path.exists(f"{folder}/{name}"))


class _RemoteFile(io.RawIOBase):
    """Each read is a request for a range, and is checked for its length."""

    def __init__(self, location: Location, size: int) -> None:
        self._location, self._size, self._position = location, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("cannot seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        data = self._take(len(target))
        target[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._size)

    def _take(self, count: int) -> bytes:
        start, end = self._position, min(self._position + count, self._size)
        if end <= start:
            return b""

        async def request(fs: Any) -> bytes:
            data = await fs._cat_file(self._location.path, start=start, end=end)
            if len(data) != end - start:
                raise OSError(f"{len(data):,} of {end - start:,} bytes arrived")
            return data

        data = remote.wait_for(self._location.ask(request, expected=True))
        self._position = end
        return data
