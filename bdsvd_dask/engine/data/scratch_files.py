"""Arrays that a run keeps on disk: in its checkpoint, or in a temporary folder."""

from __future__ import annotations

import os
import shutil
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil

from bdsvd_dask.base.errors import ReadError
from bdsvd_dask.base.files import writing_to
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.engine.execution.runtime import Runtime

_BLOCK_BYTES = 8 << 20
_ON_DISK = "/var/tmp"


@dataclass(frozen=True)
class RowFile:
    """An array in a file, row after row. It is not mapped, which would count as memory."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    ndim: int = 2

    def create(self) -> None:
        """Start empty. Only this makes the file, or one deleted midway would come back as zeros."""
        with writing_to(self.path):
            self.path.write_bytes(b"")

    def write(self, top: int, left: int, values: Floats) -> None:
        """Put a rectangle of values in place."""
        with writing_to(self.path), self.path.open("r+b") as file:
            for row, line in enumerate(np.ascontiguousarray(values), top):
                file.seek((row * self.shape[1] + left) * self.dtype.itemsize)
                file.write(line.data)

    def __getitem__(self, index: tuple[slice, slice]) -> Floats:
        rows = range(self.shape[0])[index[0]]
        try:
            lines = read_lines(self.path, self.dtype, rows.start, (len(rows), self.shape[1]))
        except (FileNotFoundError, ValueError):
            raise ReadError(
                f"The scratch file {self.path} was deleted or cut short during the run. Run again, "
                "with TMPDIR or the checkpoint in a folder that nothing cleans."
            ) from None
        return lines[:, index[1]]


def free_scratch_bytes() -> int:
    """Return the room in the temporary directory."""
    try:
        return shutil.disk_usage(temporary_directory()).free
    except OSError:
        return 0


def temporary_directory() -> str:
    """Return Dask's or the system's. Where /tmp is memory, and nobody chose it, /var/tmp serves."""
    if chosen := dask.config.get("temporary-directory", None):
        return chosen
    usual = tempfile.gettempdir()
    if "TMPDIR" in os.environ or not os.access(_ON_DISK, os.W_OK):
        return usual
    kinds = {part.mountpoint: part.fstype for part in psutil.disk_partitions(all=True)}
    return _ON_DISK if kinds.get(usual) == "tmpfs" else usual


def scratch_folder(runtime: Runtime, kind: str, name: str) -> Path:
    """Return a folder that a resumed run finds again, or else one that goes when the run ends."""
    if runtime.checkpoint.folder:
        folder = runtime.checkpoint.folder.absolute() / f"{kind}-{name}"
        with writing_to(folder):
            folder.mkdir(exist_ok=True)
        return folder
    with writing_to(parent := temporary_directory()):
        folder = Path(tempfile.mkdtemp(prefix=f"bdsvd-{kind}-", dir=parent)).absolute()
    runtime.cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def read_lines(path: Path, dtype: np.dtype[Any], first: int, shape: tuple[int, ...]) -> Floats:
    """Read an array of this shape, skipping `first` lines of its width."""
    offset = first * shape[1] * dtype.itemsize
    return np.fromfile(path, dtype, shape[0] * shape[1], offset=offset).reshape(shape)


def checksum_of(path: Path) -> int:
    """Return a file's CRC-32, or -1 if it cannot be read."""
    checksum = 0
    try:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                checksum = zlib.crc32(block, checksum)
    except OSError:
        return -1
    return checksum
