"""Matrix Market files, by themselves or in a 10x folder with their features and barcodes."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked import lazy
from bdsvd_dask.chunked.entries import Band, entries, into_bands
from bdsvd_dask.chunked.limits import check_shape
from bdsvd_dask.io.containers.features import cells_by_features
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.vocabulary import labels_names
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.io.text.unpacking import open_unpacked
from bdsvd_dask.storage.claims import check_stored_values
from bdsvd_dask.storage.location import Location

NAME = "Matrix Market or 10x folder"
OPTIONS = ("key", "name_column", "encoding")
_MATRIX = re.compile(r"(?i)([^/]*?)(?:matrix)?\.mtx(?:\.\w+)?")
_BANNER = re.compile(rb"(?i)%%MatrixMarket\s+matrix\s+coordinate\s+(integer|real)\s+general")
_BLOCK_BYTES, _LONGEST_LINE = 8 << 20, 1 << 20


def matches(source: Source) -> bool:
    """Look for a file that is called, or starts like, one."""
    if source.is_folder:
        return any(map(_MATRIX.fullmatch, source.files))
    return bool(_MATRIX.fullmatch(source.location.name)) or source.start.startswith(b"%%Matrix")


def load(source: Source) -> Stored:
    """Parse the entries, and take names from the files that share the matrix's prefix."""
    folder, files, matrix = _parts(source)
    named = _MATRIX.fullmatch(matrix.name)
    prefix = named[1] if named else matrix.name

    def beside(pattern: str) -> list[list[str]] | None:
        names = [n for n in files if re.fullmatch(rf"(?i){re.escape(prefix)}\.?{pattern}", n)]
        return _listing(folder.child(names[0]), source.request.encoding) if names else None

    features = beside(r"(?:features|genes)\.(?:tsv|txt)(?:\.\w+)?")
    barcodes = beside(r"barcodes\.(?:tsv|txt)(?:\.\w+)?")
    if features is None or barcodes is None:
        if source.is_folder:
            raise InputError(
                f"{source} has {matrix.name}, and lacks {prefix}features.tsv (or genes.tsv) or "
                f"{prefix}barcodes.tsv. Put them beside it, or give the path of the matrix alone."
            )
        source.request.check_only((), "a Matrix Market file without names")
        return Stored(_read(matrix, transpose=False))
    data = _read(matrix, transpose=True)
    n, p = data.shape
    features, barcodes = _below_header(features, p), _below_header(barcodes, n)
    known = ("id", "name", "feature_type")[: min(map(len, features), default=1)]
    columns = {name: _column(features, j) for j, name in enumerate(known)}
    return cells_by_features(data, _column(barcodes, 0), columns, source.request, source)


def _parts(source: Source) -> tuple[Location, list[str], Location]:
    """Return the folder, the names of its files, and the matrix."""
    location = source.location
    if source.is_folder:
        found = list(filter(_MATRIX.fullmatch, source.files))
        if len({name.partition(".mtx")[0] for name in found}) > 1:
            raise InputError(
                f"{source} holds {len(found)} matrices. Give the path of one, such as {found[0]}."
            )
        return location, source.files, location.child(found[0])
    if not location.is_local:
        return location, [], location
    parent = Path(str(location)).expanduser().parent
    return Location(parent), sorted(path.name for path in parent.iterdir()), location


def _listing(location: Location, encoding: str | None) -> list[list[str]]:
    with ExitStack() as stack:
        lines = (line for _, line in Lines(location, stack, encoding) if line.strip())
        return [[cell.strip().strip('"') for cell in line.split("\t")] for line in lines]


def _below_header(rows: list[list[str]], count: int) -> list[list[str]]:
    has_header = len(rows) == count + 1 and (labels_names(rows[0][0]) or rows[0] == ["x"])
    return rows[has_header:]


def _column(rows: list[list[str]], column: int) -> Names:
    return as_names(row[column] for row in rows)


