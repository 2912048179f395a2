"""The page's pictures: heat maps as PNG, and the module-trait map as a table."""

from __future__ import annotations

import base64
import io
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup
from PIL import Image

from bdsvd_dask.base.protocols import Mask
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.dendrogram import Leaves
from bdsvd_dask.plot.heat_map import HeatMap, heat_map, in_largest
from bdsvd_dask.plot.trait_map import SIGNIFICANT_FDR, TraitMap, trait_map
from bdsvd_dask.results.result import Result

_SHADES = 64
#: Blocks that fill less of the map than this get a close-up.
_SMALL_CORNER = 1 / 3
_LEAST_PIXELS_IN_CLOSE_UP = 8
#: Of many modules, so many get a close-up, in place of the map in input order.
_LARGEST = 15


class Panel(NamedTuple):
    """One heat map."""

    title: str
    picture: HeatMap
    png: Markup


class Cell(NamedTuple):
    """One module against one trait."""

    correlation: float
    fdr: float
    significant: bool
    fill: str
    dark: bool


class TraitGrid(NamedTuple):
    """The module-trait map."""

    layout: TraitMap
    #: Each trait with the levels under it.
    headings: list[tuple[str, list[str]]]
    #: Each module with its cells; None where nothing could be tested.
    rows: list[tuple[int, list[Cell | None]]]


def panels(result: Result, leaves: Leaves) -> list[Panel]:
    """Return the map before and after ordering, and a close-up if blocks or modules are small."""
    after = heat_map(result, leaves)
    if after is None:
        return []

    def can_be_seen(only: Mask) -> bool:
        return only.sum() / len(after.variables) * after.n_sampled >= _LEAST_PIXELS_IN_CLOSE_UP

    grouped, largest = np.bincount(result.labels)[result.labels] > 1, in_largest(result, _LARGEST)
    small_corner = _SMALL_CORNER * len(after.variables)
    if result.n_modules > 2 * _LARGEST and can_be_seen(largest):
        close_up = heat_map(result, leaves, largest)
        views = {"By block and module": after, f"The {_LARGEST} largest modules": close_up}
    else:
        views = {"In input order": heat_map(result, None)}
        if grouped.any():
            views["By block and module"] = after
        if grouped.sum() < small_corner and can_be_seen(grouped):
            title = f"Close-up of the {grouped.sum():,} in blocks"
            views[title] = heat_map(result, leaves, grouped)
    return [Panel(title, view, _png(view)) for title, view in views.items() if view is not None]


def trait_grid(associations: pd.DataFrame | None) -> TraitGrid | None:
    """Return the map of checked associations, or None if there are none."""
    if associations is None or associations.empty:
        return None
    layout = trait_map(associations)
    headings = [
        (trait, [level for _, level in columns])
        for trait, columns in groupby(layout.columns, key=lambda column: column[0])
    ]
    rows = [
        (int(module), list(map(_cell, layout.correlation[row], layout.fdr[row])))
        for row, module in enumerate(layout.modules)
    ]
    return TraitGrid(layout, headings, rows)


def _cell(correlation: float, fdr: float) -> Cell | None:
    if np.isnan(correlation):
        return None
    fill = colours.blend(colours.SIGNED, (correlation + 1) / 2).tobytes().hex()
    dark = abs(correlation) > colours.DARK_FROM
    return Cell(correlation, fdr, fdr < SIGNIFICANT_FDR, f"#{fill}", dark)


def _png(picture: HeatMap) -> Markup:
    shades = np.minimum(picture.pixels / picture.ceiling, 1) * (_SHADES - 1)
    image = Image.fromarray(shades.round().astype(np.uint8))
    image.putpalette(colours.blend(colours.STRENGTH, np.linspace(0, 1, _SHADES)).tobytes())
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1)
    return Markup(base64.b64encode(file.getvalue()).decode())
