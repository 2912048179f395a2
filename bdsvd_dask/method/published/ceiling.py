"""An upper bound on the variance of any loading of a given support size.

By Gershgorin's theorem, s columns have no eigenvalue above the largest sum of s absolute entries
in a row of C. The bound costs p products, and holds for every subset from then on.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.products import Computation

#: The strongest columns leave first, so a set that has shrunk this far deserves a tighter bound.
_STALE_SHARE = 0.85


class Ceiling(NamedTuple):
    """``bounds[s - 1]`` is the most that v'Cv can be for a unit v with s nonzero entries."""

    bounds: Floats

    def at(self, sizes: Indices) -> Floats:
        """Return the bound for each support size."""
        return self.bounds[sizes - 1]

    def is_stale(self, size: int) -> bool:
        """Return whether a subset of this size should measure its own."""
        return size < _STALE_SHARE * len(self.bounds)


def measure_ceiling(size: int, dtype: np.dtype[Any], batch_entries: int) -> Computation[Ceiling]:
    """Go through the rows of C a batch at a time."""
    bounds, batch = np.zeros(size), max(1, min(batch_entries // size, size // 2))
    for first in range(0, size, batch):
        rows = np.abs((yield np.eye(min(batch, size - first), size, first, dtype)))
        rows.sort(axis=1)
        np.maximum(bounds, rows[:, ::-1].cumsum(axis=1, dtype=np.float64).max(axis=0), out=bounds)
    return Ceiling(bounds)