def _read(location: Location, transpose: bool) -> da.Array:
    with ExitStack() as stack:
        file = open_unpacked(location, stack)
        banner = _BANNER.match(file.readline(_LONGEST_LINE).removeprefix(b"\xef\xbb\xbf"))
        if banner is None:
            raise InputError(
                f"{location}, line 1: only Matrix Market files of the kind 'coordinate', 'integer' "
                "or 'real', and 'general' are read. Load others with scipy.io.mmread."
            )
        number, line = 1, b"%"
        while line.startswith(b"%") or line.isspace():
            number, line = number + 1, file.readline(_LONGEST_LINE)
        sizes = line.split()
        if (
            len(sizes) != 3
            or not all(size.isdigit() for size in sizes)
            or min(map(int, sizes[:2])) < 1
        ):
            raise InputError(
                f"{location}, line {number}: the numbers of rows, columns and entries belong "
                "here. Copy the file again."
            )
        rows, columns, count = map(int, sizes)
        check_shape((rows, columns), location)
        check_stored_values((rows, columns), count, location)
        n, p = (columns, rows) if transpose else (rows, columns)
        dtype = np.dtype(np.int64 if banner[1].lower() == b"integer" else np.float64)
        height = lazy.band_height(1, min(count / n, p) * 24 + 8)
        blocks = _blocks(file, location, number, (rows, columns, count), dtype)
        down, across = (1, 0) if transpose else (0, 1)
        batches = (entries(b[:, down] - 1, b[:, across] - 1, b[:, 2].astype(dtype)) for b in blocks)
        bands = into_bands(batches, n, height, dtype)
    makers = [partial(_csr, band, p) for band in bands]
    return lazy.from_bands(makers, [band.height for band in bands], p, lazy.sparse_meta(dtype))


def _blocks(
    file: IO[bytes], location: Location, line: int, sizes: tuple[int, int, int], dtype: Any
) -> Iterator[NDArray[Any]]:
    """Yield checked arrays of (row, column, value) for the lines after `line`."""
    found = 0
    while text := file.read(_BLOCK_BYTES) + file.readline(_LONGEST_LINE):
        block = _parsed(text, sizes, dtype)
        if block is None:
            raise _fault(text.splitlines(), location, line, sizes, dtype)
        found, line = found + len(block), line + text.count(b"\n")
        yield block
    if found != sizes[2]:
        raise InputError(
            f"{location} ends at line {line} with {found:,} entries, and claims {sizes[2]:,}. "
            "It is truncated or damaged; copy it again."
        )


def _parsed(text: bytes, sizes: tuple[int, int, int], dtype: Any) -> NDArray[Any] | None:
    if text.isspace() or not text:
        return np.empty((0, 3))
    try:
        block = np.loadtxt(io.BytesIO(text), comments=None, ndmin=2)
    except ValueError:
        return None
    if block.shape[1] != 3:
        return None
    whole = block if dtype.kind == "i" else block[:, :2]
    inside = (block[:, :2] >= 1).all() and (block[:, :2] <= sizes[:2]).all()
    return block if inside and np.isfinite(whole).all() and not (whole % 1).any() else None


def _fault(
    lines: list[bytes], location: Location, before: int, sizes: tuple[int, int, int], dtype: Any
) -> InputError:
    """Find the first faulty line by halving."""
    while len(lines) > 1:
        half = len(lines) // 2
        if _parsed(b"\n".join(lines[:half]), sizes, dtype) is None:
            lines = lines[:half]
        else:
            lines, before = lines[half:], before + half
    return InputError(
        f"{location}, line {before + 1}: {lines[0][:60].decode(errors='replace')!r} is not a row "
        f"up to {sizes[0]:,}, a column up to {sizes[1]:,} and a "
        f"{'whole ' * (dtype.kind == 'i')}number. The file is truncated or damaged; copy it again."
    )


def _csr(band: Band, width: int) -> Any:
    rows, columns, values = band.load()
    return sparse.csr_array((values, (rows, columns)), (band.height, width))
