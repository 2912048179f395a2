"""Arrays and tables that are already Python objects, wrapped without copying or changing them."""

from __future__ import annotations

import os
import uuid
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.chunked.lazy import band_height, plain, tile_shape
from bdsvd_dask.io.containers.compressed_rows import check_indices, check_pointers
from bdsvd_dask.io.containers.hdf5 import Hdf5Array, detached, is_hdf5
from bdsvd_dask.io.labels.vocabulary import gene_example
from bdsvd_dask.io.limits import check_chunk_count
from bdsvd_dask.io.matrix import Matrix, labelled

CHUNK_BYTES = 8 << 20
_WIDEST_CHUNK = 8192
_LIBRARIES = ("anndata", "h5py", "xarray", "zarr")


def as_matrix(X: Any, chunk_bytes: int = CHUNK_BYTES, *, layer: str | None = None) -> Matrix:
    """Return anything that `bdsvd` accepts as a `Matrix` of real numbers.

    Data that is in memory is cut into chunks of about `chunk_bytes`. `layer` picks one of
    AnnData's layers.
    """
    if isinstance(X, str | os.PathLike):
        from bdsvd_dask.io.read import read

        return read(X, layer=layer)
    if type(X).__module__.partition(".")[0] in _LIBRARIES or hasattr(X, "obs_names"):
        from bdsvd_dask.io.objects import from_object

        return from_object(X, chunk_bytes, layer)
    if layer is not None:
        raise InputError(f"layer is {layer!r}, but only AnnData has layers. Leave it out.")
    if isinstance(X, Matrix):
        return X._with(data=as_dask(X.data, chunk_bytes))
    if isinstance(X, pd.DataFrame):
        samples = None if X.index.equals(pd.RangeIndex(len(X))) else X.index
        matrix = labelled(as_dask(_frame_values(X), chunk_bytes), X.columns, samples)
        return matrix._with(warnings=_if_transposed(matrix))
    if hasattr(X, "to_dask_array") and hasattr(X, "columns"):
        _frame_values(X._meta)  # refuses columns of text
        return labelled(as_dask(X.astype(np.float64).to_dask_array(lengths=True)), X.columns)
    return labelled(as_dask(X, chunk_bytes))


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
        chunks = tile_shape(X.shape, X.dtype.itemsize, chunks)
    check_chunk_count(X.shape, chunks, "The input")
    meta = np.empty((0, 0), X.dtype)
    return da.from_array(X, chunks, name=False, meta=meta, inline_array=True)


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


def _if_transposed(matrix: Matrix) -> tuple[str, ...]:
    example = gene_example(matrix.sample_names)
    if example is None or gene_example(matrix.feature_names):
        return ()
    return (
        f"The rows were taken as samples, though names such as {example!r} are genes or probes. "
        "If they are the variables, pass the transposed table.",
    )


def _frame_values(frame: pd.DataFrame) -> Any:
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        frame = frame.infer_objects()
        words = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
        if words:
            raise InputError(
                f"These columns hold text or other values that are not real numbers: "
                f"{first_few(words)}. Drop them, make names the index, or pass them as covariates."
            )
    kinds = set(frame.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return frame.sparse.to_coo()
    if all(isinstance(kind, np.dtype) for kind in kinds):
        return frame.to_numpy(np.result_type(*kinds) if kinds else np.float64)
    return frame.to_numpy(np.float64, na_value=np.nan)


def _numpy_values(X: Any) -> np.ndarray:
    if isinstance(X, np.ma.MaskedArray) and X.dtype.kind in "biuf":
        return plain(X)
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
