"""Each variable as a direction in the space of the leading singular vectors.

In a block diagonal matrix the rows of different blocks are orthogonal. Where it is only nearly so,
the angle between two rows says how far apart their variables belong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats

#: A result keeps this many of a block's components, which are enough for its broad structure.
KEPT_COMPONENTS = 100
#: A component counts half at this share of the largest eigenvalue that is left out.
_RIDGE = 0.3


class Spectrum(NamedTuple):
    """The components of p standardized variables that stand out of the noise."""

    #: (k,) and (p, k): eigenvalues, and unit eigenvectors as columns. There is at least one.
    values: Floats
    vectors: Floats
    #: The largest eigenvalue that is left out, and the mean of all those.
    next_value: float
    noise: float

    @classmethod
    def of(cls, loadings: Floats) -> Spectrum:
        """Return the leading components of the correlations that loadings, shape (p, k), give."""
        p, k = loadings.shape
        side = loadings if p < k else loadings.T
        squares, vectors = (a[..., ::-1] for a in np.linalg.eigh((side @ side.T).astype(float)))
        noise = max(p - squares.sum(), 0) / p
        values = squares.clip(0) + noise
        count = int(np.clip(np.count_nonzero(values > 1), 1, min(KEPT_COMPONENTS, p - 1)))
        vectors = vectors[:, :count].astype(np.float32)
        vectors = vectors if p < k else unit_rows((loadings @ vectors).T).T
        next_value = values[count] if count < len(values) else noise
        return cls(values[:count], np.ascontiguousarray(vectors), float(next_value), float(noise))

    def leading(self, count: int) -> Spectrum:
        """Keep the first components."""
        next_value = float(
            np.append(self.values, self.next_value)[count:].max(initial=self.next_value)
        )
        return Spectrum(self.values[:count], self.vectors[:, :count], next_value, self.noise)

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


def unit_rows(rows: Floats) -> Floats:
    """Scale each row to unit length; a row of zeros stays."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
