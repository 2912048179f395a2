"""Work on each block as parallel tasks, with many small blocks sharing one read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.operators.chunked import ChunkOperator, gram_matrix
from bdsvd_dask.engine.operators.loading import load_operators, loaded_bytes
from bdsvd_dask.engine.operators.resident import ColumnOperator
from bdsvd_dask.structure.opening import Opened

T = TypeVar("T")
#: A loaded block needs this many times its own size to be worked on.
_WORKING_COPIES = 4


def each_block(
    source: Opened,
    groups: Sequence[Indices],
    solve: Callable[[Operator], T],
    solve_large: Callable[[list[Indices]], list[T]],
) -> list[T]:
    """Apply `solve` to each group in memory; groups that no task can hold go to `solve_large`."""
    operator = source.operator
    if not isinstance(operator, ChunkOperator):
        threads = source.runtime.threads
        tasks = (Task(_solve_subset, (operator, group, solve)) for group in groups)
        return list(threads.each(tasks, max(1, min(threads.slots, len(groups)))))
    data = operator.data

    def task_for(columns: Indices) -> tuple[Any, ...]:
        return _solve_loaded, operator.n_samples, operator.diagonal[columns], solve

    sizes = [loaded_bytes(data, len(group), allow_gram=True) for group in groups]
    return in_packs(data, groups, sizes, task_for, solve_large)


def in_packs(
    data: Dataset,
    groups: Sequence[Indices],
    sizes: Sequence[int],
    task_for: Callable[[Indices], tuple[Any, ...]],
    solve_large: Callable[[list[Indices]], list[T]],
) -> list[T]:
    """Return a result for each group, of which one takes `sizes` bytes when it is loaded.

    `task_for` maps a pack's columns to a function and its last arguments. The first two are a
    stream of those columns and the groups' places in it.
    """
    layout = data.layout
    loads = [
        max(_WORKING_COPIES * size / layout.spare_bytes, len(group) / layout.panel_width)
        for group, size in zip(groups, sizes, strict=True)
    ]
    large = [number for number, load in enumerate(loads) if load > 1]
    packs = _pack(loads, layout.at_once)

    def task(pack: list[int]) -> Task:
        columns = np.sort(np.concatenate([groups[number] for number in pack]))
        places = [np.searchsorted(columns, groups[number]) for number in pack]
        function, *arguments = task_for(columns)
        return Task(function, (places, *arguments), data.stream(data.whole_run(), columns))

    results: dict[int, T] = {}
    if packs:
        for pack, part in zip(
            packs, data.each("Blocks", map(task, packs), len(packs)), strict=True
        ):
            results.update(zip(pack, part, strict=True))
    if large:
        results.update(zip(large, solve_large([groups[number] for number in large]), strict=True))
    return [results[number] for number in range(len(groups))]


def dense(operator: Any) -> Floats:
    """Return an operator's whole matrix as a new float64 array."""
    if isinstance(operator, ChunkOperator):
        return gram_matrix(operator.data).astype(np.float64, copy=False)
    if isinstance(operator, ColumnOperator):
        return operator.to_gram().array.astype(np.float64, copy=False)
    return operator.copy_of(np.arange(len(operator.diagonal))).array.astype(np.float64, copy=False)


def _pack(loads: list[float], tasks: int) -> list[list[int]]:
    """Fill packs up to an even share of the loads that fit a task, and never beyond a task."""
    fitting = [(number, load) for number, load in enumerate(loads) if load <= 1]
    share = sum(load for _, load in fitting) / tasks
    packs: list[list[int]] = []
    filled = np.inf
    for number, load in fitting:
        if filled >= share or filled + load > 1:
            packs.append([])
            filled = 0
        packs[-1].append(number)
        filled += load
    return packs


def _solve_subset(operator: Operator, group: Indices, solve: Callable[[Operator], T]) -> T:
    return solve(operator.subset(group))


def _solve_loaded(
    stream: Stream,
    groups: list[Indices],
    n_samples: int,
    diagonal: Floats,
    solve: Callable[[Operator], T],
) -> list[T]:
    return [solve(block) for block in load_operators(stream, groups, n_samples, diagonal, True)]
