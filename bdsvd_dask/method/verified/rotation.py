"""Turning eigenvectors, which mix modules, into loadings that each follow one."""

from __future__ import annotations

import numpy as np

from bdsvd_dask.base.protocols import Floats

#: Loadings of this `simplicity` leave no doubt, so that rough eigenvectors will do.
CLEAR_CUT = 0.9


def varimax(loadings: Floats, max_steps: int = 40, tolerance: float = 1e-4) -> Floats:
    """Rotate loadings, shape (k, p), so that each variable loads on as few rows as possible."""
    if len(loadings) == 1:
        return loadings
    # Plain iteration can stall at a mixture of equal blocks; starting at the variables that span
    # the space best (Damle, Minden and Ying 2019) puts it next to the answer.
    rotation, criterion = _nearest_rotation(_spanning_columns(loadings).T), 0.0
    for _ in range(max_steps):
        rotated = rotation.astype(loadings.dtype) @ loadings
        pull = rotated * rotated
        pull -= pull.mean(axis=1, keepdims=True)
        pull *= rotated
        gradient = pull @ loadings.T
        rotation = _nearest_rotation(gradient)
        before, criterion = criterion, float((rotation * gradient).sum())
        if criterion <= before * (1 + tolerance):
            break
    return rotated


def simplicity(loadings: Floats) -> float:
    """Return the share of the loadings' variance that lies in each variable's largest one."""
    squares = loadings * loadings
    return float(squares.max(axis=0).sum() / squares.sum())


def _nearest_rotation(matrix: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrix.astype(np.float64))
    return left @ right


def _spanning_columns(loadings: Floats) -> Floats:
    """Return k columns, each the farthest from the span of those before it."""
    remaining = np.einsum("ij,ij->j", loadings, loadings)
    chosen, basis = [], np.empty((0, len(loadings)), loadings.dtype)
    tie = 1e-6 if loadings.dtype == np.float32 else 1e-9
    for _ in loadings:
        chosen.append(int((remaining >= remaining.max() - tie).argmax()))
        direction = loadings[:, chosen[-1]] - basis.T @ (basis @ loadings[:, chosen[-1]])
        basis = np.vstack([basis, direction / (np.linalg.norm(direction) + 1e-12)])
        remaining -= (basis[-1] @ loadings) ** 2
    return loadings[:, chosen]
