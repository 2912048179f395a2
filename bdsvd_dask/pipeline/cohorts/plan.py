"""Checked cohorts with a job each, and how many of those fit the memory limit at once."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bdsvd_dask.base.errors import BdsvdError, BudgetError, InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import byte_size, counted, printable
from bdsvd_dask.engine.execution.workers import Workers
from bdsvd_dask.io.arrays import CHUNK_BYTES, as_matrix
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.cohorts.matching import match_cohorts
from bdsvd_dask.pipeline.job import Job, explained_budget, make_job


class CohortInput(NamedTuple):
    """A cohort as it was given."""

    X: Any
    covariates: Any
    options: Options


class CohortJob(NamedTuple):
    """A cohort's job on the shared variables; see `Matched`."""

    name: str
    job: Job
    columns: Indices
    unshared: tuple[str, ...]


@dataclass(frozen=True)
class ConsensusPlan:
    """Build one with `plan_consensus`."""

    cohorts: list[CohortJob]
    #: How many are prepared at the same time, each with that share of the budget.
    at_once: int
    budget: int
    #: Where that came from.
    limit: str

    @property
    def spills(self) -> bool:
        """Whether a cohort must leave memory once its blocks are known."""
        held = sum(cohort.job.plan.peak_bytes for cohort in self.cohorts)
        return self.at_once < len(self.cohorts) and held > self.budget

    def describe(self) -> str:
        """Return the plan as a few lines of text."""
        count, limit = counted(len(self.cohorts), "cohort"), byte_size(self.budget)
        waiting = "; the others wait in scratch files" * self.spills
        lines = [f"  {count}, {self.at_once} at a time within {limit}{waiting}"]
        lines.append(f"  limit: {self.limit}")
        for name, job, *_ in self.cohorts:
            lines += [f"  {printable(name)}", textwrap.indent(job.describe(), "  ")]
        return "\n".join(lines)


def plan_consensus(
    inputs: Mapping[str, CohortInput],
    workers: Workers,
    strategy: str = "auto",
    memory_limit: str | float | None = None,
) -> ConsensusPlan:
    """Check the cohorts and plan the run, without a pass over the data."""
    if len(inputs) < 2:
        raise InputError(f"A consensus needs two or more cohorts, and got {len(inputs)}.")
    for options in (given.options for given in inputs.values()):
        if not options.reads("resolution") or options.resolution == "broad":
            raise InputError(
                'A consensus is cut from the module tree, which neither method="published" nor '
                'resolution="broad" makes. For large modules use a low resolution, such as 0.1.'
            )
    (budget, limit), matrices, cohorts = explained_budget(memory_limit, workers), {}, []
    for name, given in inputs.items():
        with in_cohort(name):
            matrices[name] = as_matrix(given.X, min(CHUNK_BYTES, budget // 32))
    for name, (matrix, columns, unshared) in match_cohorts(matrices).items():
        _, covariates, options = inputs[name]
        with in_cohort(name):
            job = make_job(matrix, options, workers, covariates, strategy, budget)
        cohorts.append(CohortJob(name, replace(job, limit=""), columns, unshared))
    for at_once in range(min(len(cohorts), workers.slots), 1, -1):
        with suppress(BudgetError):
            shared = [c._replace(job=c.job.replanned(budget=budget // at_once)) for c in cohorts]
            if all(map(_loses_nothing, cohorts, shared)):
                return ConsensusPlan(shared, at_once, budget, limit)
    return ConsensusPlan(cohorts, 1, budget, limit)


@contextmanager
def in_cohort(name: str) -> Iterator[None]:
    """Make an error say which cohort it is about."""
    try:
        yield
    except BdsvdError as error:
        raise type(error)(f"In the cohort {name!r}: {error}") from error.__cause__


def _loses_nothing(alone: CohortJob, sharing: CohortJob) -> bool:
    """Return whether a job with a share of the budget fits that, and takes no more passes."""
    before, after = alone.job.plan, sharing.job.plan
    same = ["holding", "keeps_rows", "on_disk", "gram_passes"]
    same += ["product_passes", "pair_passes"] * (before.holding == "chunks")
    fits = after.peak_bytes <= after.workload.budget
    return fits and all(getattr(before, name) == getattr(after, name) for name in same)
