"""The published method's tree of splits, and the curve behind each split."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted
from bdsvd_dask.method.published.tree import SplitTree
from bdsvd_dask.options import whole_number
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.axes import axes_or_new, count_along, say_instead
from bdsvd_dask.results.result import Result, checked_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 80
_MOST_COLUMNS = 2000
#: A deeper tree has no room for a line between its levels, or for a number in each node.
_MOST_LEVELS_DRAWN = 24
_NARROWEST_NUMBERED = 0.04


def hbic(result: Result, node: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw the HBIC of one split against the support size, and mark the size that won.

    Parameters
    ----------
    result : Result
        Of ``method="published"``.
    node : int
        A row of ``result.tree.to_frame()``. 0 is the first split.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checked_result(result)
    splits = _tree_of(result)
    if whole_number("node", node, 0) >= len(splits):
        raise InputError(
            f"node is {node}, and the tree has {counted(len(splits), 'node')}. "
            "Pick a row of result.tree.to_frame()."
        )
    ax, curve = axes_or_new(ax), splits.curve(node)
    size, chosen = len(splits.variables(node)), len(splits.support(node))
    outcome = "one block" if chosen == size else f"split into {chosen:,} and {size - chosen:,}"
    ax.set_title(f"Node {node}: {counted(size, 'variable')}, {outcome}", fontsize="medium")
    if curve.empty:
        return say_instead(ax, "No support size was scored")
    marker = "." if len(curve) <= _MOST_MARKERS else ""
    ax.plot(curve.index, curve.to_numpy(), color=colours.BLUE, marker=marker)
    ax.plot(curve.idxmin(), curve.min(), "o", color=colours.MODULE, label="Lowest")
    ax.set(xlabel="Support size (non-zero loadings)", ylabel="HBIC")
    ax.legend(fontsize="small")
    count_along(ax.xaxis)
    return ax


def tree(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the splits from the top down, each set as wide as its variables.

    A block hangs from the split that freed it, and a single variable leaves a gap. A shallow tree
    shows the node numbers that `hbic` takes.

    Parameters
    ----------
    result : Result
        Of ``method="published"``.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checked_result(result)
    splits = _tree_of(result)
    ax = axes_or_new(ax)
    if not len(splits):
        return say_instead(ax, "Fewer than two variables vary")
    start, size, depth, support_size = splits._nodes.T
    divided, width, levels = support_size < size, int(size[0]), int(depth.max()) + 1
    bottom = levels + max(1, levels // 12)
    if divided.any():
        edges, reach = _depth_of_splitting(start[divided], size[divided], width)
        ax.stairs(reach, edges, fill=True, color=colours.MUTED, label="Split further")
    if not divided.all():
        _hang_blocks(ax, splits._nodes[~divided], bottom)
    if levels <= _MOST_LEVELS_DRAWN:
        _mark_nodes(ax, splits._nodes, bottom)
    ax.set(xlim=(0, width), ylim=(bottom, 0), xlabel="Variables in tree order", ylabel="Depth")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    count_along(ax.xaxis)
    count_along(ax.yaxis)
    return ax


def _tree_of(result: Result) -> SplitTree:
    if result.tree is None:
        raise InputError(
            "Only the published method has splits and HBIC curves, and this result is of the "
            f'{result.options["method"]} method. Run bdsvd with method="published", or draw '
            "the module tree with plot.hierarchy."
        )
    return result.tree


def _depth_of_splitting(start: Indices, size: Indices, width: int) -> tuple[Indices, Indices]:
    """Pool variables into columns; return their edges, and the most splits any one underwent."""
    opened = np.bincount(start, minlength=width + 1)
    closed = np.bincount(start + size, minlength=width + 1)
    edges = np.linspace(0, width, min(width, _MOST_COLUMNS) + 1).round().astype(np.intp)
    return edges, np.maximum.reduceat(np.cumsum(opened - closed)[:width], edges[:-1])


def _hang_blocks(ax: Axes, leaves: Indices, bottom: int) -> None:
    from matplotlib.collections import PolyCollection

    corners = [
        [(left, top), (left + size, top), (left + size, bottom), (left, bottom)]
        for left, size, top, _ in leaves.tolist()
    ]
    shades, many = [colours.BLUE, colours.LIGHT_BLUE], len(leaves) > _MOST_COLUMNS
    ax.add_collection(
        PolyCollection(corners, facecolors=shades, linewidths=0, label="Block", rasterized=many)
    )


def _mark_nodes(ax: Axes, nodes: Indices, bottom: int) -> None:
    start, size, depth, support_size = nodes.T
    share = size / size[0]
    visible = share * _MOST_COLUMNS >= 10
    ax.hlines(depth[visible], start[visible], (start + size)[visible], "white", linewidth=1)
    for edge in (start, start + size):
        ax.vlines(edge[visible], depth[visible], bottom, "white", linewidth=1)
    shade = np.cumsum(support_size == size) % 2
    for node in np.flatnonzero(share >= _NARROWEST_NUMBERED):
        on_dark = support_size[node] == size[node] and shade[node]
        centre = start[node] + size[node] / 2, depth[node] + 0.5
        colour = "white" if on_dark else colours.BLOCK
        ax.text(*centre, str(node), ha="center", va="center", fontsize="x-small", color=colour)
