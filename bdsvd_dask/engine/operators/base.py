"""What all operators do alike: search their tiles, and work on groups of columns as tasks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.workers import Task, Workers
from bdsvd_dask.engine.passes.group_loading import bin_pack
from bdsvd_dask.engine.passes.tiles import Cover, TilePairs, strongest_of, tiles_between

T = TypeVar("T")
#: More tasks than workers even out their loads.
_TASKS_PER_SLOT = 4


class TiledOperator(ABC):
    """An operator whose entries can be formed one tile at a time."""

    screens_pairs = False

    @abstractmethod
    def _search_tiles(self, query: PairQuery, cover: Cover) -> Iterator[TilePairs]:
        """Yield each tile's part of the answer, in any order."""

    @abstractmethod
    def _remember(self, kind: str, key: list[Any], compute: Callable[[], Arrays]) -> Arrays:
        """Do some work, unless a checkpoint has its result."""

    def columns(self, part: slice = slice(None)) -> Floats | None:  # noqa: D102
        return None

    def strong_pairs(self, query: PairQuery, focus: Indices | None = None) -> Pairs:
        """Search all pairs, or those with an end in `focus`."""

        def compute() -> Arrays:
            cover = partial(tiles_between, query.labels, focus=focus)
            return strongest_of(self._search_tiles(query, cover), query)._asdict()

        key = [*query[:-1], *["screened"] * bool(query.links)]
        return Pairs(**self._remember("pairs", [key, focus], compute))


def run_groups(
    function: Callable[[Indices, Operator], T],
    groups: Sequence[Indices],
    operator_of: Callable[[int], Any],
    workers: Workers | None,
) -> Iterator[tuple[int, T]]:
    """Yield each group's number and result as they come. Small groups share a task."""
    if workers is None or len(groups) < 2 or workers.slots == 1:
        return ((k, function(group, operator_of(k))) for k, group in enumerate(groups))
    sizes = np.array([len(group) for group in groups])

    def task(numbers: list[int]) -> Task:
        numbered = [(number, groups[number]) for number in numbers]
        if workers.local:
            return Task(_work, (function, numbered, operator_of))
        copies = {number: operator_of(number) for number in numbers}
        return Task(_work, (function, numbered, copies.get))

    bins = bin_pack(sizes / (sizes.sum() + 1), _TASKS_PER_SLOT * workers.slots)
    return (pair for part in workers.as_finished(map(task, bins)) for pair in part)


def in_order(numbered: Iterable[tuple[int, T]]) -> Iterator[T]:
    """Yield results by their numbers, each as soon as all earlier ones are there."""
    waiting, due = {}, 0
    for number, result in numbered:
        waiting[number] = result
        while due in waiting:
            yield waiting.pop(due)
            due += 1


def _work(
    function: Callable[[Indices, Operator], T],
    numbered: list[tuple[int, Indices]],
    operator_of: Callable[[int], Any],
) -> list[tuple[int, T]]:
    return [(number, function(group, operator_of(number))) for number, group in numbered]
