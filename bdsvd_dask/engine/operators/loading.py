"""Bringing several small sets of columns into a task's memory in one read."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator

#: A Gram matrix is summed in float64, beside the product that is being added.
_GRAM_ENTRY_BYTES = 16


def loaded_bytes(data: Dataset, columns: int, allow_gram: bool) -> int:
    """Return the memory that a set of this many columns takes once it is loaded."""
    n, itemsize = data.shape[0], data.dtype.itemsize
    as_gram = _as_gram(n, columns, itemsize, allow_gram)
    return columns * (columns * _GRAM_ENTRY_BYTES if as_gram else n * itemsize)


def load_operators(
    stream: Stream, groups: Sequence[Indices], n_samples: int, diagonal: Floats, allow_gram: bool
) -> list[Operator]:
    """Return an operator for each group of the stream's columns, in whichever form is smaller."""
    n, dtype = stream.shape[0], stream.dtype
    as_gram = [_as_gram(n, len(group), dtype.itemsize, allow_gram) for group in groups]
    arrays = [
        np.zeros((len(group), len(group))) if gram else np.empty((len(group), n), dtype)
        for group, gram in zip(groups, as_gram, strict=True)
    ]
    for rows, slab in stream:
        for group, gram, array in zip(groups, as_gram, arrays, strict=True):
            columns = slab.take(group, axis=1)
            if gram:
                array += columns.T @ columns
            else:
                array[:, rows] = columns.T
    return [
        (GramOperator if gram else ColumnOperator)(
            array.astype(dtype, copy=False), n_samples, diagonal[group], array.nbytes
        )
        for group, gram, array in zip(groups, as_gram, arrays, strict=True)
    ]


def _as_gram(n: int, columns: int, itemsize: int, allow_gram: bool) -> bool:
    return allow_gram and columns * _GRAM_ENTRY_BYTES < n * itemsize
