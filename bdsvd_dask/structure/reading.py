"""Computing with the chunks of a matrix as they are, outside a planned run."""

from __future__ import annotations

from itertools import product
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.io.chunked.lazy import spans, to_numpy_or_csr
from bdsvd_dask.io.matrix import Matrix


def compute_near(source: Any, *lazy: Any) -> tuple[Any, ...]:
    """Compute here if `source` is in this process's memory, since sending it would cost more."""
    is_here = isinstance(source, np.ndarray | pd.DataFrame | list) or sparse.issparse(source)
    return dask.compute(*lazy, scheduler="threads" if is_here else None)


def dense_values(source: Any, matrix: Matrix, dtype: Any = np.float64) -> Floats:
    """Return all of the matrix that was made from `source`, as a new array."""
    values = np.empty(matrix.shape, dtype)
    chunks = map(to_numpy_or_csr, compute_near(source, *matrix.data.to_delayed().flat))
    for place, chunk in zip(product(*map(spans, matrix.data.chunks)), chunks, strict=True):
        values[place] = chunk.toarray() if sparse.issparse(chunk) else chunk
    return values
