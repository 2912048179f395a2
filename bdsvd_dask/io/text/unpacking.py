"""The bytes of a file that may be compressed."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from contextlib import ExitStack
from typing import IO, Any

from bdsvd_dask.base.errors import BdsvdError, InputError, require
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.chunked.limits import check_expansion
from bdsvd_dask.storage.location import Location

_BUFFER_BYTES = 1 << 16


class BrokenStreamError(InputError):
    """Compressed data ends early or fails its checksum."""


def open_unpacked(location: Location, stack: ExitStack) -> io.BufferedReader[Any]:
    """Open a file, through gzip, bzip2, xz, Zstandard or zip if its first bytes say so."""
    file = stack.enter_context(location.open())
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(10)
    file.seek(0)
    stream: Any = file
    if start.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=file, mode="rb")
    elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        stream = bz2.BZ2File(file)
    elif start.startswith(b"\xfd7zXZ\x00"):
        stream = lzma.LZMAFile(file)  # noqa: SIM115 (the stack closes it)
    elif start.startswith(b"\x28\xb5\x2f\xfd"):
        arrow = require("pyarrow", "formats", "Reading Zstandard")
        stream = arrow.CompressedInputStream(file, "zstd")
    elif start.startswith(b"PK\x03\x04"):
        stream = _only_member(stack.enter_context(zipfile.ZipFile(file)), location)
    return io.BufferedReader(_Metered(stack.enter_context(stream), size, location), _BUFFER_BYTES)


def _only_member(archive: zipfile.ZipFile, location: Location) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(
            f"{location} is a zip archive of {len(names):,} files ({first_few(names, 3)}). Unpack "
            "it, and give the path of the table or store in it."
        )
    return archive.open(names[0])


class _Metered(io.RawIOBase):
    def __init__(self, stream: Any, packed: int, location: Location) -> None:
        self._stream, self._packed, self._location, self._unpacked = stream, packed, location, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            # read1 hands over all that precedes a fault, so that its line can be told.
            is_arrow = type(self._stream).__module__.startswith("pyarrow")
            content = (self._stream.read if is_arrow else self._stream.read1)(len(buffer))
        except BdsvdError:
            raise
        except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise BrokenStreamError(
                f"{self._location} is truncated or damaged ({error}). Copy or download it again."
            ) from None
        buffer[: len(content)] = content
        self._unpacked += len(content)
        check_expansion(self._packed, self._unpacked, self._location)
        return len(content)
