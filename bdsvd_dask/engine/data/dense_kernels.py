"""Compiled loops over dense rows. Each does in one step what NumPy does in several.

They are three to ten times as fast, for matrices that are large enough to repay loading Numba.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.engine.compiled import Kernel

_ONE, _TWO, _LOG_2 = np.float32(1), np.float32(2), np.float32(np.log(2))
#: The bits of the root of a half, and how many of them are below the exponent.
_ROOT_HALF, _FRACTION_BITS = np.float32(0.5**0.5).view(np.int32), np.int32(23)
#: atanh(s) / s = 1 + s^2 / 3 + s^4 / 5 + ..., to float32's precision for |s| < 0.18.
_C3, _C5, _C7, _C9 = (np.float32(1 / k) for k in (3, 5, 7, 9))
#: Sums in the values' own precision are handed over to float64 after this many rows.
_ROWS_AT_ONCE = 512


def summed(kernel: Kernel, by_row: list[Floats], rest: list[Any], shape: tuple[int, int]) -> Floats:
    """Return what a kernel adds up over some arrays' rows, given its other arguments."""
    total = np.zeros(shape)
    for rows in cut(len(by_row[0]), _ROWS_AT_ONCE):
        kernel(*(array[rows] for array in by_row), *rest, part := np.zeros(shape, by_row[0].dtype))
        total += part
    return total


@Kernel
def scale_counts(
    counts: Any, depth: Any, gain: Any, share: Any, bend: Any, linear: Any, square: Any
) -> None:
    """Turn float32 counts into rates, bend them unless `bend` is empty, cap them, apply `gain`.

    The cap is one count, the share, and the root of ``linear / depth + square``.
    """
    inverse_bend = _ONE / bend
    for i in range(len(counts)):
        row, one = counts[i], _ONE / depth[i]
        for j in range(len(bend)):
            # log(1 + u), written out since the library's keeps the loop from being vectorized
            u = row[j] * one * inverse_bend[j]
            bits = np.float32(_ONE + u).view(np.int32)
            exponent = np.int32(np.int32(bits - _ROOT_HALF) >> _FRACTION_BITS)
            fraction = np.int32(bits - np.int32(exponent << _FRACTION_BITS)).view(np.float32)
            rest = fraction - _ONE if exponent else u
            s = rest / (_TWO + rest)
            t = s * s
            series = _ONE + t * (_C3 + t * (_C5 + t * (_C7 + t * _C9)))
            row[j] = bend[j] * (np.float32(exponent) * _LOG_2 + _TWO * s * series)
        to_rate, to_result = _ONE if len(bend) else one, gain[i]
        for j in range(len(row)):
            cap = one + share[j] + np.sqrt(linear[j] * one + square[j])
            row[j] = min(row[j] * to_rate, cap) * to_result


@Kernel
def power_sums(values: Any, centre: Any, out: Any) -> None:
    """Add the first four powers of each column's deviations from `centre` to the rows of `out`."""
    for i in range(len(values)):
        row = values[i]
        for j in range(len(centre)):
            deviation = row[j] - centre[j]
            square = deviation * deviation
            out[0, j] += deviation
            out[1, j] += square
            out[2, j] += square * deviation
            out[3, j] += square * square


@Kernel
def group_scores(values: Any, places: Any, labels: Any, weights: Any, out: Any) -> None:
    """Add the column at each place, times its weight, to the column of `out` that its label names.

    Positions are unsigned, here and below, which spares a test for negative ones.
    """
    for i in range(len(values)):
        row, scores = values[i], out[i]
        for t in range(len(places)):
            scores[labels[t]] += weights[t] * row[places[t]]


@Kernel
def score_sums(values: Any, scores: Any, places: Any, labels: Any, own: Any, out: Any) -> None:
    """Add z u and (z (u - own z))^2 to the rows of `out`, for pairs of a column z and a score u."""
    for i in range(len(values)):
        row, of_row = values[i], scores[i]
        for t in range(len(places)):
            z, u = row[places[t]], of_row[labels[t]]
            term = (u - own[t] * z) * z
            out[0, t] += z * u
            out[1, t] += term * term
