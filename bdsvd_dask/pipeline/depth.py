"""Each sample's depth, estimated from its raw counts so that the estimate makes no correlations.

The plain total would. A program that is switched on raises it, and so seems to lower all other
variables together. So does any one abundant variable that is overdispersed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Mask
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.data.counts import as_depth
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Regressors
from bdsvd_dask.engine.passes.counts import count_sums
from bdsvd_dask.engine.passes.projection import back_project, project
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.pipeline.job import LEAST_SAMPLES
from bdsvd_dask.pipeline.value_checks import check_fractions
from bdsvd_dask.results.counts import LEAST_RELIABILITY

#: A variable may be in a program if its squared coefficient of variation, beyond Poisson noise,
#: exceeds the typical one by this much.
_VARIABLE = 0.1
_MOST_CLOSURE = 0.5
#: A variable needs counts in this many samples, or in a tenth of them if that is fewer.
_LEAST_DETECTED = 10
#: Where most variance is beyond counting noise, as in bulk data, it also needs this many counts in
#: all, or one for four samples. In tumour cohorts under 1% of the genes with fewer have any link.
_DEEP, _LEAST_TOTAL = 0.5, 100
#: A variable with this many counts where it has any is kept, however few those samples are.
_CLEARLY_ON = 10


class Depth(NamedTuple):
    """The depths of n samples, from p variables."""

    #: (n,): on the scale of a total.
    of_samples: Floats
    #: (p,) each; see `CountModel`.
    share: Floats
    weights: Floats
    reliability: float
    #: (p,): the variables that have too few counts to correlate with anything.
    rare: Mask
    #: (p,): the share of a variable's variance that goes with its part in the depth.
    closure: Floats


def estimate_depth(data: Dataset, overall: Floats, terms: Regressors, matrix: Matrix) -> Depth:
    """Weigh the variables as generalised least squares does, in all rows or a sample of them.

    `overall` holds their means in all rows, and `terms` are what their rates may depend on. Takes
    two passes, and two more if that is more than a constant.
    """
    n, sums = data.shape[0], count_sums(data)
    check_fractions(sums.kinds, matrix)
    if not (means := sums.totals / n).any():
        raise InputError("Every count is 0. Check the input, and its layer.")
    share = means / means.sum()
    rate, explained = (share, n * means * share) if terms.width == 1 else _fit(data, terms)
    rate = np.maximum(rate, share / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Pearson's statistic; a variable hides some of its own variance in the total.
        dispersion = (sums.squares - explained) / (n * rate * (1 - share))
        excess = np.nan_to_num(np.maximum(dispersion - 1, 0) / (1 - share), posinf=0)
        variation = np.nan_to_num(excess / means)
    weights = 1 / (1 + excess)
    typical = np.quantile(variation, 0.5, weights=weights * share, method="inverted_cdf")
    is_variable = variation > typical + _VARIABLE
    both = np.array([weights * ~is_variable, weights * is_variable])
    totals = project(data, both, "Measuring depth")
    trust = np.array([1, _independence(totals, both @ rate, terms)])
    least = int(np.clip(n // 10, 2, _LEAST_DETECTED))
    weights, seldom = trust @ both, sums.detected < least
    share = overall / overall.sum()
    depth = as_depth(totals @ trust / (weights @ share))
    if (seen := np.count_nonzero(depth)) < LEAST_SAMPLES or seldom.all():
        raise InputError(
            f"Too little is left to correlate: {counted(seen, 'sample')} with any count, and "
            f"{counted((~seldom).sum(), 'variable')} with counts in {least} samples or more. Check "
            "the input, and its layer."
        )
    reliability = np.median((excess / (1 + excess))[~seldom])
    total = n * overall
    scarce = (reliability > _DEEP) & (total < min(_LEAST_TOTAL, n / 4))
    switched_on = (sums.detected > 1) & (total >= _CLEARLY_ON * sums.detected)
    rare = (seldom | scarce) & ~switched_on
    return Depth(
        depth,
        share,
        weights,
        max(float(reliability), LEAST_RELIABILITY),
        rare,
        closure=np.minimum(rate / (1 + excess) / (weights @ rate), _MOST_CLOSURE),
    )


def _fit(data: Dataset, terms: Regressors) -> tuple[Floats, Floats]:
    """Fit each variable's rates. Returns their mean, and their part of `CountSums.squares`."""
    totals = project(data, np.ones((1, data.shape[1])), "Measuring depth")
    products = back_project(data, terms)
    coefficients, average = terms.solve(products, totals[:, 0]), terms.means()
    return average @ coefficients, (coefficients * products).sum(axis=0)


def _independence(totals: Floats, information: Floats, terms: Regressors) -> float:
    """Return the variance that the variable ones' total has if they are independent, over its own.

    It is judged against the total of the steady ones. `totals` has shape (n, 2).
    """
    if not information[1]:
        return 1.0
    used = np.flatnonzero(totals.any(axis=1))
    root = np.sqrt(totals[used].sum(axis=1) / information.sum())
    gaps, regressors = totals[used] @ ([1, -1] / information) / root, terms[used].scaled(root)
    gaps -= regressors.times(regressors.solve(regressors.sums(gaps[:, None])))[:, 0]
    return 1 / max((np.mean(gaps**2) - 1 / information[0]) * information[1], 1)
