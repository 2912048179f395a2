"""A module's coherence in some samples, and a test of whether it differs between groups of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bdsvd_dask.base.protocols import Floats, Indices

#: Ties, gaps and what covariates leave behind move a coherence a little, however many samples
#: there are. This standard error, on Fisher's scale, is added to that of sampling.
_LEAST_ERROR = 0.03


def coherence(variance: Floats, sizes: Indices | Floats) -> Floats:
    """Return the mean correlation of all pairs of members, each signed as the fit predicts.

    `variance` is that of the sum of a module's standardized members, each times the sign of its
    weight. The result is 1 if all move as one, near 0 if the module has dissolved, and NaN for
    fewer than two members.
    """
    return (variance - sizes) / np.where(sizes > 1, sizes * (sizes - 1.0), np.nan)


class GroupCoherence(NamedTuple):
    """k modules in one group of samples. Arrays have shape (k,)."""

    coherence: Floats
    #: The variance of one sample's influence on it.
    influence: Floats
    #: Samples, less one for each column that was regressed out.
    n: int


def compare_coherence(groups: list[GroupCoherence], sizes: Indices) -> tuple[Floats, Floats]:
    """Return Welch's F and its p-value for each module, from coherences of ranks.

    Groups in which a module has no coherence are left out of its test.
    """
    values, influence = (np.array([group[i] for group in groups]) for i in (0, 1))
    n = np.where(np.isnan(values), np.nan, [[group.n] for group in groups])
    count, shares = np.count_nonzero(~np.isnan(n), axis=0), n / np.nansum(n, axis=0).clip(1)
    # Among few samples, ranks agree perfectly by chance.
    margin, others = 2 / min(group.n for group in groups), sizes - 1
    values = np.clip(values, (margin - 1) / others, 1 - margin)
    # Fisher's z of an intraclass correlation. Under normality its variance is nearly constant.
    z = np.log((1 + others * values) / (1 - values)) / 2
    variance = influence * (sizes / (2 * (1 + others * values) * (1 - values))) ** 2
    # A small group tends to underrate its own variance, so it gets at least the pooled one, and
    # that of ranks of normal data (Bonett and Wright 2000).
    normal = sizes / (2 * others) * (1 + np.nansum(shares * values, axis=0) ** 2 / 2)
    variance = np.maximum(variance, np.maximum(np.nansum(shares * variance, axis=0), normal))
    weights = 1 / (variance / (n - 3) + _LEAST_ERROR**2)
    with np.errstate(divide="ignore", invalid="ignore"):  # fewer than two groups
        relative = weights / np.nansum(weights, axis=0)
        spread = np.nansum(weights * (z - np.nansum(relative * z, axis=0)) ** 2, axis=0)
        doubt = np.nansum((1 - relative) ** 2 / (n - 1), axis=0) / (count**2 - 1)
        statistic = spread / np.where(count > 1, count - 1, np.nan) / (1 + 2 * (count - 2) * doubt)
        return statistic, special.fdtrc(count - 1, 1 / (3 * doubt), statistic)
