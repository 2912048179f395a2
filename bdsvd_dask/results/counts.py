"""What a fit of raw counts keeps, so that new samples can be treated in the same way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.results.design import Design

#: Below a tenth of the usual tolerance, what is left of depth would link variables.
LEAST_RELIABILITY = 0.1
_MOST_DEEPNESS = 0.95


@dataclass(frozen=True, eq=False)
class CountModel:
    """A count is expected to be its sample's depth times its variable's `share`."""

    #: (n_features,): each variable's share of all counts, and its weight in a sample's depth.
    share: Floats
    weights: Floats
    #: The share of a typical variable's variance that is not counting noise.
    reliability: float
    typical_depth: float
    #: Input positions of the samples without any count.
    empty_samples: Indices
    #: Over the columns of `terms`; None until it is fitted.
    design: Design | None = None

    def scaling(self, depth: Floats, share: Floats) -> CountScaling:
        """Return the scaling of samples with these depths, and variables with these shares."""
        deepness = (self.reliability - LEAST_RELIABILITY) / (1 - LEAST_RELIABILITY)
        return CountScaling(depth, share, min(deepness, _MOST_DEEPNESS), self.typical_depth)

    def terms(self, depth: Floats, covariates: Floats | None) -> pd.DataFrame:
        """Return the regressors of scaled counts. Covariates change rates, so act with depth."""
        expected = self.scaling(depth, self.share).expected
        return pd.DataFrame(expected[:, None] * rates(len(depth), covariates)).rename(columns=str)

    def basis(self, depth: Floats, covariates: Floats | None) -> Floats:
        """Return what is regressed out of these samples, given their covariates' basis."""
        assert self.design
        return self.design.basis(self.terms(depth, covariates))

    def to_arrays(self) -> dict[str, Any]:
        """Return the model for a saved result."""
        assert self.design
        parts = vars(self) | {"centre": self.design.centre, "basis": self.design.to_basis}
        return {f"counts_{name}": value for name, value in parts.items() if name != "design"}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> CountModel:
        """Undo `to_arrays`."""
        names = [*(field.name for field in fields(cls)[:-1]), "centre", "basis"]
        share, weights, reliability, depth, empty, centre, basis = (
            arrays[f"counts_{name}"] for name in names
        )
        design = Design(dict.fromkeys(map(str, range(len(centre)))), centre, basis, ranked=False)
        return cls(share, weights, float(reliability), float(depth), empty, design)


def rates(n: int, covariates: Floats | None) -> Floats:
    """Return the columns that a variable's rate in n samples is a combination of."""
    constant = np.ones((n, 1))
    return constant if covariates is None else np.hstack([constant, covariates])


def depth_of(sums: Floats, share: Floats, weights: Floats) -> Floats:
    """Turn weighted sums of some variables' counts into depths: 1 or more, or 0 for no count."""
    return np.maximum(sums / (weights @ share), sums > 0)
