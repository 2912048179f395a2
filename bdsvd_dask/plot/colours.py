"""The colours that the plots and the report share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

BLOCK, MODULE, MUTED = "#1b2733", "#e0590b", "#d5dbe1"
BLUE, LIGHT_BLUE = "#1f64a8", "#6fa8d6"
#: For modules side by side. White text can be read on each.
MODULES = (
    *("#2f76b8", "#d0661a", "#2a8c5f", "#b8447f", "#7a5fc0", "#a5820d"),
    *("#128b9c", "#c4423b", "#6b8e23", "#3f4f9e", "#8a5a3c"),
)
#: From no correlation to a strong one.
STRENGTH = ("#ffffff", "#cfe1f1", LIGHT_BLUE, BLUE, "#0a2a55")
#: From -1 to 1.
SIGNED = ("#17508c", "#8fbbdf", "#ffffff", "#f2a882", "#a3251c")
#: Beyond this absolute correlation, white text reads better than black on `SIGNED`.
DARK_FROM = 0.75


def blend(ramp: Sequence[str], positions: ArrayLike) -> NDArray[np.uint8]:
    """Return the RGB values at positions from 0 to 1 along a ramp, shape (..., 3)."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    places = np.linspace(0, 1, len(ramp))
    channels = [np.interp(np.asarray(positions, float), places, channel) for channel in stops.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)
