"""What a fit of raw counts keeps, so that new samples can be treated in the same way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.results.design import Design


@dataclass(frozen=True, eq=False)
class CountModel:
    """A count is expected to be its sample's depth times its variable's `share`."""

    #: (n_features,): each variable's share of all counts, and its weight in a sample's depth.
    share: Floats
    weights: Floats
    #: The share of a typical variable's variance that is not counting noise; 0.1 at least.
    reliability: float
    #: Over the columns of `depth_terms`.
    design: Design
    #: Input positions of the samples without any count.
    empty_samples: Indices

    def to_arrays(self) -> dict[str, Any]:
        """Return the model for a saved result."""
        parts = vars(self) | {"centre": self.design.centre, "basis": self.design.to_basis}
        return {f"counts_{name}": value for name, value in parts.items() if name != "design"}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> CountModel:
        """Undo `to_arrays`."""
        share, weights, reliability, centre, basis, empty = (
            arrays[f"counts_{name}"]
            for name in ("share", "weights", "reliability", "centre", "basis", "empty_samples")
        )
        design = Design(dict.fromkeys(map(str, range(len(centre)))), centre, basis, ranked=False)
        return cls(share, weights, float(reliability), design, empty)

    def basis(self, depth: Floats, covariates: Floats | None) -> Floats:
        """Return what is regressed out of these samples, given their covariates' basis."""
        return self.design.basis(depth_terms(depth, covariates))


def depth_terms(depth: Floats, covariates: Floats | None) -> pd.DataFrame:
    """Return the regressors of scaled counts. Covariates change a rate, so they act with depth."""
    rates = np.ones((len(depth), 1))
    rates = rates if covariates is None else np.hstack([rates, covariates])
    return pd.DataFrame(np.sqrt(depth)[:, None] * rates).rename(columns=str)


def depth_of(sums: Floats, share: Floats, weights: Floats) -> Floats:
    """Turn weighted sums of some variables' counts into depths: 1 or more, or 0 for no count."""
    return np.maximum(sums / (weights @ share), sums > 0)
