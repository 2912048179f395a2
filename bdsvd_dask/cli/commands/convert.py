"""``bdsvd convert``: any input to well-chunked Zarr."""

from __future__ import annotations

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import check_writable
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.cli.inputs import add_input_arguments, describe_input, open_input, typed_name

if TYPE_CHECKING:
    from bdsvd_dask.io.matrix import Matrix

NAME = "convert"
HELP = "write any input as well-chunked Zarr, with its names"
EXAMPLE = "bdsvd convert counts.tsv.gz counts.zarr"
_OTHER_FORMATS = (
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".h5",
    ".h5ad",
    ".npy",
    ".npz",
    ".parquet",
    ".xlsx",
)

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add_input_arguments(parser)
    parser.add_argument("out", metavar="OUT.zarr", help="the store to write")
    parser.add_argument(
        "--sum-by",
        nargs="+",
        type=typed_name,
        metavar="COLUMN",
        help="write pseudobulk: the summed counts of the cells that agree in these columns of .obs",
    )
    parser.add_argument(
        "--traits", metavar="TABLE", help="take the columns of --sum-by from this table of samples"
    )
    parser.add_argument("--memory-limit", metavar="SIZE", help="for --sum-by, such as 8GB")
    parser.add_argument(
        "--chunks",
        type=int,
        nargs=2,
        metavar=("SAMPLES", "VARIABLES"),
        help="the shape of a chunk of dense data (default: 8 to 16 MB)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a store at OUT.zarr")


def run(arguments: argparse.Namespace) -> None:
    """Check the target, then read and write."""
    from bdsvd_dask.io.steps.transforms import with_transform_checked
    from bdsvd_dask.io.write import check_target, write_zarr

    target = check_target(arguments.out, arguments.overwrite)
    check_writable(target.parent)
    source = Path(arguments.input).expanduser().resolve()
    if source.is_relative_to(target) or target.is_relative_to(source):
        raise InputError("The store would replace INPUT, or lie within it. Choose another path.")
    if target.suffix.lower() in _OTHER_FORMATS:
        logger.warning("Warning: %s will be a Zarr folder, whatever its ending.", target.name)
    matrix = with_transform_checked(open_input(arguments))
    table = None
    if arguments.sum_by:
        table = (matrix := _summed(matrix, arguments)).sample_table()
    elif arguments.traits or arguments.memory_limit:
        raise InputError(
            "--traits and --memory-limit are for --sum-by. Add that, or leave them out."
        )
    if not arguments.quiet:
        print(f"Read {describe_input(matrix)}", flush=True)
    for warning in matrix.warnings:
        logger.warning("Warning: %s", warning)
    write_zarr(
        matrix, arguments.out, chunks=arguments.chunks, overwrite=arguments.overwrite, obs=table
    )
    if not arguments.quiet:
        columns = "" if table is None else f", with the columns {first_few(table, 12)}"
        print(f"Wrote {arguments.out}{columns}")


def _summed(matrix: Matrix, arguments: argparse.Namespace) -> Matrix:
    from bdsvd_dask import analysis
    from bdsvd_dask.cli.side_inputs import collected_warnings
    from bdsvd_dask.io.annotations import Columns
    from bdsvd_dask.io.samples.matching import match_samples
    from bdsvd_dask.io.samples.table import read_sample_table

    with collected_warnings() as messages:
        if arguments.traits:
            names = matrix.sample_names if matrix.has_sample_names else None
            table = read_sample_table(
                arguments.traits, samples=names, categorical=arguments.sum_by, strict=False
            )
            table, unmatched = match_samples(table, matrix, "traits", allow_absent=True)
            known = replace(matrix._annotations, samples=Columns.of(table))
            matrix = matrix._with(_annotations=known, warnings=(*matrix.warnings, *unmatched))
        elif not matrix._annotations.samples.names:
            raise InputError("The input has no columns to sum by. Give a table with --traits.")
        groups = matrix.sample_table(arguments.sum_by)
        matrix = analysis.pseudobulk(matrix, groups, memory_limit=arguments.memory_limit)
    return matrix._with(warnings=tuple(dict.fromkeys([*matrix.warnings, *messages])))
