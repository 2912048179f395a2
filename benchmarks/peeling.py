"""The published method where it takes variables off one at a time, against a plain search."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from bdsvd_dask import bdsvd
from bdsvd_dask.engine.memory_operators import ColumnOperator
from bdsvd_dask.method.products import run
from bdsvd_dask.method.published.split import SplitRule, best_split
from benchmarks.harness import best_of

_COMPARED = 150


class Outcome(NamedTuple):
    seconds: float
    splits: int
    plain_seconds: float
    compared: int
    different: int


def measure(X: np.ndarray) -> Outcome:
    """Run the method, then redo evenly spaced splits from scratch, scoring every grid point."""
    seconds, result = best_of(1, lambda: bdsvd(X, method="published"))
    tree, columns = result.tree, (X - X.mean(axis=0, dtype=np.float64)).T
    columns = (columns / np.linalg.norm(columns, axis=1, keepdims=True)).astype(X.dtype, order="C")
    nodes = ((np.arange(_COMPARED) + 0.5) * len(tree) / _COMPARED).astype(int)
    plain, different = 0.0, 0
    for node in nodes:
        variables, started = tree.variables(node), time.perf_counter()
        operator = ColumnOperator(columns[variables], len(X), np.ones(len(variables)), 0)
        support = variables[run(operator, best_split(operator, SplitRule())).support]
        plain += time.perf_counter() - started
        different += not np.array_equal(support, tree.support(node))
    return Outcome(seconds, len(tree), plain * len(tree) / _COMPARED, _COMPARED, different)
