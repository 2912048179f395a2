"""The files of a Parquet data set, with the columns that are stored outside their rows."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np

from bdsvd_dask.base.errors import InputError, require
from bdsvd_dask.storage.location import Location

#: What pandas calls an index without a name.
_UNNAMED = "__index_level_0__"
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    """One file."""

    location: Location
    #: The number of rows in each row group.
    heights: Sequence[int]
    #: Folders such as ``sample=S1`` give a text for all rows, and pandas' metadata a range.
    implied: dict[str, str | range]

    def batches(self, columns: Sequence[str], height: int = 1 << 16) -> Generator[dict[str, Any]]:
        """Yield Arrow arrays of some consecutive rows, by column."""
        arrow, top = require("pyarrow", "formats", "Reading Parquet"), 0
        stored = [name for name in dict.fromkeys(columns) if name not in self.implied]
        with open_parquet(self.location) as file:
            wanted = stored or file.schema_arrow.names[:1]
            for batch in file.iter_batches(height, columns=wanted, use_threads=False):
                found, rows = {name: batch[name] for name in stored}, slice(top, top + len(batch))
                for name in self.implied.keys() & columns:
                    value = self.implied[name]
                    is_text = isinstance(value, str)
                    found[name] = arrow.array(
                        [value] * len(batch) if is_text else np.array(value[rows])
                    )
                top = rows.stop
                yield found


@contextmanager
def open_parquet(location: Location) -> Iterator[Any]:
    """Yield a ``pyarrow.parquet.ParquetFile``."""
    parquet = require("pyarrow.parquet", "formats", "Reading Parquet")
    with location.open() as file, parquet.ParquetFile(file, buffer_size=1 << 16) as reader:
        yield reader


def part_names(files: Sequence[str]) -> list[str]:
    """Return those of a folder's files that are parts, with part.2 before part.10."""
    names = [name for name in files if name.lower().endswith((".parquet", ".parq", ".pq"))]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def open_parts(location: Location, names: Sequence[str]) -> tuple[Any, list[Part], list[str]]:
    """Return the schema, the parts that have rows, and the columns of pandas' index.

    `names` are the parts of a folder, and none for a single file.
    """
    if names and location.child("_delta_log").exists():
        raise InputError(
            f"{location} is a Delta table, whose folder also holds rows that were replaced. "
            "Export it as Parquet."
        )
    parts, indexes, first = [], [], None
    for name in names or [""]:
        place = location.child(name) if name else location
        with open_parquet(place) as file:
            schema, groups = file.schema_arrow, range(file.num_row_groups)
            heights = [file.metadata.row_group(i).num_rows for i in groups]
        implied: dict[str, str | range] = {
            unquote(key): "" if value == _NO_KEY else unquote(value)
            for key, value in re.findall(r"([^/=]+)=([^/]*)/", name)
            if unquote(key) not in schema.names
        }
        marked = (schema.pandas_metadata or {}).get("index_columns", [])
        if first is None:
            first, columns = schema, {*schema.names, *implied}
            indexes = [index for index in marked if isinstance(index, str) and index in columns]
            has_range = any(map(_names_rows, marked))
        elif {*schema.names, *implied} != columns:
            raise InputError(f"{place} has other columns than {names[0]}. Read one of them.")
        for index in marked if has_range else ():
            implied[str(index["name"] or _UNNAMED)] = range(
                index["start"], index["stop"], index["step"]
            )
        if sum(heights):
            parts.append(Part(place, heights, implied))
    if not parts or first is None or len(set(first.names)) < len(first.names):
        raise InputError(f"{location} has no rows, or repeats a column's name. Write it again.")
    for name in [name for name, value in parts[0].implied.items() if isinstance(value, range)]:
        # As in pandas, a range counts only if it fits: partitions all keep that of the whole.
        if name not in columns and all(
            len(p.implied.get(name, "")) == sum(p.heights) for p in parts
        ):
            indexes.append(name)
        else:
            for part in parts:
                part.implied.pop(name, None)
    return first, parts, indexes


def _names_rows(index: Any) -> bool:
    """Whether an index is a range that says more than the rows' positions."""
    is_range = isinstance(index, dict) and index["kind"] == "range"
    return is_range and (index["name"], index["start"], index["step"]) != (None, 0, 1)
