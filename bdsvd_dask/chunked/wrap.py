"""Any array as a Dask array, without copying or changing it."""

from __future__ import annotations

import uuid
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked.compressed_rows import check_indices, check_pointers
from bdsvd_dask.chunked.hdf5 import Hdf5Array, detached, is_hdf5
from bdsvd_dask.chunked.lazy import band_height, from_stored, good_chunk_shape, to_numpy_or_csr
from bdsvd_dask.chunked.limits import check_chunk_count

CHUNK_BYTES = 8 << 20
_WIDEST_CHUNK = 8192


def as_dask(X: Any, chunk_bytes: int = CHUNK_BYTES) -> da.Array:
    """Return a NumPy, SciPy sparse, Dask, Zarr or HDF5 array as a two-dimensional Dask array."""
    if not isinstance(X, da.Array) and hasattr(X, "tocsr") and not sparse.issparse(X):
        X = X.tocsr()  # from the package sparse
    stored = hasattr(X, "chunks") and hasattr(X, "dtype")
    if not (stored or sparse.issparse(X)):
        X = _numpy_values(X)
    check_form(X.shape, X.dtype)
    if isinstance(X, da.Array):
        if np.isnan(X.shape).any():
            X = X.copy().compute_chunk_sizes()  # which works in place
            check_form(X.shape, X.dtype)
        return X
    if not stored:
        return in_chunks(X, chunk_bytes)
    if is_hdf5(X):
        X = detached(X)
    chunks = X.chunks
    if not chunks:
        chunks = band_height(X.shape[1], X.dtype.itemsize), X.shape[1]
    elif isinstance(X, Hdf5Array):  # whose own chunks are often a few kilobytes
        chunks = good_chunk_shape(X.shape, X.dtype.itemsize, chunks)
    check_chunk_count(X.shape, chunks, "The input")
    return from_stored(X, chunks)


def in_chunks(X: Any, chunk_bytes: int = CHUNK_BYTES) -> da.Array:
    """Cut an array that is in memory. A dense one's chunks are views of it."""
    n, p = X.shape
    if sparse.issparse(X):
        if X.format in ("csr", "csc"):
            used = max(int(X.indptr[-1]), 0)  # SciPy allows spare room after the last value
            check_pointers(X.indptr, len(X.data[:used]), len(X.indices[:used]), "The input")
            check_indices(X.indices[:used], p if X.format == "csr" else n, "The input")
        X = sparse.csr_array(X)
        width, row_bytes = p, (X.data.nbytes + X.indices.nbytes) / n + 8
    else:
        width = min(p, _WIDEST_CHUNK, max(1, chunk_bytes // (8 * X.itemsize)))
        row_bytes = width * X.itemsize
    height = int(np.clip(chunk_bytes // row_bytes, 1, n))
    name = f"array-{uuid.uuid4().hex}"
    graph = {
        (name, i, j): X[top : top + height, left : left + width]
        for i, top in enumerate(range(0, n, height))
        for j, left in enumerate(range(0, p, width))
    }
    chunks = da.core.normalize_chunks((height, width), (n, p))
    return da.Array(graph, name, chunks, meta=X[:0, :0])


def _numpy_values(X: Any) -> np.ndarray:
    if isinstance(X, np.ma.MaskedArray) and X.dtype.kind in "biuf":
        return to_numpy_or_csr(X)
    try:
        values = np.asarray(X)
        if values.dtype == object and values.ndim == 2:
            has_text = any(isinstance(value, str | bytes) for value in values.flat)
            return values.astype(str if has_text else np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The input is not a rectangular table of numbers ({error}). Pass an array of samples "
            "x variables."
        ) from None
    return values


def check_form(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse what is not a matrix of real numbers."""
    if len(shape) != 2:
        raise InputError(
            f"The input has shape {shape}, and a two-dimensional matrix of samples x variables is "
            "needed. Reshape it, or select two of its dimensions."
        )
    if dtype.kind not in "biuf":
        held = "text" if dtype.kind in "OSTU" else "values"
        raise InputError(
            f"The input holds {held} of type {dtype}, and real numbers are needed. Keep names and "
            "annotations out of the matrix, and convert the rest to numbers."
        )
    if 0 in shape:
        raise InputError(f"The input is empty, with shape {shape}. Pass samples x variables.")
