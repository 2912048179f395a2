"""The arguments that say how to read --covariates and --traits."""

from __future__ import annotations

import argparse
import re
from collections import defaultdict
from functools import partial
from typing import TYPE_CHECKING

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.cli.inputs import typed_name

if TYPE_CHECKING:
    import pandas as pd

    from bdsvd_dask.io.matrix import Matrix


def add_sample_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_sample_table`. They hold for both tables."""
    add = parser.add_argument_group("reading --covariates and --traits").add_argument
    name = partial(add, type=typed_name)
    name(
        "--categorical",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns that hold labels, to be taken as they are, such as batch numbers",
    )
    name("--sample-column", metavar="COLUMN", help="the one that names the samples")
    name(
        "--sample-missing-values",
        nargs="+",
        default=[],
        metavar="[COLUMN=]CODE",
        help="what stands for a gap, such as -9 or age=999",
    )
    name("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    name("--sample-key", metavar="NAME", help="the sheet of a workbook")
    add("--sample-decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    name("--sample-encoding", metavar="NAME", help="of text that is not Unicode")


def add_column_arguments(group: argparse._ActionsContainer) -> None:
    """Add the options that name columns of --traits, of --covariates, or of the input itself."""
    name = partial(group.add_argument, type=typed_name)
    name(
        "--donors",
        metavar="COLUMN",
        help="who gave each sample or cell: the tests then count donors, not samples",
    )
    name(
        "--survival",
        nargs=2,
        metavar=("TIME", "EVENT"),
        help="test the scores by Cox regression; EVENT is 1 if it happened and 0 if censored",
    )


def may_name_columns(given: str) -> bool:
    """Whether the value of --traits or --covariates could be other than the path of a file."""
    return not re.search(r"(?i)[/\\]|\.(?:[ct]sv|txt|xlsx?|gz|h5ad|zarr)$", given)


def own_columns(names: list[str], arguments: argparse.Namespace, matrix: Matrix) -> pd.DataFrame:
    """Read columns that the input has itself, as AnnData has in ``.obs``."""
    from bdsvd_dask.io.samples.table import as_declared

    table = matrix.sample_table(names)
    return as_declared(table, arguments.categorical, _codes(arguments), arguments.date_format)


def open_sample_table(
    path: str, arguments: argparse.Namespace, matrix: Matrix, strict: bool
) -> pd.DataFrame:
    """Read the table at `path` for the samples of a matrix, or the columns that `path` lists."""
    from bdsvd_dask.io.samples.table import read_sample_table
    from bdsvd_dask.storage.location import Location

    own, typed = matrix._annotations.samples.names, typed_name(path)
    names = [typed] if typed in own else [name.strip() for name in typed.split(",")]
    is_file = (location := Location(path)).exists() and not location.is_dir()
    if not is_file and set(names) <= set(own):
        return own_columns(names, arguments, matrix)
    if own and not location.exists():
        raise InputError(
            f"{location} is neither a file nor columns of the input, which has "
            f"{first_few(own, 12)}. Put commas between several."
        )
    try:
        return read_sample_table(
            path,
            samples=matrix.sample_names if matrix.has_sample_names else None,
            sample_column=arguments.sample_column,
            categorical=arguments.categorical,
            missing_values=_codes(arguments),
            date_format=arguments.date_format,
            key=arguments.sample_key,
            decimal=arguments.sample_decimal,
            encoding=arguments.sample_encoding,
            strict=strict,
        )
    except InputError as error:
        raise InputError(with_sample_flags(str(error))) from None


def _codes(arguments: argparse.Namespace) -> dict[str, list[str]]:
    codes = defaultdict(list)
    for given in arguments.sample_missing_values:
        column, _, code = given.rpartition("=")
        codes[column or "*"].append(code)
    return codes


def with_sample_flags(message: str) -> str:
    """Make a reader's message name the flags for sample tables, and not those for INPUT."""
    return re.sub(r"\(--(key|decimal|encoding|missing-values)\)", r"(--sample-\1)", message)
