"""The module tree, with the modules' colours beneath it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.axes import axes_or_new, count_along, name_along, say_instead
from bdsvd_dask.plot.dendrogram import cut_level, leaves_of, module_colours
from bdsvd_dask.results.result import Result, checked_hierarchy, checked_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STRIPES = 3000
_MOST_NAMES = 80
#: In units of resolution: how far a leaf hangs below its join, and where the rows of colours lie.
_HANG, _FIRST_ROW, _ROW = 0.03, 1.07, 0.1
#: The share of the width that one digit of a module's number needs.
_DIGIT = 0.011


def hierarchy(result: Result, *, ax: Axes | None = None, resolutions: Sequence[float] = ()) -> Axes:
    """Draw the module tree, with a row of module colours beneath it.

    A dashed line marks the result's cut. Colours tell neighbouring modules apart, and grey is no
    module; modules that have room for it show their number. Where lines would run
    together, neighbours share one. Variables that are a block of their own are not drawn.

    Parameters
    ----------
    result : Result
        With a `hierarchy`.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.
    resolutions : sequence of float
        Add a row for each of these cuts; see `Result.recut`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checked_hierarchy(checked_result(result))
    cuts = [result, *(result.recut(resolution=level) for level in np.atleast_1d(resolutions))]
    ax, (variables, levels) = axes_or_new(ax, (10, 4.2 + 0.3 * len(cuts))), leaves_of(result)
    if not len(levels):
        return say_instead(ax, "No two variables are linked")
    from matplotlib.collections import LineCollection

    variables = variables[: len(levels) + 1]
    width = 0.4 if len(variables) > _MOST_NAMES else 1
    points = max(round(72 * ax.bbox.width / ax.figure.dpi), _MOST_NAMES)
    ax.add_collection(
        LineCollection(_branches(levels, points), colors=colours.BLOCK, linewidths=width)
    )
    if (level := cut_level(result)) is not None:
        ax.axhline(level, color=colours.MODULE, linestyle="--", linewidth=0.9)
    tops = _FIRST_ROW + _ROW * np.arange(len(cuts))
    for cut, top in zip(cuts, tops, strict=True):
        _colour_row(ax, cut.modules[variables], result.modules[variables], top)
    ticks = np.linspace(0, 1, 6)
    names = ["Modules", *(f"at {cut_level(cut):g}" for cut in cuts[1:])]
    ax.set_yticks([*ticks, *(tops + 0.45 * _ROW)], [*(f"{tick:g}" for tick in ticks), *names])
    ax.set(xlim=(0, len(variables)), ylim=(tops[-1] + _ROW, -0.02))
    ax.set(xlabel="Variables in tree order", ylabel="Resolution")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.spines["left"].set_bounds(0, 1)
    ax.grid(False)
    if result.has_feature_names and len(variables) <= _MOST_NAMES:
        name_along(ax.xaxis, result.feature_names[variables], 90)
    else:
        count_along(ax.xaxis)
    return ax


def _branches(levels: Floats, most_lines: int) -> list[list[tuple[float, float]]]:
    """Return a bracket for each join, of single leaves or of pooled ones."""
    edges = _even_edges(len(levels) + 1, most_lines)
    following = np.append(levels, -1)
    parting = np.minimum.reduceat(following, edges[:-1])
    # A shared line reaches down to the mean level at which its leaves join.
    means = np.add.reduceat(following.clip(0), edges[:-1]) / np.diff(edges)
    tips = np.maximum(means, np.roll(parting, 1)) + _HANG
    brackets = []
    waiting: list[tuple[float, float, float]] = []
    for x, y, level in zip((edges[:-1] + edges[1:]) / 2, tips, parting, strict=True):
        while waiting and waiting[-1][2] >= level:
            left, bottom, join = waiting.pop()
            brackets.append([(left, bottom), (left, join), (x, join), (x, y)])
            x, y = (left + x) / 2, join
        waiting.append((x, y, level))
    return brackets


def _colour_row(ax: Axes, modules: Indices, own: Indices, top: float) -> None:
    palette = np.array(colours.MODULES)[module_colours(modules, own)].tolist()
    edges = _even_edges(len(modules), _MOST_STRIPES)
    shown = modules[(edges[:-1] + edges[1:]) // 2]
    firsts = np.flatnonzero(np.diff(shown, prepend=-2))
    starts, widths = edges[firsts], np.diff(edges[firsts], append=len(modules))
    fills = [[*palette, colours.MUTED][module] for module in shown[firsts]]
    spans = list(zip(starts, widths, strict=True))
    ax.broken_barh(spans, (top, 0.9 * _ROW), facecolors=fills, linewidth=0, antialiased=False)
    widest = {shown[firsts[run]]: spans[run] for run in np.argsort(widths)}
    for module, (start, width) in widest.items():
        if module >= 0 and width >= _DIGIT * len(modules) * len(str(module)):
            middle = start + width / 2, top + 0.48 * _ROW
            ax.text(*middle, str(module), ha="center", va="center", color="white", size="x-small")


def _even_edges(count: int, most: int) -> Indices:
    parts = min(count, most)
    return np.arange(parts + 1) * count // parts
