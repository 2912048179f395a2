"""The correlations within blocks as a saved result knows them: enough to score any branch."""

from __future__ import annotations

from copy import copy

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.hierarchy.linkage import aligned_means
from bdsvd_dask.method.verified.modules import Modules

_MOST_STEPS, _SETTLED = 60, 1e-3


class FactorModel:
    """L L' with a unit diagonal, corrected to give the measured modules' own covariances exactly.

    Parameters
    ----------
    loadings : ndarray of shape (p, k)
        Of each variable on the components of its block.
    measured : Modules
    cross : ndarray of shape (p,)
        Each member's covariance with its score in `measured`.
    """

    def __init__(self, loadings: Floats, measured: Modules, cross: Floats) -> None:
        self.loadings, self._measured = loadings, measured
        self._unique = 1 - np.vecdot(loadings, loadings)
        # With r = C w - L L' w, adding u w' + w u' for u = r - (w'r / 2) w makes up for r.
        missed = (cross - self._common(measured)) * (measured.labels != NONE)
        along = np.append(measured.totals(measured.weights * missed), 0)[measured.labels]
        self._correction = missed - along / 2 * measured.weights

    def factors(self, modules: Modules) -> Floats:
        """Return the loadings of the modules' scores, shape (n_modules, k)."""
        return modules.combine(self.loadings)

    def cross(self, modules: Modules) -> Floats:
        """Return each member's covariance with its own score, shape (p,)."""
        return self._common(modules) + self._corrections(modules.weights, *self._parts(modules))

    def first_components(self, labels: Indices) -> Modules:
        """Return groups, of which `labels` may leave some variables out, with their weights."""
        modules = Modules.tidied(labels, np.ones(len(labels)))
        inside = np.flatnonzero(modules.labels != NONE)
        if not len(inside):
            return modules
        modules.weights[inside] *= aligned_means(self.loadings[inside], modules.labels[inside])[1]
        moving, (parts, diagonal) = inside, self._parts(modules)
        for _ in range(_MOST_STEPS):
            some = Modules(modules.labels[moving], modules.weights[moving])
            model = self._of(moving)
            cross = model._common(some)
            cross += model._corrections(some.weights, parts[moving], diagonal[moving])
            cross /= np.sqrt(some.totals(cross**2))[some.labels]
            modules.weights[moving] = cross
            # Most modules settle in a few steps, and only the others go on.
            moving = moving[some.totals((cross - some.weights) ** 2)[some.labels] >= _SETTLED**2]
            if not len(moving):
                break
        return modules

    def _of(self, variables: Indices) -> FactorModel:
        """Return the model of some variables, which serves modules that lie among them."""
        model = copy(self)
        model.loadings, model._unique = self.loadings[variables], self._unique[variables]
        model._measured = Modules(
            self._measured.labels[variables], self._measured.weights[variables]
        )
        model._correction = self._correction[variables]
        return model

    def _common(self, modules: Modules) -> Floats:
        factors = np.vstack([self.factors(modules), np.zeros_like(self.loadings[:1])])
        return np.vecdot(self.loadings, factors[modules.labels]) + self._unique * modules.weights

    def _parts(self, modules: Modules) -> tuple[Indices, Floats]:
        """Label what each module has of each measured one, and give the diagonal to take off."""
        measured = self._measured
        pairs = modules.labels * (measured.n_modules + 1) + measured.labels
        _, parts, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
        split = sizes[parts] < np.append(measured.totals(), 0)[measured.labels]
        return parts, 2 * self._correction * measured.weights * split

    def _corrections(self, weights: Floats, parts: Indices, diagonal: Floats) -> Floats:
        u, w = self._correction, self._measured.weights
        along_u, along_w = (np.bincount(parts, vector * weights)[parts] for vector in (u, w))
        return u * along_w + w * along_u - diagonal * weights
