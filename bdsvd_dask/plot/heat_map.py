"""The pixels and outlines of the correlation heat map, for the plot and for the report."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.plot.dendrogram import Leaves, module_places
from bdsvd_dask.results.result import Result

_MOST_PIXELS = 800
#: A square narrower than this share of the map would be all outline.
_NARROWEST_OUTLINE = 1 / 120
#: The colour scale reaches at least this far, so that noise stays pale.
_LEAST_CEILING = 0.4
_FULL_SCALE = 255


class Square(NamedTuple):
    """A block or module on the diagonal, measured in variables."""

    number: int
    start: int
    size: int


class HeatMap(NamedTuple):
    """Absolute correlations among the variables that took part in the search."""

    #: (k, k): means of the correlations that fall in each pixel.
    pixels: Floats
    #: The correlation that gets the darkest colour, the same for all views of a result.
    ceiling: float
    #: Input positions of the variables along a side.
    variables: Indices
    #: How many of them the pixels were computed from.
    n_sampled: int
    blocks: list[Square]
    modules: list[Square]

    @property
    def nested(self) -> bool:
        """Whether blocks and modules need outlines of their own."""
        return [square[1:] for square in self.blocks] != [square[1:] for square in self.modules]


def heat_map(result: Result, leaves: Leaves | None, only: Mask | None = None) -> HeatMap | None:
    """Lay out all usable variables, or `only` some; None if that leaves under two.

    The modules follow the `leaves`, so that related ones are neighbours. None keeps input order.
    """
    (sampled, strength), ordered = result._overview, leaves is not None
    along = np.arange(result.n_features) if leaves is None else _by_module(result, leaves)
    usable = result.preprocessing.scale > 0
    along = along[(usable if only is None else usable & only)[along]]
    known = np.flatnonzero(np.isin(along, sampled))
    if min(len(known), len(strength)) < 2:
        return None
    # The sample may be uneven along this order, and the pixels must stay under their outlines.
    even = np.arange(len(known)) * len(along) // len(known)
    picks = np.searchsorted(
        sampled, along[known[np.searchsorted((known[:-1] + known[1:]) / 2, even)]]
    )
    side = min(len(picks), _MOST_PIXELS)
    image = Image.fromarray(strength[picks][:, picks]).resize((side, side), Image.Resampling.BOX)
    return HeatMap(
        np.asarray(image, np.float32) / _FULL_SCALE,
        _ceiling(strength),
        along,
        len(picks),
        _squares(result.labels[along]) if ordered else [],
        _squares(result.modules[along]) if ordered else [],
    )


def in_largest(result: Result, count: int) -> Mask:
    """Mark the members of so many of the largest modules."""
    return (result.modules >= 0) & (result.modules < count)


def _by_module(result: Result, leaves: Leaves) -> Indices:
    """Return `Result.order` with each block's modules in the order of the leaves."""
    places = np.append(module_places(result.modules[leaves.variables]), result.n_features)
    order = result.order
    return order[np.lexsort((places[result.modules[order]], result.labels[order]))]


def _ceiling(strength: NDArray[np.uint8]) -> float:
    """Return the tenth that all but the strongest few pairs stay under."""
    counts = np.array(Image.fromarray(strength).histogram())
    counts -= np.bincount(strength.diagonal(), minlength=len(counts))
    high = np.searchsorted(np.cumsum(counts), 0.998 * counts.sum()) / _FULL_SCALE
    return max(math.ceil(10 * high) / 10, _LEAST_CEILING)


def _squares(labels: Indices) -> list[Square]:
    numbers, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    shown = (numbers >= 0) & (sizes >= max(2, _NARROWEST_OUTLINE * len(labels)))
    return [Square(*row) for row in np.column_stack([numbers, starts, sizes])[shown].tolist()]
