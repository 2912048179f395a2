"""Parquet, as a file or a folder of parts, wide or long."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.chunked import lazy
from bdsvd_dask.chunked.limits import check_shape
from bdsvd_dask.io.containers.parquet_parts import Part, open_parquet, open_parts, part_names
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.request import option
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.columns import assign_roles
from bdsvd_dask.io.tables.pivot import MOST_LONG_COLUMNS, LongColumns, find_long_columns, pivoted
from bdsvd_dask.io.tables.preview import Preview
from bdsvd_dask.io.tables.summary_rows import without_summary_rows
from bdsvd_dask.io.tables.values import with_names
from bdsvd_dask.io.text.bulk import Batch
from bdsvd_dask.io.text.numbers import looks_numeric
from bdsvd_dask.storage.location import Location

NAME = "Parquet"
OPTIONS = ("measure", "name_column", "annotation_columns", "value_columns", "long_columns")
_PREVIEW_CELLS = 200_000
#: A preview decodes a whole page of each column, so it takes this many columns at a time.
_PREVIEW_COLUMNS = 256
_PREVIEW_PARTS = 20


def matches(source: Source) -> bool:
    """Look for Parquet's signature, or for files with its endings."""
    return source.start.startswith(b"PAR1") or bool(part_names(source.files))


def load(source: Source) -> Stored:
    """Read names now. Values stay in the file, as chunks of a row group by some columns."""
    request = source.request
    schema, parts, marked = open_parts(source.location, part_names(source.files))
    labels = [*schema.names, *parts[0].implied]
    check_shape((sum(sum(part.heights) for part in parts), len(labels)), source)
    indexes = [labels.index(name) for name in marked]
    preview = _preview(parts, labels, indexes)
    if len(labels) <= MOST_LONG_COLUMNS or request.long_columns:
        # Folders may hold the samples or variables, or only group the rows.
        own = preview if request.long_columns else _preview(parts, schema.names, indexes)
        if columns := find_long_columns(own, request) or find_long_columns(preview, request):
            return _long(parts, schema, labels, columns)
    index = _naming_index(preview, indexes)
    roles = assign_roles(preview, request, None, index, [j for j in indexes if j != index])
    _check_numeric(schema, labels, roles.values)
    texts: dict[int, list[str]] = {j: [] for j in (*roles.text_columns, *indexes)}
    for part in parts if texts else ():
        for batch in part.batches([labels[j] for j in texts]):
            for j, cells in texts.items():
                cells += _cells(batch[labels[j]])
    if index is not None and roles.names == index:
        texts[index] = _index_names([texts[j] for j in indexes], texts[index])
    is_single = all(str(schema.field(j).type) in ("float", "halffloat") for j in roles.values)
    dtype = np.dtype(np.float32 if is_single else np.float64)
    data = _lazy(parts, [labels[j] for j in roles.values], dtype)
    return without_summary_rows(with_names(data, roles, labels, texts))


def _long(parts: Sequence[Part], schema: Any, labels: list[str], columns: LongColumns) -> Stored:
    _check_numeric(schema, labels, [columns.value])
    used = [labels[j] for j in (columns.sample, columns.variable, columns.value, *columns.kinds)]
    batches = (
        Batch(partial(_texts, batch, labels), _numbers(batch[labels[columns.value]])[:, None])
        for part in parts
        for batch in part.batches(used)
    )
    return pivoted(batches, columns, labels)


def _naming_index(preview: Preview, indexes: Sequence[int]) -> int | None:
    """Return pandas' index, unless it is leftover row numbers and a column of text does better.

    Of several levels, the first that tells the rows apart is taken.
    """
    for j in sorted(indexes, key=lambda j: -len(set(preview.texts(j)))):
        if preview.labels[j] or not (preview.is_whole[j] and preview.words.any()):
            return j
    return None


def _index_names(levels: Sequence[list[str]], chosen: list[str]) -> list[str]:
    """Return the chosen level of an index, or all levels joined if it takes more than one."""
    if len(levels) < 2 or len(set(chosen)) == len(chosen):
        return chosen
    return list(map("_".join, zip(*levels, strict=True)))


def _preview(parts: Sequence[Part], labels: list[str], indexes: Sequence[int]) -> Preview:
    height = int(np.clip(_PREVIEW_CELLS // len(labels), 20, 1000))
    arrays: list[list[Any]] = [[] for _ in labels]
    for part in parts[:_PREVIEW_PARTS]:
        if (wanted := height - sum(map(len, arrays[0]))) <= 0:
            break
        for span in lazy.cut(len(labels), _PREVIEW_COLUMNS):
            with closing(part.batches(labels[span], wanted)) as batches:
                batch = next(batches)
            for found, name in zip(arrays[span], labels[span], strict=True):
                found.append(batch[name])

    def texts(j: int) -> list[str]:
        return [cell for array in arrays[j] for cell in _cells(array)]

    values = np.full((sum(map(len, arrays[0])), len(labels)), np.nan)
    words = np.zeros(values.shape, bool)
    for j, column in enumerate(arrays):
        if all(_is_numeric(array.type) for array in column):
            values[:, j] = np.concatenate([_numbers(array) for array in column])
        elif labels[j] not in parts[0].implied and (
            2 * sum("." in cell and looks_numeric(cell) for cell in texts(j)) > len(values)
        ):
            values[:, j] = 0.5  # measurements stored as text, which must not pass for annotations
        else:
            words[:, j] = True
    made_up = [j in indexes and re.fullmatch(r"__\w+__", label) for j, label in enumerate(labels)]
    shown = ["" if hidden else label for hidden, label in zip(made_up, labels, strict=True)]
    return Preview(shown, values, words, texts)


def _is_numeric(kind: Any) -> bool:
    return str(kind).startswith(
        ("int", "uint", "float", "halffloat", "double", "decimal", "bool", "null")
    )


def _check_numeric(schema: Any, labels: Sequence[str], columns: Sequence[int]) -> None:
    for j in columns:
        kind = schema.field(j).type if j < len(schema) else "an index or the name of a folder"
        if j >= len(schema) or not _is_numeric(kind):
            raise InputError(
                f"The column {labels[j]!r} is stored as {kind}, and not as numbers. Convert it, or "
                f"list it in {option('annotation_columns')}."
            )


def _numbers(column: Any) -> Floats:
    return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)


def _cells(column: Any) -> list[str]:
    return list(as_names("" if cell is None else cell for cell in column.to_pylist()))


def _texts(batch: Any, labels: Sequence[str], column: int) -> list[str]:
    return _cells(batch[labels[column]])


def _lazy(parts: Sequence[Part], labels: list[str], dtype: np.dtype[Any]) -> da.Array:
    groups = [
        (p.location, i, height) for p in parts for i, height in enumerate(p.heights) if height
    ]
    heights = [height for *_, height in groups]
    meta = np.empty((0, 0), dtype)
    panels = [
        lazy.from_bands(
            [partial(_chunk, *group, labels[span], dtype) for group in groups],
            heights,
            span.stop - span.start,
            meta,
        )
        for span in lazy.cut(len(labels), lazy.band_height(max(heights), dtype.itemsize))
    ]
    return da.concatenate(panels, axis=1)


def _chunk(part: Location, group: int, height: int, labels: list[str], dtype: Any) -> Floats:
    with open_parquet(part) as file:
        table = file.read_row_group(group, columns=labels, use_threads=False)
    values = np.empty((height, len(labels)), dtype, order="F")
    for j, label in enumerate(labels):
        values[:, j] = _numbers(table.column(label).combine_chunks())
    return values
