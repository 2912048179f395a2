"""Groups of columns brought to the driver, as many in each pass as its memory holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Sums, Task
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.engine.passes.tiles import Tile, tile_products
from bdsvd_dask.engine.planning.layout import least_task_bytes

#: Shares of the budget: the loaded columns, and the tasks that read them and then work on them.
_HELD_SHARE, _TASK_SHARE = 0.4, 0.5
_LABEL = "Loading modules"


class Load(NamedTuple):
    """The numbers of the groups that one pass loads, as Gram matrices or as columns."""

    groups: list[int]
    as_grams: bool


def bin_pack(sizes: Sequence[float] | Floats, least: int = 1) -> list[list[int]]:
    """Share items evenly between `least` bins, or more if the sizes in one would exceed 1."""
    bins: list[list[int]] = [[] for _ in range(least)]
    filled = [0.0] * least
    for item in np.argsort(sizes, kind="stable")[::-1].tolist():
        emptiest = int(np.argmin(filled))
        if filled[emptiest] + sizes[item] > 1:
            emptiest = len(bins)
            bins.append([])
            filled.append(0.0)
        bins[emptiest].append(item)
        filled[emptiest] += sizes[item]
    return [items for items in bins if items]


def plan_loads(data: Dataset, groups: Sequence[Indices], allow_gram: bool) -> list[Load]:
    """Return few loads that cover all groups but those that fit in neither form."""
    sizes = np.array([len(group) for group in groups])
    grams = _gram_shares(data, sizes) if allow_gram else np.full(len(sizes), np.inf)
    shares = np.array([_column_shares(data, sizes), grams])
    # Each form takes passes of its own, so all groups that can take the same one.
    usual = int(np.minimum(shares, 1 + 1e-9).sum(axis=1).argmin())
    forms = np.where(shares[usual] <= 1, usual, 1 - usual)
    loads = []
    for form in (0, 1):
        numbers = np.flatnonzero((forms == form) & (shares[form] <= 1))
        bins = bin_pack(shares[form, numbers])
        loads += [Load(numbers[items].tolist(), bool(form)) for items in bins]
    return loads


def load_columns(data: Dataset) -> Floats:
    """Return all columns, shape (p, n)."""
    data = replace(data, budget=int(_TASK_SHARE * data.budget))
    return column_statistics(data, np.arange(data.shape[0]), _LABEL).kept


def load_grams(data: Dataset, groups: Sequence[Indices]) -> list[Floats]:
    """Return the Gram matrix of each group. A task must be able to hold all the columns."""
    everything = np.arange(data.shape[1])
    tasks = (
        Task(_group_grams, (), data.stream(row_range, everything))
        for row_range in data.row_ranges()
    )
    sums = data.remember("grams", list(groups), lambda: data.total(_LABEL, tasks, groups))
    return [sums.pop(str(number)).astype(data.dtype) for number in range(len(groups))]


def _column_shares(data: Dataset, sizes: Indices) -> Floats:
    """Return the share of a load that each group's columns take."""
    if _TASK_SHARE * data.budget < least_task_bytes(data.source.chunk_bytes):
        return np.full(len(sizes), np.inf)
    return sizes * data.shape[0] * data.dtype.itemsize / (_HELD_SHARE * data.budget)


def _gram_shares(data: Dataset, sizes: Indices) -> Floats:
    """Return the same for Gram matrices. Every task sums all of them, over its own rows."""
    layout = data.layout
    # In float64: each task's sums, those that wait to be added, and the total before and after.
    copies = 2 * layout.per_machine + 2
    shares = 8 * copies * sizes**2 / (layout.per_machine * layout.spare_bytes / 2)
    fits_a_band = sizes.sum() <= layout.panel_width
    return shares if fits_a_band else np.maximum(shares, sizes / layout.panel_width)


def _group_grams(stream: Stream, groups: Sequence[Indices]) -> Sums:
    grams = tile_products(stream, [Tile(group, group) for group in groups])
    return {str(number): gram for number, gram in enumerate(grams)}
