"""The matrix in the order of its blocks, or cut into them. No value is read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted
from bdsvd_dask.chunked.lazy import rearranged
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.structure.checks import checked_blocks


def reorder(X: Any, blocks: Any) -> Matrix:
    """Return the matrix with its variables sorted by block, lazily.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
        In any form that `bdsvd` accepts.
    blocks : Result or array of shape (n_features,)

    Returns
    -------
    Matrix of shape (n_samples, n_features)
        The values as given, by ascending label and within a block in input order.
    """
    matrix = as_matrix(X)
    return _with_columns(matrix, np.concatenate(list(checked_blocks(blocks, matrix).values())))


def submatrices(X: Any, blocks: Any) -> Mapping[Any, Matrix]:
    """Return the columns of each block, lazily.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
        In any form that `bdsvd` accepts.
    blocks : Result or array of shape (n_features,)

    Returns
    -------
    Mapping
        From each label to a `Matrix` of shape (n_samples, block size).
    """
    matrix = as_matrix(X)
    return _Submatrices(matrix, checked_blocks(blocks, matrix))


@dataclass(frozen=True, eq=False, repr=False)
class _Submatrices(Mapping[Any, Matrix]):
    """Builds a block's graph only when it is asked for, since there can be thousands."""

    _matrix: Matrix
    _columns: dict[Any, Indices]

    def __getitem__(self, label: Any) -> Matrix:
        return _with_columns(self._matrix, self._columns[label])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'submatrix', 'submatrices')} of {self._matrix!r}>"


def _with_columns(matrix: Matrix, columns: Indices) -> Matrix:
    return Matrix(
        rearranged(matrix.data, columns),
        matrix.feature_names[columns],
        matrix.sample_names,
        matrix.has_feature_names,
        matrix.has_sample_names,
        warnings=matrix.warnings,
        transform=matrix.transform,
    )
