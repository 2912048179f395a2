"""The one result type."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.transaction import is_mid_exchange, locked
from bdsvd_dask.method.consensus.cohorts import cohort_judge
from bdsvd_dask.method.hierarchy.evidence import memberships
from bdsvd_dask.method.hierarchy.linkage import OWN_CUT
from bdsvd_dask.method.hierarchy.tree import Hierarchy, further_memberships, modules_at, modules_in
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.options import Options
from bdsvd_dask.results import notebook, storage, text
from bdsvd_dask.results.cohort import OWN_FIELDS, OWN_OPTIONS
from bdsvd_dask.results.programs import Programs, programs_of
from bdsvd_dask.results.record import (
    Record,
    StrongestPair,  # noqa: F401 (pickles of 0.2.0 look for it here)
    module_fields,
)

_NOT_CHECKED_AGAIN = (
    "The other notes are from the original run. Any module that they name is one of that run."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Record):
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
        ``"constant"``, ``"rare"``, ``"missing values"`` or ``"fully explained"`` for a variable
        that was left out, as a block of its own; ``"attached"`` for one that is in its block
        without a confirmed link; else empty.
    feature_names : ndarray of str, shape (n_features,)
    has_feature_names : bool
        False if the input had no names, and these were made up.
    variance_explained : ndarray of shape (n_modules,)
        The share of each module's variance that its score accounts for.
    strongest_between : StrongestPair or None
        The most correlated pair across blocks: the positions `first` and `second`, their
        `correlation`, and `exact`, which is False if that comes from a row sample.
        None for one block, for the published method, and with ``check_pairs=False``.
    leading_share : float
        The share of all variance that the first principal component has.
    detectable_correlation : float or None
        The weakest correlation that could have linked two variables (verified method).
    tree : SplitTree or None
        The splits of the published method. Its ``to_frame()`` has a row for each node, and
        ``curve(node)``, ``variables(node)`` and ``support(node)`` give one node's HBIC by support
        size, its variables, and those that it split off.
    hierarchy : Hierarchy or None
        The module tree (verified method, unless the resolution is "broad"). Its ``to_linkage()``
        is SciPy's linkage matrix over all variables.
    preprocessing : Preprocessing
        What was done to the data: each variable's ``mean``, ``scale`` and regression
        ``coefficients``, the number of its values that were ``imputed``, the positions of the
        ``dropped_samples``, and the names of the ``covariates``. A consensus has that in `cohorts`.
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
        What to know before trusting the result.
    version : str
        The release that made the result.
    """

    @property
    def explanation(self) -> str:
        """Advice if there is one large block or module, or none at all; else empty."""
        return text.explanation(self)

    @cached_property
    def cohorts(self) -> dict[str, Result]:
        """For a consensus, its modules as a result of each cohort alone; else empty.

        Each has that cohort's memberships, samples and preprocessing. So it scores new samples on
        that cohort's scale, even a single one.
        """
        if not self._cohorts:
            return {}
        modules, results = Modules(self.modules, self.weights), {}
        crosses = cohort_judge(checked_hierarchy(self)).cohorts.cross(modules)
        for cohort, cross in zip(self._cohorts, crosses, strict=True):
            own = {name: getattr(cohort, name) for name in OWN_FIELDS}
            own["options"] = self.options | {name: cohort.options[name] for name in OWN_OPTIONS}
            variances = modules.totals(modules.weights * cross)
            results[cohort.name] = replace(
                self,
                **own,
                membership=np.where(self.modules < 0, np.nan, memberships(modules, cross)[0]),
                variance_explained=modules.totals(cross**2) / variances / modules.totals(),
                _suspects=tuple(row[:-1] for row in self._suspects if row[-1] == cohort.name),
                _cohorts=(),
            )
        return results

    def recut(
        self, *, resolution: str | float | None = None, n_modules: int | None = None
    ) -> Result:
        """Cut the module tree at another level, without the data. The blocks stay as they are.

        Modules that the tree's own cut does not have get their weights and memberships from the
        saved singular vectors. These are estimates; `analysis.module_scores` is exact for them.

        Parameters
        ----------
        resolution : float or "auto", optional
            A level between 0 and 1; higher is finer. The tree's own cut, "auto", is at 0.5.
        n_modules : int, optional
            Or make this many modules, and put every variable that shares a block with others into
            one of them. They are not tested.

        Returns
        -------
        Result

        Examples
        --------
        >>> from bdsvd_dask import bdsvd
        >>> result = bdsvd("examples/data/tissue_189x500.npz")
        >>> result.recut(resolution=0.3).n_modules < result.n_modules
        True
        >>> result.recut(n_modules=5).n_modules
        5
        """
        if (resolution is None) == (n_modules is None):
            raise InputError("Give either a resolution between 0 and 1, or n_modules.")
        asked = Options(
            resolution="auto" if resolution is None else resolution, n_modules=n_modules
        )
        tree, level = checked_hierarchy(self), asked.resolution
        if level == "broad":
            raise InputError(
                'The broad modules are no level of the tree. Run again with resolution="broad" '
                "(--resolution broad), or use a low resolution such as 0.1."
            )
        if asked.n_modules:
            modules = modules_in(tree, asked.n_modules)
        else:
            height = OWN_CUT if isinstance(level, str) else level
            modules = modules_at(tree, height, self.options["min_module_size"])
        options = self.options | {"resolution": level, "n_modules": asked.n_modules}
        fields = module_fields(modules, self.n_features)
        if not np.array_equal(fields["modules"], self.modules) and self.warnings:
            fields["warnings"] = tuple(dict.fromkeys((*self.warnings, _NOT_CHECKED_AGAIN)))
        return replace(self, **fields, options=options)

    def memberships(self) -> pd.DataFrame:
        """Return each variable's module, and any others that it also belongs to.

        Returns
        -------
        pandas.DataFrame
            ``feature``, ``module`` and ``membership``, in input order with a variable's own module
            first. For the other modules, which need the `hierarchy`, the membership is estimated
            from the saved singular vectors. A variable in no module may have such rows too.
        """
        inside = np.flatnonzero(self.modules >= 0)
        rows = [Pairs(inside, self.modules[inside], self.membership[inside])]
        if self.hierarchy and self.n_modules:
            modules = Modules(self.modules, self.weights)
            rows.append(further_memberships(self.hierarchy, modules).strongest())
        pairs = Pairs.join(rows)
        variables, numbers, membership = pairs.select(np.argsort(pairs.first, kind="stable"))
        return pd.DataFrame(
            {"feature": self.feature_names[variables], "module": numbers, "membership": membership}
        )

    def programs(self, n_programs: int | None = None) -> Programs:
        """Return the programs: broad patterns in which a variable may take part more than once.

        They come from the saved singular vectors, so this needs no data. For a consensus they are
        those of the pooled cohorts.

        Parameters
        ----------
        n_programs : int, optional
            By default as many as ``--n-programs`` asked for, or else as a rule gives: in bulk data
            usually one for every ten samples. Another number divides the same variation in another
            way, and numbers the programs anew.

        Returns
        -------
        Programs

        Examples
        --------
        >>> from bdsvd_dask import bdsvd, study
        >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
        >>> bdsvd(X).programs().table()["size"].tolist()
        [10, 10, 10]
        """
        return programs_of(self, n_programs)

    def summary(self) -> str:
        """Return the programs, the largest modules, the blocks and any warnings, as plain text."""
        return text.summary(self)

    def save(self, path: PathLike) -> None:
        """Write everything to one file, which appears whole or not at all. `load` opens it."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook.to_html(self)


def load(path: PathLike) -> Result:
    """Open a result that `Result.save` or ``bdsvd detect`` wrote.

    Parameters
    ----------
    path : path
        The file, or the output folder of ``bdsvd detect``. If a run was killed while it replaced
        that folder's files, the earlier ones are put back first.

    Returns
    -------
    Result

    Examples
    --------
    >>> from bdsvd_dask import bdsvd, load, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> bdsvd(X).save("result.npz")
    >>> load("result.npz").n_modules
    3
    """
    with locked(Path(path)) if is_mid_exchange(Path(path)) else nullcontext():
        return storage.read(path, Result)


def with_n_programs(result: Result, count: int | None) -> Result:
    """Return the result with this number of programs as its own, if one is given and can be had."""
    if count is None:
        return result
    return replace(result, _n_programs=result.programs(count).n_programs)


def options_of(result: Result) -> Options:
    """Return the options that would give a result again. Format 1 has only broad modules."""
    return Options(**result.options | {"resolution": result.options.get("resolution", "broad")})


def checked_hierarchy(result: Result) -> Hierarchy:
    """Return a result's module tree, or say why it has none."""
    if result.hierarchy:
        return result.hierarchy
    raise InputError(f"This result has no module tree, since {result._why_no_vectors()}.")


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
