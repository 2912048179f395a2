"""Any rectangle of a simulated matrix, drawn without the rest.

Random numbers are seeded by their place in a fixed grid, so the values do not depend on how the
matrix is cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.study.designs import Design, Population, population

TILE_ROWS, TILE_COLUMNS = 64, 512
#: An int16 matrix holds hundredths, which leaves room for the outliers of heavy tails.
INT16_SCALE = 100
#: Independent streams of random numbers. The design's parameters take 0.
_NOISE, _FACTORS, _SERIES, _SHARED = 1, 2, 3, 4


@dataclass(frozen=True)
class Sampler:
    """A matrix of `n` rows from a design."""

    design: Design
    n: int
    shared: float
    tails: float | None
    dtype: np.dtype[Any]

    def rectangle(self, top: int, bottom: int, left: int, right: int) -> np.ndarray:
        """Return ``X[top:bottom, left:right]``."""
        model = population(self.design)
        values = np.empty((bottom - top, right - left), self.dtype)
        for start in range(top - top % TILE_ROWS, bottom, TILE_ROWS):
            band = self._band(model, start, left, right)[max(top - start, 0) : bottom - start]
            if self.dtype == np.int16:
                band *= INT16_SCALE
                band = np.rint(band, out=band).clip(-(2**15), 2**15 - 1, out=band)
            values[max(start - top, 0) :][: len(band)] = band
        return values

    def _band(self, model: Population, start: int, left: int, right: int) -> Floats:
        """Return some columns of one row of tiles."""
        design, columns = self.design, slice(left, right)
        band = np.empty((min(TILE_ROWS, self.n - start), right - left), np.float32)
        for edge in range(left - left % TILE_COLUMNS, right, TILE_COLUMNS):
            tile = self._draw(_NOISE, start, edge, min(TILE_COLUMNS, design.p - edge))
            part = tile[:, max(left - edge, 0) : right - edge]
            band[:, max(edge - left, 0) :][:, : part.shape[1]] = part
        band *= model.noise[columns].astype(np.float32)
        for number, loading in enumerate(model.loadings):
            term = self._draw(_FACTORS, start, number, design.n_blocks)
            term = term.take(model.blocks[columns], axis=1, mode="clip")
            term *= loading[columns].astype(np.float32)
            band += term
        for number, series in enumerate(model.series):
            wanted = np.flatnonzero((series.columns >= left) & (series.columns < right))
            if len(wanted):
                white = self._draw(_SERIES, start, number, 2 * len(series.response) - 2)
                shaped = fft.irfft(fft.rfft(white) * series.response.astype(np.float32))
                band[:, series.columns[wanted] - left] = shaped[:, wanted]
        if self.shared:
            band += self.shared * self._draw(_SHARED, start, 0, 1)
        return band

    def _draw(self, stream: int, start: int, place: int, width: int) -> Floats:
        """Return independent values of unit variance for the rows of one band."""
        generator = np.random.Generator(np.random.SFC64([self.design.seed, stream, start, place]))
        shape = min(TILE_ROWS, self.n - start), width
        values = generator.standard_normal(shape, dtype=np.float32)
        if self.tails is not None:
            # Student's t from its definition, which unlike standard_t runs in single precision.
            gamma = generator.standard_gamma(self.tails / 2, shape, dtype=np.float32)
            values *= np.sqrt((self.tails / 2 - 1) / gamma)
        return values
