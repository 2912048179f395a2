"""Transforms of counts. Both map zero to zero, so sparse data stays sparse."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.chunked import lazy
from bdsvd_dask.io.matrix import Matrix, Names
from bdsvd_dask.options import choice

TRANSFORMS = {
    "log1p": "ln(1 + x)",
    "log-cpm": "log2(1 + counts per million of the sample's total)",
}
#: log2 of counts per million stays under 20, and that of raw counts seldom exceeds it by much.
_LARGEST_LOG = 25
#: `_copy_of_counts` for one chunk.
_Counts = Callable[[Any], tuple[Any, Floats]]


def transformed(matrix: Matrix, name: str | None) -> Matrix:
    """Apply a transform lazily, unless the matrix has had it already.

    Totals for "log-cpm" are over all variables of `matrix`, so select variables afterwards. They
    cost a pass now if a sample's values lie in several chunks.
    """
    if name is None or matrix.transform == choice("transform", name, TRANSFORMS):
        return matrix
    if matrix.transform is not None:
        raise InputError(
            f"The values have had the transform {matrix.transform!r}, so {name!r} cannot follow. "
            "Start from the counts."
        )
    data = matrix.data
    dtype = np.result_type(data.dtype, np.float32)
    rows = lazy.spans(data.chunks[0])
    totals = _totals(data) if name == "log-cpm" and data.numblocks[1] > 1 else None

    every = matrix.sample_names if matrix.has_sample_names else range(data.shape[0])
    samples = [every[span] for span in rows]
    features = [matrix.feature_names[span] for span in lazy.spans(data.chunks[1])]

    def place(i: int, j: int) -> tuple[tuple[int, int], Callable[[Any], Any]]:
        counts = partial(_copy_of_counts, dtype, samples[i], features[j])
        if name == "log1p":
            return (i, j), partial(_log1p, counts)
        return (i, j), partial(_log_cpm, counts, None if totals is None else totals[rows[i]])

    meta = lazy.sparse_meta(dtype) if lazy.is_sparse(data) else np.empty((0, 0), dtype)
    return matrix._derived(
        f"transform {name}: {TRANSFORMS[name]}",
        data=lazy.mapped(data, place, data.chunks, meta),
        transform=name,
        _untransformed=data,
        _passes=int(totals is not None),
    )


def with_transform_checked(matrix: Matrix) -> Matrix:
    """Add a warning if logarithms were transformed again. Reads one chunk, unlike `transformed`."""
    if matrix._untransformed is None:
        return matrix
    ((*_, logged),) = lazy.each_chunk(matrix._untransformed.blocks[:1, :1], look_logged)
    warning = (
        f"The values look like logarithms already, being fractions under {_LARGEST_LOG}, and "
        f"{matrix.transform} was applied on top. If they are, give the counts or leave the "
        "transform out."
    )
    return matrix._with(warnings=matrix.warnings + (warning,) * logged, _untransformed=None)


def look_logged(chunk: Any) -> bool:
    """Estimated counts are fractions too, but some of them are large."""
    chunk = lazy.to_numpy_or_csr(chunk)
    values = chunk.data if sparse.issparse(chunk) else chunk
    values = values[np.isfinite(values) & (values != 0)]
    return bool(len(values) and values.max() < _LARGEST_LOG and (values % 1 != 0).mean() > 0.5)


def _totals(data: da.Array) -> Floats:
    totals, rows = np.zeros(data.shape[0]), lazy.spans(data.chunks[0])
    for i, _, sums in lazy.each_chunk(data, _row_sums, lazy.SUMMARIES_AT_ONCE):
        totals[rows[i]] += sums
    return totals


def _row_sums(chunk: Any) -> Floats:
    """Leave out gaps, which would otherwise spread to the whole sample."""
    chunk = lazy.to_numpy_or_csr(chunk)
    if not sparse.issparse(chunk):
        present = np.isfinite(chunk) if chunk.dtype.kind == "f" else True
        return chunk.sum(axis=1, dtype=np.float64, where=present)
    values = np.where(np.isfinite(chunk.data), chunk.data, 0).astype(np.float64)
    return sparse.csr_array((values, chunk.indices, chunk.indptr), chunk.shape).sum(axis=1)


def _log1p(counts: _Counts, chunk: Any) -> Any:
    chunk, values = counts(chunk)
    np.log1p(values, out=values)
    return chunk


def _log_cpm(counts: _Counts, totals: Floats | None, chunk: Any) -> Any:
    totals = _row_sums(chunk) if totals is None else totals
    chunk, values = counts(chunk)
    factors = (1e6 / np.where(totals > 0, totals, 1)).astype(values.dtype)
    values *= factors.repeat(np.diff(chunk.indptr)) if sparse.issparse(chunk) else factors[:, None]
    values += 1  # log1p would take five times as long
    np.log(values, out=values)
    values *= 1 / math.log(2)
    return chunk


def _copy_of_counts(
    dtype: np.dtype[Any], samples: Names | range, features: Names, chunk: Any
) -> tuple[Any, Floats]:
    """Return a chunk that may be changed, and the array that holds its values."""
    chunk = lazy.to_numpy_or_csr(chunk).astype(dtype, copy=True)
    values = chunk.data if sparse.issparse(chunk) else chunk
    if (values < 0).any():
        row, column = (int(places[0]) for places in (chunk < 0).nonzero())
        raise InputError(
            f"The data has negative values, such as {chunk[row, column]:.4g} for the variable "
            f"{features[column]!r} in the sample {str(samples[row])!r}, so it does not hold counts "
            "and may be on a log scale already. Leave out transform (--transform)."
        )
    return chunk, values
