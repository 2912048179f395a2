"""``bdsvd convert``: any input to well-chunked Zarr."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import check_writable
from bdsvd_dask.cli.inputs import add_input_arguments, describe_input, open_input

NAME = "convert"
HELP = "write any input as well-chunked Zarr, with its names"
EXAMPLE = "bdsvd convert counts.tsv.gz counts.zarr --transform log-cpm"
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
    if not arguments.quiet:
        print(f"Read {describe_input(matrix)}", flush=True)
    for warning in matrix.warnings:
        logger.warning("Warning: %s", warning)
    write_zarr(matrix, arguments.out, chunks=arguments.chunks, overwrite=arguments.overwrite)
    if not arguments.quiet:
        print(f"Wrote {arguments.out}")
