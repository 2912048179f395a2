"""Numbers that stand for a missing value in a matrix: declared ones, and suspected ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.chunked import lazy
from bdsvd_dask.io.labels.codes import code_warnings
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.request import option


def without_codes(matrix: Matrix, codes: Sequence[float]) -> Matrix:
    """Replace some numbers by NaN, lazily."""
    if not codes:
        return matrix
    data = matrix.data
    is_sparse, dtype = lazy.is_sparse(data), np.result_type(data.dtype, np.float32)
    if is_sparse and 0 in codes:
        raise InputError(
            f"The data is sparse, so its zeros cannot be missing. Leave 0 out of "
            f"{option('missing_values')}."
        )
    masked = partial(_masked, np.array(codes, dtype))
    meta = lazy.sparse_meta(dtype) if is_sparse else np.empty((0, 0), dtype)
    data = lazy.mapped(data, lambda i, j: ((i, j), masked), data.chunks, meta)
    return matrix._derived(f"missing values: {', '.join(f'{c:.10g}' for c in codes)}", data=data)


def with_codes_checked(matrix: Matrix) -> Matrix:
    """Add a warning if the first chunk seems to hold such codes."""
    if matrix._codes_checked or lazy.is_sparse(matrix.data):
        return matrix
    ((*_, found),) = lazy.each_chunk(matrix.data.blocks[:1, :1], code_warnings)
    return matrix._with(warnings=matrix.warnings + found, _codes_checked=True)


def _masked(codes: Any, chunk: Any) -> Any:
    chunk = lazy.to_numpy_or_csr(chunk).astype(codes.dtype, copy=True)
    values = chunk.data if sparse.issparse(chunk) else chunk
    values[np.isin(values, codes)] = np.nan
    return chunk
