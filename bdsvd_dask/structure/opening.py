"""The way in for functions that take the data as `bdsvd` does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices, Operator
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import Runtime, running
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import Job, make_job
from bdsvd_dask.pipeline.prepare import prepare
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.structure.checks import checked_blocks


class DataOptions(TypedDict, total=False):
    """The options of `bdsvd` that say how to prepare the data and where to hold it."""

    correlation: str
    covariates: Any
    remove_components: int
    missing: str
    strategy: str
    memory_limit: str | float | None
    random_state: int | None
    progress: bool


@dataclass
class Opened:
    """A planned job. The data is read on first use, so that arguments can be checked before."""

    job: Job
    runtime: Runtime

    @cached_property
    def prepared(self) -> Prepared:
        """The usable variables, of which there is at least one."""
        prepared = prepare(self.job, self.runtime)
        if not len(prepared.variables):
            raise InputError("Every variable is constant. Pass samples x variables that vary.")
        return prepared

    @property
    def operator(self) -> Operator:
        """Their covariance matrix."""
        return self.prepared.operator

    @property
    def data(self) -> Dataset:
        """Their rows Z, scaled so that Z'Z is that matrix."""
        return self.prepared.rows.data

    def groups(self, blocks: Any) -> dict[Any, Indices]:
        """Return each block's positions among the usable variables, if it has any."""
        given = checked_blocks(blocks, self.job.matrix)
        used = self.prepared.variables
        places = np.full(self.job.matrix.shape[1], -1)
        places[used] = np.arange(len(used))
        groups = {label: places[columns][places[columns] >= 0] for label, columns in given.items()}
        return {label: group for label, group in groups.items() if len(group)}


@contextmanager
def opened(
    X: Any, options: Mapping[str, Any], *, whole_gram: bool = False, **method: Any
) -> Iterator[Opened]:
    """Plan a run over all rows. Unless `whole_gram`, "auto" forms no products between blocks."""
    if unknown := sorted(set(options) - set(DataOptions.__annotations__)):
        raise TypeError(
            f"There is no option {unknown[0]!r}. Those shared with bdsvd() are "
            f"{', '.join(DataOptions.__annotations__)}."
        )
    rest = dict(options)
    covariates, limit = rest.pop("covariates", None), rest.pop("memory_limit", None)
    strategy, progress = rest.pop("strategy", "auto"), rest.pop("progress", False)
    if strategy == "auto" and not whole_gram:
        strategy = "matvec"
    # These functions go on from the published method: all rows, and scaled only if asked.
    checked = Options(method="published", **method, **rest)
    with running(progress) as runtime:
        job = make_job(X, checked, runtime.workers, covariates, strategy, limit)
        if job.plan.holding == "chunks" and not whole_gram:  # a tall block loads best as a Gram
            job = replace(job, plan=replace(job.plan, allow_gram=True))
        yield Opened(job, runtime)
