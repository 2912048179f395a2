"""A checked input with its options and its plan: all that is known before the first pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from dask.utils import parse_bytes

from bdsvd_dask.base.allowance import Allowance, free_memory
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.wording import byte_size, counted
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.execution.checkpoint import FolderCheckpoint
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Workers
from bdsvd_dask.engine.passes.ranks import RANK_CELL_BYTES
from bdsvd_dask.engine.planning.plan import Plan, Workload, make_plan
from bdsvd_dask.io.arrays import CHUNK_BYTES, as_matrix
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.steps.transforms import with_transform_checked
from bdsvd_dask.options import CHOICES, Options, choice
from bdsvd_dask.pipeline.covariates import checked_covariates
from bdsvd_dask.pipeline.methods import Method, method_for
from bdsvd_dask.results.design import encoded_widths
from bdsvd_dask.storage.scratch import free_scratch_bytes

LEAST_SAMPLES = 3
#: Up to this many cells double precision costs nothing that anyone would notice.
_ALWAYS_DOUBLE_CELLS = 1 << 20
#: For each row: its position, its count of gaps, and a temporary.
_INDEX_BYTES = 24
#: For each value of a regressor and each coefficient: three copies in float64.
_REGRESSOR_BYTES = 24
#: The share of the free memory that a run takes unless it is given a limit.
_DEFAULT_SHARE = 0.6


@dataclass(frozen=True)
class Job:
    """Build one with `make_job`."""

    matrix: Matrix
    source: ChunkSource
    covariates: pd.DataFrame | None
    options: Options
    strategy: str
    #: The precision of products.
    dtype: np.dtype[Any]
    plan: Plan
    workers: str
    covariates_digest: str | None = None
    #: Where the budget came from.
    limit: str = ""

    @property
    def method(self) -> Method:
        """The method that the options name."""
        return method_for(self.options)

    @property
    def matrix_precision(self) -> np.dtype[Any]:
        """The coarser of the precisions in which the values are stored and multiplied."""
        stored = self.matrix.data.dtype
        return np.dtype(np.float32) if stored.kind == "f" and stored.itemsize < 8 else self.dtype

    def replanned(self, **changes: Any) -> Job:
        """Return the job planned again, with other fields of its `Workload`."""
        plan = make_plan(replace(self.plan.workload, **changes))
        return replace(self, plan=replace(plan, allow_gram=self.plan.allow_gram))

    def resume(self, runtime: Runtime, folder: PathLike) -> None:
        """Make a runtime save this job's work in a folder, and use what is saved there."""
        data = {"shape": self.matrix.shape, "type": str(self.matrix.data.dtype)}
        settings = {**data, "covariates": self.covariates_digest, **self.options.to_dict()}
        del settings["resolution"], settings["n_modules"]  # saved passes serve any cut of the tree
        runtime.checkpoint = FolderCheckpoint(folder, settings, self.matrix._stamp())
        runtime.cleanup.callback(runtime.checkpoint.close)

    def describe(self) -> str:
        """Return the plan as a few lines of text."""
        plan, workload = self.plan, self.plan.workload
        n = workload.shape[0]
        lines = {
            "method": self.options.method,
            "strategy": f"{plan.strategy}: {plan.reason}",
            "passes": self._passes(),
            "memory": f"about {byte_size(plan.peak_bytes)} of {byte_size(workload.budget)} allowed",
            "limit": self.limit,
            "workers": self.workers,
        }
        if plan.peak_bytes > workload.budget:
            lines["memory"] += "; the excess is for vectors and indexes that no plan can shrink"
        if plan.layout.at_once < workload.slots:
            lines["workers"] += f", with room for {counted(plan.layout.at_once, 'task')} at once"
        if workload.search_rows < n:
            lines["method"] += f", searched on {workload.search_rows:,} rows, decided on all {n:,}"
        return "\n".join(f"  {name:<9} {text}" for name, text in lines.items() if text)

    def _passes(self) -> str:
        plan, options, workload = self.plan, self.options, self.plan.workload
        before, is_kept = 1 + self.matrix._passes, plan.keeps_rows or plan.on_disk
        is_sampled = workload.search_rows < workload.shape[0]
        if is_kept and not is_sampled:
            return str(before)
        has_covariates, components = self.covariates is not None, bool(options.remove_components)
        regressions = (options.counts or has_covariates) + components
        before += regressions + components + 2 * (options.correlation == "spearman")
        before += (options.counts and is_sampled) * (plan.product_passes - 1) + plan.gram_passes
        if not is_kept:  # so the work on the search rows reads storage too
            before += regressions + options.counts * (2 + plan.product_passes + 2 * has_covariates)
        return self.method.passes(plan, before)


