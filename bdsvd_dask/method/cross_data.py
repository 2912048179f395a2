"""Principal components from two halves of the rows, whose noise is independent.

This is the cross-data-matrix estimator of Yata and Aoshima (2010).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.method.eigen import (
    Eigenpairs,
    eigenpairs,
    full_precision,
    random_start,
    with_fixed_signs,
)
from bdsvd_dask.method.products import serve

_SPARE_VECTORS = 15


class Half(NamedTuple):
    """A matrix F of shape (rows, m), known by its products. Only F'F matters to the result."""

    rows: int
    #: Maps vectors of shape (b, m) to ``vectors @ F'``, and of shape (b, rows) to ``vectors @ F``.
    to_rows: Callable[[Floats], Floats]
    to_columns: Callable[[Floats], Floats]

    @classmethod
    def of_rows(cls, values: Floats) -> Half:
        """Wrap an array."""
        return cls(len(values), lambda vectors: vectors @ values.T, lambda left: left @ values)

    @classmethod
    def of_gram(cls, gram: Floats) -> Half:
        """Stand in for rows of which only F'F is known."""
        values, vectors = np.linalg.eigh(gram)
        return cls.of_rows((vectors * np.sqrt(np.maximum(values, 0))).T)


def cross_components(
    first: Half, second: Half, count: int, seed: int, dtype: np.dtype[Any]
) -> Eigenpairs:
    """Return up to `count` singular values of F1 F2', with their loadings as rows."""
    precision = full_precision(dtype)
    start = random_start(first.rows, count + _SPARE_VECTORS, seed, dtype)
    search = eigenpairs(start, wanted=count, tolerance=precision, depth=6)

    def multiply(left: Floats) -> Floats:
        right = second.to_rows(first.to_columns(left))
        return first.to_rows(second.to_columns(right)).astype(dtype)

    squares, left = serve(multiply, search)
    real = np.count_nonzero(squares[:count] > precision * squares[0])
    from_first = first.to_columns(left[: max(real, 1)])
    if not real:
        return Eigenpairs(np.empty(0), from_first[:0])
    # Taking u2 from u1 aligns their signs: the two loadings' inner product is the singular value.
    right = second.to_rows(from_first)
    values = np.linalg.norm(right, axis=1)
    loadings = from_first + second.to_columns(right / values[:, None])
    return Eigenpairs(
        values, with_fixed_signs(loadings / np.linalg.norm(loadings, axis=1, keepdims=True))
    )
