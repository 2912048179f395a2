"""Blocks and modules, ranked by size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.axes import axes_or_new, count_along
from bdsvd_dask.results.result import Result, checked_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Values beyond this get a logarithmic axis.
_MOST_LINEAR = 60


def sizes(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the sizes of the blocks and of the modules, from the largest to the smallest.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checked_result(result)
    ax, block_sizes = axes_or_new(ax), np.bincount(result.labels)
    _draw(ax, block_sizes, "Blocks", colours.BLOCK, "s", 7)
    if result.n_modules:
        _draw(ax, np.bincount(result.modules + 1)[1:], "Modules", colours.MODULE, "o", 4)
    most = max(result.n_blocks, result.n_modules)
    for axis, set_scale, set_limits, largest in (
        (ax.xaxis, ax.set_xscale, ax.set_xlim, most),
        (ax.yaxis, ax.set_yscale, ax.set_ylim, block_sizes[0]),
    ):
        if largest > _MOST_LINEAR:
            set_scale("log")
            set_limits(0.8, largest * 1.4)
            axis.set_major_formatter("{x:,.0f}")
        else:
            set_limits(0.5 if axis is ax.xaxis else 0, largest * 1.05 + 0.5)
            count_along(axis)
    ax.set(xlabel="Rank by size", ylabel="Variables")
    ax.legend(fontsize="small")
    return ax


def _draw(ax: Axes, falling: Indices, kind: str, colour: str, marker: str, points: int) -> None:
    """Of a long run of equal sizes only the ends are drawn, which makes the same line."""
    changes = np.diff(falling, prepend=0, append=0) != 0
    shown = np.flatnonzero(changes[:-1] | changes[1:] | (np.arange(len(falling)) < _MOST_LINEAR))
    ax.plot(
        shown + 1,
        falling[shown],
        color=colour,
        linewidth=points / 4,
        marker=marker,
        markersize=points,
        markevery=slice(_MOST_LINEAR if len(falling) <= _MOST_LINEAR else 10),
        label=f"{kind} ({len(falling):,})",
    )
