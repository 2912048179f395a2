"""NumPy's .npy files."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import byte_size
from bdsvd_dask.chunked.lazy import band_height, cut, from_slices
from bdsvd_dask.chunked.limits import check_shape
from bdsvd_dask.chunked.wrap import check_form
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.storage.location import Location

NAME = "NumPy .npy"
OPTIONS = ()


@dataclass(frozen=True)
class Header:
    """What a .npy file says of itself."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]
    offset: int

    @classmethod
    def read(cls, file: IO[bytes], size: int, place: object) -> Header:
        """Read the header of a file of `size` bytes, and check that the values follow."""
        npy = np.lib.format
        is_first = npy.read_magic(file) == (1, 0)
        parse = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        header = cls(*parse(file), offset=file.tell())
        needed = header.offset + math.prod(header.shape) * header.dtype.itemsize
        if size < needed and not header.dtype.hasobject:
            raise InputError(
                f"{place} is truncated: shape {header.shape} needs {byte_size(needed)}, and there "
                f"are {byte_size(size)}. Copy or save it again."
            )
        check_shape(header.shape, place)
        return header

    @property
    def width(self) -> int:
        """The length of the lines that lie in the file one after another."""
        return self.shape[0 if self.is_fortran else 1]

    def bands(self) -> list[slice]:
        """Cut those lines into chunks."""
        lines = self.shape[1 if self.is_fortran else 0]
        return cut(lines, band_height(self.width, self.dtype.itemsize))

    def next_band(self, file: IO[bytes], band: slice) -> NDArray[Any]:
        """Read a band from the current position."""
        content = file.read((band.stop - band.start) * self.width * self.dtype.itemsize)
        values = np.frombuffer(content, self.dtype).reshape(band.stop - band.start, self.width)
        return values.astype(self.dtype.newbyteorder("="))


def matches(source: Source) -> bool:
    """Look for NumPy's signature."""
    return source.start.startswith(b"\x93NUMPY")


def load(source: Source) -> Stored:
    """Read the header only."""
    with source.location.open() as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        header = Header.read(file, size, source)
    check_form(header.shape, header.dtype)
    meta = np.empty((0, 0), header.dtype.newbyteorder("="))
    data = from_slices(_Bands(source.location, header), header.bands(), header.width, meta)
    return Stored(data.T if header.is_fortran else data)


@dataclass(frozen=True)
class _Bands:
    location: Location
    header: Header

    def __call__(self, band: slice) -> NDArray[Any]:
        header = self.header
        with self.location.open() as file:
            file.seek(header.offset + band.start * header.width * header.dtype.itemsize)
            return header.next_band(file, band)
