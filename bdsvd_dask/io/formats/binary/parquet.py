"""Parquet, as a file or a folder of parts, wide or long."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import InputError, require
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.io.chunked import lazy
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.limits import check_shape
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.request import option
from bdsvd_dask.io.storage.location import Location
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.columns import assign_roles
from bdsvd_dask.io.tables.pivot import MOST_LONG_COLUMNS, LongColumns, find_long_columns, pivoted
from bdsvd_dask.io.tables.preview import Preview
from bdsvd_dask.io.tables.summary_rows import without_summary_rows
from bdsvd_dask.io.text.bulk import Batch
from bdsvd_dask.io.text.numbers import looks_numeric

NAME = "Parquet"
OPTIONS = ("name_column", "annotation_columns", "value_columns", "long_columns")
_PREVIEW_CELLS = 200_000
#: A preview decodes a whole page of each column, so it takes this many columns at a time.
_PREVIEW_COLUMNS = 256


def matches(source: Source) -> bool:
    """Look for Parquet's signature, or for files with its endings."""
    return source.start.startswith(b"PAR1") or bool(_parts(source))


def load(source: Source) -> Stored:
    """Read names now. Values stay in the file, as chunks of a row group by some columns."""
    parts, request = _parts(source) or [source.location], source.request
    schema, groups = _row_groups(parts)
    labels = schema.names
    check_shape((sum(height for *_, height in groups), len(labels)), source)
    if not groups or len(set(labels)) < len(labels):
        raise InputError(f"{source} has no rows, or repeats a column's name. Write it again.")
    marked = (schema.pandas_metadata or {}).get("index_columns", [])
    indexes = [labels.index(name) for name in marked if isinstance(name, str) and name in labels]
    preview = _preview(groups[0][0], labels, indexes)
    is_narrow = len(labels) <= MOST_LONG_COLUMNS or request.long_columns
    if is_narrow and (columns := find_long_columns(preview, request)):
        return _long(parts, schema, columns)
    index = _naming_index(preview, indexes)
    roles = assign_roles(preview, request, None, index, [j for j in indexes if j != index])
    _check_numeric(schema, roles.values)
    names = None
    if (column := roles.names) is not None:
        found = (_texts(batch, labels, column) for batch in _batches(parts, [labels[column]]))
        names = as_names(name for texts in found for name in texts)
    wanted = [labels[j] for j in roles.values]
    is_single = all(str(schema.field(j).type) in ("float", "halffloat") for j in roles.values)
    data = _lazy(groups, wanted, np.dtype(np.float32 if is_single else np.float64))
    stored = Stored(data, names, as_names(wanted), roles.axis, roles.notes, roles.warnings)
    return without_summary_rows(stored)


def _long(parts: Sequence[Location], schema: Any, columns: LongColumns) -> Stored:
    _check_numeric(schema, [columns.value])
    labels = schema.names
    used = [labels[j] for j in (columns.sample, columns.variable, columns.value, *columns.kinds)]
    batches = (
        Batch(partial(_texts, batch, labels), _numbers(batch[labels[columns.value]])[:, None])
        for batch in _batches(parts, used)
    )
    return pivoted(batches, columns, labels)


def _naming_index(preview: Preview, indexes: Sequence[int]) -> int | None:
    """Return pandas' index, unless it is leftover row numbers and a column of text does better."""
    for j in indexes:
        if preview.labels[j] or not (preview.is_whole[j] and preview.words.any()):
            return j
    return None


def _parts(source: Source) -> list[Location]:
    """List a folder's parts, with part.2 before part.10."""
    names = [name for name in source.files if name.lower().endswith((".parquet", ".parq", ".pq"))]
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [source.location.child(name) for name in names]


@contextmanager
def _opened(part: Location) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "formats", "Reading Parquet")
    with part.open() as file, parquet.ParquetFile(file, buffer_size=1 << 16) as reader:
        yield reader


def _row_groups(parts: Sequence[Location]) -> tuple[Any, list[tuple[Location, int, int]]]:
    """Return the schema, and the file, number and height of each row group."""
    schema, groups = None, []
    for part in parts:
        with _opened(part) as file:
            if schema is None:
                schema = file.schema_arrow
            elif set(file.schema_arrow.names) != set(schema.names):
                raise InputError(f"{part} has other columns than {parts[0]}. Read one of them.")
            heights = (file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))
            groups += [(part, i, height) for i, height in enumerate(heights) if height]
    return schema, groups


def _batches(parts: Sequence[Location], columns: list[str]) -> Iterator[Any]:
    for part in parts:
        with _opened(part) as file:
            yield from file.iter_batches(columns=columns, use_threads=False)


def _preview(part: Location, labels: list[str], indexes: Sequence[int]) -> Preview:
    height = int(np.clip(_PREVIEW_CELLS // len(labels), 20, 1000))
    columns = []
    with _opened(part) as file:
        for span in lazy.cut(len(labels), _PREVIEW_COLUMNS):
            batch = next(file.iter_batches(height, columns=labels[span], use_threads=False))
            columns += [batch.column(name) for name in labels[span]]
    values = np.full((len(columns[0]), len(labels)), np.nan)
    words = np.zeros(values.shape, bool)
    for j, column in enumerate(columns):
        if _is_numeric(column.type):
            values[:, j] = _numbers(column)
        elif 2 * sum("." in cell and looks_numeric(cell) for cell in _cells(column)) > len(column):
            values[:, j] = 0.5  # measurements stored as text, which must not pass for annotations
        else:
            words[:, j] = True
    made_up = {j for j in indexes if re.fullmatch(r"__\w+__", labels[j])}
    shown = ["" if j in made_up else label for j, label in enumerate(labels)]
    return Preview(shown, values, words, lambda j: _cells(columns[j]))


def _is_numeric(kind: Any) -> bool:
    return str(kind).startswith(
        ("int", "uint", "float", "halffloat", "double", "decimal", "bool", "null")
    )


def _check_numeric(schema: Any, columns: Sequence[int]) -> None:
    for field in map(schema.field, columns):
        if not _is_numeric(field.type):
            raise InputError(
                f"The column {field.name!r} is stored as {field.type}, and not as numbers. Convert "
                f"it, or list it in {option('annotation_columns')}."
            )


def _numbers(column: Any) -> Floats:
    return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)


def _cells(column: Any) -> list[str]:
    return list(as_names("" if cell is None else cell for cell in column.to_pylist()))


def _texts(batch: Any, labels: Sequence[str], column: int) -> list[str]:
    return _cells(batch.column(labels[column]))


def _lazy(
    groups: Sequence[tuple[Location, int, int]], labels: list[str], dtype: np.dtype[Any]
) -> da.Array:
    heights = [height for *_, height in groups]
    meta = np.empty((0, 0), dtype)
    strips = [
        lazy.from_bands(
            [partial(_chunk, *group, labels[span], dtype) for group in groups],
            heights,
            span.stop - span.start,
            meta,
        )
        for span in lazy.cut(len(labels), lazy.band_height(max(heights), dtype.itemsize))
    ]
    return da.concatenate(strips, axis=1)


def _chunk(part: Location, group: int, height: int, labels: list[str], dtype: Any) -> Floats:
    with _opened(part) as file:
        table = file.read_row_group(group, columns=labels, use_threads=False)
    values = np.empty((height, len(labels)), dtype, order="F")
    for j, label in enumerate(labels):
        values[:, j] = _numbers(table.column(label).combine_chunks())
    return values
