"""The heat map of absolute correlations."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bdsvd_dask.options import whole_number
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.axes import axes_or_new, colour_map, count_along, name_along, say_instead
from bdsvd_dask.plot.dendrogram import leaves_of
from bdsvd_dask.plot.heat_map import Square, heat_map, in_largest
from bdsvd_dask.results.result import Result, checked_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 50
_NARROWEST_NUMBERED = 0.04


def blocks(
    result: Result, *, ax: Axes | None = None, ordered: bool = True, largest: int | None = None
) -> Axes:
    """Draw the absolute correlations after preprocessing, with blocks and modules outlined.

    Modules are in the order of the module tree, and show their number if they have room for it.
    Of more than 1,600 variables, that many are drawn, evenly spaced. Variables that were left out
    of the search, such as constant ones, are not drawn.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.
    ordered : bool
        False keeps the variables in input order, without outlines.
    largest : int, optional
        Draw only so many of the largest modules. Among hundreds, most are too small to see.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax.images[0]`` is the heat map, whose ``set_clim`` and ``set_cmap`` change its colours.
    """
    checked_result(result)
    only = None if largest is None else in_largest(result, whole_number("largest", largest, 1))
    ax = axes_or_new(ax, (6.4, 5.4))
    picture = heat_map(result, leaves_of(result) if ordered else None, only)
    if picture is None:
        return say_instead(ax, "Fewer than two variables vary" if only is None else "No modules")
    count = len(picture.variables)
    image = ax.imshow(
        picture.pixels,
        colour_map(colours.STRENGTH),
        vmin=0,
        vmax=picture.ceiling,
        origin="upper",
        extent=(0, count, count, 0),
    )
    ax.figure.colorbar(
        image,
        ax=ax,
        shrink=0.75,
        pad=0.03,
        label="Absolute correlation",
        extend="max" if picture.ceiling < 1 else "neither",
    )
    if picture.nested:
        _outline(ax, picture.blocks, "Block", colours.BLOCK, 2.0)
    _outline(
        ax, picture.modules, "Module" if picture.nested else "Block and module", colours.MODULE, 1.1
    )
    _number(ax, picture.modules, count)
    if picture.blocks or picture.modules:
        # Numbers sit on or above the diagonal, so this corner is always free of them.
        ax.legend(loc="lower left", fontsize="small", framealpha=0.95)
    for axis, rotation in ((ax.xaxis, 90), (ax.yaxis, 0)):
        if result.has_feature_names and picture.n_sampled == count <= _MOST_NAMES:
            name_along(axis, result.feature_names[picture.variables], rotation)
        else:
            count_along(axis)
    sampled = f" ({picture.n_sampled:,} drawn)" if picture.n_sampled < count else ""
    ax.set_xlabel(f"Variables {'by block and module' if ordered else 'in input order'}{sampled}")
    ax.grid(False)
    return ax


def _outline(ax: Axes, squares: list[Square], label: str, colour: str, width: float) -> None:
    from matplotlib.patches import Rectangle

    for index, (_, start, size) in enumerate(squares):
        square = Rectangle((start, start), size, size, fill=False, color=colour, linewidth=width)
        square.set_label(f"_{label}" if index else label)  # one entry in the legend
        ax.add_patch(square)


def _number(ax: Axes, squares: list[Square], side: int) -> None:
    for number, start, size in squares:
        if size >= _NARROWEST_NUMBERED * side:
            ax.text(
                start + size,
                start,
                str(number),
                ha="right",
                va="top",
                color="white",
                fontsize="x-small",
                bbox={"facecolor": colours.MODULE, "edgecolor": "none", "pad": 1},
            )
