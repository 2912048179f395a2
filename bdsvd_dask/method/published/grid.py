"""The coarse-to-fine search: which support sizes to score next.

A block's minimum is a narrow notch that a grid can step over, so refining only around the best
point is not enough. Every stretch is refined for as long as it could hold a better score.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices

_POINTS = 32


def coarse_to_fine(
    sizes: Indices,
    explained: Floats,
    could_win: Callable[[Indices, Floats], Indices],
    hopeful: Indices | None = None,
) -> Iterator[Indices]:
    """Yield batches of `sizes`, which ascend. The caller scores each before asking for the next.

    Parameters
    ----------
    sizes : ndarray of shape (m,)
    explained : ndarray of shape (p + 1,)
        The variance of each size's loading, NaN until the caller fills it in.
    could_win : callable
        Given sizes and the most that each explains, keeps those that could beat the best so far.
    hopeful : ndarray, optional
        The only ones of `sizes` that `could_win` might keep. Knowing them saves time.
    """
    yield np.unique(np.geomspace(sizes[0], sizes[-1], _POINTS).round().astype(np.intp))
    points, sizes = _POINTS, sizes if hopeful is None else hopeful
    while True:
        # A size is taken to explain no more than the next larger one that has been scored.
        scored = np.flatnonzero(~np.isnan(explained))
        unscored = sizes[np.isnan(explained[sizes])]
        open_sizes = could_win(unscored, explained[scored[np.searchsorted(scored, unscored)]])
        if not len(open_sizes):
            return
        count = min(points, len(open_sizes))
        yield open_sizes[(2 * np.arange(count) + 1) * len(open_sizes) // (2 * count)]
        points += points // 2  # a flat curve should not take many rounds
