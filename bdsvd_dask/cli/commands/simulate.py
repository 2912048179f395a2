"""``bdsvd simulate``: a Zarr store of any size whose blocks are known."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from bdsvd_dask.base.errors import WriteError
from bdsvd_dask.base.files import replacing, writing_to
from bdsvd_dask.base.wording import byte_size, counted
from bdsvd_dask.cli.cluster import add_cluster_arguments, connected

NAME = "simulate"
HELP = "write a matrix with known blocks, to try the other commands on"
EXAMPLE = "bdsvd simulate -o cohort.zarr -n 100000 -p 2000 --design modules"
_TRUTH = rb"feature,block\r?\n(x\d+,-?\d+\r?\n)+"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add = parser.add_argument
    add(
        "-o",
        "--out",
        required=True,
        metavar="STORE",
        help="such as cohort.zarr; the true blocks go to cohort.truth.csv beside it",
    )
    add("-n", "--samples", type=int, default=2000, metavar="N", help="rows (default: 2000)")
    add("-p", "--features", type=int, default=1000, metavar="P", help="columns (default: 1000)")
    add(
        "--design",
        default="modules",
        help="the paper's a, b, c or d; or tied, chain, modules (the default) or three_factor",
    )
    add("--blocks", type=int, default=10, metavar="B", help="correlated blocks (default: 10)")
    add("--shared", type=float, default=0.0, metavar="S", help="the loading of a common factor")
    add("--tails", type=float, metavar="DF", help="draw from Student's t (default: normal)")
    add("--no-shuffle", action="store_true", help="keep each block's variables together")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add(
        "--dtype",
        choices=("float32", "float64", "int16"),
        default="float32",
        help="int16 holds the values times 100 (default: float32)",
    )
    add("--chunks", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="(default: up to 17 MB)")
    add("--overwrite", action="store_true", help="replace a store that exists")
    add_cluster_arguments(parser.add_argument_group("running"))


def run(arguments: argparse.Namespace) -> None:
    """Write the store, then the truth."""
    import pandas as pd

    from bdsvd_dask.base.spreadsheet import write_csv
    from bdsvd_dask.io.matrix import describe_shape, labelled
    from bdsvd_dask.io.write import check_target, write_zarr
    from bdsvd_dask.study import simulate

    X, truth = simulate(
        arguments.design,
        arguments.samples,
        arguments.features,
        n_blocks=arguments.blocks,
        seed=arguments.seed,
        shared=arguments.shared,
        tails=arguments.tails,
        shuffle=not arguments.no_shuffle,
        dtype=arguments.dtype,
        chunks=tuple(arguments.chunks) if arguments.chunks else "auto",
    )
    store = check_target(arguments.out, arguments.overwrite)
    truth_path = Path(arguments.out).parent / f"{store.name.removesuffix('.zarr')}.truth.csv"
    _check_replaceable(truth_path)
    matrix = labelled(X)
    if not arguments.quiet:
        print(f"Simulating {describe_shape(X.shape)}, {byte_size(X.nbytes)}", flush=True)
    with connected(arguments):
        write_zarr(matrix, store, chunks=X.chunksize, overwrite=arguments.overwrite)
    with replacing(truth_path) as draft:
        write_csv(pd.DataFrame({"feature": matrix.feature_names, "block": truth}), draft)
    if not arguments.quiet:
        print(f"Wrote {arguments.out}, and its {counted(truth.max() + 1, 'block')} to {truth_path}")


def _check_replaceable(file: Path) -> None:
    with writing_to(file):
        is_free = not file.exists() or re.fullmatch(_TRUTH, file.read_bytes())
    if not is_free:
        raise WriteError(
            f"{file} is not the truth of an earlier simulation, and would be overwritten. Rename "
            "it, or choose another store with -o."
        )
