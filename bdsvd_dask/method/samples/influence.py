"""Samples that weigh far more than their share, and modules that follow the samples' depth."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from bdsvd_dask.base.protocols import Floats, Indices, Mask

DETECTED = "a sample's number of nonzero values"

#: A sample is judged by how far out it is in a fifth of the variables, and in at least this many.
_LEAST_EXTREME_VALUES = 6
#: An outlier lies this many standard deviations out, this many times as far as the median sample,
_FAR = 2.2
#: and this many robust standard deviations beyond it, where samples differ much anyway.
_DEVIATIONS = 6
_FALSE_ALARMS = 1e-3
#: Outliers that together add less than this share to the variance change no correlation.
_HARMLESS = 0.005
#: A score rests on few samples if they count for less than this many, and for under a quarter of
#: the n / 3 of normal data.
_FEW = 10
_LEAST_SHARE = 0.04
#: Depth raises nearly all variables, which a large module does not.
_RISING_SHARE = 0.8
_FOLLOWS = 0.8
_LEAST_ZEROS = 0.02
_LEAST_MEMBERS = 5


def outlying_samples(values: Floats) -> tuple[Indices, Floats]:
    """Return the samples that are far out in many variables, farthest first, and how far.

    `values` is standardized, of shape (n, p). Distances are multiples of the median sample's.
    """
    n, p = values.shape
    place = p - max(_LEAST_EXTREME_VALUES, p // 5)
    if place < 0:
        return np.empty(0, np.intp), np.empty(0)
    sizes = np.abs(values)
    sizes.sort(axis=1)
    in_some = sizes[:, [place, min(place, p // 5)]]
    distance, in_most = (in_some / np.median(in_some, axis=0).clip(1e-6)).T
    roots = distance ** (2 / 3)  # nearly normal (Wilson and Hilferty)
    spread = np.quantile(roots, 0.84) - 1  # one standard deviation, on the side that matters
    far = (np.minimum(in_some[:, 0], distance) > _FAR) & (roots > 1 + _DEVIATIONS * spread)
    # A fifth of the variables may be one module, in which some sample is far out by chance.
    by_chance = special.ndtri(_FALSE_ALARMS / n) / special.ndtri(0.1)
    samples = np.flatnonzero(far & ((in_most > _FAR) | (distance > by_chance)))
    if np.sum(distance[samples] ** 2) < _HARMLESS * n:
        samples = samples[:0]
    samples = samples[np.argsort(-distance[samples].round(3), kind="stable")]
    return samples, distance[samples]


def may_rest_on_few(largest_shares: Floats, n: int) -> Mask:
    """Mark the scores that `carriers` must see, from bounds on any one sample's share in each."""
    return largest_shares * min(_FEW, n / 12) > 1


def carriers(score: Floats) -> tuple[Indices, Floats]:
    """Return the few samples that carry a centred score, if a few do, and their shares of it."""
    shares = score**2 / (score @ score)
    few = 1 / (shares @ shares) < min(_FEW, len(score) / 12)
    samples = np.flatnonzero(few & (shares > _LEAST_SHARE))
    return samples, shares[samples]


def detected(raw: Floats) -> Mask:
    """Mark the values above their variable's lowest: nonzero counts, however they were scaled."""
    finite = np.isfinite(raw)
    return finite & (raw > raw.min(axis=0, where=finite, initial=np.inf))


def depth_measures(raw: Floats) -> dict[str, Floats]:
    """Return whatever may measure each sample's depth in these values, by name."""
    finite, counts, measures = np.isfinite(raw), detected(raw).sum(axis=1), {}
    lowest = finite.sum() - counts.sum()
    if lowest > raw.shape[1] + _LEAST_ZEROS * raw.size:
        measures[DETECTED] = counts.astype(np.float64)
    if raw.min(where=finite, initial=0) >= 0:
        measures["a sample's sum"] = sums = raw.sum(axis=1, dtype=np.float64, where=finite)
        measures["the logarithm of a sample's sum"] = np.log(sums + sums.mean() / 1e3 + 1e-300)
    return measures


def following_depth(
    values: Floats, depth: Floats, loadings: sparse.csr_array, sizes: Indices
) -> Floats:
    """Return each module's correlation with depth, shape (k,), or 0 unless it follows depth.

    Parameters
    ----------
    values : ndarray of shape (n, p)
        Standardized values of some of the variables.
    depth : ndarray of shape (n,)
    loadings : sparse array of shape (k, p)
        Each of these variables' correlation with its module's score.
    sizes : ndarray of shape (k,)
        The modules' sizes among all variables.
    """
    rising = (depth - depth.mean()) @ values / (len(depth) * max(depth.std(), 1e-12))
    if np.mean(rising > 1e-3) < _RISING_SHARE:
        return np.zeros(len(sizes))
    # Over all members this slope is the score's correlation, so some members estimate it.
    slope = np.clip(loadings @ rising / (loadings**2).sum(axis=1).clip(1e-12), -1, 1)
    enough = np.diff(loadings.indptr) >= np.minimum(sizes, _LEAST_MEMBERS)
    return np.where(enough & (slope > _FOLLOWS), slope, 0)
