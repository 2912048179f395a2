"""Who can read a Dask array: a cluster's workers, or only the process that holds it."""

from __future__ import annotations

import hashlib
import importlib
import io
import math
import os
import sys
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
from scipy import sparse
from zarr.storage import FsspecStore, LocalStore

from bdsvd_dask.base.errors import ReadError, WorkerError
from bdsvd_dask.base.wording import counted
from bdsvd_dask.storage.location import Location
from bdsvd_dask.storage.retries import MUST_BE_SHARED, vanished

#: A graph that carries this share of the array's cells is the data, not the way to read it.
_HELD_SHARE = 0.25
#: A folder of many files is judged by a few, and a file by its two ends.
_MOST_PATHS, _END_BYTES = 8, 1 << 16


class DriverOnly:
    """Marks an object in a graph whose data only the process that made it can be sure to reach."""


def in_task() -> bool:
    """Whether this code runs as a task on a cluster's worker."""
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError):
        return False


def current_client() -> Any:
    """Return the `distributed.Client` to send tasks to, or None."""
    try:  # A task that waited for other tasks could deadlock.
        return None if in_task() else sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):  # no client exists unless its library was imported
        return None


def futures_in(array: da.Array) -> list[Any]:
    """Return the parts of an array that live on a cluster."""
    distributed = sys.modules.get("distributed")
    return distributed.futures_of(array) if distributed else []


def scheduler_for(array: da.Array) -> str | None:
    """Return Dask's `scheduler` for an array: "threads" if a cluster would have to be sent it.

    Raises
    ------
    ReadError
        If the chunks are in files that a worker does not see.
    """
    client = current_client()
    if client is None or futures_in(array):
        return None
    contents = _GraphContents()
    try:
        contents.dump(array.__dask_graph__())
    except Exception:  # it holds an open file or a lock, or one of the marked objects
        return "threads"
    if contents.cells >= _HELD_SHARE * array.size:
        return "threads"
    paths = sorted(contents.paths)
    if finding := unseen(paths[:: len(paths) // _MOST_PATHS + 1], client):
        raise ReadError(f"{finding} {MUST_BE_SHARED}")
    return None


class _GraphContents(cloudpickle.Pickler):
    """Meets every object that sending a graph would send, however deep in a task it lies."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.paths: set[str] = set()
        self._arrays: dict[int, Any] = {}

    @property
    def cells(self) -> int:
        return sum(math.prod(array.shape) for array in self._arrays.values())

    def persistent_id(self, item: Any) -> int | None:
        if isinstance(item, DriverOnly):
            raise TypeError("not to be sent")
        if isinstance(item, LocalStore):
            self.paths.add(str(item.root))
        elif isinstance(item, FsspecStore) and "file" in item.fs.protocol:
            self.paths.add(str(item.path))
        elif isinstance(item, Location) and item.is_local:
            self.paths.add(item.path)
        elif isinstance(item, np.ndarray | sparse.sparray | sparse.spmatrix):
            self._arrays[id(item)] = item
            return 0  # spares pickling it
        return None


def unseen(paths: list[str], client: Any) -> str | None:
    """Return a sentence that names a worker which does not see these paths as we do, if any."""

    def look() -> Any:  # a local function travels whole, also to a worker that lacks this module
        return importlib.import_module(__name__)._fingerprints(paths)

    expected, seen = look(), client.run(look, on_error="return")
    for address, found in sorted(seen.items()):
        if isinstance(found, ImportError | AttributeError):
            raise WorkerError(
                f"The worker {address} cannot run bdsvd-dask ({found}). Install on every machine "
                "the same versions as on this one."
            )
    # A worker that does not answer is dying, which the scheduler deals with.
    seen = {address: found for address, found in seen.items() if isinstance(found, list)}
    for number, path in enumerate(paths):
        if blind := sorted(key for key, found in seen.items() if found[number] != expected[number]):
            if expected[number] is None:
                raise vanished(path)
            fault = "cannot see" if seen[blind[0]][number] is None else "finds other content at"
            name = client.scheduler_info(n_workers=-1)["workers"].get(blind[0], {}).get("name")
            worker = blind[0] if name in (None, blind[0]) else f"{name} at {blind[0]}"
            others = f", like {counted(len(blind) - 1, 'other')}," * (len(blind) > 1)
            return f"The worker {worker}{others} {fault} {path}."
    return None


def _fingerprints(paths: list[str]) -> list[str | None]:
    """Tell files and folders from others of their name. A copy on each machine passes."""

    def of(path: str) -> str | None:
        try:
            if os.path.isdir(path):
                names = sorted(name for name in os.listdir(path) if name[0] != ".")
                return hashlib.sha256(os.fsencode("/".join(names))).hexdigest()
            with open(path, "rb") as file:
                start, size = file.read(_END_BYTES), file.seek(0, os.SEEK_END)
                file.seek(max(size - _END_BYTES, 0))
                return f"{size} {hashlib.sha256(start + file.read()).hexdigest()}"
        except OSError:
            return None

    return [of(path) for path in paths]
