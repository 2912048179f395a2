"""Open a path or URL: find its format, orient it, then select and transform."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from typing import Any

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.io.formats.registry import find_reader
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.gene_names import renamed
from bdsvd_dask.io.labels.codes import Codes
from bdsvd_dask.io.labels.controls import control_warnings
from bdsvd_dask.io.matrix import Matrix, as_names, extended_stamp, repeated_samples_warnings
from bdsvd_dask.io.request import Request, listed
from bdsvd_dask.io.steps.missing import with_codes_checked, without_codes
from bdsvd_dask.io.steps.selection import drop_named, keep_most_variable, keep_named
from bdsvd_dask.io.steps.transforms import TRANSFORMS, transformed
from bdsvd_dask.io.tables.measures import measure_warnings
from bdsvd_dask.options import choice, whole_number
from bdsvd_dask.storage.inventory import ABSENT_CHUNKS
from bdsvd_dask.storage.location import Location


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
    drop_variables: Iterable[str] | None = None,
    drop_samples: Iterable[str] | None = None,
    measure: str | None = None,
    missing_values: Iterable[str | float] | None = None,
    name_column: str | None = None,
    gene_names: PathLike | Mapping[str, str] | None = None,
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
    text, Excel, GCT, GEO series matrix, featureCounts, phenotype BED, ADAT, a long table, or a
    folder with a file for each sample.

    Parameters
    ----------
    source : path or URL
    variables : {"auto", "rows", "columns"}
        The stored axis that holds the variables. "auto" goes by the format, then by recognisable
        names, and else takes the columns. It never goes by the shape.
    key : str, optional
        The array in a Zarr group, HDF5 file or .npz, the sheet of a workbook, the feature type
        of 10x or AnnData ("all" for all), a 10x genome, "raw" in AnnData, or the ending of the
        samples' files.
    layer : str, optional
        The layer of an AnnData or loom file.
    transform : {"log1p", "log-cpm"}, optional
        ln(1 + x), or log2(1 + counts per million) with totals over all variables of the input.
    top_variable : int, optional
        Keep this many variables, those with the largest variance after the lists and the
        transform. Takes one pass over the data now.
    keep_variables, keep_samples : list of str, optional
        Keep only these names, in the input's order.
    drop_variables, drop_samples : list of str, optional
        Leave out these names, in which ``*`` stands for any text, as in ``"ERCC-*"``.
    measure : str, optional
        Of several columns for each sample, the one to read, such as "LFQ intensity". "all" takes
        each for a sample.
    missing_values : list of numbers or str, optional
        Codes that stand for a missing value, such as 0, -999 or "Filtered".
    name_column : str, optional
        The column that names the rows of a table, or the variables of AnnData, 10x or loom.
    gene_names : path or dict, optional
        Rename the variables from ids to symbols, by a GTF or GFF3 file or a table of both. An id
        without a symbol stays. The lists of variables to keep or drop take the new names.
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

    Examples
    --------
    >>> from bdsvd_dask import read
    >>> matrix = read("examples/data/tissue_189x500.npz", top_variable=100)
    >>> matrix.shape
    (189, 100)
    >>> print(matrix.sample_names[0])
    cerebellum_1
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
        annotation_columns=listed("annotation_columns", annotation_columns),
        value_columns=listed("value_columns", value_columns),
        long_columns=listed("long_columns", long_columns),
        header=choice("header", header, (None, True, False)),
        decimal=choice("decimal", decimal, (None, ".", ",")),
        encoding=encoding,
        measure=measure,
        missing_values=listed("missing_values", missing_values) or (),
    )
    choice("transform", transform, (None, *TRANSFORMS))
    count = None if top_variable is None else whole_number("top_variable", top_variable, 1)
    samples = listed("keep_samples", keep_samples)
    features = listed("keep_variables", keep_variables)
    unwanted_samples = listed("drop_samples", drop_samples) or ()
    unwanted_features = listed("drop_variables", drop_variables) or ()

    matrix = _open(Location(source, storage_options), request)
    if gene_names is not None:
        matrix = renamed(matrix, gene_names)
    if samples is not None:
        matrix = keep_named(matrix, "sample", samples)
    matrix = transformed(drop_named(matrix, "sample", unwanted_samples), transform)
    if features is not None:
        matrix = keep_named(matrix, "variable", features)
    matrix = drop_named(matrix, "variable", unwanted_features)
    matrix = matrix if count is None else keep_most_variable(matrix, count)
    vouched = {*(samples or ()), *(features or ()), *(request.value_columns or ())}
    return _with_names_checked(matrix, vouched, is_measure_chosen=measure is not None)


def _with_names_checked(matrix: Matrix, vouched: set[str], is_measure_chosen: bool) -> Matrix:
    """Warn of names that are no samples or variables, unless the user has listed them."""
    samples = matrix.sample_names if matrix.has_sample_names else None
    features = matrix.feature_names if matrix.has_feature_names else as_names([])
    doubts = [*control_warnings(samples, features, vouched)]
    if samples is not None:
        doubts += repeated_samples_warnings(matrix)
        doubts += (
            []
            if is_measure_chosen
            else measure_warnings([*filterfalse(vouched.__contains__, samples)])
        )
    return matrix._with(warnings=tuple(dict.fromkeys([*matrix.warnings, *doubts])))


def _open(location: Location, request: Request) -> Matrix:
    with Source(location, request) as source:
        reader = find_reader(source)
        request.check_only(reader.OPTIONS, reader.NAME)
        matrix = reader.load(source).oriented(request.variables)
    stamp = partial(extended_stamp, location.stamp, repr(replace(request, absent_chunks="")))
    matrix = matrix._with(notes=(f"format: {reader.NAME}", *matrix.notes), _stamp=stamp)
    matrix = without_codes(matrix, Codes.of(request.missing_values).numbers)
    # What is parsed already can be looked at for free. Other data waits for the first pass.
    return with_codes_checked(matrix) if "decimal" in reader.OPTIONS else matrix
