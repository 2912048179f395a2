"""What a fit of raw counts keeps, so that new samples can be treated in the same way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.passes.counts import Depths
from bdsvd_dask.results.design import Design

#: Below a tenth of the usual tolerance, what is left of depth would link variables.
LEAST_RELIABILITY = 0.1
_MOST_DEEPNESS = 0.95
#: Scores are raised by at most this factor, or a cell of a few counts would outweigh all others.
_MOST_GAIN = 5.0
_SAVED = "share", "weights", "reliability", "typical_depth", "empty_samples", "centre", "basis"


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
    #: Whether scores are put on the scale of the typical depth. Not so in results of 0.3.0.
    levels_scores: bool = False

    def scaling(self, depth: Floats, share: Floats) -> CountScaling:
        """Return the scaling of samples with these depths, and variables with these shares."""
        deepness = (self.reliability - LEAST_RELIABILITY) / (1 - LEAST_RELIABILITY)
        return CountScaling(depth, share, min(deepness, _MOST_DEEPNESS), self.typical_depth)

    def depths(self, variables: Indices) -> Depths:
        """Return what scales the counts of these variables, and finds depths from them alone."""
        share, weights = self.share[variables], self.weights[variables]
        return Depths(self.scaling(np.empty(0), share), weights / (weights @ share))

    def fitted(self, depth: Floats, covariates: Basis | None) -> CountModel:
        """Return the model with its `design`, for samples with these depths and covariates."""
        return replace(self, design=_numeric_design(*self._terms(depth, covariates).whitening()))

    def basis(self, depth: Floats, covariates: Basis | None) -> Basis:
        """Return what is regressed out of these samples, given their covariates' basis."""
        assert self.design
        return self._terms(depth, covariates).mapped(self.design.centre, self.design.to_basis)

    def score_gain(self, depth: Floats) -> Floats:
        """Return the factors, shape (n,), that make scores what they would be at a typical depth.

        A change of rates moves scaled counts in proportion to what is expected at their depth.
        """
        relative = self.scaling(depth / self.typical_depth, self.share).expected
        return (
            1 / np.maximum(relative, 1 / _MOST_GAIN) if self.levels_scores else np.ones(len(depth))
        )

    def to_arrays(self) -> dict[str, Any]:
        """Return the model for a saved result."""
        assert self.design
        parts = vars(self) | {"centre": self.design.centre, "basis": self.design.to_basis}
        return {f"counts_{name}": value for name, value in parts.items() if name != "design"}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> CountModel:
        """Undo `to_arrays`."""
        share, weights, reliability, depth, empty, centre, basis = (
            arrays[f"counts_{name}"] for name in _SAVED
        )
        design, levels = _numeric_design(centre, basis), bool(arrays.get("counts_levels_scores"))
        return cls(share, weights, float(reliability), float(depth), empty, design, levels)

    def _terms(self, depth: Floats, covariates: Basis | None) -> Basis:
        """Return the regressors of scaled counts. Covariates change rates, so act with depth."""
        return rates(len(depth), covariates).scaled(self.scaling(depth, self.share).expected)


def rates(n: int, covariates: Basis | None) -> Basis:
    """Return the columns that a variable's rate in n samples is a combination of."""
    return (covariates or Basis.of(np.empty((n, 0)))).with_constant()


def _numeric_design(centre: Floats, to_basis: Floats) -> Design:
    return Design(dict.fromkeys(map(str, range(len(centre)))), centre, to_basis, ranked=False)
