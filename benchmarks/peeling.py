"""The published method where it takes variables off one by one, against searches from scratch."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bdsvd_dask import bdsvd
from bdsvd_dask.engine.operators.resident import ColumnOperator
from bdsvd_dask.method.products import run
from bdsvd_dask.method.published.grid import coarse_to_fine
from bdsvd_dask.method.published.penalties import PENALTIES, Hbic
from bdsvd_dask.method.published.split import EXACT_UP_TO, SplitRule, best_split
from benchmarks.harness import best_of

COMPARED = 150


class Baseline(NamedTuple):
    #: Scaled from the compared splits to all of them.
    seconds: float
    different: int


def measure(X: np.ndarray) -> tuple[float, int, dict[str, Baseline]]:
    """Run the method, then redo evenly spaced splits. Returns seconds, splits and baselines."""
    seconds, result = best_of(1, lambda: bdsvd(X, method="published"))
    tree, columns = result.tree, (X - X.mean(axis=0, dtype=np.float64)).T
    columns = (columns / np.linalg.norm(columns, axis=1, keepdims=True)).astype(X.dtype, order="C")

    def redo(search: Callable[[np.ndarray], np.ndarray]) -> Baseline:
        spent, different = 0.0, 0
        for node in ((np.arange(COMPARED) + 0.5) * len(tree) / COMPARED).astype(int):
            variables, started = tree.variables(node), time.perf_counter()
            support = variables[search(columns[variables])]
            spent += time.perf_counter() - started
            different += not np.array_equal(support, tree.support(node))
        return Baseline(spent * len(tree) / COMPARED, different)

    searches = {"plain search": _plain_search, "own search from scratch": _own_search}
    return seconds, len(tree), {name: redo(search) for name, search in searches.items()}


def _own_search(columns: np.ndarray) -> np.ndarray:
    """Search with the package's fast steps, but with nothing inherited from the split before."""
    operator = ColumnOperator(columns, columns.shape[1], np.ones(len(columns)), 0)
    return run(operator, best_split(operator, SplitRule())).support


def _plain_search(columns: np.ndarray) -> np.ndarray:
    """Search the same sizes with a dense eigensolver, and dense power steps in batches."""
    p, n = columns.shape
    values, vectors = np.linalg.eigh((columns.T @ columns).astype(np.float64))
    start, hbic = vectors[:, -1].astype(columns.dtype), Hbic.of(np.ones(p), n, PENALTIES["paper"])
    sizes, explained = np.arange(1, p + 1), np.append(np.full(p, np.nan), values[-1])
    supports = {p: np.ones(p, bool)}

    def could_win(some: np.ndarray, most: np.ndarray) -> np.ndarray:
        return some[hbic.score(some, most) < np.nanmin(hbic.score(sizes, explained[1:]))]

    fast = p > EXACT_UP_TO
    for batch in coarse_to_fine(sizes[:-1], explained, could_win) if fast else [sizes[:-1]]:
        moving, left = batch, np.tile(start, (len(batch), 1))
        while len(moving):
            images = left @ columns.T
            cuts = np.sort(np.abs(images))[np.arange(len(moving)), p - 1 - moving, None]
            loadings = images - np.clip(images, -cuts, cuts)
            tied = ~loadings.any(axis=1)
            loadings[tied, np.abs(images[tied]).argmax(axis=1)] = 1
            scores = loadings @ columns / np.linalg.norm(loadings, axis=1, keepdims=True)
            explained[moving] = np.vecdot(scores, scores)
            scores /= np.linalg.norm(scores, axis=1, keepdims=True)
            done = 1 - np.abs(np.vecdot(scores, left)) <= 1e-3
            supports.update(zip(moving[done].tolist(), loadings[done] != 0, strict=True))
            moving, left = moving[~done], scores[~done]
    return supports[p - int(np.nanargmin(hbic.score(sizes, explained[1:])[::-1]))]
