"""Sparse vectors in the span of the leading singular vectors.

Varimax finds them where they exist (Rohe and Zeng 2023), but keeps them orthogonal, which vectors
that share variables are not. So each is thresholded and projected back onto the span, which is a
step of the sparse power iteration, and then thresholded for good.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Mask
from bdsvd_dask.method.hierarchy.embedding import Spectrum, unit_rows
from bdsvd_dask.method.verified.rotation import varimax
from bdsvd_dask.method.verified.significance import p_value

#: The share of a program's members that sampling noise may have put there.
FALSE_DISCOVERY_RATE = 0.01
#: In real data nearly every loading is significant. A member also stands out from the others by
#: this many robust standard deviations of what they have beyond noise,
_STANDS_OUT = 5
_MEDIAN_OF_NORMAL = 0.6745
#: within these shares of the largest loading. Most variables may be members, or exactly 0.
_LEAST_CUT, _MOST_CUT = 0.2, 0.5
_LEAST_MEMBERS = 3
#: Always so many: rounding would move the step at which a rule stops, and with it the answer.
_STEPS = 60
#: The members of a normal vector have less than this share of its squared length.
_CONCENTRATED = 0.8
#: With many more, programs that are not truly sparse drift towards each other.
_PROJECTIONS = 2
#: In standard errors: what a projection takes for significant.
_SIGNIFICANT = 3


class SparseVectors(NamedTuple):
    """k programs of m variables, the strongest first."""

    #: (k, m): the change in a standardized variable for one standard deviation of the program.
    loadings: sparse.csr_array
    #: (k, k): each as a unit row, before its threshold, in terms of the singular vectors.
    directions: Floats
    #: (k,): the variance that each has among all variables, and that of its score.
    variances: Floats
    score_variances: Floats
    #: (k,): those with too few members, which got their strongest variables instead.
    doubtful: Mask
    #: (k,): those whose entries could be normal numbers, as the noise of a few large samples is.
    diffuse: Mask


def sparse_vectors(spectrum: Spectrum, n: int) -> SparseVectors:
    """Return as many programs as a spectrum of n samples has components."""
    basis, loadings, k = spectrum.vectors, spectrum.loadings(), len(spectrum.values)
    if not k:
        nothing = np.empty(0)
        empty = sparse.csr_array((0, len(basis)))
        return SparseVectors(empty, np.empty((0, 0)), nothing, nothing, nothing > 0, nothing > 0)
    unique = np.maximum(1 - np.vecdot(loadings, loadings), 1e-3)

    def estimates(directions: Floats) -> tuple[Floats, Floats]:
        # With the standard errors of a regression of each variable on the programs' scores.
        squares = directions**2 @ (1 / spectrum.values) / max(n - k - 1, 1)
        return directions @ basis.T, np.outer(squares**0.5, unique**0.5).astype(basis.dtype)

    # With entries near 1, no two variables tie for the start, which their order would decide.
    start = np.ascontiguousarray(basis.T) * len(basis) ** 0.5
    directions = unit_rows(varimax(start, _STEPS, tolerance=-1) @ basis)
    for _ in range(_PROJECTIONS):
        rows, errors = estimates(directions)
        # A gradual threshold, so that a variable at the cut cannot tip the direction.
        heights = np.abs(rows) / np.maximum(_cuts(rows, errors), _SIGNIFICANT * errors)
        directions = unit_rows((rows * np.clip(2 * heights - 1.5, 1e-6, 1)) @ basis)
    rows, errors = estimates(directions)
    kept = _members(rows, errors)
    signs = np.where(np.vecdot(rows * rows, rows) < 0, -1, 1).astype(rows.dtype)[:, None]
    rows, directions = rows * signs, directions * signs
    doubtful = kept.sum(axis=1) < _LEAST_MEMBERS
    for program in np.flatnonzero(doubtful):
        kept[program, np.argsort(-np.abs(rows[program]))[:_LEAST_MEMBERS]] = True

    diffuse = _has_normal_tails(rows)
    rows *= kept
    diffuse &= np.vecdot(rows, rows) < _CONCENTRATED
    weights, excess = unit_rows(rows), np.maximum(spectrum.values - spectrum.noise, 1e-6)
    of_scores = np.sum((weights @ loadings) ** 2, axis=1) + weights**2 @ unique
    variances = excess @ np.linalg.pinv(directions.astype(np.float64)) ** 2
    order = np.argsort(-variances, kind="stable")
    found = sparse.csr_array(rows[order] * np.sqrt(variances[order, None]))
    return SparseVectors(
        found,
        directions[order],
        variances[order],
        of_scores[order],
        doubtful[order],
        diffuse[order],
    )


def _has_normal_tails(rows: Floats) -> Mask:
    """Mark the unit rows with no more kurtosis than a rotation finds among as many normal ones."""
    k, m = rows.shape
    return m * np.sum(rows**4, axis=1) < 3 + (4 + 2 * k**0.5) * np.sqrt(24 / m)


def _cuts(rows: Floats, errors: Floats) -> Floats:
    """Return the size from which an entry stands out from the rest of its row, shape (k, 1)."""
    sizes = np.abs(rows)
    largest, spread = sizes.max(axis=1), np.median(sizes, axis=1) / _MEDIAN_OF_NORMAL
    beyond_noise = np.sqrt(np.maximum(spread**2 - np.mean(errors**2, axis=1), 0))
    return np.clip(_STANDS_OUT * beyond_noise, _LEAST_CUT * largest, _MOST_CUT * largest)[:, None]


def _members(rows: Floats, errors: Floats) -> Mask:
    """Mark the entries that stand out, and are significant."""
    sizes = np.abs(rows)
    kept = sizes > _cuts(rows, errors)
    for row, size, error in zip(kept, sizes, errors, strict=True):
        # Benjamini and Hochberg's rule, in which all that do not stand out count as tested.
        chances = p_value((size[row] / error[row]) ** 2)
        ordered = np.sort(chances)
        passing = ordered <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / len(row)
        row[np.flatnonzero(row)] = chances <= ordered[passing].max(initial=-1)
    return kept
