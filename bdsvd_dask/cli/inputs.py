"""The arguments that say what to read, shared by the subcommands."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bdsvd_dask.io.matrix import Matrix


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add INPUT and the options of `read`."""
    parser.add_argument("input", metavar="INPUT", help="a path or URL")
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--variables",
        choices=("auto", "rows", "columns"),
        default="auto",
        help="the axis of INPUT that holds the variables",
    )


def open_input(arguments: argparse.Namespace) -> Matrix:
    """Open the matrix that the arguments describe."""
    from bdsvd_dask.io.read import read

    return read(arguments.input, variables=arguments.variables)


def describe_input(matrix: Matrix) -> str:
    """Return what was read, and how it was understood."""
    from bdsvd_dask.io.matrix import describe_shape

    return "\n".join([describe_shape(matrix.shape), *(f"  {note}" for note in matrix.notes)])
