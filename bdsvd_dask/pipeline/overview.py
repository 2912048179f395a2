"""A small picture of the correlations, kept with the result so that plots need no data."""

from __future__ import annotations

import numpy as np

from bdsvd_dask.base.protocols import Indices, Operator
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.method.verified.sample import draw_rows
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.results.result import Overview

_MOST_VARIABLES = 1600
_MOST_ROWS = 2048
_FULL_SCALE = 255


def overview(prepared: Prepared, order: Indices) -> Overview:
    """Picture the usable variables by evenly spaced picks of `order`."""
    if not len(variables := prepared.variables):
        return Overview(variables, np.empty((0, 0), np.uint8))
    operator = prepared.operator
    count = min(len(order), _MOST_VARIABLES)
    picks = np.sort(order[np.arange(count) * len(order) // count])
    if isinstance(operator, GramOperator):
        products = operator.copy_of(picks).array
    else:
        columns = _some_rows(operator, picks)
        columns -= columns.mean(axis=1, keepdims=True)
        products = columns @ columns.T
    lengths = np.sqrt(np.maximum(np.diag(products), np.finfo(products.dtype).tiny))
    products /= lengths
    products *= _FULL_SCALE / lengths[:, None]
    return Overview(variables[picks], np.abs(products, out=products).round().astype(np.uint8))


def _some_rows(operator: Operator, picks: Indices) -> np.ndarray:
    def rows(n: int) -> Indices:
        return draw_rows(n, min(n, _MOST_ROWS), seed=0)

    if isinstance(operator, ColumnOperator):
        return operator.array[np.ix_(picks, rows(operator.array.shape[1]))]
    assert isinstance(operator, ChunkOperator)
    data = operator.data.select(rows(operator.data.shape[0]), picks)
    return column_statistics(data, np.arange(data.shape[0]), "Drawing").kept
