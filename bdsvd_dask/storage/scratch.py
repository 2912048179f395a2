"""Arrays kept on disk for a while. They hold the user's data, so one rule governs them all.

They lie in `temporary_directory`, in a folder that only its owner may open. The folder goes when
it is closed or no longer referred to, and when the process exits, is terminated or is hung up on.
If the process is killed outright, the next run on that machine removes the folder.
"""

from __future__ import annotations

import glob
import math
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import uuid
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
from numpy.typing import NDArray

from bdsvd_dask.base.errors import ReadError, WriteError
from bdsvd_dask.base.files import PathLike, writing_to

_BLOCK_BYTES = 8 << 20
_ON_DISK = "/var/tmp"
#: Locked for as long as the folder's process lives.
_LOCK = ".in-use"
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_RUN_AGAIN = "Run again, with TMPDIR or the checkpoint in a folder that nothing cleans."

#: What removes each `Scratch` that is open.
_open: set[ExitStack] = set()


class Scratch:
    """A private folder in `parent` or the temporary directory, made when it is first needed."""

    def __init__(self, parent: PathLike | None = None) -> None:
        self._parent = Path(parent or temporary_directory()).absolute()
        self._folder: Path | None = None
        self._lock, self._end = threading.RLock(), 0
        self._removal = ExitStack()
        _open.add(self._removal)
        #: Removes the folder.
        self.close = weakref.finalize(self, _close, self._removal)
        _swap_handlers(signal.SIG_DFL, _close_all_and_die)
        _remove_abandoned(self._parent)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # other processes may read its arrays, and never own the folder

    @property
    def folder(self) -> Path:
        """Where to put files."""
        with self._lock, writing_to(f"{self._parent} (set by TMPDIR)"):
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix=_prefix(), dir=self._parent))
                self._removal.callback(os.close, _mark_in_use(self._folder))
                self._removal.callback(_remove, self._folder)
            return self._folder

    def put(self, values: NDArray[Any]) -> DiskArray:
        """Keep an array. All share one file, which lasts as long as any of them is held."""
        with self._lock:
            array = DiskArray(self.folder / "arrays.bin", (0,), values.dtype, self._end, self)
            if not self._end:
                array.create()
            self._end += values.nbytes
        return array.overwritten(values)

    def shelve(self, values: NDArray[Any]) -> Callable[[], NDArray[Any]]:
        """Keep an array in a file of its own, for as long as the function that reads it is held."""
        path = self.folder / f"{uuid.uuid4().hex}.bin"
        array = DiskArray(path, (0,), values.dtype, 0, self).create().overwritten(values)
        weakref.finalize(array, path.unlink, missing_ok=True)
        return array.read


@dataclass(frozen=True)
class DiskArray:
    """An array in a file, line after line. It is not mapped, which would count as memory."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int = 0
    _owner: Scratch | None = field(default=None, compare=False)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def create(self) -> DiskArray:
        """Start empty. Only this makes the file, or one deleted midway would come back as zeros."""
        with self._writing():
            os.close(os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600))
        return self

    def write(self, top: int, left: int, values: NDArray[Any]) -> None:
        """Put a rectangle of values in place."""
        values, width = np.ascontiguousarray(values, self.dtype), math.prod(self.shape[1:])
        runs = [values] if values.shape[1:] == self.shape[1:] else values
        with self._writing(), self.path.open("r+b") as file:
            for line, run in enumerate(runs, top):
                file.seek(self.offset + (line * width + left) * self.dtype.itemsize)
                file.write(run.reshape(-1).view(np.uint8).data)

    def overwritten(self, values: NDArray[Any]) -> DiskArray:
        """Return an array of these values in the same place, which must have room for them."""
        array = replace(self, shape=values.shape, dtype=values.dtype)
        array.write(0, 0, values)
        return array

    def read(self, lines: slice = slice(None)) -> NDArray[Any]:
        """Return consecutive lines, by default all."""
        wanted, width = range(self.shape[0])[lines], math.prod(self.shape[1:])
        offset = self.offset + wanted.start * width * self.dtype.itemsize
        try:
            values = np.fromfile(self.path, self.dtype, len(wanted) * width, offset=offset)
            return values.reshape(len(wanted), *self.shape[1:])
        except (FileNotFoundError, ValueError):
            raise ReadError(
                f"The scratch file {self.path} was deleted or cut short during the run. "
                f"{_RUN_AGAIN}"
            ) from None

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray[Any]:
        return self.read(index[0])[:, index[1]]

    def checksum(self) -> int:
        """Return the file's CRC-32, or -1 if it cannot be read."""
        checksum = 0
        try:
            with self.path.open("rb") as file:
                while block := file.read(_BLOCK_BYTES):
                    checksum = zlib.crc32(block, checksum)
        except OSError:
            return -1
        return checksum

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with writing_to(self.path):
            try:
                yield
            except FileNotFoundError:
                raise WriteError(
                    f"Cannot write to the scratch file {self.path}, which was deleted during the "
                    f"run. {_RUN_AGAIN}"
                ) from None


def temporary_directory() -> str:
    """Return Dask's or the system's. Where /tmp is memory, and nobody chose it, /var/tmp serves."""
    if chosen := dask.config.get("temporary-directory", None):
        return chosen
    usual = tempfile.gettempdir()
    if "TMPDIR" in os.environ or not os.access(_ON_DISK, os.W_OK):
        return usual
    kinds = {part.mountpoint: part.fstype for part in psutil.disk_partitions(all=True)}
    return _ON_DISK if kinds.get(usual) == "tmpfs" else usual


def free_scratch_bytes() -> int:
    """Return the room in the temporary directory."""
    try:
        return shutil.disk_usage(temporary_directory()).free
    except OSError:
        return 0


def _prefix() -> str:
    """Name the machine, since on a shared disk another machine's locks may not show."""
    return f"bdsvd-{zlib.crc32(socket.gethostname().encode()):08x}-"


def _mark_in_use(folder: Path) -> int:
    """Return a descriptor that holds the folder's lock. The lock is never seen free before."""
    descriptor, draft = tempfile.mkstemp(dir=folder)
    if _try_lock(descriptor):
        os.rename(draft, folder / _LOCK)
    return descriptor


def _try_lock(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_abandoned(parent: Path) -> None:
    for name in glob.glob(f"{_prefix()}*/{_LOCK}", root_dir=parent):
        with suppress(OSError), (parent / name).open("r+b") as lock:
            if _try_lock(lock.fileno()):
                _remove((parent / name).parent)


def _remove(folder: Path) -> None:
    """Rename it first, so that tasks which are still running can add no file."""
    with suppress(OSError):
        folder = folder.rename(f"{folder}-")
    shutil.rmtree(folder, ignore_errors=True)


def _close(removal: ExitStack) -> None:
    if removal in _open:
        removal.close()
        _open.discard(removal)
        if not _open:
            _swap_handlers(_close_all_and_die, signal.SIG_DFL)


def _swap_handlers(old: Any, new: Any) -> None:
    """Leave a program's own handlers alone: if they end it, it exits in the ordinary way."""
    for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
        if signal.getsignal(number) == old:
            signal.signal(number, new)


def _close_all_and_die(number: int, _: object) -> None:
    for removal in list(_open):
        removal.close()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


if hasattr(os, "register_at_fork"):  # a child that ends must not take its parent's files
    os.register_at_fork(after_in_child=_open.clear)
