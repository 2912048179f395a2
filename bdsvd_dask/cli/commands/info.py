"""``bdsvd info``: what would be read."""

from __future__ import annotations

import argparse

from bdsvd_dask.cli.inputs import add_input_arguments, describe_input, open_input

NAME = "info"
HELP = "show how an input is read"
EXAMPLE = "bdsvd info counts.tsv.gz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add_input_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print the shape, the names and the first values."""
    from bdsvd_dask.io.steps.missing import with_codes_checked
    from bdsvd_dask.io.summary import summarize_matrix

    matrix = with_codes_checked(open_input(arguments))
    if not arguments.quiet:
        print(describe_input(matrix), summarize_matrix(matrix), sep="\n\n")
        for warning in matrix.warnings:
            print(f"Warning: {warning}")
