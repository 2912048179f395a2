"""The front door for several cohorts."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.cohorts.plan import CohortInput, plan_consensus
from bdsvd_dask.pipeline.cohorts.run import run_consensus
from bdsvd_dask.results.cohort import OWN_OPTIONS
from bdsvd_dask.results.result import Result

logger = logging.getLogger(__name__)


def consensus(
    cohorts: Mapping[str, Any] | Sequence[Any],
    *,
    covariates: Mapping[str, Any] | None = None,
    strategy: str = "auto",
    memory_limit: str | float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Find the modules that hold in every cohort, within blocks that are separate in every one.

    Each cohort is standardized by itself, so differences in means and scales make no module. A
    module, or a member, is removed if a cohort does not show it and has it significantly weaker
    than another does. One that is too small to tell removes nothing.

    Parameters
    ----------
    cohorts : mapping of names to matrices of shape (n_samples, n_variables)
        Two or more, each in any form that `bdsvd` takes. Those of a list are named "1", "2" and so
        on. Variables are matched by name, in any order, or by position if they have no names.
    covariates : mapping of names to tables, optional
        What to regress out of each cohort that has any, as in `bdsvd`.
    strategy, memory_limit, checkpoint, progress
        As in `bdsvd`. The limit is for all cohorts together.
    **options
        The other options of `bdsvd`'s verified method, except ``resolution="broad"``. `counts` and
        `remove_components` may be mappings, with a value for each cohort that needs one.

    Returns
    -------
    Result
        Over the variables that all cohorts have, in the first one's order. `Result.module_table`
        has each module's coherence in each cohort, and `Result.cohorts` the rest.

    Raises
    ------
    ValueError
        If the cohorts have too few variables in common, and as `bdsvd` does.

    Examples
    --------
    Three groups of ten variables, of which the second cohort lacks the last:

    >>> import numpy as np
    >>> from bdsvd_dask import consensus, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> liver, fat = X[:150], X[150:]
    >>> fat[:, 20:] = np.random.default_rng(0).normal(size=(150, 10))
    >>> consensus({"liver": liver, "fat": fat}).module_table()["size"].tolist()
    [10, 10]
    """
    matrices = _named(cohorts)
    if unknown := set(options) - {field.name for field in fields(Options)}:
        raise TypeError(f"consensus() got an unexpected keyword argument {min(unknown)!r}")
    if not isinstance(covariates, Mapping | None):
        raise InputError(
            "Each cohort has its own covariates. Give them by its name, as in "
            f"covariates={{{next(iter(matrices), 'liver')!r}: table}}."
        )
    tables = _by_cohort("covariates", covariates or {}, matrices)
    own = {
        option: _by_cohort(option, options.pop(option), matrices)
        for option in OWN_OPTIONS
        if isinstance(options.get(option), Mapping)
    }
    options["random_state"] = Options(**options).random_state  # a generator is drawn from once
    inputs = {}
    for name, X in matrices.items():
        differing = {option: values[name] for option, values in own.items() if name in values}
        inputs[name] = CohortInput(X, tables.get(name), Options(**options, **differing))
    with running(progress) as runtime:
        plan = plan_consensus(inputs, runtime.workers, strategy, memory_limit)
        logger.info("Plan:\n%s", plan.describe())
        return run_consensus(plan, runtime, checkpoint)


def _named(cohorts: Any) -> dict[str, Any]:
    if isinstance(cohorts, list | tuple):
        cohorts = dict(enumerate(cohorts, 1))
    if not isinstance(cohorts, Mapping):
        raise InputError(
            f"cohorts is a {type(cohorts).__name__}. Give two or more matrices by name, as in "
            '{"liver": X1, "fat": X2}.'
        )
    named = {str(name): X for name, X in cohorts.items()}
    if len(named) < len(cohorts):
        raise InputError(f"The cohorts' names read alike: {first_few(cohorts)}. Rename them.")
    return named


def _by_cohort(option: str, values: Mapping[Any, Any], names: Mapping[str, Any]) -> dict[str, Any]:
    values = {str(name): value for name, value in values.items()}
    if unknown := [name for name in values if name not in names]:
        raise InputError(
            f"{option} is given for {first_few(unknown)}, but the cohorts are "
            f"{first_few(names, 10)}. Use those names."
        )
    return values
