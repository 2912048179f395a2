"""A matrix opened for comparison with a result: same transform, variables matched."""

from __future__ import annotations

import inspect
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.arrays import CHUNK_BYTES, as_matrix
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.results.result import Result

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def warn(message: str) -> None:
    """Issue a warning that points at the caller's line, however deep in the package we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def open_cohort(result: Result, X: Any, budget: int) -> tuple[Matrix, Indices]:
    """Return the matrix, and for each variable of the result its column there or `NONE`."""
    matrix = as_matrix(X, min(CHUNK_BYTES, budget // 32))
    columns = match_variables(result, matrix)
    if matrix.transform != result.preprocessing.transform:
        raise InputError(
            f"The result is of data read with transform={result.preprocessing.transform!r}, and "
            f"this data has transform={matrix.transform!r}. Read it in the same way."
        )
    return matrix, columns


def check_covariates(result: Result, covariates: Any) -> None:
    """Insist on covariates if, and only if, the fit had them."""
    names = result.preprocessing.covariates
    if names and covariates is None:
        raise InputError(
            f"The fit regressed out {first_few(names)}. Pass covariates= for these samples."
        )
    if not names and covariates is not None:
        raise InputError(
            "The fit had no covariates, so none can be applied. Leave covariates= out, or fit "
            "again with them."
        )


def match_variables(result: Result, matrix: Matrix) -> Indices:
    """Match by name if both sides have names, and by position otherwise."""
    p = result.n_features
    if not (result.has_feature_names and matrix.has_feature_names):
        if matrix.shape[1] != p:
            raise InputError(
                f"The data has {counted(matrix.shape[1], 'variable')} and the result has {p:,}. "
                "Give the same variables in the same order, or name them on both sides."
            )
        return np.arange(p)
    fitted, given = pd.Series(result.feature_names), pd.Series(matrix.feature_names)
    columns = _numbered(given).get_indexer(_numbered(fitted))
    if (columns == NONE).all():
        transposed = fitted.isin(matrix.sample_names).any()
        raise InputError(
            f"The data has none of the result's variables: its names begin {first_few(given, 3)}, "
            f"and the result's {first_few(fitted, 3)}. "
            + (
                'They are in its rows: transpose it, or read it with variables="rows".'
                if transposed
                else "Use the same kind of name on both sides."
            )
        )
    # Namesakes can be told apart only by their order, and only if nothing else has moved.
    ours, theirs = (fitted.map(names.value_counts()).to_numpy() for names in (fitted, given))
    unclear = (theirs > 0) & (ours != theirs)
    if (np.diff(columns[(columns != NONE) & ~unclear]) < 0).any():
        unclear |= theirs > 1
    if len(names := fitted[unclear & (result.modules != NONE)].unique()):
        warn(
            f"Repeated names cannot be matched, and count as absent: {first_few(names)}. Make "
            "them unique on both sides to use them."
        )
    return np.where(unclear, NONE, columns)


def _numbered(names: pd.Series) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([names, names.groupby(names, sort=False).cumcount()])
