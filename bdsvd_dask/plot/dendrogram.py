"""The order and colours of the module tree's leaves, for the plots and for the report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.hierarchy.linkage import OWN_CUT
from bdsvd_dask.plot.colours import MODULES
from bdsvd_dask.results.result import Result

#: A module's colour differs from that of so many modules on each side.
_NEIGHBOURS = 2


class Leaves(NamedTuple):
    """The variables from left to right: by block, and the larger branch of each join first."""

    #: (p,): input positions. Variables that are a block of their own come last.
    variables: Indices
    #: (m - 1,): for the m others, the resolution at which each parts from the next. These give the
    #: whole tree without recursion. Empty if the result has no tree.
    levels: Floats


def leaves_of(result: Result) -> Leaves:
    """Lay out the module tree. Without one, the variables are in `Result.order`."""
    if not result.hierarchy:
        return Leaves(result.order, np.empty(0))
    p, linkage = result.n_features, result.hierarchy.to_linkage()
    size = [1] * p + linkage[:, 3].astype(int).tolist()
    start, before = [0] * len(size), np.zeros(p)
    for node, (left, right) in reversed(list(enumerate(linkage[:, :2].astype(int).tolist(), p))):
        if size[left] < size[right]:
            left, right = right, left
        start[left], start[right] = start[node], start[node] + size[left]
        before[start[right]] = 1 - linkage[node - p, 2]
    places = np.array(start[:p])
    variables = np.lexsort((places, result.labels))
    linked = np.count_nonzero(np.bincount(result.labels)[result.labels] > 1)
    return Leaves(variables, before[places[variables[1:linked]]])


def cut_level(result: Result) -> float | None:
    """Return the resolution of a result's modules, or None if they are not those of one level."""
    if not result.hierarchy or result.options.get("n_modules"):
        return None
    resolution = result.options["resolution"]
    return OWN_CUT if resolution == "auto" else float(resolution)


def module_places(modules: Indices) -> Indices:
    """Return where each module's middle member is, given each leaf's module."""
    inside = np.flatnonzero(modules >= 0)
    sizes = np.bincount(modules[inside])
    return inside[np.argsort(modules[inside], kind="stable")][sizes.cumsum() - sizes // 2 - 1]


def module_colours(modules: Indices, like: Indices | None = None) -> Indices:
    """Return each module's place in `colours.MODULES`, given each leaf's module.

    Hundreds of modules cannot each have a colour, so colours only tell neighbours apart. With the
    leaves' modules at another level as `like`, a module takes the colour of the largest one that
    it overlaps, unless a larger neighbour has that.
    """
    ranks = np.argsort(np.argsort(module_places(modules))) + _NEIGHBOURS
    wanted = np.arange(len(ranks))
    if like is not None:
        both = (modules >= 0) & (like >= 0)
        palette = module_colours(like)
        largest = np.full(len(ranks), len(palette))
        np.minimum.at(largest, modules[both], like[both])
        wanted = np.append(palette, 0)[largest]
    in_line = [-1] * (len(ranks) + 2 * _NEIGHBOURS)
    for rank, colour in zip(ranks.tolist(), wanted.tolist(), strict=True):
        while colour % len(MODULES) in in_line[rank - _NEIGHBOURS : rank + _NEIGHBOURS + 1]:
            colour += 1
        in_line[rank] = colour % len(MODULES)
    return np.array(in_line)[ranks]
