"""Random draws, and the adjustment for many tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.options import Options


def generator(random_state: Any) -> np.random.Generator:
    """Return a generator for anything that `bdsvd` takes as its `random_state`."""
    return np.random.default_rng(Options(random_state=random_state).random_state)


def benjamini_hochberg(
    p_values: Floats, tests: int | None = None, times: Indices | None = None
) -> Floats:
    """Adjust p-values, ignoring NaN. Any further ones among the `tests` are taken to be 1.

    `times` says for how many tests each p-value stands.
    """
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    ranks = np.arange(1, len(order) + 1) if times is None else times[order].cumsum()
    scaled = p_values[order] * (tests or len(order)) / ranks
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1)
    return adjusted
