"""What the pipeline asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.prepared import Prepared


@dataclass(frozen=True)
class Method(ABC):
    """A way of finding blocks and modules, with what it costs."""

    options: Options

    def search_rows(self, n: int) -> int:
        """Return how many of n rows the search looks at."""
        return n

    @property
    def samples_any_tails(self) -> bool:
        """Whether a row sample serves it for counts, and for heavy-tailed values, too."""
        return False

    def gains_from_sparse(self, dense: Plan) -> bool:
        """Return whether sparse data had better stay sparse than be run by this plan."""
        return True

    @abstractmethod
    def vector_bytes(self, n: int, p: int, itemsize: int, sparse: bool) -> tuple[int, int]:
        """Return what the driver must hold whatever the strategy, and the most that it would."""

    @abstractmethod
    def passes(self, plan: Plan, before: int) -> str:
        """Estimate in words all passes of a run that takes `before` to reach the search."""

    def run(self, prepared: Prepared, runtime: Runtime) -> Partition:
        """Return the blocks and modules of the usable variables."""
        usable = len(prepared.variables)
        return self._search(prepared, runtime) if usable > 1 else self._singletons(usable)

    def detectable_correlation(self, prepared: Prepared) -> float | None:
        """Return the weakest correlation that could link two variables, if there is such a rule."""
        return None

    @abstractmethod
    def _search(self, prepared: Prepared, runtime: Runtime) -> Partition:
        """Do the work of `run` for two variables or more."""

    def _singletons(self, p: int) -> Partition:
        return Partition(np.arange(p), [], float(p))
