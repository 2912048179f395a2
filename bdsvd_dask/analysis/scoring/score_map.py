"""The fitted preprocessing and the module weights, folded into one sparse linear map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.results.result import Result

#: With less than this share of a removed component in the data, its score would be mostly noise.
_LEAST_COMPONENT_SHARE = 0.01


@dataclass(frozen=True)
class ScoreMap:
    """From m columns of a cohort to k module scores, with c removed components and q covariates.

    ``scores = finish((values - mean) @ weights, basis)``, and the product adds up over columns.
    """

    #: (m,): ascending columns of the cohort, and the result's variables that they hold.
    columns: Indices
    variables: Indices
    mean: Floats
    #: (m, k + c): sparse, since a variable is in one module at most.
    weights: sparse.csr_array
    #: (q, k + c) and (c, k): what covariates and components add to that product.
    of_covariates: Floats
    of_components: Floats
    #: (k,): modules with no variable in the cohort.
    absent: Mask

    @classmethod
    def of(cls, result: Result, columns: Indices) -> ScoreMap:
        """Build the map for a cohort that has each variable in `columns`, or `NONE`."""
        fitted, k = result.preprocessing, result.n_modules
        needed = (result.modules != NONE) | fitted.component_weights.any(axis=0)
        variables = np.flatnonzero(needed & (columns != NONE))
        variables = variables[np.argsort(columns[variables])]
        inside = np.flatnonzero(result.modules[variables] != NONE)
        labels, weights = result.modules[variables[inside]], result.weights[variables[inside]]
        # Dividing by the share that is present gives the least-squares score from those variables.
        share = np.bincount(labels, weights**2, minlength=k)
        weights = weights / np.where(share > 0, share, 1)[labels] / fitted.scale[variables[inside]]
        modules = sparse.csr_array((weights, (inside, labels)), shape=(len(variables), k))

        q = len(fitted.coefficients) - len(fitted.component_weights)
        covariates, loadings = np.split(fitted.coefficients[:, variables], [q])
        components = fitted.component_weights[:, variables].T
        overlap = loadings @ components  # the identity, if no variable is absent
        if len(overlap) and np.abs(np.linalg.eigvals(overlap)).min() < _LEAST_COMPONENT_SHARE:
            raise InputError(
                "The data has too few of the result's variables to estimate the components that "
                "the fit removed. Give more of them, or fit again on the variables in common."
            )
        both = sparse.hstack([modules, sparse.csr_array(components)], format="csr")
        return cls(
            columns[variables],
            variables,
            fitted.mean[variables],
            both,
            covariates @ both,
            np.linalg.solve(overlap, loadings @ modules),
            share == 0,
        )

    def finish(self, product: Floats, basis: Floats | None) -> Floats:
        """Turn the product, shape (n, k + c), into scores. `basis` has shape (n, q)."""
        if basis is not None:
            product = product - basis @ self.of_covariates
        scores, components = np.split(product, [len(self.absent)], axis=1)
        scores = scores - components @ self.of_components
        scores[:, self.absent] = np.nan
        return scores