def make_job(
    X: Any,
    options: Options,
    workers: Workers,
    covariates: Any = None,
    strategy: str = "auto",
    memory_limit: str | float | None = None,
) -> Job:
    """Check the input and plan the run, without a pass over the data."""
    choice("strategy", strategy, CHOICES["strategy"])
    budget, limit = explained_budget(memory_limit, workers)
    matrix = as_matrix(X, min(CHUNK_BYTES, budget // 32))
    n, p = matrix.shape
    if n < LEAST_SAMPLES:
        raise InputError(
            f"The data has {counted(n, 'sample')}, and at least {LEAST_SAMPLES} are needed. If "
            'its variables are in the rows, transpose it or read it with variables="rows".'
        )
    if options.remove_components > min(n - LEAST_SAMPLES, p - 1):
        raise InputError(
            f"remove_components is {options.remove_components}, which would leave too little of "
            f"{n:,} samples x {p:,} variables. Use {min(n - LEAST_SAMPLES, p - 1):,} at most."
        )
    frame, doubts, digest = checked_covariates(
        covariates, matrix, options.missing == "drop-samples"
    )
    matrix = with_transform_checked(matrix._with(warnings=matrix.warnings + doubts))
    if options.counts and matrix.transform:
        raise InputError(
            f"counts=True (--counts) needs raw counts, and these have had {matrix.transform}. "
            "Leave the transform out, or give the counts from before it."
        )
    narrow = options.counts or np.result_type(matrix.data.dtype, np.float32) == np.float32
    dtype = np.dtype(np.float32 if narrow and n * p > _ALWAYS_DOUBLE_CELLS else np.float64)
    own = options.remove_components + options.counts
    width, dense = (0, 0) if frame is None else encoded_widths(frame)
    regression_bytes = _REGRESSOR_BYTES * (p * (own + width) + n * (own + dense))
    source, method = ChunkSource(matrix.data), method_for(options)
    workers = workers.reading(source)
    rows = n if options.counts and not method.samples_any_tails else method.search_rows(n)
    vector_bytes = method.vector_bytes(n, p, dtype.itemsize, source.favours_sparse)
    workload = Workload(
        shape=(n, p),
        chunk_shape=source.chunk_shape,
        cell_bytes=source.cell_bytes,
        itemsize=dtype.itemsize,
        search_rows=rows,
        working_bytes=vector_bytes[0] + regression_bytes,
        budget=budget,
        slots=workers.slots,
        slots_per_machine=workers.slots_per_machine,
        on_cluster=not workers.local,
        strategy=strategy,
        row_bytes=n * (_INDEX_BYTES + RANK_CELL_BYTES * (options.correlation == "spearman")),
        disk_bytes=free_scratch_bytes(),
        vector_bytes=vector_bytes,
        worth_copying=options.correlation == "pearson" and bool(options.counts or matrix.transform),
    )
    plan = make_plan(workload)
    if (
        source.favours_sparse
        and options.correlation == "pearson"
        and method.gains_from_sparse(plan)
    ):
        # Most sparse data turns out too heavy-tailed for a row sample.
        plan = make_plan(replace(workload, density=source.density, search_rows=n))
    where = workers.description
    return Job(matrix, source, frame, options, strategy, dtype, plan, where, digest, limit)


def memory_budget(memory_limit: str | float | None, workers: Workers) -> int:
    """Return the bytes that a run may hold on one machine."""
    return explained_budget(memory_limit, workers)[0]


def explained_budget(memory_limit: str | float | None, workers: Workers) -> tuple[int, str]:
    """Return those bytes, and where they come from."""
    free = free_memory()
    if workers.machine_memory:
        free = min(free, Allowance(workers.machine_memory, "the workers' own limits"))
    room = f"the {byte_size(free.amount)} free" + (f" under {free.source}" if free.source else "")
    if memory_limit is None:
        return int(_DEFAULT_SHARE * free.amount), f"{_DEFAULT_SHARE:.0%} of {room}"
    budget = _parsed_size(memory_limit)
    return budget, "as you set it" + f", which is more than {room}" * (budget > free.amount)


def _parsed_size(memory_limit: str | float) -> int:
    try:
        is_number = isinstance(memory_limit, Real) and not isinstance(memory_limit, bool)
        if not (is_number or any(character.isdigit() for character in str(memory_limit))):
            raise ValueError(memory_limit)
        budget = int(parse_bytes(memory_limit))
    except (AttributeError, OverflowError, TypeError, ValueError):
        budget = 0
    if budget <= 0:
        raise InputError(f'memory_limit is {memory_limit!r}; use a size such as "2GB" or "500MB".')
    return budget
