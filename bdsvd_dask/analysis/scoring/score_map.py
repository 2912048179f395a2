"""The fitted preprocessing and the weights of some scores, folded into one sparse linear map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.passes.counts import CountScores
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.results.counts import CountModel
from bdsvd_dask.results.result import Result

#: With less than this share of a removed component in the data, its score would be mostly noise.
_LEAST_COMPONENT_SHARE = 0.01
_STEP_CELLS = 1 << 20


@dataclass(frozen=True)
class ScoreMap:
    """From m columns of a cohort to k scores, with c removed components and q covariates.

    ``scores = finish((values - mean) @ weights, basis)``, and the product adds up over columns.
    """

    #: (m,): ascending columns of the cohort, and the result's variables that they hold.
    columns: Indices
    variables: Indices
    mean: Floats
    #: (m, k + c)
    weights: sparse.csr_array
    #: (q, k + c) and (c, k): what covariates and components add to that product.
    of_covariates: Floats
    of_components: Floats
    #: (k,): scores with no variable in the cohort.
    absent: Mask
    counts: CountModel | None

    @classmethod
    def of(cls, result: Result, columns: Indices, weights: sparse.csr_array) -> ScoreMap:
        """Build the map for a cohort that has each variable in `columns`, or `NONE`.

        `weights`, of shape (n_features, k), apply to the standardized variables.
        """
        fitted = result.preprocessing
        needed = (np.diff(weights.indptr) > 0) | fitted.component_weights.any(axis=0)
        variables = np.flatnonzero(needed & (columns != NONE) & (fitted.scale > 0))
        variables = variables[np.argsort(columns[variables])]
        own, absent = weights_among(weights, variables)
        own = sparse.diags_array(1 / fitted.scale[variables]) @ own

        q = len(fitted.coefficients) - len(fitted.component_weights)
        covariates, loadings = np.split(fitted.coefficients[:, variables], [q])
        components = fitted.component_weights[:, variables].T
        overlap = loadings @ components  # the identity, if no variable is absent
        if len(overlap) and np.abs(np.linalg.eigvals(overlap)).min() < _LEAST_COMPONENT_SHARE:
            raise InputError(
                "The data has too few of the result's variables to estimate the components that "
                "the fit removed. Give more of them, or fit again on the variables in common."
            )
        both = sparse.hstack([own, sparse.csr_array(components)], format="csr")
        return cls(
            columns[variables],
            variables,
            fitted.mean[variables],
            both,
            covariates @ both,
            np.linalg.solve(overlap, loadings @ own),
            absent,
            fitted._counts,
        )

    def weights_of(self, columns: Indices) -> sparse.csr_array:
        """Return the weights with a line for each ascending column. Its own must be among them."""
        places, m = np.searchsorted(columns, self.columns), len(self.columns)
        spread = sparse.csr_array((np.ones(m), (places, np.arange(m))), (len(columns), m))
        return spread @ self.weights

    def finish(self, product: Floats, basis: Basis | None) -> Floats:
        """Turn the product, shape (n, k + c), into scores, in place. `basis` has q columns."""
        scores, components = np.split(product, [len(self.absent)], axis=1)
        basis = basis or Basis.of(np.empty((len(product), 0)))
        on_terms = basis.mixing @ self.of_covariates
        for rows in cut(len(product), max(1, _STEP_CELLS // product.shape[1])):
            product[rows] -= basis.terms[rows].times(on_terms)
            scores[rows] -= components[rows] @ self.of_components
        scores[:, self.absent] = np.nan
        return scores

    def finish_counts(self, found: CountScores, covariates: Basis | None) -> Floats:
        """Do the same for the product of scaled counts that were not centred."""
        assert self.counts
        product, depth = found.scores, found.depth
        product -= self.mean @ self.weights
        scores = self.finish(product, self.counts.basis(depth, covariates))
        scores *= np.where(depth > 0, self.counts.score_gain(depth), np.nan)[:, None]
        return scores


def module_weights(result: Result) -> sparse.csr_array:
    """Return the weights of the modules' scores, shape (n_features, n_modules)."""
    inside = np.flatnonzero(result.modules != NONE)
    entries = result.weights[inside].astype(np.float64), (inside, result.modules[inside])
    return sparse.csr_array(entries, (result.n_features, result.n_modules))


def weights_among(weights: sparse.csr_array, present: Indices) -> tuple[sparse.csr_array, Mask]:
    """Return the weights of the least-squares scores from some variables, and which have none."""
    whole, part = (some.power(2).sum(axis=0) for some in (weights, weights[present]))
    return weights[present] @ sparse.diags_array(whole / np.where(part > 0, part, 1)), part == 0
