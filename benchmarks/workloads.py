"""What is timed in a process of its own. Each function returns JSON values, seconds first."""

from __future__ import annotations

import time

import numpy as np
import zarr

_TILE = 4096
#: Rows in one product, enough that adding the products up costs little.
_TALL = 5000


def read_and_gram(path: str, rows: int) -> float:
    """Read the first rows once and form X'X in float32, not even centred; scale to all rows."""
    array = zarr.open_array(path, mode="r")
    step = array.chunks[0] * -(-_TALL // array.chunks[0])
    started, gram = time.perf_counter(), np.zeros((array.shape[1],) * 2, np.float32)
    for top in range(0, rows, step):
        band = array[top : min(top + step, rows)].astype(np.float32, copy=False)
        gram += band.T @ band
    return (time.perf_counter() - started) * array.shape[0] / rows


def gram_in_tiles(path: str) -> float:
    """Read the matrix and form the tiles of the upper half of X'X, without looking at them."""
    started, X = time.perf_counter(), zarr.open_array(path, mode="r")[:]
    for left in range(0, X.shape[1], _TILE):
        first = X[:, left : left + _TILE]
        for right in range(left, X.shape[1], _TILE):
            np.matmul(first.T, X[:, right : right + _TILE])
    return time.perf_counter() - started


def in_memory(tool: str, design: str, n: int, p: int, dtype: str) -> tuple[float, float | None]:
    """Return the best of three times for a matrix in memory, and the ARI."""
    from sklearn.cluster import FeatureAgglomeration

    from bdsvd_dask import bdsvd
    from bdsvd_dask.study import simulate
    from benchmarks.harness import ari, best_of

    X, truth = simulate(design, n, p, dtype=np.dtype(dtype))
    if tool == "svd":
        return best_of(3, lambda: np.linalg.svd(X, full_matrices=False))[0], None
    if tool == "ward":  # on standardized columns, and told the true number of blocks
        ward = FeatureAgglomeration(len(set(truth)))
        seconds, labels = best_of(1, lambda: ward.fit((X - X.mean(0)) / X.std(0)).labels_)
    else:
        seconds, labels = best_of(3, lambda: bdsvd(X, method=tool).labels)
    return seconds, ari(truth, labels)
