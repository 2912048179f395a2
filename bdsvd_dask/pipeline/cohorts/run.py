"""Each cohort up to its blocks as a task, and then the tree of all together."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.protocols import Indices, Operator, ResidentOperator
from bdsvd_dask.base.wording import counted
from bdsvd_dask.engine.execution.checkpoint import FolderCheckpoint
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Task, Threads
from bdsvd_dask.engine.operators.pooled import PooledOperator, Term
from bdsvd_dask.engine.operators.spill import InTurn, Spill
from bdsvd_dask.method.consensus.fit import Cohort, consensus_partition
from bdsvd_dask.method.fitting.fit import Blocks
from bdsvd_dask.method.panels import Room
from bdsvd_dask.pipeline.cohorts.assemble import assemble_consensus
from bdsvd_dask.pipeline.cohorts.plan import CohortJob, ConsensusPlan, in_cohort
from bdsvd_dask.pipeline.methods.verified import Verified
from bdsvd_dask.pipeline.prepare import prepare
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.results.result import Result


class _Searched(NamedTuple):
    prepared: Prepared
    blocks: Blocks


def run_consensus(
    plan: ConsensusPlan, runtime: Runtime, checkpoint: PathLike | None = None
) -> Result:
    """Carry out a planned consensus."""
    spill, options = Spill(), plan.cohorts[0].job.options
    searched = _search_all(plan, _runtimes(plan, runtime, checkpoint), spill)
    used = reduce(np.intersect1d, (prepared.variables for prepared, _ in searched))
    if len(used) < 2:
        raise InputError("Fewer than two variables can be used in every cohort. Check the inputs.")
    cohorts = [
        Cohort(Verified(own.job.options).verification(prepared), blocks, prepared.columns_of(used))
        for own, (prepared, blocks) in zip(plan.cohorts, searched, strict=True)
    ]
    # With equal shares, the noise of a small cohort would pass for components, and make branches.
    sizes = np.array([prepared.rows.operator.n_samples for prepared, _ in searched])
    shares = sizes / sizes.sum()
    spare = min(prepared.plan.spare_bytes for prepared, _ in searched)

    def pooled(operators: Iterable[Operator]) -> PooledOperator:
        terms = map(Term, operators, (cohort.places for cohort in cohorts), shares.tolist())
        own = [term.subset(slice(None)) for term in InTurn(list(terms), spill)]
        return PooledOperator(InTurn(own, spill), runtime, spare)

    search = whole = pooled(prepared.operator for prepared, _ in searched)
    if any(prepared.operator is not prepared.rows.operator for prepared, _ in searched):
        whole = pooled(prepared.rows.operator for prepared, _ in searched)
    settings = min(
        (Verified(options).settings(prepared) for prepared, _ in searched),
        key=lambda own: own.most_vectors,
    )
    partition = consensus_partition(
        InTurn(cohorts, spill),
        shares,
        (search, whole),
        settings,
        options.min_module_size,
        runtime.bar,
        Room(min(prepared.plan.vector_room for prepared, _ in searched), runtime.scratch().shelve),
    )
    pairs = [(own, found.prepared) for own, found in zip(plan.cohorts, searched, strict=True)]
    return assemble_consensus(InTurn(pairs, spill), used, partition)


def _runtimes(plan: ConsensusPlan, runtime: Runtime, folder: PathLike | None) -> list[Runtime]:
    """Give each cohort its own count of passes and its own checkpoint, on the same workers."""
    runtimes = [replace(runtime) for _ in plan.cohorts]
    if folder is not None:
        whole = FolderCheckpoint(folder, {"cohorts": [c.name for c in plan.cohorts]}, None)
        runtime.cleanup.callback(whole.close)
        for number, (cohort, own) in enumerate(zip(plan.cohorts, runtimes, strict=True), 1):
            with in_cohort(cohort.name):
                cohort.job.resume(own, whole.folder / f"cohort{number}")
    return runtimes


def _search_all(plan: ConsensusPlan, runtimes: list[Runtime], spill: Spill) -> list[_Searched]:
    """Run the cohorts in threads of their own, since each hands tasks to the workers and waits."""
    with closing(Threads(plan.at_once)) as drivers, drivers.sharing_cores(plan.at_once):
        pending = [
            drivers.submit(Task(_search, (cohort, runtime, plan, spill)))
            for cohort, runtime in zip(plan.cohorts, runtimes, strict=True)
        ]
        for future in as_completed(pending):  # so that the first error ends the run
            future.result()
        return [future.result() for future in pending]


def _search(cohort: CohortJob, runtime: Runtime, plan: ConsensusPlan, spill: Spill) -> _Searched:
    with in_cohort(cohort.name):
        prepared, options = prepare(cohort.job, runtime), cohort.job.options
        if (usable := len(prepared.variables)) < 2:
            raise InputError(f"Only {counted(usable, 'variable')} can be used. Check the input.")
        blocks = Verified(options).fit(prepared, runtime).blocks
    variables: Indices = np.argsort(cohort.columns)[prepared.variables]
    prepared, operator = replace(prepared, variables=variables), prepared.operator
    if operator.in_memory:  # all will hold subsets together
        resident = cast(ResidentOperator, operator)
        resident.spare_bytes = resident.spare_bytes * plan.at_once // len(plan.cohorts)
    if plan.spills:
        excerpts = [e._replace(values=spill.put([e.values])) for e in prepared.excerpts]
        views = operator, spill.move(operator, prepared.rows)
        prepared = replace(prepared, _views=views, excerpts=excerpts)
    return _Searched(prepared, blocks)
