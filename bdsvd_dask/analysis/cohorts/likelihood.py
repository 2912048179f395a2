"""How well a result's modules predict the correlations of other samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdsvd_dask.analysis.cohorts.measuring import measuring
from bdsvd_dask.engine.passes.scores import GroupScores
from bdsvd_dask.engine.passes.sweep import sweep
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.results.result import Result

#: Without a floor, two copies of one variable would be worth more than all other modules.
_LEAST_NOISE = 0.01


def likelihood_gain(
    result: Result, X: Any, covariates: Any = None, memory_limit: str | float | None = None
) -> float:
    """Return the Gaussian log-likelihood per sample, less that of independent variables.

    Each module is a probabilistic PCA with one component, whose direction and share of the
    variance come from the fit. Means and scales are those of `X` itself.
    """
    k = result.n_modules
    with measuring(result, X, covariates, memory_limit, new_cohort=True) as cohort:
        inside = np.flatnonzero((result.modules != NONE) & (cohort.columns != NONE))
        if not len(inside):
            return 0.0
        columns, labels = cohort.columns[inside], result.modules[inside]
        kernel = GroupScores(columns, labels, result.weights[inside], k)
        along = kernel.variances(sweep(cohort.data, [kernel], "Scoring")[0])
    variances = cohort.lengths[columns] ** 2
    present, total, log_variances, weight = (
        np.bincount(labels, values, minlength=k)
        for values in (None, variances, np.log(variances), result.weights[inside] ** 2)
    )
    size, share = np.bincount(result.modules + 1)[1:], result.variance_explained
    noise = np.maximum(size * (1 - share) / (size - 1), _LEAST_NOISE)
    signal = noise + (size * share - noise) * weight
    with np.errstate(divide="ignore", invalid="ignore"):  # modules that are absent, dropped below
        noise, signal, along = noise * total / present, signal * total / present, along / weight
        log_determinant = np.log(signal) + (present - 1) * np.log(noise)
        distance = along / signal + (total - along) / noise
        gain = (log_variances + present - log_determinant - distance) / 2
    return float(gain[weight > 0].sum())
