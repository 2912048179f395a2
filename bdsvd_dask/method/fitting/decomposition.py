"""The singular vectors from which the tree is grown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bdsvd_dask.base.protocols import Covariance, Floats, Indices, Progress
from bdsvd_dask.method.eigen import leading_eigenpairs, scaled_product
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.hierarchy.embedding import Spectrum
from bdsvd_dask.method.panels import Room
from bdsvd_dask.method.verified.rotation import CLEAR_CUT, simplicity, varimax
from bdsvd_dask.method.verified.significance import in_few_samples, noise_edge

#: Products on a matrix too large to solve exactly: for the broad factors, for all vectors, and for
#: those of a row sample, whose own noise a further product would mostly fit.
_BROAD_STEPS, STEPS, SAMPLE_STEPS = 2, 5, 3
#: Allows for tails, and for noise that differs between samples.
_EDGE_MARGIN = 1.05
#: Eigenvalues within this factor of the noise are ties, which have no directions.
_CLEARLY = 1.001
#: A variable whose variance lies in a few samples gets a direction, but hardly shapes the vectors.
_FEW_SAMPLES_WEIGHT = 0.1
#: Vectors under the noise edge show nothing unless there are this many variables for each.
_VARIABLES_PER_VECTOR = 4


@dataclass(frozen=True)
class Decomposition:
    """k components of the correlations of p variables, each variable times its `scale`."""

    #: (k,) and (p, k): eigenvalues, and unit eigenvectors as columns.
    values: Floats
    vectors: Floats
    #: (p,): 1 for a typical variable.
    scale: Floats
    #: How many components are strong: above the noise edge, and above one variable's variance.
    rank: int
    #: The variance that those leave of a typical variable, and its kurtosis.
    noise: float
    kurtosis: float

    def weights(self, half: float) -> Floats:
        """Return a weight for each component, shape (k,), by which the strong ones count alike.

        So the first few, such as batch or cell type, do not rule every angle between variables as
        they rule every correlation.
        """
        return 1 / (1 + (half / self.values) ** 1.5)

    def loadings(self, count: int | None = None, rows: Indices | None = None) -> Floats:
        """Return L, (p, count), or some of its rows. Off the diagonal, L L' is about C."""
        rows = np.arange(len(self.scale)) if rows is None else rows
        sizes = np.sqrt(np.maximum(self.values[:count] - self.noise, 0)).astype(np.float32)
        loadings = self.vectors[rows, :count]
        loadings *= sizes
        loadings /= self.scale[rows].astype(np.float32)[:, None]
        return loadings

    @cached_property
    def explained(self) -> Floats:
        """The share of each variable's variance that the strong components have."""
        strong = self.vectors[:, : self.rank]
        return np.einsum("ij,ij,j->i", strong, strong, self.values[: self.rank]) / self.scale**2

    def is_clear_cut(self) -> bool:
        """Return whether each variable follows one factor, and no factor most variables."""
        loadings = self.broad.loadings().T
        first = loadings[0] ** 2
        if self.rank > len(loadings) or 2 * first.sum() ** 2 > len(first) * (first @ first):
            return False
        return not self.rank or simplicity(varimax(loadings)) > CLEAR_CUT

    @cached_property
    def broad(self) -> Spectrum:
        """The leading components of the correlations themselves, without the scale."""
        return Spectrum.of(self.loadings(max(self.rank, 1)))


def decompose(
    operator: Covariance,
    fourths: Floats,
    settings: TreeSettings,
    steps: int,
    progress: Progress,
    room: Room,
) -> Decomposition:
    """Decompose a correlation matrix whose unit-length columns have these sums of fourth powers."""
    n, p = operator.n_samples, len(fourths)
    weights = np.where(in_few_samples(fourths, n), _FEW_SAMPLES_WEIGHT, 1.0)
    count = max(1, min(settings.broad_factors, min(n, p) // 10))
    solve = partial(leading_eigenpairs, operator, rough=True, progress=progress, room=room)
    broad = solve(count, scale=weights, steps=_BROAD_STEPS)
    # A factor is neither noise nor, on tall data, just one variable.
    is_factor = broad.values > min(_EDGE_MARGIN * noise_edge(n, p), 2)
    shared = (broad.values * is_factor) @ broad.vectors**2 / weights**2
    unique = np.maximum(operator.diagonal - shared, 1e-6)
    scale = weights / np.sqrt(np.maximum(unique / np.median(unique), settings.least_uniqueness))
    count = settings.vectors(n, p)
    values, vectors, _ = solve(count, scale=scale, steps=steps, guess=broad.vectors)
    return _ranked(values, vectors, scale, n, kurtosis=n * float(np.median(fourths)))


def refined(rough: Decomposition, whole: Covariance, room: Room) -> Decomposition:
    """Improve the components of a row sample by one product with the correlations of all rows."""
    vectors = rough.vectors.T
    products = scaled_product(whole, rough.scale, vectors, room.size)
    values, rotation = np.linalg.eigh((products @ rough.vectors).astype(np.float64))
    # Without the variables' own variance, the product no longer repeats the sample's noise.
    products -= np.float32(rough.noise) * vectors
    products = rotation.T[::-1].astype(products.dtype) @ products
    products /= np.linalg.norm(products, axis=1, keepdims=True)
    overlap = (products @ products.T).astype(np.float64) + 1e-6 * np.eye(len(values))
    products = np.linalg.inv(np.linalg.cholesky(overlap)).astype(products.dtype) @ products
    return _ranked(values[::-1], products, rough.scale, whole.n_samples, rough.kurtosis)


def _ranked(
    values: Floats, vectors: Floats, scale: Floats, n: int, kurtosis: float
) -> Decomposition:
    """Find how many of these components are strong, and drop those that can show nothing."""
    total = (scale**2).sum()
    rank = _above_noise(values, vectors, scale**2, n)
    # Heavy tails act like fewer samples, as far as variables share them through strong factors.
    shared = min(1, 2 * values[:rank].sum() / total) ** 2
    rank = _above_noise(values, vectors, scale**2, n / (1 + shared * max(kurtosis / 3 - 1, 0)))
    noise = max(total - values[:rank].sum(), 0) / (len(scale) - rank)
    useful = int(np.count_nonzero(values > max(_CLEARLY * noise, 1e-6 * values[0])))
    count = max(rank, min(useful, len(scale) // _VARIABLES_PER_VECTOR), 1)
    vectors = np.ascontiguousarray(vectors[:count].T, np.float32)
    return Decomposition(values[:count], vectors, scale, rank, float(noise), kurtosis)


def _above_noise(values: Floats, vectors: Floats, left: Floats, n: float) -> int:
    """Count the components beyond the noise edge of the variances that the earlier ones leave."""
    for rank, (value, vector) in enumerate(zip(values, vectors, strict=True)):
        # Unequal variances act like fewer variables with a larger one.
        squares, variance = np.square(vector), np.square(left).sum() / left.sum()
        edge = noise_edge(max(round(n) - rank, 2), left.sum() / variance)
        if value <= max(1, _EDGE_MARGIN * edge * max(variance, (squares * left).sum())):
            return rank
        left = np.maximum(left - (value - variance) * squares, 1e-12)
    return len(values)
