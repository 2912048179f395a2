"""A small picture of the correlations, kept with the result so that plots need no data."""

from __future__ import annotations

import numpy as np

from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.method.verified.sample import draw_rows
from bdsvd_dask.pipeline.prepared import Prepared
from bdsvd_dask.results.record import Overview

_MOST_VARIABLES = 1600
_MOST_ROWS = 2048
_FULL_SCALE = 255


def overview(prepared: Prepared, order: Indices) -> Overview:
    """Picture the usable variables by evenly spaced picks of `order`."""
    if not len(variables := prepared.variables):
        return Overview(variables, np.empty((0, 0), np.uint8))
    count = min(len(order), _MOST_VARIABLES)
    picks = np.sort(order[np.arange(count) * len(order) // count])
    workload = prepared.plan.workload
    n = min(workload.shape[0] - len(prepared.preprocessing.dropped_samples), workload.search_rows)
    products = prepared.operator.estimate(picks, draw_rows(n, min(n, _MOST_ROWS), seed=0))
    lengths = np.sqrt(np.maximum(np.diag(products), np.finfo(products.dtype).tiny))
    products /= lengths
    products *= _FULL_SCALE / lengths[:, None]
    return Overview(variables[picks], np.abs(products, out=products).round().astype(np.uint8))
