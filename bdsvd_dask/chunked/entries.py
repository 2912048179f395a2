"""Cells that arrive as (row, column, value) in any order, sorted into bands in bounded memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bdsvd_dask.chunked.lazy import cut
from bdsvd_dask.chunked.spill import SpillBuffer, SpillHandle


def entries(rows: Any, columns: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Return records with the fields row, column and value."""
    records = np.empty(len(values), _record(values.dtype))
    records["row"], records["column"], records["value"] = rows, columns, values
    return records


@dataclass(frozen=True, eq=False)
class Band:
    """The entries of some consecutive rows. Can be sent to another process."""

    rows: slice
    handles: Sequence[SpillHandle]
    dtype: np.dtype[Any]

    @property
    def height(self) -> int:
        """The number of rows."""
        return self.rows.stop - self.rows.start

    def load(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return the rows, counted within the band, the columns and the values."""
        records = np.concatenate([np.empty(0, _record(self.dtype)), *(t() for t in self.handles)])
        return records["row"] - self.rows.start, records["column"], records["value"]


def into_bands(batches: Iterable[NDArray[Any]], n: int, height: int, dtype: Any) -> list[Band]:
    """Sort batches of `entries` into bands of `height` rows, of `n` in all."""
    buffer = SpillBuffer()
    handles: dict[int, list[SpillHandle]] = defaultdict(list)
    for batch in batches:
        numbers = batch["row"] // height
        order = np.argsort(numbers, kind="stable")
        present, starts = np.unique(numbers[order], return_index=True)
        for number, part in zip(present.tolist(), np.split(order, starts[1:]), strict=False):
            handles[number].append(buffer.put(batch[part]))
    return [Band(rows, handles[i], np.dtype(dtype)) for i, rows in enumerate(cut(n, height))]


def _record(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype([("row", np.int32), ("column", np.int32), ("value", dtype)])
