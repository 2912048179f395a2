"""The module-trait map."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdsvd_dask.plot import colours
from bdsvd_dask.plot.axes import axes_or_new, colour_map, name_along, say_instead
from bdsvd_dask.plot.trait_map import (
    SIGNIFICANT_FDR,
    TraitMap,
    checked_traits,
    trait_label,
    trait_map,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most rows and columns whose cells have room for a number.
_ROOM_FOR_NUMBERS = 24, 12
_LONGEST_LABEL = 60


def traits(
    associations: pd.DataFrame,
    *,
    labels: Mapping[int, str] | pd.Series | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the correlation of each module, or program, with each trait; stars mark FDR < 0.05.

    Of more than 30 traits, those with the lowest p-values are drawn, and of more than 40 modules,
    the strongest for each trait. The axis says so. A grey cell could not be tested.

    Parameters
    ----------
    associations : pandas.DataFrame
        From `analysis.trait_associations`, or any of its rows.
    labels : mapping or pandas.Series, optional
        Names to put beside the numbers of the modules or programs, such as
        ``result.module_table()["hub"]``. Those without a name keep their number alone.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    cells = trait_map(checked_traits(associations))
    rows, columns = cells.correlation.shape
    names = pd.Series(labels, dtype=object).dropna().to_dict()
    row_names = [f"{names.get(number, '')}  {number}".lstrip() for number in cells.modules]
    margin = 0.06 * min(max(map(len, row_names), default=0), _LONGEST_LABEL)
    ax = axes_or_new(ax, (margin + min(3 + 0.55 * columns, 10), min(2.4 + 0.28 * rows, 9)))
    if not rows:
        return say_instead(ax, "No associations")
    image = ax.imshow(
        cells.correlation,
        colour_map(colours.SIGNED).with_extremes(bad=colours.MUTED),
        vmin=-1,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        origin="upper",
        extent=(0, columns, rows, 0),
    )
    ax.figure.colorbar(image, ax=ax, label=f"Correlation (* FDR < {SIGNIFICANT_FDR})")
    _annotate(ax, cells)
    name_along(ax.xaxis, [trait_label(*column) for column in cells.columns], rotation=45)
    name_along(ax.yaxis, row_names, longest=_LONGEST_LABEL)
    ax.set_xlabel(_axis_label("Trait", columns, cells.n_columns))
    ax.set_ylabel(
        _axis_label("Program" if "program" in associations else "Module", rows, cells.n_modules)
    )
    ax.grid(False)
    return ax


def _annotate(ax: Axes, cells: TraitMap) -> None:
    roomy = np.less_equal(cells.correlation.shape, _ROOM_FOR_NUMBERS).all()
    for (row, column), value in np.ndenumerate(cells.correlation):
        text = f"{value:z.2f}" if roomy and np.isfinite(value) else ""
        if cells.fdr[row, column] < SIGNIFICANT_FDR:
            text += "*"
        if text:
            colour = "white" if abs(value) > colours.DARK_FROM else "black"
            ax.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour, size=8)


def _axis_label(noun: str, shown: int, total: int) -> str:
    return noun if shown == total else f"{noun} (the {shown} most associated of {total:,})"
