"""Linear tests of scores against one trait, with any covariates held constant."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from bdsvd_dask.base.protocols import Floats

#: If the covariates leave less than this share of a variance, what is left is rounding error.
_NOTHING_LEFT = 1e-9

Outcome = dict[str, Any]


def trait_tests(
    scores: Floats, trait: pd.Series, basis: Floats, by_rank: bool
) -> Iterator[tuple[str, str, Outcome]]:
    """Yield the level, the kind of test and its outcome.

    Parameters
    ----------
    scores : ndarray of shape (n, k)
    trait : pandas.Series of shape (n,)
        Floats or a category. Neither it nor the scores have gaps.
    basis : ndarray of shape (n, q)
        The covariates as centred, orthonormal columns; q may be 0.
    by_rank : bool
    """
    n, unit = len(trait), _unit_residuals(scores, basis, by_rank)
    freedom = n - 1 - basis.shape[1]
    if trait.dtype != "category":
        direction = _unit_residuals(trait.to_numpy()[:, None], basis, by_rank)[:, 0]
        yield "", "numeric", _correlation_test(direction @ unit, freedom)
        return
    trait = trait.cat.remove_unused_categories()
    codes, levels = trait.cat.codes.to_numpy(), trait.cat.categories
    sizes = np.bincount(codes)[:, None]
    # Indicators of unit length are orthonormal, so no matrix of levels x levels is needed.
    entries = sizes[codes, 0] ** -0.5, (codes, np.arange(n))
    indicators = sparse.csr_array(entries, shape=(len(levels), n))
    sums, overlap = indicators @ unit, indicators @ basis
    yield "", "overall", {"correlation": np.nan} | _variance_test(sums, overlap, freedom)
    if len(levels) > 1:
        left = 1 - sizes / n - (overlap**2).sum(axis=1, keepdims=True)
        correlations = sums / np.sqrt(np.where(left > _NOTHING_LEFT, left, np.nan))
        for level, r in zip(levels, correlations, strict=True):
            yield level, "level", _correlation_test(r, freedom)


def _unit_residuals(values: Floats, basis: Floats, by_rank: bool) -> Floats:
    """Take out the mean and the covariates, and scale to unit length; NaN if nothing is left."""
    if not len(values):
        return values
    if by_rank:
        values = pd.DataFrame(values).rank().to_numpy()
    spread = np.ptp(values, axis=0)
    centred = (values - values.mean(axis=0)) / np.where(spread > 0, spread, np.nan)
    residuals = centred - basis @ (basis.T @ centred)
    before, after = (centred**2).sum(axis=0), (residuals**2).sum(axis=0)
    return residuals / np.sqrt(np.where(after > _NOTHING_LEFT * before, after, np.nan))


def _variance_test(sums: Floats, overlap: Floats, freedom: int) -> Outcome:
    """Test all levels at once, from their indicators' products with the scores and the basis."""
    directions, cosines, _ = np.linalg.svd(overlap, full_matrices=False)
    # Along these contrasts of levels the covariates have taken a share; some they take whole.
    free = 1 - cosines**2 > _NOTHING_LEFT
    taken = cosines[free] ** 2
    explained = (sums**2).sum(axis=0) + taken / (1 - taken) @ (directions[:, free].T @ sums) ** 2
    terms = len(sums) - 1 - int((~free).sum())
    return _f_test(np.minimum(explained, 1) * (1 if terms > 0 else np.nan), terms, freedom)


def _correlation_test(r: Floats, freedom: int) -> Outcome:
    r = np.clip(r, -1, 1) if freedom > 1 else np.full(len(r), np.nan)
    return {"correlation": r} | _f_test(r**2, 1, freedom)


def _f_test(explained: Floats, terms: int, freedom: int) -> Outcome:
    left = freedom - terms
    p_value = special.betainc(left / 2, terms / 2, 1 - explained) if left > 0 else np.nan
    return {"r_squared": explained, "p_value": p_value}
