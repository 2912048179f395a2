"""Each variable as a direction in the space of the leading singular vectors.

In a block diagonal matrix the rows of different blocks are orthogonal. Where it is only nearly so,
the angle between two rows says how far apart their variables belong.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.method.eigen import Eigenpairs, eigenpairs, full_precision, random_start
from bdsvd_dask.method.hierarchy.linkage import product_tiles
from bdsvd_dask.method.products import run
from bdsvd_dask.method.verified.significance import noise_edge

MOST_COMPONENTS = 100
#: Vectors in a batch: for a first look, which settles a block of one factor, and for all the rest.
_NARROW, WIDTH = 8, 144
MOST_STEPS = 16
#: The residual of a finished eigenvector, relative to the last eigenvalue that is used.
_RESIDUAL = 1e-3
#: That of the first one that is left out, which then cannot rise much further.
_NEXT = 0.1
#: Up to so many variables a dense solver is quicker than a narrow batch, and than a wide one.
_DENSE = 100, 600
#: Allows for tails, and for noise that differs between samples.
_EDGE_MARGIN = 1.05
#: A component counts half at this share of the largest eigenvalue that is left out.
_RIDGE = 0.3
#: The weight of a row itself against the mean of its neighbours.
_OWN_WEIGHT = 0.5


class Spectrum(NamedTuple):
    """The components of p standardized variables that stand out of the noise."""

    #: (k,) and (p, k): eigenvalues, and unit eigenvectors as columns. There is at least one.
    values: Floats
    vectors: Floats
    #: The largest eigenvalue that is left out, and the mean of all those.
    next_value: float
    noise: float

    def loadings(self) -> Floats:
        """Return L of shape (p, k) such that L L' estimates the correlations off the diagonal."""
        return self.vectors * np.sqrt(np.maximum(self.values - self.noise, 0)).astype(np.float32)

    def directions(self) -> Floats:
        """Return unit rows, shape (p, k), in which all strong components count alike.

        So the first few, such as growth rate or batch, do not rule every angle as they rule every
        correlation, and small programs show. A component fades as it nears one variable's variance.
        """
        excess = np.maximum(self.values - 1, 1e-6)
        weights = np.sqrt(excess / (excess + max(_RIDGE * self.next_value, 1)))
        return unit_rows(self.vectors * weights.astype(np.float32))

    def select(self, variables: Indices) -> Spectrum:
        """Keep the rows of some variables."""
        return self._replace(vectors=self.vectors[variables])


def leading_spectrum(operator: Operator, seed: int, kurtosis: float = 3) -> Spectrum:
    """Return up to `MOST_COMPONENTS` components of a correlation matrix, converged.

    Heavy tails that the variables share raise the noise. So with a `kurtosis` above the normal 3,
    a second component must stand out as if there were that much fewer samples.
    """
    p, n, dtype = len(operator.diagonal), operator.n_samples, operator.dtype
    fewer = max(3, round(n * min(1, 3 / kurtosis)))

    def rank(pairs: Eigenpairs) -> int:
        return _rank(pairs, n) if _rank(pairs, fewer, most=2) > 1 else 1

    def converged(pairs: Eigenpairs, residuals: Floats) -> bool:
        k, values = rank(pairs), pairs.values
        floor = full_precision(dtype) * values[0]
        next_settled = residuals[k : k + 1].sum() <= max(_NEXT * values[k : k + 1].sum(), floor)
        return bool(next_settled and residuals[:k].max() <= max(_RESIDUAL * values[k - 1], floor))

    def solve(width: int, until: Callable[[Eigenpairs, Floats], bool]) -> Eigenpairs:
        start = random_start(p, width, seed, dtype)
        return run(operator, eigenpairs(start, until=until, max_steps=MOST_STEPS))

    if p <= _DENSE[0]:
        pairs = _all_eigenpairs(operator)
    elif not operator.in_memory:  # a wide batch costs hardly more than a narrow one
        pairs = solve(WIDTH, converged)
    elif rank(pairs := solve(_NARROW, lambda *x: rank(x[0]) > 1 or converged(*x))) > 1:
        pairs = _all_eigenpairs(operator) if p <= _DENSE[1] else solve(WIDTH, converged)
    k = rank(pairs)
    values, vectors = pairs.values[:k], np.ascontiguousarray(pairs.vectors[:k].T, np.float32)
    next_value = max(pairs.values[k : k + 1].sum(), 0)
    return Spectrum(values, vectors, next_value, max(p - values.sum(), 0) / (p - k))


def _all_eigenpairs(operator: Operator) -> Eigenpairs:
    values, vectors = np.linalg.eigh(operator.to_dense().astype(np.float64))
    return Eigenpairs(values[::-1], vectors.T[::-1])


def _rank(pairs: Eigenpairs, n: int, most: int = MOST_COMPONENTS) -> int:
    """Count the components beyond the noise edge of the variance that the earlier ones leave.

    One that explains less than a single variable does not count: on tall data all would.
    """
    values, vectors = pairs
    p = vectors.shape[1]
    most = min(most, len(values), p - 1, int(0.8 * n))
    left = np.ones(p)
    for k in range(1, most):
        left = np.maximum(left - values[k - 1] * vectors[k - 1] ** 2, 1e-12)
        # Unequal variances act like fewer variables with a larger one.
        variance = left @ left / left.sum()
        edge = variance * noise_edge(n - k, left.sum() / variance)
        if values[k] <= max(1, _EDGE_MARGIN * edge):
            return k
    return max(most, 1)


def smoothed(rows: Floats) -> Floats:
    """Move each unit row towards its neighbours, weighted by the seventh power of the cosine.

    That averages out what is peculiar to one variable, so that modules replicate better. Unlike a
    fixed number of neighbours, it does not jump when rounding swaps two of them.
    """
    total, weight = np.zeros_like(rows), np.full(len(rows), 1e-30, rows.dtype)
    for some, others, cosines in product_tiles(rows, rows):
        if others.start <= some.start < others.stop:
            np.fill_diagonal(cosines[:, some.start - others.start :], 0)
        squares = cosines * cosines
        squares += 1e-8  # keeps the power out of the subnormal range, which is slow
        for _ in range(3):
            cosines *= squares
        total[some] += cosines @ rows[others]
        weight[some] += np.abs(cosines, out=cosines) @ np.ones(cosines.shape[1], rows.dtype)
    return unit_rows(_OWN_WEIGHT * rows + total / weight[:, None])


def unit_rows(rows: Floats) -> Floats:
    """Scale each row to unit length; a row of zeros stays."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
