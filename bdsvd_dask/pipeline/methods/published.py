"""The published method as tasks. The driver holds the queue of sub-blocks."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from bdsvd_dask.base.protocols import Indices, Operator
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Task, one_blas_thread
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.group_loading import pack
from bdsvd_dask.engine.operators.loading import load_operators, loaded_bytes
from bdsvd_dask.engine.planning.plan import Plan
from bdsvd_dask.method.groups import labels_of, members
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.published.grow import (
    WHOLE_CURVES_TO_DEPTH,
    Branch,
    Growth,
    grow,
    split_together,
)
from bdsvd_dask.method.published.split import Hints, SplitRule
from bdsvd_dask.method.published.tree import build_tree, nodes_of, tree_from_arrays, tree_to_arrays
from bdsvd_dask.method.scores import describe_all, first_components
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.methods.base import Method
from bdsvd_dask.pipeline.prepared import Prepared

#: A task reports back after this many splits, so that progress can be shown and saved.
_SPLITS_PER_TASK = 200
_SAVE_EVERY_SECONDS = 5.0
#: Vectors in the smallest batch, and arrays of a batch's size that a search holds at its peak.
_LEAST_BATCH, _BATCH_COPIES = 32, 8
_ONE_CORE_BYTES = 16 << 20


def split_rule(options: Options, operator: Operator, plan: Plan) -> SplitRule:
    """Return the rule for these options, with batches as large as pays and fits."""
    # In memory a batch should stay in the cache; on storage it should save passes.
    wanted = 1 << 18 if operator.in_memory else 1 << 24
    room = max(plan.spare_bytes / plan.layout.per_machine, plan.workload.working_bytes, 1 << 24)
    wanted = max(wanted, _LEAST_BATCH * len(operator.diagonal))
    entries = min(wanted, room / _BATCH_COPIES / operator.dtype.itemsize)
    return SplitRule(
        options.penalty,
        options.search,
        options.support_range,
        options.max_iter,
        options.random_state,
        int(entries),
    )


class Published(Method):
    """Split the columns until every set is one block."""

    def working_entries(self, p: int) -> int:  # noqa: D102
        return p * _LEAST_BATCH * _BATCH_COPIES

    def passes(self, plan: Plan, before: int) -> str:  # noqa: D102
        if plan.holding != "chunks":
            return str(before)
        reads = plan.product_passes
        fast = f"about {12 * reads} for each level of splits, until sub-blocks fit in memory"
        if self.options.penalty != "paper" and self.options.search != "fast":
            return f'{2 * reads} for each variable in an exact split; with search="fast", {fast}'
        return fast

    def _search(self, prepared: Prepared, runtime: Runtime) -> Partition:
        operator, options, p = prepared.operator, self.options, len(prepared.variables)
        rule = split_rule(options, operator, prepared.plan)
        with runtime.bar("Splitting", p) as bar:
            queue = _Queue(operator, rule, prepared.plan, runtime, bar)
            if isinstance(operator, ChunkOperator):
                queue.work_from_storage(operator)
            else:
                queue.work_from_memory()
        growth = queue.growth
        blocks = [columns for _, columns in sorted(growth.blocks, key=lambda block: block[0])]
        groups = [block for block in blocks if len(block) >= options.min_module_size]
        weights = first_components(operator, groups, options.random_state)
        return Partition(
            labels_of(blocks, p),
            list(zip(groups, describe_all(operator, groups, weights), strict=True)),
            growth.root_eigenvalue / float(operator.diagonal.sum()),
            tree=build_tree(np.concatenate(blocks), growth.nodes),
        )

    def _singletons(self, p: int) -> Partition:
        return replace(super()._singletons(p), tree=build_tree(np.arange(p), []))


METHOD = Published


class _Queue:
    """The sub-blocks that wait or are being worked on, and all that is finished."""

    def __init__(
        self, operator: Operator, rule: SplitRule, plan: Plan, runtime: Runtime, bar: Any
    ) -> None:
        self._operator, self._rule, self._plan = operator, rule, plan
        self._runtime, self._bar, self._p = runtime, bar, len(operator.diagonal)
        self._running: dict[Any, list[Branch]] = {}
        self._saved_at = time.monotonic()
        saved = runtime.checkpoint.load("tree")
        self.growth = _restore(saved) if saved else Growth(waiting=[Branch(np.arange(self._p))])
        bar.update(sum(len(columns) for _, columns in self.growth.blocks))

    def work_from_memory(self) -> None:
        """Hand each sub-block, with its part of the data, to the next free worker."""
        workers, waiting = self._runtime.workers, self.growth.waiting
        limits = self._rule, max(2, self._p // (16 * workers.slots)), _SPLITS_PER_TASK
        while waiting or self._running:
            if len(waiting) == 1 and not self._running:  # alone, it is best off here
                with self._cores_for(branch := waiting.pop()):
                    self._add(_subtree(self._operator, branch, *limits))
                continue
            with workers.sharing_cores(workers.slots):
                while len(waiting) + 2 * len(self._running) > 1:
                    waiting.sort(key=lambda branch: len(branch.columns))
                    while waiting and len(self._running) < workers.slots:
                        branch = waiting.pop()
                        self._running[workers.submit(self._task(branch, *limits))] = [branch]
                    self._collect()

    def work_from_storage(self, operator: ChunkOperator) -> None:
        """Split large sets in shared passes; then let tasks load and finish those that fit."""
        data, waiting, workers = operator.data, self.growth.waiting, self._runtime.workers
        allow_gram = operator.allow_gram

        def load(branch: Branch) -> float:
            """Return the share of a task's room that a branch takes."""
            size = loaded_bytes(data, len(branch.columns), allow_gram)
            return max(
                4 * size / data.layout.spare_bytes, len(branch.columns) / data.layout.panel_width
            )

        while large := [branch for branch in waiting if load(branch) > 1]:
            waiting[:] = [branch for branch in waiting if load(branch) <= 1]
            rule = replace(self._rule, batch_entries=self._rule.batch_entries // len(large))
            self._add(split_together(operator, large, rule), save=True)
            self._runtime.checkpoint.forget("sweep")

        shares = pack([load(branch) for branch in waiting], data.layout.at_once)
        packs = [[waiting[item] for item in items] for items in shares]  # each is a read
        with workers.sharing_cores(min(len(packs), data.layout.at_once)):
            while packs or self._running:
                while packs and len(self._running) < data.layout.at_once:
                    branches = packs.pop()
                    waiting[:] = [branch for other in packs for branch in other]
                    columns = np.sort(np.concatenate([branch.columns for branch in branches]))
                    part = operator.n_samples, operator.diagonal[columns], allow_gram
                    arguments = branches, columns, part, self._rule
                    task = Task(_load_subtrees, arguments, data.stream(data.whole_run(), columns))
                    self._running[workers.submit(data.metered(task))] = branches
                self._collect()

    def _cores_for(self, branch: Branch) -> AbstractContextManager[None]:
        """Use all cores, but for the many small steps of peeling, where waking them costs more."""
        size = self._operator.bytes_for(len(branch.columns))  # type: ignore[attr-defined]
        small_steps = branch.hints.skip_hopeless and size < _ONE_CORE_BYTES
        return one_blas_thread() if small_steps else nullcontext()

    def _task(self, branch: Branch, *limits: Any) -> Task:
        if self._runtime.workers.local:
            return Task(_subtree, (self._operator, branch, *limits))
        part = self._operator.copy_of(branch.columns)  # type: ignore[attr-defined]
        return Task(grow, (part, branch, *limits), payload=part.array.nbytes)

    def _collect(self) -> None:
        workers = self._runtime.workers
        future = workers.first_done(list(self._running))
        growth = workers.result(future)
        del self._running[future]
        self._add(growth)

    def _add(self, growth: Growth, save: bool = False) -> None:
        self.growth.add(growth)
        self._bar.update(sum(len(columns) for _, columns in growth.blocks))
        unfinished = self.growth.waiting + [b for some in self._running.values() for b in some]
        due = save or not unfinished or time.monotonic() > self._saved_at + _SAVE_EVERY_SECONDS
        if due and self._runtime.checkpoint.folder:
            state = _snapshot(replace(self.growth, waiting=unfinished), self._p)
            self._runtime.checkpoint.save("tree", state)
            self._saved_at = time.monotonic()


def _subtree(operator: Operator, branch: Branch, *limits: Any) -> Growth:
    return grow(operator.subset(branch.columns), branch, *limits)


def _load_subtrees(
    stream: Stream, branches: list[Branch], columns: Indices, part: tuple[Any, ...], rule: SplitRule
) -> Growth:
    groups = [np.searchsorted(columns, branch.columns) for branch in branches]
    growth = Growth()
    for operator, branch in zip(load_operators(stream, groups, *part), branches, strict=True):
        growth.add(grow(operator, branch, rule))
    return growth


def _snapshot(growth: Growth, p: int) -> Arrays:
    """Store every column's set by that set's start, with the depth of those that still wait."""
    start, depth, guess = np.zeros(p, np.intp), np.full(p, -1), np.zeros(p)
    for block_start, columns in growth.blocks:
        start[columns] = block_start
    for branch in growth.waiting:
        start[branch.columns], depth[branch.columns] = branch.start, branch.depth
        guess[branch.columns] = 0 if branch.hints.guess is None else branch.hints.guess
    state = {
        "start": start,
        "depth": depth,
        "guess": guess,
        "root": np.array(growth.root_eigenvalue),
    }
    return state | tree_to_arrays(build_tree(np.arange(0), growth.nodes))


def _restore(state: Arrays) -> Growth:
    growth = Growth(list(nodes_of(tree_from_arrays(state))), root_eigenvalue=float(state["root"]))
    for columns in members(state["start"]):
        start, depth = int(state["start"][columns[0]]), int(state["depth"][columns[0]])
        if depth < 0:
            growth.blocks.append((start, columns))
        else:
            hints = Hints(state["guess"][columns], depth > WHOLE_CURVES_TO_DEPTH)
            growth.waiting.append(Branch(columns, start, depth, hints))
    return growth
