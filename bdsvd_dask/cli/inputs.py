"""The arguments that say what to read, shared by the subcommands."""

from __future__ import annotations

import argparse
import json
from functools import partial
from typing import TYPE_CHECKING, Any

from bdsvd_dask.base.errors import InputError

if TYPE_CHECKING:
    from bdsvd_dask.io.matrix import Matrix

#: The options that go to `read` as they are.
_PASSED_ON = (
    *("variables", "key", "layer", "absent_chunks", "transform", "top_variable", "name_column"),
    *("annotation_columns", "value_columns", "long_columns", "header", "decimal", "encoding"),
    *("measure", "missing_values", "drop_samples", "drop_variables", "gene_names"),
)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add INPUT and the options of `read`."""
    parser.add_argument("input", metavar="INPUT", help="a path or URL")
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read`."""
    add = (group := parser.add_argument_group("reading")).add_argument
    name = partial(add, type=typed_name)
    add(
        "--variables",
        choices=("auto", "rows", "columns"),
        default="auto",
        help="the axis of INPUT that holds the variables (default: by format or names)",
    )
    name("--key", metavar="NAME", help="the array, sheet or feature type, where there are several")
    name("--layer", metavar="NAME", help="the layer of an AnnData or loom file")
    add(
        "--transform",
        choices=("log1p", "log-cpm"),
        help="take logarithms (for raw counts, use --counts)",
    )
    add_gene_names_argument(group)
    add("--top-variable", type=int, metavar="N", help="keep the N variables of largest variance")
    add("--keep-variables", metavar="FILE", help="keep the variables named in FILE, one a line")
    add("--keep-samples", metavar="FILE", help="keep the samples named in FILE, one a line")
    name(
        "--drop-variables", nargs="+", metavar="NAME", help="leave these out; 'ERCC-*' is a pattern"
    )
    name("--drop-samples", nargs="+", metavar="NAME", help="leave these out; 'QC*' is a pattern")
    name(
        "--missing-values",
        nargs="+",
        metavar="CODE",
        help="what stands for a gap, such as 0 or -999",
    )
    add(
        "--absent-chunks",
        choices=("report", "refuse"),
        default="report",
        help="what to do about chunks that a Zarr store lacks (default: report)",
    )
    add(
        "--storage-option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="for a URL, such as anon=true; may be repeated",
    )

    add = parser.add_argument_group("reading a table, where a message asks for it").add_argument
    name = partial(add, type=typed_name)
    name("--measure", metavar="NAME", help="which of each sample's columns to read, such as TPM")
    name("--name-column", metavar="COLUMN", help="the column that holds the names")
    name("--annotation-columns", nargs="+", metavar="COLUMN", help="columns that are not values")
    name("--value-columns", nargs="+", metavar="COLUMN", help="columns that are values")
    name(
        "--long-columns",
        nargs=3,
        metavar=("SAMPLE", "VARIABLE", "VALUE"),
        help="the columns of a table with one value a row",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    name("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1251")


def add_gene_names_argument(group: argparse._ActionsContainer) -> None:
    """Add the file that gives gene ids their symbols."""
    group.add_argument(
        "--gene-names",
        metavar="FILE",
        help="a GTF file, or a table of gene ids and symbols: call the genes by their symbols",
    )


def typed_name(argument: str) -> str:
    """Return a name as it was typed, also where the locale claims to know only ASCII."""
    return argument.encode(errors="surrogateescape").decode(errors="surrogateescape")


def open_input(arguments: argparse.Namespace) -> Matrix:
    """Open the matrix that the arguments describe."""
    from bdsvd_dask.io.read import read

    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    for name in ("keep_variables", "keep_samples"):
        if (path := getattr(arguments, name)) is not None:
            from bdsvd_dask.io.text.name_list import read_name_list

            options[name] = read_name_list(path)
    return read(arguments.input, storage_options=storage_options(arguments), **options)


def storage_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the --storage-option pairs. They may be secrets, so no message repeats them."""
    options = {}
    for number, pair in enumerate(arguments.storage_option, 1):
        key, equals, value = pair.partition("=")
        if not (equals and key.isidentifier()):
            raise InputError(f"--storage-option number {number} is not of the form KEY=VALUE.")
        options[key] = _parsed(key, value)
    return options


def describe_input(matrix: Matrix) -> str:
    """Return what was read, and how it was understood."""
    from bdsvd_dask.io.matrix import describe_shape

    return "\n".join([describe_shape(matrix.shape), *(f"  {note}" for note in matrix.notes)])


def _parsed(key: str, value: str) -> Any:
    words = {"true": True, "false": False, "null": None, "none": None}
    if value.lower() in words:
        return words[value.lower()]
    # A key or a password can consist of digits, and must stay text.
    is_number = key.endswith(("timeout", "size", "port", "retries", "concurrency"))
    if not (is_number or value.startswith(("{", "[", '"'))):
        return value
    try:
        return json.loads(value)
    except ValueError:
        raise InputError(
            f"The value of --storage-option {key} is not valid JSON. Check its quotes and brackets."
        ) from None
