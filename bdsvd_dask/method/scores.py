"""A module's score, and how closely each of its variables follows it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.method.eigen import eigenpairs, random_start, with_fixed_signs
from bdsvd_dask.method.products import Computation, run_together

_WIDTH = 16


class ModuleFit(NamedTuple):
    """One module of m variables, summarised by a weighted sum of them."""

    #: (m,): unit-length weights of the score.
    weights: Floats
    #: (m,): each variable's correlation with the score, itself left out.
    membership: Floats
    #: The share of the module's variance that the score accounts for.
    variance_explained: float
    #: (m,): each variable's covariance with the whole score.
    cross: Floats


def without_self(cross: Floats, weights: Floats, variance: Floats | float) -> tuple[Floats, Floats]:
    """Take standardized variables out of their own scores.

    `cross` is each one's covariance with its whole score and `variance` the variance of that
    score. Returns its correlation with what remains, and the variance of what remains.
    """
    remaining = np.maximum(variance - 2 * weights * cross + weights**2, 1e-12 * variance)
    return np.clip((cross - weights) / np.sqrt(remaining), -1, 1), remaining


def describe(weights: Floats, cross: Floats, variances: Floats) -> ModuleFit:
    """Summarise a module from its weights and their product with its covariance matrix.

    The score is signed to correlate positively with the plain mean of the variables. Where that
    correlation is nil, as for an anti-correlated pair, the first largest weight is positive.
    """
    weights, cross = weights.astype(np.float64), cross.astype(np.float64)
    balance = cross.sum()
    if abs(balance) < 1e-4 * np.abs(cross).sum():
        balance = with_fixed_signs(weights[None])[0] @ weights
    if balance < 0:
        weights, cross = -weights, -cross
    variance, spread = float(weights @ cross), np.sqrt(variances)
    membership, _ = without_self(cross / spread, weights * spread, variance)
    return ModuleFit(weights, membership, float(cross @ cross / variance / variances.sum()), cross)


def first_components(
    operator: Operator, groups: Sequence[Indices], seed: int, guesses: Sequence[Floats] = ()
) -> list[Floats]:
    """Return the weights of each group's first principal component."""
    jobs = [
        (group, _first_component(len(group), operator, seed, guess))
        for group, guess in zip_longest(groups, guesses)
    ]
    return run_together(operator, jobs)


def describe_all(
    operator: Operator, groups: Sequence[Indices], weights: Sequence[Floats]
) -> list[ModuleFit]:
    """Summarise modules with given weights, in one pass."""
    if not groups:
        return []
    requests = [(g, w[None].astype(operator.dtype)) for g, w in zip(groups, weights, strict=True)]
    return [
        describe(vector[0], cross[0], operator.diagonal[group])
        for (group, vector), cross in zip(requests, operator.multiply_each(requests), strict=True)
    ]


def _first_component(
    size: int, operator: Operator, seed: int, guess: Floats | None
) -> Computation[Floats]:
    start = random_start(size, _WIDTH, seed, operator.dtype, guess)
    pairs = yield from eigenpairs(start, wanted=1, tolerance=1e-3, max_steps=30)
    return pairs.vectors[0]
