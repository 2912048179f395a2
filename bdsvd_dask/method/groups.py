"""Conversions between labels and lists of members."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bdsvd_dask.base.protocols import Floats, Indices, Mask

#: The label of a variable that is in no group.
NONE = -1


def members(labels: Indices) -> list[Indices]:
    """Return the ascending positions of each label in use, in label order."""
    inside = np.flatnonzero(labels != NONE)
    order = inside[np.argsort(labels[inside], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def blocks_of_several(labels: Indices) -> list[Indices]:
    """Return the groups of two or more, in order of their first positions."""
    return sorted((g for g in members(by_size(labels, smallest=2))), key=lambda group: group[0])


def labels_of(groups: Sequence[Indices], size: int) -> Indices:
    """Return the number of the group that each of `size` positions is in."""
    labels = np.full(size, NONE)
    for number, group in enumerate(groups):
        labels[group] = number
    return labels


def by_size(labels: Indices, smallest: int = 1) -> Indices:
    """Renumber from the largest group, ties by first position; drop groups under `smallest`."""
    names, first, inverse, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    kept = np.flatnonzero((names != NONE) & (sizes >= smallest))
    numbers = np.full(len(names), NONE)
    numbers[kept[np.lexsort((first[kept], -sizes[kept]))]] = np.arange(len(kept))
    return numbers[inverse]


def components(size: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of the graph with these edges."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def upper_cluster(values: Floats) -> Mask:
    """Mark the higher of the two clusters that leave the least variance within them."""
    order, lower = np.argsort(values, kind="stable"), np.arange(1, len(values))
    between = np.cumsum(values[order] - values.mean())[:-1] ** 2 / (lower * lower[::-1])
    return np.argsort(order) > between.argmax()
