"""Requests to remote storage: tried again when they fail, and never showing a credential."""

from __future__ import annotations

import asyncio
import os
import pickle
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from bdsvd_dask.base.errors import InputError, ReadError, require
from bdsvd_dask.storage.credentials import Credentials
from bdsvd_dask.storage.retries import ATTEMPTS, FEW_ATTEMPTS, Attempts

T = TypeVar("T")

WEB_PROTOCOLS = ("http", "https")
#: Where a folder cannot be listed, a Zarr store is still known by one of these files.
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}
_MOST_FILE_SYSTEMS = 16
#: The S3 client's own ten would not serve two tasks that read ahead.
_MOST_CONNECTIONS = 128

_file_systems: dict[tuple[int, str, bytes], Any] = {}


class RefusedError(ReadError):
    """Storage answered, and denied access."""


def file_system(protocol: str, credentials: Credentials) -> Any:
    """Return this process's fsspec file system, so that all tasks share its connections."""
    key = (os.getpid(), protocol, pickle.dumps(credentials))
    if (found := _file_systems.get(key)) is None:
        if len(_file_systems) >= _MOST_FILE_SYSTEMS:
            _file_systems.clear()
        found = _file_systems[key] = _connect(protocol, credentials)
    return found


def is_refusal(error: Exception) -> bool:
    """Whether storage denied access. gcsfs has no class for that, only a text or a status."""
    return (
        isinstance(error, PermissionError)
        or "Credentials" in type(error).__name__
        or str(error).startswith("Forbidden")
        or vars(error).get("code") == 401
    )


async def with_retries(
    request: Callable[[], Awaitable[T]], what: str, credentials: Credentials, expected: bool = False
) -> T | None:
    """Make a request until it succeeds. None means that storage says there is no such thing.

    Where the thing is `expected` to be there, that answer is a failure like any other.
    """
    attempts = Attempts(what, ATTEMPTS)
    while True:
        try:
            return await request()
        except Exception as error:  # every client library has its own kinds
            if isinstance(error, FileNotFoundError) and not expected:
                return None
            # Only text leaves this block: the error itself holds the request, with its signature.
            cause = credentials.hide(f"{type(error).__name__}: {error}".removesuffix(": "))
            refused = is_refusal(error)
            mistaken = isinstance(error, TypeError)
        if mistaken:
            raise InputError(f"Cannot read {what} ({cause}). Check the storage options.")
        if refused and attempts.failed + 1 >= FEW_ATTEMPTS:
            raise RefusedError(
                f"Access to {what} was refused ({cause}). Check the address, and that the "
                "credentials are valid and have not expired. A public bucket needs the storage "
                "option anon=true on S3, or token=anon on Google Cloud."
            )
        await asyncio.sleep(attempts.pause_after(cause))


def wait_for(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on fsspec's event loop, where the connections live, and wait for it."""
    from fsspec.asyn import get_loop

    future = asyncio.run_coroutine_threadsafe(work, get_loop())
    try:
        return future.result()
    finally:
        future.cancel()


async def hand_over(work: Coroutine[Any, Any, T]) -> T:
    """Await a coroutine on fsspec's event loop from another loop, such as Zarr's."""
    from fsspec.asyn import get_loop

    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, get_loop()))


def _connect(protocol: str, credentials: Credentials) -> Any:
    import fsspec
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

    purpose, options = f"Reading from {protocol}://", dict(credentials.options)
    if protocol in WEB_PROTOCOLS:
        for package in ("aiohttp", "requests"):
            require(package, "cloud", purpose)
    elif protocol in _PACKAGES:
        require(_PACKAGES[protocol], "cloud", purpose)
        options.setdefault("use_listings_cache", False)  # a stale listing would hide changed data
        if _PACKAGES[protocol] == "s3fs":
            options.setdefault("max_concurrency", 1)  # or a read first asks for the size
            if isinstance(settings := options.get("config_kwargs") or {}, dict):
                options["config_kwargs"] = {"max_pool_connections": _MOST_CONNECTIONS, **settings}
    try:
        if protocol in WEB_PROTOCOLS:
            from bdsvd_dask.storage.web import WebFileSystem

            return WebFileSystem(credentials, ZARR_MARKERS)
        found = fsspec.filesystem(protocol, **options)
        return found if found.async_impl else AsyncFileSystemWrapper(found, asynchronous=False)
    except Exception as error:
        cause = credentials.hide(str(error))
    raise InputError(f"{purpose} failed ({cause}). Check the address and the storage options.")
