"""Checks of the arguments that several of these functions share."""

from __future__ import annotations

from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.matrix import Matrix, as_names
from bdsvd_dask.method.groups import members
from bdsvd_dask.results.result import Result


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number of 0 or more."""
    if isinstance(value, bool) or not (isinstance(value, Real) and isfinite(value)) or value < 0:
        raise InputError(f"{name} is {value!r}; use a number of 0 or more.")
    return float(value)


def checked_blocks(blocks: Any, matrix: Matrix) -> dict[Any, Indices]:
    """Return the ascending positions in each block, by ascending label."""
    names = None
    if isinstance(blocks, Result):
        names, blocks = blocks.feature_names if blocks.has_feature_names else None, blocks.labels
    elif isinstance(blocks, pd.Series) and blocks.index.dtype.kind not in "iu":
        names = as_names(blocks.index)
    labels, p = np.asarray(blocks, dtype=object), matrix.shape[1]
    if labels.shape != (p,) or not all(map(pd.api.types.is_scalar, labels)):
        raise InputError(
            f"blocks has shape {labels.shape}, and the data has {p:,} variables. Pass the result "
            "of bdsvd() on this data, or one label for each variable."
        )
    if names is not None and matrix.has_feature_names and (names != matrix.feature_names).any():
        raise InputError(
            "The blocks are for other variables, or for another order of them: the data has "
            f"{first_few(matrix.feature_names[names != matrix.feature_names])} in other places. "
            "Put its columns in the order of the blocks."
        )
    codes, distinct = pd.factorize(labels, sort=True)
    if (codes < 0).any() or any(isinstance(label, Real) and label < 0 for label in distinct):
        raise InputError(
            "Some variables have a missing or negative label, and every variable needs a block. "
            "Give each of them a label of its own, or use Result.labels."
        )
    return dict(zip(distinct.tolist(), members(codes), strict=True))


def check_square(matrix: Matrix) -> None:
    """Refuse a matrix that cannot be a covariance matrix by its shape."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"The matrix has shape {matrix.shape}, and a covariance or correlation matrix is "
            "square. For samples x variables, use bdsvd()."
        )
    rows, columns = matrix.sample_names, matrix.feature_names
    if (rows != columns).any() and set(rows) == set(columns):
        raise InputError(
            "The matrix names its rows in another order than its columns. Put both in one order."
        )
