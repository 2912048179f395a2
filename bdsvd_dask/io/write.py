"""Write a matrix as a Zarr store, in AnnData's layout."""

from __future__ import annotations

import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from zarr.codecs import ZstdCodec

from bdsvd_dask.base.errors import InputError, WriteError
from bdsvd_dask.base.files import PathLike, copy_permissions, writing_to
from bdsvd_dask.chunked import lazy
from bdsvd_dask.chunked.rechunk import rechunked
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.options import whole_number
from bdsvd_dask.storage.remote import ZARR_MARKERS

ATTRIBUTE, FORMAT_VERSION = "bdsvd", 1
#: So that a chunk which is later absent is known to be lost, and one that has changed is refused.
_CHECKABLE: Any = {"config": {"write_empty_chunks": True}, "compressors": ZstdCodec(checksum=True)}
_ENTRIES_IN_CHUNK = 1 << 19
_NAMES_IN_CHUNK = 1 << 18
#: A band of sparse rows is bounded by this even where it turns out to be full.
_SPARSE_BAND_CELLS = 1 << 23


def write_zarr(
    matrix: Matrix,
    path: PathLike,
    *,
    chunks: tuple[int, int] | None = None,
    overwrite: bool = False,
    obs: pd.DataFrame | None = None,
) -> None:
    """Write a matrix with its names, in bounded memory. The store appears whole or not at all.

    Parameters
    ----------
    matrix : Matrix of shape (n_samples, n_features)
        Sparse data is stored as CSR.
    path : path
        On a local or mounted disk.
    chunks : (int, int), optional
        Samples and variables in a chunk of dense data. By default, chunks hold 8 to 16 MB.
    overwrite : bool
        Replace a Zarr store that is at `path`. Nothing else is ever replaced.
    obs : pandas.DataFrame of shape (n_samples, n_columns), optional
        Columns to keep beside the samples' names.
    """
    data = matrix.data
    if chunks is not None and lazy.is_sparse(data):
        raise InputError("chunks (--chunks) applies to dense data only. Leave it out.")
    for size in chunks or ():
        whole_number("A size in chunks", size, 1)
    record = {
        "format_version": FORMAT_VERSION,
        "has_feature_names": matrix.has_feature_names,
        "has_sample_names": matrix.has_sample_names,
        "transform": matrix.transform,
        "warnings": list(matrix.warnings),
    }
    with _replacing_store(check_target(path, overwrite)) as draft:
        attributes = _encoded("anndata", "0.1.0") | {ATTRIBUTE: record}
        root = zarr.create_group(draft, zarr_format=3, attributes=attributes)
        if lazy.is_sparse(data):
            _write_sparse(root, data, draft)
        else:
            _write_dense(root, data, chunks, draft)
        _write_table(root, "obs", matrix.sample_names, pd.DataFrame() if obs is None else obs)
        _write_table(root, "var", matrix.feature_names, pd.DataFrame())


def check_target(path: PathLike, overwrite: bool) -> Path:
    """Refuse a place where a store cannot go, or where it would destroy something."""
    if "://" in str(path):
        raise InputError("A store is written to a disk. Write it there, then upload the folder.")
    target = Path(path).resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        if not any((target / name).is_file() for name in ZARR_MARKERS):
            raise WriteError(f"{path} exists and is not a Zarr store. Choose another path.")
        if not overwrite:
            raise WriteError(f"{path} exists. Choose another path, or use overwrite (--overwrite).")
    return target


@contextmanager
def _replacing_store(path: Path) -> Iterator[Path]:
    draft, old = (path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}") for _ in range(2))
    try:
        with writing_to(path):
            draft.mkdir(0o700 if path.exists() else 0o777, parents=True)  # that may be private
            yield draft
            if path.exists():
                _copy_store_permissions(path, draft)
                path.rename(old)
            draft.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for leftover in (draft, old):
            shutil.rmtree(leftover, ignore_errors=True)


def _copy_store_permissions(old: Path, new: Path) -> None:
    """Give all folders the mode of the old store's root, and all files that of its metadata."""
    marker = next((old / name for name in ZARR_MARKERS if (old / name).is_file()), None)
    for entry in (*new.rglob("*"), new):
        if model := old if entry.is_dir() else marker:
            copy_permissions(model, entry)


def _encoded(kind: str, version: str) -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}


def _write_dense(root: Any, data: da.Array, chunks: tuple[int, int] | None, draft: Path) -> None:
    height, width = map(int, np.minimum(chunks or _chunk_shape(data), data.shape))
    array = root.create_array(
        "X",
        shape=data.shape,
        dtype=data.dtype,
        chunks=(height, width),
        dimension_names=("sample", "variable"),
        attributes=_encoded("array", "0.2.0"),
        **_CHECKABLE,
    )
    for rows, columns, chunk in rechunked(data, (height, width), str(draft)):
        array[rows, columns] = chunk


def _chunk_shape(data: da.Array) -> tuple[int, int]:
    return lazy.good_chunk_shape(data.shape, data.dtype.itemsize)


def _write_sparse(root: Any, data: da.Array, draft: Path) -> None:
    n, p = data.shape
    group = root.create_group("X", attributes=_encoded("csr_matrix", "0.1.0") | {"shape": [n, p]})

    def growing(name: str, dtype: Any) -> Any:
        chunks = (_ENTRIES_IN_CHUNK,)
        return group.create_array(name, shape=(0,), dtype=dtype, chunks=chunks, **_CHECKABLE)

    values, indices = growing("data", data.dtype), growing("indices", np.int32)
    lengths = np.zeros(n + 1, np.int64)
    for rows, _, band in rechunked(data, (max(1, _SPARSE_BAND_CELLS // p), p), str(draft)):
        lengths[rows.start + 1 : rows.stop + 1] = np.diff(band.indptr)
        if band.nnz:
            values.append(band.data)
            indices.append(band.indices.astype(np.int32))
    growing("indptr", np.int64).append(np.cumsum(lengths))


def _write_table(root: Any, name: str, index: Names, table: pd.DataFrame) -> None:
    keys = [re.sub(r"[/\\]|^(?:[._]+|zarr\.json$|$)", "-", str(label)) for label in table]
    if len(set(keys)) < len(keys):
        raise InputError("Some columns differ only in marks that a store cannot keep. Rename them.")
    frame = _encoded("dataframe", "0.2.0") | {"_index": "_index", "column-order": keys}
    group = root.create_group(name, attributes=frame)
    _write_vector(group, "_index", index)
    for key, (_, column) in zip(keys, table.items(), strict=True):
        if column.dtype.kind in "biuf":
            has_gaps = column.isna().any()
            values = column.to_numpy(np.float64, na_value=np.nan) if has_gaps else column.tolist()
            _write_vector(group, key, np.asarray(values))
            continue
        labels = column.astype("category").cat.remove_unused_categories().cat
        own = group.create_group(
            key, attributes=_encoded("categorical", "0.2.0") | {"ordered": False}
        )
        _write_vector(own, "codes", labels.codes.to_numpy())
        _write_vector(own, "categories", as_names(labels.categories))


def _write_vector(group: Any, name: str, values: np.ndarray) -> None:
    is_text = values.dtype.kind == "O"
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=str if is_text else values.dtype,
        chunks=(int(np.clip(len(values), 1, _NAMES_IN_CHUNK)),),
        attributes=_encoded("string-array" if is_text else "array", "0.2.0"),
        **_CHECKABLE,
    )
    array[:] = values
