"""Arrays that a run keeps on disk: in its checkpoint, or in a temporary folder."""

from __future__ import annotations

import shutil
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np

from bdsvd_dask.base.files import writing_to
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.engine.execution.runtime import Runtime

_BLOCK_BYTES = 8 << 20


@dataclass(frozen=True)
class RowFile:
    """An array in a file, row after row. It is not mapped, which would count as memory."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    ndim: int = 2

    def write(self, top: int, left: int, values: Floats) -> None:
        """Put a rectangle of values in place."""
        with writing_to(self.path):
            self.path.touch()
            with self.path.open("r+b") as file:
                for row, line in enumerate(np.ascontiguousarray(values), top):
                    file.seek((row * self.shape[1] + left) * self.dtype.itemsize)
                    file.write(line.data)

    def __getitem__(self, index: tuple[slice, slice]) -> Floats:
        rows = range(self.shape[0])[index[0]]
        return read_lines(self.path, self.dtype, rows.start, (len(rows), self.shape[1]))[
            :, index[1]
        ]


def free_scratch_bytes() -> int:
    """Return the room in the temporary directory."""
    try:
        return shutil.disk_usage(_temporary_directory()).free
    except OSError:
        return 0


def _temporary_directory() -> str:
    return dask.config.get("temporary-directory", None) or tempfile.gettempdir()


def scratch_folder(runtime: Runtime, kind: str, name: str) -> Path:
    """Return a folder that a resumed run finds again, or else one that goes when the run ends."""
    if runtime.checkpoint.folder:
        folder = runtime.checkpoint.folder.absolute() / f"{kind}-{name}"
        with writing_to(folder):
            folder.mkdir(exist_ok=True)
        return folder
    with writing_to(parent := _temporary_directory()):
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
