"""What a result holds, and the tables that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.io.provenance import Provenance
from bdsvd_dask.method.consensus.cohorts import cohort_judge
from bdsvd_dask.method.groups import labels_of, members
from bdsvd_dask.method.hierarchy.tree import Hierarchy
from bdsvd_dask.method.programs.basis import ProgramBasis
from bdsvd_dask.method.published.tree import SplitTree
from bdsvd_dask.method.scores import ModuleFit
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.results.cohort import CohortRecord
from bdsvd_dask.results.preprocessing import Preprocessing

#: The note of a variable that is in its block without a confirmed link.
ATTACHED = "attached"


class Overview(NamedTuple):
    """Absolute correlations among up to 1,600 variables, spread evenly over blocks and modules."""

    #: (m,): ascending input positions. All usable variables if there are few enough.
    variables: Indices
    #: (m, m): absolute correlations after preprocessing, times 255.
    strength: NDArray[np.uint8]


class StrongestPair(NamedTuple):
    """The two most correlated variables that are in different blocks."""

    #: Their input positions.
    first: int
    second: int
    correlation: float
    #: False if the pairs were compared on a row sample, whose noise inflates the value.
    exact: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    """See `Result`, which adds the wording and the file."""

    labels: Indices
    modules: Indices
    membership: Floats
    weights: Floats
    notes: Names
    feature_names: Names
    has_feature_names: bool
    #: The variables' ids, if they go by other names. Gene sets may use either.
    _feature_ids: Names | None = None
    variance_explained: Floats
    strongest_between: StrongestPair | None
    leading_share: float
    detectable_correlation: float | None
    tree: SplitTree | None
    hierarchy: Hierarchy | None = None
    _overview: Overview
    preprocessing: Preprocessing
    n_samples: int
    n_searched: int
    reading: tuple[str, ...]
    _provenance: Provenance = Provenance()  # noqa: RUF009 (frozen; pickles of 0.2.0 lack it)
    options: dict[str, Any]
    strategy: str
    passes: int
    warnings: tuple[str, ...]
    version: str
    _suspects: tuple[tuple[str, ...], ...] = ()
    _cohorts: tuple[CohortRecord, ...] = ()
    _program_basis: ProgramBasis | None = None
    #: The number of programs that the run was asked for.
    _n_programs: int | None = None
    #: Each program that one sample makes most of, with that sample's name and share.
    _program_carriers: tuple[tuple[int, str, float], ...] = ()

    @property
    def n_features(self) -> int:
        """The number of input variables."""
        return len(self.labels)

    @property
    def n_blocks(self) -> int:
        """The number of blocks, single variables included."""
        return int(self.labels.max()) + 1

    @property
    def n_modules(self) -> int:
        """The number of modules."""
        return len(self.variance_explained)

    @property
    def order(self) -> Indices:
        """Input positions sorted by block, then module, then falling absolute membership."""
        return display_order(self.labels, self.modules, self.membership)

    @property
    def suspect_samples(self) -> pd.DataFrame:
        """Samples that may fake or hide modules: sample, reason and evidence. Often empty.

        A consensus also gives their cohort.
        """
        columns = ["sample", "reason", "evidence"] + ["cohort"] * bool(self._cohorts)
        return pd.DataFrame(self._suspects, columns=columns, dtype=object)

    @property
    def unshared(self) -> dict[str, tuple[str, ...]]:
        """For each cohort of a consensus, its variables that another lacks. They are left out."""
        return {cohort.name: cohort.unshared for cohort in self._cohorts}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each variable: feature, block, module, membership and note."""
        return pd.DataFrame(
            {
                "feature": self.feature_names,
                "block": self.labels,
                "module": self.modules,
                "membership": self.membership,
                "note": self.notes,
            }
        )

    def module_table(self) -> pd.DataFrame:
        """Return a row for each module: its block, size, variance_explained and first hub.

        A consensus adds ``coherence_NAME`` for each cohort: the mean correlation of the members
        there, each pair signed as the weights predict.
        """
        groups = members(self.modules)
        hubs = np.array([g[np.abs(self.membership[g]).argmax()] for g in groups], np.intp)
        columns = {
            "block": self.labels[hubs],
            "size": np.array([len(group) for group in groups], np.intp),
            "variance_explained": self.variance_explained,
            "hub": self.feature_names[hubs],
        }
        if self._cohorts:
            names = (f"coherence_{cohort.name}" for cohort in self._cohorts)
            columns |= dict(zip(names, self._coherence, strict=True))
        return pd.DataFrame(columns).rename_axis("module")

    def _why_no_vectors(self) -> str:
        """Return why there is neither a module tree nor a program, and the way out."""
        if self.tree is not None:
            return 'the published method makes none. Run again with method="verified"'
        if "resolution" not in self.options:
            return (
                f"it was saved in format 1 by release {self.version}, which made none. Run again "
                "on the data"
            )
        if self.options["resolution"] == "broad":
            return 'resolution="broad" makes none. Run again with the default resolution'
        return "fewer than two of its variables vary. Check the input"

    @cached_property
    def _coherence(self) -> Floats:
        return cohort_judge(self.hierarchy).coherence(Modules(self.modules, self.weights))


def display_order(labels: Indices, modules: Indices, membership: Floats) -> Indices:
    """Return `Result.order`. Within a block, variables in no module come last."""
    return np.lexsort((-np.nan_to_num(np.abs(membership)), modules, modules < 0, labels))


def module_fields(modules: list[tuple[Indices, ModuleFit]], p: int) -> dict[str, Any]:
    """Return the fields of a record that describe modules among p variables, numbered by size."""
    modules = sorted(modules, key=lambda module: (-len(module[0]), module[0][0]))
    membership, weights = np.full(p, np.nan), np.zeros(p)
    for group, fit in modules:
        membership[group], weights[group] = fit.membership, fit.weights
    return {
        "modules": labels_of([group for group, _ in modules], p),
        "membership": membership,
        "weights": weights,
        "variance_explained": np.array([fit.variance_explained for _, fit in modules]),
    }
