"""Sets of columns, brought to the driver a pack at a time, where that takes few passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Sums, Task
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.engine.planning.layout import least_task_bytes

T = TypeVar("T")

#: Left in storage, clear-cut modules take three passes to search, and others tens.
_MOST_PACKS = 8
#: Shares of the budget: a pack's columns, the tasks that read them, and copies of subsets.
_PACK_SHARE, _READING_SHARE, _SUBSET_SHARE = 0.4, 0.5, 0.1


def pack(loads: Sequence[float], least: int = 0) -> list[list[int]]:
    """Share items evenly between `least` packs, or more if the loads in one would exceed 1."""
    packs: list[list[int]] = [[] for _ in range(max(least, 1))]
    filled = [0.0] * len(packs)
    for index in np.argsort(loads, kind="stable")[::-1].tolist():
        emptiest = int(np.argmin(filled))
        if filled[emptiest] + loads[index] > 1:
            emptiest = len(packs)
            packs.append([])
            filled.append(0.0)
        packs[emptiest].append(index)
        filled[emptiest] += loads[index]
    return [items for items in packs if items]


def map_loaded(
    function: Callable[[Indices, Operator], T],
    groups: Sequence[Indices],
    data: Dataset,
    n_samples: int,
    diagonal: Floats,
    allow_gram: bool,
) -> list[T] | None:
    """Call a function with each of some disjoint groups and its operator in memory, in any order.

    Returns None, having read nothing, if that would take many passes.
    """
    sizes = np.array([len(group) for group in groups])
    as_columns, as_grams = _column_loads(data, sizes), _gram_loads(data, sizes)
    use_gram = allow_gram and as_grams.max() <= 1 and as_grams.sum() < as_columns.sum()
    loads = as_grams if use_gram else as_columns
    if loads.max() > 1 or len(packs := pack(loads.tolist())) > _MOST_PACKS:
        return None
    read, form = (_grams, GramOperator) if use_gram else (_columns, ColumnOperator)
    spare = int(_SUBSET_SHARE * data.budget)

    def work_on(chosen: list[Indices]) -> list[T]:
        columns = np.sort(np.concatenate(chosen))
        places = [np.searchsorted(columns, group) for group in chosen]
        array_of = read(data.select(columns=columns), places)
        return [
            function(group, form(array_of(number), n_samples, diagonal[group], spare))
            for number, group in enumerate(chosen)
        ]

    return [outcome for items in packs for outcome in work_on([groups[item] for item in items])]


def _column_loads(data: Dataset, sizes: Indices) -> Floats:
    """Return the share of a pack that each group's columns take."""
    if _READING_SHARE * data.budget < least_task_bytes(data.source.chunk_bytes):
        return np.full(len(sizes), np.inf)
    return sizes * data.shape[0] * data.dtype.itemsize / (_PACK_SHARE * data.budget)


def _gram_loads(data: Dataset, sizes: Indices) -> Floats:
    """Return the same for Gram matrices. Every task sums all of them, over its own rows."""
    layout = data.layout
    # In float64: each task's sums, those that wait to be added, and the total before and after.
    copies = 2 * layout.per_machine + 2
    loads = 8 * copies * sizes**2 / (layout.per_machine * layout.spare_bytes / 2)
    fits_a_band = sizes.sum() <= layout.panel_width
    return loads if fits_a_band else np.maximum(loads, sizes / layout.panel_width)


def _columns(data: Dataset, groups: Sequence[Indices]) -> Callable[[int], Floats]:
    data = replace(data, budget=int(_READING_SHARE * data.budget))
    kept = column_statistics(data, np.arange(data.shape[0]), "Loading modules").kept
    return lambda number: kept[groups[number]]


def _grams(data: Dataset, groups: Sequence[Indices]) -> Callable[[int], Floats]:
    everything = np.arange(data.shape[1])
    tasks = (Task(_group_grams, (), data.stream(run, everything)) for run in data.runs())
    sums = data.remember(
        "grams", list(groups), lambda: data.total("Loading modules", tasks, groups)
    )
    return lambda number: sums[str(number)].astype(data.dtype)


def _group_grams(stream: Stream, groups: Sequence[Indices]) -> Sums:
    totals = [np.zeros((len(group), len(group))) for group in groups]
    for _, slab in stream.fleeting():
        for group, total in zip(groups, totals, strict=True):
            columns = slab.take(group, axis=1)
            total += columns.T @ columns
    return {str(number): total for number, total in enumerate(totals)}
