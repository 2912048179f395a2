"""``bdsvd detect``: the main job."""

from __future__ import annotations

import argparse
import sys
import time
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import check_writable
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.cli.cluster import add_cluster_arguments, connected
from bdsvd_dask.cli.inputs import add_input_arguments, describe_input, open_input
from bdsvd_dask.options import CHOICES, Options

if TYPE_CHECKING:
    import pandas as pd

NAME = "detect"
HELP = "find the blocks and modules of a matrix"
EXAMPLE = "bdsvd detect cohort.zarr -o out --workers 4 --memory-limit 8GB"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add_input_arguments(parser)
    parser.add_argument("-o", "--out", type=Path, metavar="OUT", help="the folder for the results")
    parser.add_argument("--dry-run", action="store_true", help="print the plan and stop")

    def option(group: argparse._ArgumentGroup, name: str, text: str, metavar: str = "") -> None:
        default = CHOICES[name][0] if name in CHOICES else getattr(Options, name)
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=type(default),
            default=default,
            choices=CHOICES.get(name),
            metavar=metavar or None,
            help=f"{text} (default: {default})",
        )

    def switch(group: argparse._ArgumentGroup, name: str, text: str, default: bool | None) -> None:
        group.add_argument(name, action=argparse.BooleanOptionalAction, default=default, help=text)

    group = parser.add_argument_group("method")
    option(group, "method", "this project's extension, or the paper's method")
    option(group, "min_module_size", "dissolve smaller modules", "N")
    option(group, "random_state", "the seed", "N")
    option(group, "tolerance", "verified: a correlation up to this counts as none", "R")
    option(group, "alpha", "verified: the chance of any false link", "A")
    switch(group, "--check-pairs", "verified: compare all pairs of variables", True)
    option(group, "penalty", "published: the HBIC penalty")
    option(group, "search", "published: all support sizes, or coarse to fine")
    option(group, "max_iter", "published: the most power steps for a loading", "N")
    group.add_argument(
        "--support-range",
        type=int,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="published: how many variables a split may take off",
    )
    switch(group, "--standardize", "published: scale variables to unit variance", True)

    group = parser.add_argument_group("preprocessing")
    option(group, "correlation", "of the values, or of their ranks")
    option(group, "missing", "what to do about NaN and infinity")
    option(group, "remove_components", "regress out leading principal components", "K")
    group.add_argument(
        "--covariates",
        metavar="TABLE",
        help="regress out the columns of a table whose first column names the samples",
    )
    group.add_argument(
        "--categorical",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns of such a table whose numbers are labels, such as batch",
    )

    group = parser.add_argument_group("running")
    add_cluster_arguments(group)
    option(group, "strategy", "hold the p x p correlations (gram), or never (matvec)")
    group.add_argument(
        "--memory-limit", metavar="SIZE", help="per machine, such as 8GB (default: 60%% of free)"
    )
    group.add_argument("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    switch(group, "--progress", "draw progress bars (default: on a terminal)", None)


def run(arguments: argparse.Namespace) -> None:
    """Read, plan, detect and write."""
    started = time.perf_counter()
    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
    if not arguments.dry_run:
        if arguments.out is None:
            raise InputError("Say where the results go, with -o OUT.")
        check_writable(arguments.out)

    from bdsvd_dask.cli.outputs import write_outputs
    from bdsvd_dask.detect import run_job
    from bdsvd_dask.engine.runtime import running
    from bdsvd_dask.pipeline.job import make_job

    def say(text: str) -> None:
        if arguments.dry_run or not arguments.quiet:
            print(text, flush=True)

    matrix = open_input(arguments)
    say(f"Read {describe_input(matrix)}")
    covariates = _sample_tables(arguments)["covariates"]
    progress = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    with connected(arguments), running(progress and not arguments.quiet) as runtime:
        job = make_job(
            matrix, options, runtime.workers, covariates, arguments.strategy, arguments.memory_limit
        )
        say(f"Plan\n{job.describe()}")
        if arguments.dry_run:
            return
        result = run_job(job, runtime, arguments.checkpoint)
    names = write_outputs(result, arguments.out)
    seconds, passes = time.perf_counter() - started, counted(result.passes, "pass", "passes")
    say(f"\n{result.summary()}\n\nDone in {seconds:.1f} s and {passes} over the data.")
    say(f"Wrote {', '.join(names)} to {arguments.out}")


def _sample_tables(arguments: argparse.Namespace) -> dict[str, pd.DataFrame | None]:
    """Read the tables that were given, with the columns named by --categorical as categories."""
    from bdsvd_dask.io.sample_table import read_sample_table

    tables: dict[str, pd.DataFrame | None] = dict.fromkeys(["covariates"])
    unknown = set(arguments.categorical)
    for role in tables:
        if path := getattr(arguments, role):
            table = read_sample_table(path)
            labels = [name for name in arguments.categorical if name in table]
            tables[role] = table.astype(dict.fromkeys(labels, "category"))
            unknown -= set(labels)
    if unknown:
        raise InputError(
            f"No sample table has the column {first_few(sorted(unknown))}. Check --categorical."
        )
    return tables
