"""Numbered lines of text, whatever their encoding and line ends."""

from __future__ import annotations

import codecs
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TypeVar

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked import limits
from bdsvd_dask.io.request import option
from bdsvd_dask.io.text.unpacking import BrokenStreamError, open_unpacked
from bdsvd_dask.storage.location import Location

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TABLES = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or encrypted. Save it as .xlsx",
    rb"RD[XA][23]\n|X\n\0\0": "an R data file. Export the matrix from R with write.csv",
    rb"\x89HDF|\x93NUMPY|PAR1|PK\x03\x04|\x1f\x8b": "a binary file in an archive. Unpack it first",
    rb"(?s).{257}ustar": "a tar archive. Unpack it first",
    rb"ARROW1|FEA1": "an Arrow or Feather file. Save it as Parquet",
    rb"CDF[\x01\x02\x05]": "a classic NetCDF file. Open it with xarray and pass the DataArray",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download the data file itself",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
#: Byte-order marks in joined files, zero-width spaces, and the end-of-file mark of DOS.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_NEEDS_REPAIR = re.compile("[\udc80-\udcff\ufeff\u200b]")
_BULK_CHARACTERS = 1 << 19

T = TypeVar("T")


class Lines:
    """Iterates once over ``(number, text)``, counted from 1 and without line ends."""

    def __init__(self, location: Location, stack: ExitStack, encoding: str | None = None) -> None:
        self._place = str(location)
        #: Filled while the lines are read.
        self.warnings: list[str] = []
        #: The last line that was handed out, and the last of those that went in bulk.
        self.number = self.last_in_bulk = 0
        self._ahead: deque[str] = deque()
        self._fault: InputError | None = None
        stream = open_unpacked(location, stack)
        start = stream.peek(1024)[:1024]
        for signature, advice in _NOT_TABLES.items():
            if re.match(signature, start):
                raise InputError(f"{location} is {advice}.")
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        self._encoding = marked or encoding or _unmarked_utf16(start)
        errors = "strict" if self._encoding else "surrogateescape"
        try:
            self._file = io.TextIOWrapper(stream, self._encoding or "utf-8", errors)
        except LookupError:
            raise InputError(
                f"{option('encoding')} is {encoding!r}; use a name such as 'cp1252' or 'shift_jis'."
            ) from None

    def __iter__(self) -> Iterator[tuple[int, str]]:
        while self._ahead or self._read_ahead(0):
            line = self._ahead.popleft()
            self.number += 1
            if len(line) > limits.LONGEST_LINE:
                raise InputError(
                    f"{self._place}, line {self.number}: the line is longer than the limit of "
                    f"{limits.LONGEST_LINE:,} characters. Store the matrix as Zarr or HDF5."
                )
            if "\0" in line:
                raise InputError(
                    f"{self._place}, line {self.number}: this is binary data, not text. The file "
                    "is damaged, or in a format that is not supported."
                )
            if not line.isascii() or "\x1a" in line:
                line = self._repaired(line, self.number).translate(_INVISIBLE)
            yield self.number, line.removesuffix("\n")
        if self._fault:
            raise self._fault

    def in_bulk(self, parse: Callable[[str], T | None]) -> T | None:
        """Offer the next lines to `parse`. Those that it declines come singly, before any more."""
        if self._ahead or not self._read_ahead(_BULK_CHARACTERS):
            return None
        text = "".join(self._ahead)
        is_clean = len(self._ahead[-1]) <= limits.LONGEST_LINE and not (
            "\0" in text or "\x1a" in text or (not text.isascii() and _NEEDS_REPAIR.search(text))
        )
        if (parsed := parse(text) if is_clean else None) is not None:
            self.number = self.last_in_bulk = self.number + len(self._ahead)
            self._ahead.clear()
        return parsed

    def _read_ahead(self, characters: int) -> bool:
        """Read whole lines. A fault waits until the lines before it have had their turn."""
        ahead, read = self._ahead, self._file.readline
        try:
            while characters >= 0 and not self._fault and (line := read(limits.LONGEST_LINE + 1)):
                ahead.append(line)
                characters -= len(line)
        except BrokenStreamError as error:
            number = self.number + len(ahead) + 1
            self._fault = InputError(f"Reading stopped in line {number}: {error}")
        except UnicodeError as error:
            self._fault = InputError(
                f"{self._place} is not valid {self._encoding} from line "
                f"{self.number + len(ahead) + 1} or soon after ({error}). Check that it is whole, "
                f"and {option('encoding')}."
            )
        return bool(ahead)

    def _repaired(self, line: str, number: int) -> str:
        """Read a line that is not UTF-8 as Western Windows text, and say so once."""
        if not (found := _UNDECODED.search(line)):
            return line
        line = line.encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")
        if not self.warnings:
            excerpt = line[max(0, found.start() - 10) : found.end() + 10]
            self.warnings.append(
                f"{self._place} is not UTF-8, and was read as Windows-1252: line {number} has "
                f"{excerpt!r}. If that looks wrong, set {option('encoding')}."
            )
        return line


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
