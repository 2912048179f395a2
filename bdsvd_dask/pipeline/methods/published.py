"""The published method as tasks. The driver holds the queue of sub-blocks."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from bdsvd_dask.base.protocols import Indices, Operator, ResidentOperator
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Task, one_blas_thread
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

    def gains_from_sparse(self, dense: Plan) -> bool:
        """Thousands of small splits are fastest in dense memory."""
        return dense.holding == "chunks"

    def vector_bytes(self, n: int, p: int, itemsize: int, sparse: bool) -> tuple[int, int]:  # noqa: D102
        return (p * _LEAST_BATCH * _BATCH_COPIES * itemsize,) * 2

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
            queue = _Queue(p, rule, runtime, bar)
            if operator.in_memory:
                queue.work_from_memory(cast(ResidentOperator, operator), prepared.plan.task_budget)
            else:
                queue.work_from_storage(operator)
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

    def __init__(self, p: int, rule: SplitRule, runtime: Runtime, bar: Any) -> None:
        self._p, self._rule, self._runtime, self._bar = p, rule, runtime, bar
        self._running: dict[Any, Branch] = {}
        self._saved_at = time.monotonic()
        saved = runtime.checkpoint.load("tree")
        self.growth = _restore(saved) if saved else Growth(waiting=[Branch(np.arange(self._p))])
        bar.update(sum(len(columns) for _, columns in self.growth.blocks))

    def work_from_memory(self, operator: ResidentOperator, room: int) -> None:
        """Hand each sub-block to the next free worker. A cluster is sent the data once, if ever."""
        workers = self._runtime.workers.holding(operator.bytes_for(self._p), room)
        waiting, shared = self.growth.waiting, operator if workers.local else None
        limits = self._rule, max(2, self._p // (16 * workers.slots)), _SPLITS_PER_TASK
        while waiting or self._running:
            if len(waiting) == 1 and not self._running:  # alone, it is best off here
                with _cores_for(operator, branch := waiting.pop()):
                    self._add(_subtree(operator, branch, *limits))
                continue
            if shared is None:
                shared = workers.share(operator.copy_of(np.arange(self._p)))
            with workers.sharing_cores(workers.slots):
                while len(waiting) + 2 * len(self._running) > 1:
                    waiting.sort(key=lambda branch: len(branch.columns))
                    while waiting and len(self._running) < workers.slots:
                        branch = waiting.pop()
                        task = Task(_subtree, (shared, branch, *limits))
                        self._running[workers.submit(task)] = branch
                    done = workers.first_done(list(self._running))
                    del self._running[done]
                    self._add(workers.result(done))

    def work_from_storage(self, operator: Operator) -> None:
        """Split large sets in shared passes; then load those that fit, and finish them as tasks."""
        waiting = self.growth.waiting

        def fits(branch: Branch) -> bool:
            return operator.passes_to_load([branch.columns]) < np.inf

        while large := [branch for branch in waiting if not fits(branch)]:
            waiting[:] = filter(fits, waiting)
            rule = replace(self._rule, batch_entries=self._rule.batch_entries // len(large))
            self._add(split_together(operator, large, rule), save=True)
            self._runtime.checkpoint.forget("sweep")

        waiting.sort(key=lambda branch: -len(branch.columns))  # much as they will be loaded
        finish = partial(_finish, {int(b.columns[0]): b for b in waiting}, self._rule)
        for growth in operator.map_groups(finish, [branch.columns for branch in waiting]):
            del waiting[0]
            self._add(growth)

    def _add(self, growth: Growth, save: bool = False) -> None:
        self.growth.add(growth)
        self._bar.update(sum(len(columns) for _, columns in growth.blocks))
        unfinished = self.growth.waiting + list(self._running.values())
        due = save or not unfinished or time.monotonic() > self._saved_at + _SAVE_EVERY_SECONDS
        if due and self._runtime.checkpoint.folder:
            state = _snapshot(replace(self.growth, waiting=unfinished), self._p)
            self._runtime.checkpoint.save("tree", state)
            self._saved_at = time.monotonic()


def _subtree(operator: Operator, branch: Branch, *limits: Any) -> Growth:
    return grow(operator.subset(branch.columns), branch, *limits)


def _finish(
    by_first: dict[int, Branch], rule: SplitRule, columns: Indices, operator: Operator
) -> Growth:
    return grow(operator, by_first[int(columns[0])], rule)


def _cores_for(operator: ResidentOperator, branch: Branch) -> AbstractContextManager[None]:
    """Use all cores, but for the many small steps of peeling, where waking them costs more."""
    small = operator.bytes_for(len(branch.columns)) < _ONE_CORE_BYTES
    return one_blas_thread() if branch.hints.skip_hopeless and small else nullcontext()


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
