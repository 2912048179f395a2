"""Sparse matrices stored as the three arrays ``data``, ``indices`` and ``indptr``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import dask.array as da
import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.chunked import lazy
from bdsvd_dask.chunked.limits import check_shape
from bdsvd_dask.storage.claims import check_stored_values


def lazy_csr(data: Any, indices: Any, indptr: Any, shape: tuple[int, int], place: str) -> da.Array:
    """Return bands of rows, given picklable arrays that can be sliced. Reads only `indptr`."""
    check_shape(shape, place)
    n, p = shape
    if not (n and p):
        raise InputError(f"{place} is empty, with shape {shape}. Pass samples x variables.")
    if indptr.shape != (n + 1,):
        _damaged(place, f"indptr has shape {indptr.shape} for {n:,} rows")
    if data.dtype.kind not in "biuf" or {indices.dtype.kind, indptr.dtype.kind} - {"i", "u"}:
        _damaged(place, "data must hold real numbers, and indices and indptr whole ones")
    check_stored_values(shape, data.shape[0], place)
    starts = np.asarray(indptr[:]).astype(np.int64)
    check_pointers(starts, data.shape[0], indices.shape[0], place)
    entry_bytes = data.dtype.itemsize + 4
    height = lazy.band_height(1, starts[-1] / n * entry_bytes + 8)
    while height > 1 and _fullest(starts, height) * entry_bytes > 2 * lazy.STORED_CHUNK_BYTES:
        height //= 2
    bands = lazy.cut(n, height)
    makers = [_Band(data, indices, starts[b.start : b.stop + 1], p, place) for b in bands]
    heights = [band.stop - band.start for band in bands]
    return lazy.from_bands(makers, heights, p, lazy.sparse_meta(_usable(data.dtype)))


def check_pointers(starts: Indices, n_values: int, n_indices: int, place: str) -> None:
    """Refuse an ``indptr`` that would make SciPy read the wrong memory."""
    if starts.min() < 0:
        _damaged(place, "indptr has negative entries, as when 32-bit integers overflow")
    if starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        _damaged(place, "indptr does not rise from 0")
    if not starts[-1] == n_values == n_indices:
        _damaged(
            place,
            f"indptr ends at {starts[-1]:,}, with {n_values:,} values and {n_indices:,} indices",
        )


def check_indices(indices: Indices, width: int, place: str) -> None:
    """Refuse positions outside the matrix."""
    if len(indices) and not 0 <= indices.min() <= indices.max() < width:
        _damaged(place, f"indices has entries outside 0 to {width - 1:,}")


def _damaged(place: str, finding: str) -> NoReturn:
    raise InputError(
        f"{place} is a damaged sparse matrix: {finding}. Write it again from its source, with "
        "64-bit indices if it has over two billion values."
    )


def _fullest(starts: Indices, height: int) -> int:
    return int(np.diff(np.append(starts[::height], starts[-1])).max())


def _usable(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """SciPy's sparse arrays hold neither half precision nor foreign byte order."""
    native = dtype.newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native


@dataclass(frozen=True, eq=False)
class _Band:
    data: Any
    indices: Any
    starts: Indices
    width: int
    place: str

    def __call__(self) -> Any:
        entries = slice(int(self.starts[0]), int(self.starts[-1]))
        indices = np.asarray(self.indices[entries])
        check_indices(indices, self.width, self.place)
        values = np.asarray(self.data[entries], _usable(self.data.dtype))
        starts = (self.starts - self.starts[0]).astype(np.int32)
        shape = len(starts) - 1, self.width
        return sparse.csr_array((values, indices.astype(np.int32, copy=False), starts), shape)
