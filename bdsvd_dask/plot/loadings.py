"""The loadings of the programs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bdsvd_dask.options import whole_number
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.axes import axes_or_new, colour_map, name_along, say_instead
from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import Result, checked_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def programs(result: Result | Programs, *, top: int = 3, ax: Axes | None = None) -> Axes:
    """Draw the loadings of each program's top variables on all programs.

    Parameters
    ----------
    result : Result or Programs
    top : int
        How many variables each program names.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found = result if isinstance(result, Programs) else checked_result(result).programs()
    count, k = whole_number("top", top, 1), found.n_programs
    if not k:
        return say_instead(axes_or_new(ax), "No programs")
    variables = pd.unique(np.concatenate([members[:count] for members in found._rising]))
    loadings = found.loadings[variables].toarray().T
    ax = axes_or_new(ax, (min(3.5 + 0.13 * len(variables), 20), min(2.4 + 0.16 * k, 12)))
    limit = np.abs(loadings).max()
    image = ax.imshow(
        loadings,
        colour_map(colours.SIGNED),
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="nearest",
        origin="upper",
        extent=(0, len(variables), k, 0),
    )
    ax.figure.colorbar(image, ax=ax, label="Loading")
    name_along(ax.xaxis, found.feature_names[variables], rotation=90)
    name_along(ax.yaxis, map(str, range(k)))
    ax.set_ylabel("Program")
    ax.grid(False)
    return ax
