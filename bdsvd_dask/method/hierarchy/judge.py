"""Who decides what is left of a tree's branches. A consensus has a judge of its own."""

from __future__ import annotations

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Indices, Mask
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.hierarchy.evidence import Evidence, memberships
from bdsvd_dask.method.hierarchy.factor_model import FactorModel
from bdsvd_dask.method.verified.modules import Modules


class Judge:
    """For one cohort, whose own correlations are all that a branch has to answer to."""

    def __init__(self, model: FactorModel, evidence: Evidence) -> None:
        self._model, self._evidence = model, evidence

    def modules(self, branches: Indices) -> Modules:
        """Return the members of branches that follow their score, with their weights."""
        modules = self._model.first_components(branches)
        staying = self._evidence.follows(memberships(modules, self._model.cross(modules))[0])
        return self._model.first_components(np.where(staying, modules.labels, NONE))

    def lacking(self, modules: Modules) -> Mask:
        """Mark the modules that some cohort clearly lacks."""
        return np.zeros(modules.n_modules, bool)

    def allowed(self, links: Pairs, modules: Modules) -> Pairs:
        """Return the links, of variables to other modules, that no cohort speaks against."""
        return links
