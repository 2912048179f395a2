"""Blocks as the connected components of the large entries of a matrix."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.chunked.lazy import to_numpy_or_csr
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.method.groups import by_size, components
from bdsvd_dask.storage.visibility import scheduler_for
from bdsvd_dask.structure.checks import check_square, non_negative


def blocks_from_loadings(loadings: Any, *, threshold: float = 0.0) -> Indices:
    """Join the variables that have a large entry in the same loading.

    Parameters
    ----------
    loadings : matrix of shape (n_features, n_loadings)
        In any form that `bdsvd` accepts. Transpose scikit-learn's ``components_``.
    threshold : float
        An entry counts if its absolute value is above this.

    Returns
    -------
    ndarray of int, shape (n_features,)
        Block labels, 0 for the largest. A variable in no loading is a block of its own.
    """
    matrix = as_matrix(loadings)
    p, k = matrix.shape
    rows, columns = _links(matrix, non_negative("threshold", threshold))
    return by_size(components(p + k, rows, p + columns)[:p])


def blocks_from_covariance(covariance: Any, *, threshold: float = 0.0) -> Indices:
    """Join the variables that have a large entry in a covariance, correlation or precision matrix.

    Parameters
    ----------
    covariance : matrix of shape (n_features, n_features)
        In any form that `bdsvd` accepts. It is read a chunk at a time.
    threshold : float
        An entry counts if its absolute value is above this.

    Returns
    -------
    ndarray of int, shape (n_features,)
        Block labels, 0 for the largest.
    """
    matrix = as_matrix(covariance)
    check_square(matrix)
    links = _links(matrix, non_negative("threshold", threshold))
    return by_size(components(matrix.shape[0], *links))


def _links(matrix: Matrix, threshold: float) -> Indices:
    """Return rows and columns, shape (2, n_links), that connect what the large entries connect."""
    tops, lefts = (np.cumsum([0, *sizes]) for sizes in matrix.data.chunks)
    tasks = [
        dask.delayed(_chunk_links)(chunk, threshold, tops[i], lefts[j])
        for (i, j), chunk in np.ndenumerate(matrix.data.to_delayed())
    ]
    return np.hstack(dask.compute(*tasks, scheduler=scheduler_for(matrix.data)))


def _chunk_links(chunk: Any, threshold: float, top: int, left: int) -> Indices:
    """Reduce a chunk's large entries to a few for each row and column, connecting the same."""
    chunk = to_numpy_or_csr(chunk)
    if not np.isfinite(chunk.data if sparse.issparse(chunk) else chunk).all():
        raise InputError("The matrix has missing or infinite entries. Replace them, such as by 0.")
    rows, columns = (abs(chunk.astype(np.float64)) > threshold).nonzero()
    height, width = chunk.shape
    labels = components(height + width, rows, height + columns)
    hub_row, hub_column = np.zeros((2, height + width), np.intp)
    hub_row[labels[rows]], hub_column[labels[rows]] = rows, columns
    rows, columns = np.unique(rows), np.unique(columns)
    links = np.hstack(
        [[rows, hub_column[labels[rows]]], [hub_row[labels[height + columns]], columns]]
    )
    return links + np.array([[top], [left]])
