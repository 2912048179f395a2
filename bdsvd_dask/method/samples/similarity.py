"""Samples that are more alike than independent ones would be.

Both checks take standardized values of shape (n, p), for a bounded n and p.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bdsvd_dask.base.protocols import Floats, Indices

#: With fewer variables, or samples, close neighbours are no surprise.
_LEAST_VARIABLES, _LEAST_SAMPLES = 20, 9
#: A copy's squared distance is under these shares of that to a typical sample, and to the edge of
#: the sample's own neighbourhood. The first is a correlation of 0.9.
_OF_TYPICAL, _OF_NEIGHBOURHOOD = 0.1, 0.2
_NEIGHBOURHOODS = (2, 4, 8, 16, 32)
_FALSE_ALARMS = 1e-4
#: Stretches of the spectrum, as shares of the rank, and by what factor a sample's best match must
#: beat its best opposite there. Tissues and subtypes fill the leading ones, so those take more.
_BANDS = ((0.0, 0.1, 2.0), (0.0, 0.25, 1.6), (0.1, 0.5, 1.15))
#: In standard errors of the mean difference between the two.
_BEYOND_CHANCE = 5


class Matches(NamedTuple):
    """m samples, each with the sample that it resembles most, and their correlation."""

    samples: Indices
    partners: Indices
    correlations: Floats

    def select(self, which: Indices) -> Matches:
        """Keep the matches at some positions."""
        return Matches(self.samples[which], self.partners[which], self.correlations[which])


NO_MATCHES = Matches(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))


def near_copies(values: Floats) -> Matches:
    """Find samples that are far closer to another than the density of samples there explains."""
    n, p = values.shape
    if p < _LEAST_VARIABLES or n < _LEAST_SAMPLES:
        return NO_MATCHES
    distances = values @ values.T
    lengths = np.diag(distances).copy()
    distances *= -2
    distances += lengths
    distances += lengths[:, None]
    np.fill_diagonal(distances, np.inf)
    partners = distances.argmin(axis=1)
    distances.sort(axis=1)
    ordered = distances.clip(1e-5 * lengths.mean(), out=distances)  # rounding decides below that
    limit = np.zeros(n)
    for k in (k for k in _NEIGHBOURHOODS if 2 * k < n):
        edge, wider = ordered[:, k - 1], ordered[:, 2 * k - 1]
        # In d dimensions, the number of neighbours grows as the squared distance to the power d/2.
        by_chance = (_FALSE_ALARMS / (n * k)) ** np.median(np.log2(wider / edge))
        limit = np.maximum(limit, min(by_chance, _OF_NEIGHBOURHOOD) * edge)
    samples = np.flatnonzero(ordered[:, 0] < np.minimum(limit, _OF_TYPICAL * ordered[:, n // 2]))
    return _matches(values, samples, partners[samples])


def dependent_samples(values: Floats) -> Matches:
    """Return all samples, the clearest case first, if most share their noise with others.

    Correlation among variables makes samples alike too. But once the components are scaled to
    equal variance, independent normal samples point in random directions whatever the covariance,
    so a sample's best match is no closer than its best opposite. Replicates, time series and
    smoothing over neighbours give matches only.
    """
    n, p = values.shape
    if min(n, p) < _LEAST_VARIABLES:
        return NO_MATCHES
    components = _sample_components(_normal_scores(values))
    for start, stop, factor in _BANDS:
        band = components[:, int(start * min(n, p)) : int(stop * min(n, p))]
        band = band / np.linalg.norm(band, axis=1, keepdims=True).clip(1e-12)
        cosines = band @ band.T
        np.fill_diagonal(cosines, 0)
        match, opposite, partners = cosines.max(axis=1), -cosines.min(axis=1), cosines.argmax(1)
        del cosines
        excess = match - opposite
        certain = excess.mean() * n**0.5 > _BEYOND_CHANCE * excess.std()
        if certain and np.median(match) > factor * np.median(opposite):
            samples = np.argsort(-match.round(3), kind="stable")
            return _matches(values, samples, partners[samples])
    return NO_MATCHES


def _matches(values: Floats, samples: Indices, partners: Indices) -> Matches:
    a, b = values[samples], values[partners]
    lengths = np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
    return Matches(samples, partners, np.vecdot(a, b) / lengths.clip(1e-12))


def _normal_scores(values: Floats) -> Floats:
    """Make every column normal, since skewed ones give matches too. Ties are broken at random."""
    n, p = values.shape
    quantiles = special.ndtri((np.arange(n) + 0.5) / n)
    scores = np.random.default_rng(0).random((p, n), np.float32)
    for score, column in zip(scores, values.T, strict=True):
        score[np.argsort(column + 1e-3 * score)] = quantiles
    return scores.T


def _sample_components(values: Floats) -> Floats:
    """Return the left singular vectors, the leading one first: shape (n, min(n, p))."""
    if len(values) <= values.shape[1]:
        return np.linalg.eigh(values @ values.T)[1][:, ::-1]
    scores = values @ np.linalg.eigh(values.T @ values)[1][:, ::-1]
    return scores / np.linalg.norm(scores, axis=0).clip(1e-12)
