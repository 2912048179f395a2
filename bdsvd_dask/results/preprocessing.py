"""The record of what was done to the data before the search."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.results.counts import CountModel
from bdsvd_dask.results.design import Design

#: The notes of variables that were left out.
CONSTANT, DROPPED, EXPLAINED, RARE = "constant", "missing values", "fully explained", "rare"


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The fitted map ``z = (x - mean - regressors @ coefficients) / scale``.

    x holds the input's values, their ranks under Spearman, or capped counts over the root of their
    depth. The regressors are the basis of the covariates and of depth, then the scores of the
    removed components. Arrays have an entry for every input variable; `scale` is 0 for one that
    was left out.

    Attributes
    ----------
    mean, scale : ndarray of shape (n_features,)
    coefficients : ndarray of shape (n_regressors, n_features)
    component_weights : ndarray of shape (remove_components, n_features)
        Give the removed components' scores from x less its mean and its covariates' part.
    imputed : ndarray of shape (n_features,)
        How many values of each variable were replaced by its mean.
    dropped_samples : ndarray of int
        Positions of the samples that were left out.
    transform : str or None
        What the reader had applied to the stored values.
    """

    mean: Floats
    scale: Floats
    coefficients: Floats
    component_weights: Floats
    imputed: Indices
    dropped_samples: Indices
    transform: str | None = None
    _design: Design | None = None
    _counts: CountModel | None = None

    @classmethod
    def _blank(cls, scale: Floats) -> Preprocessing:
        """Return a record without means, which nothing can be scored with."""
        p, nothing = len(scale), np.zeros((0, len(scale)))
        none_imputed, none_dropped = np.zeros(p, np.intp), np.empty(0, np.intp)
        return cls(np.full(p, np.nan), scale, nothing, nothing, none_imputed, none_dropped)

    @property
    def _attenuation(self) -> float:
        """The factor on `tolerance`: noise in counts shrinks every correlation by about this."""
        return self._counts.reliability if self._counts else 1.0

    def _reordered(self, columns: Indices) -> Preprocessing:
        """Return the same map for the variables in another order."""
        names = "mean", "scale", "coefficients", "component_weights", "imputed"
        if counts := self._counts:
            counts = replace(counts, share=counts.share[columns], weights=counts.weights[columns])
        arrays = {name: getattr(self, name)[..., columns] for name in names}
        return replace(self, **arrays, _counts=counts)

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates that were regressed out."""
        return list(self._design.levels) if self._design else []
