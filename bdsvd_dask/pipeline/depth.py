"""Each sample's depth, estimated from its raw counts so that the estimate makes no correlations.

The plain total would. A program that is switched on raises it, and so seems to lower all other
variables together. So does any one abundant variable that is overdispersed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.counts import CountSums, count_sums
from bdsvd_dask.engine.passes.projection import project
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.results.counts import depth_of

#: A variable may be in a program if its squared coefficient of variation, beyond Poisson noise,
#: exceeds the typical one by this much.
_VARIABLE = 0.1
#: Below a tenth of the usual tolerance, what is left of depth would link variables.
_LEAST_RELIABILITY = 0.1


class Depth(NamedTuple):
    """The depths of n samples, from p variables."""

    #: (n,): on the scale of a total.
    of_samples: Floats
    #: (p,) each: the variables' shares of all counts, and the inverses of their dispersions.
    share: Floats
    weights: Floats
    #: (p,): the variables that are seen in too few samples to correlate with anything.
    rare: Mask
    #: See `CountModel`.
    reliability: float


def least_detected(n: int) -> int:
    """Return in how many of n samples a variable must have counts."""
    return int(np.clip(n // 10, 2, 10))


def checked_counts(data: Dataset, names: Names) -> CountSums:
    """Read a dataset, and refuse it unless it holds whole numbers from 0 up."""
    sums = count_sums(data)
    if (wrong := sums.not_counts > 0).any():
        raise InputError(
            f"counts=True (--counts) needs raw counts, and the data has "
            f"{counted(int(sums.not_counts.sum()), 'negative, fractional or missing value')}, in "
            f"{first_few(names[wrong])}. If it is normalised, give the counts, which an AnnData "
            "file often keeps in a layer (--layer counts). Round estimated counts first."
        )
    return sums


def estimate_depth(data: Dataset, means: Floats, names: Names) -> Depth:
    """Weigh the variables as generalised least squares does, in two passes."""
    n, sums = data.shape[0], checked_counts(data, names)
    if not means.any():
        raise InputError("Every count is 0. Check the input, and its layer.")
    share = means / means.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        # Pearson's statistic; a variable hides some of its own variance in the total.
        dispersion = (sums.squares / share - n * means) / (n * (1 - share))
        excess = np.nan_to_num(np.maximum(dispersion - 1, 0) / (1 - share), posinf=0)
        variation = np.nan_to_num(excess / means)
    weights = 1 / (1 + excess)
    typical = np.quantile(variation, 0.5, weights=weights * share, method="inverted_cdf")
    is_variable = variation > typical + _VARIABLE
    both = np.array([weights * ~is_variable, weights * is_variable])
    totals = project(data, both, "Measuring depth")
    trust = np.array([1, _independence(totals, both @ share)])
    weights = trust @ both
    depth, rare = depth_of(totals @ trust, share, weights), sums.detected < least_detected(n)
    reliability = 0 if rare.all() else np.median((excess / (1 + excess))[~rare])
    return Depth(depth, share, weights, rare, max(float(reliability), _LEAST_RELIABILITY))


def _independence(totals: Floats, information: Floats) -> float:
    """Return the variance that the variable ones' total has if they are independent, over its own.

    It is judged against the total of the steady ones. `totals` has shape (n, 2).
    """
    if not information[1]:
        return 1.0
    depth = totals.sum(axis=1) / information.sum()
    gaps = (totals @ ([1, -1] / information))[depth > 0]
    variance = np.mean(gaps**2 / depth[depth > 0]) - 1 / information[0]
    return 1 / max(variance * information[1], 1)
