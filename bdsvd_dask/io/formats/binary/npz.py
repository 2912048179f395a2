"""NumPy's .npz archives, and the sparse matrices that SciPy saves in them."""

from __future__ import annotations

from zipfile import ZipFile

import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked.limits import check_shape
from bdsvd_dask.chunked.spill import spilled
from bdsvd_dask.chunked.wrap import as_dask, check_form
from bdsvd_dask.io.containers.companions import find_names
from bdsvd_dask.io.formats.binary.npy import Header
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import choose_one
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.storage.claims import check_stored_values

NAME = "NumPy .npz"
OPTIONS = ("key",)


def matches(source: Source) -> bool:
    """Look for a zip archive of .npy files."""
    names = source.archive.namelist() if source.archive else []
    return bool(names) and all(name.endswith(".npy") for name in names)


def load(source: Source) -> Stored:
    """Unpack the matrix band by band, and take names from the lists beside it."""
    archive, request = source.archive, source.request
    assert archive is not None
    headers = {}
    for entry in archive.infolist():
        with archive.open(entry) as file:
            headers[entry.filename.removesuffix(".npy")] = Header.read(
                file, entry.file_size, source
            )
    if {"format", "shape", "data"} <= set(headers) and request.key is None:
        return _sparse(source, archive)
    matrices = [name for name, header in headers.items() if len(header.shape) == 2]
    key = request.key or ("X" if "X" in matrices else None)
    key = choose_one(key, matrices, "key", "matrix", source)
    header = headers[key]
    check_form(header.shape, header.dtype)
    with archive.open(f"{key}.npy") as file:
        file.read(header.offset)
        data = spilled(header.next_band(file, band) for band in header.bands())

    def names(name: str) -> Names:
        if headers[name].dtype.hasobject:
            raise InputError(
                f"The names {name!r} in {source} are pickled Python objects, which are not safe "
                "to load. Save them as text, with numpy.array(names, dtype=str)."
            )
        return as_names(_member(archive, name).tolist())

    lengths = {name: part.shape[0] for name, part in headers.items() if len(part.shape) == 1}
    rows, columns, axis = find_names(header.shape, lengths, names, request.variables)
    part = key if len(matrices) > 1 else None
    return Stored(data.T if header.is_fortran else data, rows, columns, axis, part=part)


def _sparse(source: Source, archive: ZipFile) -> Stored:
    check_shape(tuple(_member(archive, "shape")), source)
    with source.location.open() as file:
        try:
            values = sparse.load_npz(file)
        except ValueError as error:
            raise InputError(
                f"{source} is a damaged sparse matrix ({error}). Write it again from its source."
            ) from None
    check_stored_values(values.shape, values.nnz, source)
    return Stored(as_dask(values))


def _member(archive: ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)
