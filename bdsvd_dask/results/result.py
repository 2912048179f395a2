"""The one result type."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.io.provenance import Provenance
from bdsvd_dask.method.groups import members
from bdsvd_dask.method.published.tree import SplitTree
from bdsvd_dask.results import text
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
class Result:
    """Blocks and modules of a matrix. Arrays have one entry per input variable, in input order.

    Attributes
    ----------
    labels : ndarray of int, shape (n_features,)
        The block of each variable. 0 is the largest block; ties go by the first variable.
    modules : ndarray of int, shape (n_features,)
        Its module, numbered in the same way, or -1. A module lies within one block.
    membership : ndarray of shape (n_features,)
        Its signed correlation with its module's score, itself left out; NaN outside modules.
    weights : ndarray of shape (n_features,)
        Its weight in that score, of unit length in each module; 0 outside modules.
    notes : ndarray of str, shape (n_features,)
        ``"constant"``, ``"missing values"`` or ``"fully explained"`` for a variable that was left
        out, as a block of its own; ``"attached"`` for one that is in its block without a confirmed
        link; else empty.
    feature_names : ndarray of str, shape (n_features,)
    has_feature_names : bool
        False if the input had no names, and these were made up.
    variance_explained : ndarray of shape (n_modules,)
        The share of each module's variance that its score accounts for.
    strongest_between : StrongestPair or None
        None for one block, for the published method, and with ``check_pairs=False``.
    leading_share : float
        The share of all variance that the first principal component has.
    detectable_correlation : float or None
        The weakest correlation that could have linked two variables (verified method).
    tree : SplitTree or None
        The splits and their HBIC curves (published method).
    preprocessing : Preprocessing
        What was dropped, imputed and regressed out.
    n_samples : int
        Samples that were used.
    n_searched : int
        Those of them on which modules and pairs were searched before being confirmed on all.
    reading : tuple of str
        How the input was understood, and what was selected from it.
    options : dict
        The options that decided the answer.
    strategy : {"gram", "matvec"}
    passes : int
        How many times over the stored matrix was read.
    warnings : tuple of str
    version : str
        The release that made the result.
    """

    labels: Indices
    modules: Indices
    membership: Floats
    weights: Floats
    notes: Names
    feature_names: Names
    has_feature_names: bool
    variance_explained: Floats
    strongest_between: StrongestPair | None
    leading_share: float
    detectable_correlation: float | None
    tree: SplitTree | None
    _overview: Overview
    preprocessing: Preprocessing
    n_samples: int
    n_searched: int
    reading: tuple[str, ...]
    _provenance: Provenance = field(default_factory=Provenance)
    options: dict[str, Any]
    strategy: str
    passes: int
    warnings: tuple[str, ...]
    version: str
    _suspects: tuple[tuple[str, str, str], ...] = ()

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
    def explanation(self) -> str:
        """Why the answer is dull and what to try, if it is; else empty."""
        return text.explanation(self)

    @property
    def order(self) -> Indices:
        """Input positions sorted by block, then module, then falling absolute membership."""
        return display_order(self.labels, self.modules, self.membership)

    @property
    def suspect_samples(self) -> pd.DataFrame:
        """Samples that may fake or hide modules: sample, reason and evidence. Often empty."""
        return pd.DataFrame(self._suspects, columns=["sample", "reason", "evidence"], dtype=object)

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
        """Return a row for each module: its block, size, variance_explained and first hub."""
        groups = members(self.modules)
        hubs = np.array([g[np.abs(self.membership[g]).argmax()] for g in groups], np.intp)
        columns = {
            "block": self.labels[hubs],
            "size": np.array([len(group) for group in groups], np.intp),
            "variance_explained": self.variance_explained,
            "hub": self.feature_names[hubs],
        }
        return pd.DataFrame(columns).rename_axis("module")

    def summary(self) -> str:
        """Return the finding, the largest modules and any warnings, as text for a terminal."""
        return text.summary(self)

    def save(self, path: PathLike) -> None:
        """Write everything to one file, which appears whole or not at all. `load` opens it."""
        from bdsvd_dask.results.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from bdsvd_dask.results.notebook import to_html

        return to_html(self)


def checked_result(value: Any) -> Result:
    """Return a result as it is, and refuse anything else."""
    if isinstance(value, Result):
        return value
    advice = "Pass what bdsvd or load returns, before any data."
    if hasattr(value, "obs_names"):
        advice = "tl.bdsvd(adata, return_result=True) returns one."
    elif hasattr(value, "result_"):
        advice = "Pass its attribute result_."
    raise InputError(f"This needs a Result, and got a {type(value).__name__}. {advice}")


def display_order(labels: Indices, modules: Indices, membership: Floats) -> Indices:
    """Return `Result.order`. Within a block, variables in no module come last."""
    return np.lexsort((-np.nan_to_num(np.abs(membership)), modules, modules < 0, labels))
