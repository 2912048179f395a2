"""The n x n matrix Z Z' of wide data, whose first eigenvector is followed as columns leave."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats

#: Eigenvectors kept from a dense solution. A few columns later, the first is still in their span.
_KEPT = 16
_MOST_STEPS = 3
#: The relative residual of a finished vector, and how far another eigenvalue may lie above its own.
_RESIDUAL, _TIE = 1e-12, 1e-10


class _Solution(NamedTuple):
    """What a dense solver found for a set of columns, which also serves its subsets."""

    #: (n, k): the leading eigenvectors.
    leading: Floats
    #: The second eigenvalue. That of a subset is no larger.
    second: float


class SampleGram:
    """Z Z' in float64."""

    def __init__(self, matrix: Floats, solution: _Solution | None = None) -> None:
        self._matrix, self._solution = matrix, solution

    def without(self, part: Floats) -> SampleGram:
        """Return the matrix of the other columns, given that of those that leave."""
        return SampleGram(self._matrix - part, self._solution)

    def first_eigenpair(self) -> tuple[float, Floats]:
        """Return the largest eigenvalue, and its unit vector of shape (n,)."""
        if self._solution:
            with suppress(np.linalg.LinAlgError):
                return _followed(self._matrix, self._solution)
        # SciPy could solve for a few vectors only, but it brings a second BLAS whose idle threads
        # spin against NumPy's. In a loop of small products that costs far more than it saves.
        values, vectors = np.linalg.eigh(self._matrix)
        self._solution = _Solution(vectors[:, -_KEPT:].copy(), float(values[-2]))
        return float(values[-1]), vectors[:, -1]


def _followed(matrix: Floats, earlier: _Solution) -> tuple[float, Floats]:
    """Refine the best vector in a span by Rayleigh quotient iteration, or raise `LinAlgError`."""
    span = earlier.leading
    vector = span @ np.linalg.eigh(span.T @ matrix @ span)[1][:, -1]
    for step in range(_MOST_STEPS + 1):
        product = matrix @ vector
        value = float(vector @ product)
        if np.linalg.norm(product - value * vector) <= _RESIDUAL * value:
            if value <= earlier.second * (1 + _TIE):
                # This factor exists only if no eigenvalue is larger.
                np.linalg.cholesky(_subtracted_from(value * (1 + _TIE), matrix))
            return value, vector
        if step < _MOST_STEPS:
            vector = np.linalg.solve(_subtracted_from(value, matrix), vector)
            vector /= np.linalg.norm(vector)
    raise np.linalg.LinAlgError("The span is too far from the first eigenvector.")


def _subtracted_from(value: float, matrix: Floats) -> Floats:
    shifted = -matrix
    shifted.flat[:: len(matrix) + 1] += value
    return shifted
