"""From a branch to a module with a score: its first component, and the members that follow it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Covariance, Floats, Indices, Mask, Progress
from bdsvd_dask.method.eigen import eigenpairs, random_start
from bdsvd_dask.method.groups import upper_cluster
from bdsvd_dask.method.hierarchy.evidence import Evidence
from bdsvd_dask.method.products import serve
from bdsvd_dask.method.scores import without_self
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import critical_correlation, noise_edge

#: A larger group's few products cost less than a dense solver.
_DENSE = 150


class Scored(NamedTuple):
    """Modules among p variables. The other fields have shape (p,)."""

    modules: Modules
    #: Each member's covariance with its score.
    cross: Floats
    #: The members of modules that may be two groups which only chance has brought together. Each
    #: would confirm the whole through the others of its own part, so the score links nothing.
    composite: Mask


def scored(
    operator: Covariance,
    groups: Sequence[Indices],
    evidence: Evidence,
    least_link: float,
    tight: Mask,
    progress: Progress,
) -> Scored:
    """Return the modules in these groups. Members that are `tight` stay in any case.

    Where the members that reach `least_link` can carry the score, the others are left out: an
    outsider in a score would make all that it correlates with look linked to the module.
    """
    work = partial(_module_in, evidence=evidence, least_link=least_link, tight=tight)
    found, cross, composite = [], np.zeros(evidence.p), np.zeros(evidence.p, bool)
    for outcome in progress("Scoring branches", len(groups), operator.map_groups(work, groups)):
        if outcome:
            group, weights, cross[group], composite[group] = outcome
            found.append((group, weights))
    return Scored(Modules.of(found, evidence.p), cross, composite)


class _Correlations:
    """Those of one group. On a row sample, the columns have only about unit length."""

    def __init__(self, operator: Covariance) -> None:
        self._operator, self._dense = operator, None
        if len(operator.diagonal) <= _DENSE:
            dense = operator.to_dense().astype(np.float64)
            lengths = np.sqrt(np.maximum(np.diag(dense), 1e-12))
            self._dense = dense / lengths / lengths[:, None]

    def leading(self, places: Indices) -> tuple[Floats, Floats]:
        """Return two eigenvalues of some variables, and their eigenvectors as rows."""
        if self._dense is not None:
            values, vectors = np.linalg.eigh(self._dense[places][:, places])
            return values[:-3:-1], vectors.T[:-3:-1]
        operator = self._operator.subset(places)
        start = random_start(len(places), 8, 0, operator.dtype)
        values, vectors = serve(operator.multiply, eigenpairs(start, tolerance=1e-5, max_steps=30))
        return values[:2], vectors[:2].astype(np.float64)

    def between(self, places: Indices, vectors: Floats) -> Floats:
        """Return the covariances of the scores that these weights give."""
        if self._dense is not None:
            return vectors @ self._dense[places][:, places] @ vectors.T
        return self._operator.subset(places).multiply(vectors) @ vectors.T


def _module_in(
    group: Indices, operator: Covariance, evidence: Evidence, least_link: float, tight: Mask
) -> tuple[Indices, Floats, Floats, bool] | None:
    correlations, places = _Correlations(operator), np.arange(len(group))
    values, vectors = correlations.leading(places)
    membership = without_self(values[0] * vectors[0], vectors[0], values[0])[0]
    staying, linked = evidence.follows(membership), np.abs(membership) > least_link
    if linked.sum() > 1 and vectors[0] ** 2 @ linked > 0.5:
        staying &= linked
    if len(places := np.flatnonzero(staying | tight[group])) < 2:
        return None
    if len(places) < len(group):
        values, vectors = correlations.leading(places)
    m, rest = len(places), len(places) - values.sum()
    composite = m > 3 and values[1:].sum() > noise_edge(evidence.n, m - 1) * rest / (m - 2)
    composite = composite and not _halves_linked(correlations, places, vectors, evidence)
    return group[places], vectors[0], values[0] * vectors[0], composite


def _halves_linked(
    correlations: _Correlations, places: Indices, vectors: Floats, evidence: Evidence
) -> bool:
    """Return whether the parts that the second component tells apart would pass for linked."""
    side = upper_cluster(vectors[1] * np.sign(vectors[0]))
    halves = np.array([side, ~side]) * np.sign(vectors[0])
    if (sizes := np.abs(halves).sum(axis=1)).min() < 2:
        return True
    between = correlations.between(places, halves)
    level = evidence.thresholds.level((evidence.p / sizes).prod())
    least = max(critical_correlation(evidence.n, level), evidence.thresholds.tolerance)
    return between[0, 1] ** 2 > least**2 * between[0, 0] * between[1, 1]
