"""Open a path or URL: find its format, orient it, then select and transform."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.io.formats.registry import find_reader
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.matrix import Matrix, as_names, extended_stamp
from bdsvd_dask.io.request import Request
from bdsvd_dask.io.steps.selection import keep_most_variable, keep_named
from bdsvd_dask.io.steps.transforms import TRANSFORMS, transformed
from bdsvd_dask.io.storage.location import Location
from bdsvd_dask.io.storage.stores import ABSENT_CHUNKS
from bdsvd_dask.options import choice, whole_number


def read(
    source: PathLike,
    *,
    variables: str = "auto",
    key: str | None = None,
    layer: str | None = None,
    transform: str | None = None,
    top_variable: int | None = None,
    keep_variables: Iterable[str] | None = None,
    keep_samples: Iterable[str] | None = None,
    name_column: str | None = None,
    annotation_columns: Iterable[str] | None = None,
    value_columns: Iterable[str] | None = None,
    long_columns: tuple[str, str, str] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    absent_chunks: str = "report",
    storage_options: Mapping[str, Any] | None = None,
) -> Matrix:
    """Open a matrix with its names, lazily where the format allows.

    The format is told from the content: Zarr, AnnData, 10x, loom, HDF5, NumPy, Parquet, delimited
    text, Excel, GCT, GEO series matrix, featureCounts, HTSeq, phenotype BED or a long table.

    Parameters
    ----------
    source : path or URL
    variables : {"auto", "rows", "columns"}
        The stored axis that holds the variables. "auto" goes by the format, then by recognisable
        names, and else takes the columns. It never goes by the shape.
    key : str, optional
        The array in a Zarr group, HDF5 file or .npz, the sheet of a workbook, the feature type
        or genome of a 10x matrix, or "raw" in AnnData.
    layer : str, optional
        The layer of an AnnData or loom file.
    transform : {"log1p", "log-cpm"}, optional
        ln(1 + x), or log2(1 + counts per million) with totals over all variables of the input.
    top_variable : int, optional
        Keep this many variables, those with the largest variance after the lists and the
        transform. Takes one pass over the data now.
    keep_variables, keep_samples : list of str, optional
        Keep only these names, in the input's order.
    name_column : str, optional
        The column that names the rows of a table, or the variables of AnnData, 10x or loom.
    annotation_columns, value_columns : list of str, optional
        Columns of a table that are not values, or that are, whatever they look like.
    long_columns : (str, str, str), optional
        The sample, variable and value columns of a long table.
    header : bool, optional
        Whether a table's first row holds names, where those could be numbers.
    decimal : {".", ","}, optional
        The decimal mark of a table, where its numbers leave that open.
    encoding : str, optional
        The encoding of text that is not Unicode, such as "cp1251".
    absent_chunks : {"report", "refuse"}
        Whether chunks that a Zarr store lacks give a warning or an error.
    storage_options : dict, optional
        Passed to fsspec.

    Returns
    -------
    Matrix
        Of shape (n_samples, n_features). Its ``notes`` say how the input was understood.

    Raises
    ------
    ValueError
        If the input is damaged, or ambiguous in a way that an option must settle.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"read takes a path or URL, not {type(source).__name__}. Pass objects straight to "
            "bdsvd."
        )
    request = Request(
        variables=choice("variables", variables, ("auto", "rows", "columns")),
        absent_chunks=choice("absent_chunks", absent_chunks, ABSENT_CHUNKS),
        key=key,
        layer=layer,
        name_column=name_column,
        annotation_columns=_listed("annotation_columns", annotation_columns),
        value_columns=_listed("value_columns", value_columns),
        long_columns=_listed("long_columns", long_columns),
        header=choice("header", header, (None, True, False)),
        decimal=choice("decimal", decimal, (None, ".", ",")),
        encoding=encoding,
    )
    choice("transform", transform, (None, *TRANSFORMS))
    count = None if top_variable is None else whole_number("top_variable", top_variable, 1)
    samples = _listed("keep_samples", keep_samples)
    features = _listed("keep_variables", keep_variables)

    matrix = _open(Location(source, storage_options), request)
    if samples is not None:
        matrix = keep_named(matrix, "sample", samples)
    matrix = transformed(matrix, transform)
    if features is not None:
        matrix = keep_named(matrix, "variable", features)
    return matrix if count is None else keep_most_variable(matrix, count)


def _open(location: Location, request: Request) -> Matrix:
    with Source(location, request) as source:
        reader = find_reader(source)
        request.check_only(reader.OPTIONS, reader.NAME)
        matrix = reader.load(source).oriented(request.variables)
    stamp = partial(extended_stamp, location.stamp, repr(replace(request, absent_chunks="")))
    return matrix._with(notes=(f"format: {reader.NAME}", *matrix.notes), _stamp=stamp)


def _listed(name: str, values: Any) -> tuple[str, ...] | None:
    if values is None:
        return None
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} is {values!r}; use a list of names.")
    return tuple(as_names(values))
