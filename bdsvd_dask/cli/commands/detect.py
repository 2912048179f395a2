"""``bdsvd detect``: the main job."""

from __future__ import annotations

import argparse
import logging
import sys
import time
from dataclasses import fields, replace
from pathlib import Path

from bdsvd_dask.base.errors import BdsvdError, InputError
from bdsvd_dask.base.wording import counted
from bdsvd_dask.cli.cluster import add_cluster_arguments, connected
from bdsvd_dask.cli.commands.recut import add_level_arguments
from bdsvd_dask.cli.folder import REPORT, OutputFolder
from bdsvd_dask.cli.inputs import add_input_arguments, describe_input, open_input
from bdsvd_dask.cli.sample_tables import add_sample_table_arguments
from bdsvd_dask.options import CHOICES, Options

logger = logging.getLogger(__name__)

NAME = "detect"
HELP = "find the blocks and modules of a matrix"
EXAMPLE = "bdsvd detect cohort.zarr -o out --workers 4 --memory-limit 8GB"

#: The arguments that name a file to read.
_INPUTS = ("input", "covariates", "traits", "gene_sets", "keep_variables", "keep_samples")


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
    add_level_arguments(group.add_mutually_exclusive_group(), "auto|broad|R")
    parser.set_defaults(resolution=Options.resolution)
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
    group.add_argument(
        "--counts", action="store_true", help="the values are raw counts: allow for depth"
    )
    option(group, "correlation", "of the values, or of their ranks")
    option(group, "missing", "what to do about NaN and infinity")
    option(group, "remove_components", "regress out leading principal components", "K")
    group.add_argument(
        "--covariates",
        metavar="TABLE",
        help="regress out the columns of a table with a row for each sample",
    )

    group = parser.add_argument_group("outputs")
    switch(group, "--report", "write report.html (default: yes)", True)
    group.add_argument(
        "--scores", action="store_true", help="write each sample's module scores to scores.csv"
    )
    group.add_argument(
        "--traits",
        metavar="TABLE",
        help="relate the scores to the columns of a table with a row for each sample",
    )
    group.add_argument(
        "--differential",
        metavar="COLUMN",
        help="test which modules come apart between the groups in this column of --traits",
    )
    group.add_argument(
        "--gene-sets", metavar="FILE.gmt", help="test the modules for over-representation of these"
    )

    add_sample_table_arguments(parser)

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
    if arguments.out is None and not arguments.dry_run:
        raise InputError("Say where the results go, with -o OUT.")

    from bdsvd_dask.cli.follow_up import Outcome, SideInputs, follow_up, with_warnings
    from bdsvd_dask.cli.outputs import output_names, write_outputs
    from bdsvd_dask.detect import run_job
    from bdsvd_dask.engine.execution.runtime import running
    from bdsvd_dask.io.storage.location import Location
    from bdsvd_dask.pipeline.job import make_job
    from bdsvd_dask.results.text import printable

    def say(text: str) -> None:
        if arguments.dry_run or not arguments.quiet:
            print(text, flush=True)

    for path in filter(None, (arguments.covariates, arguments.traits, arguments.gene_sets)):
        if not (location := Location(path)).exists():  # before a large table is parsed
            raise InputError(f"{location} does not exist. Check the path.")
    has_traits, has_sets = arguments.traits is not None, arguments.gene_sets is not None
    scored = arguments.scores or has_traits
    folder = OutputFolder(arguments.out, [*filter(None, map(vars(arguments).get, _INPUTS))])
    if arguments.out is not None:
        parts = {"scores": scored, "traits": has_traits, "enrichment": has_sets}
        parts |= {"differential": bool(arguments.differential), "report": arguments.report}
        folder.check(output_names(**parts))
    progress = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    strategy, limit = arguments.strategy, arguments.memory_limit
    with connected(arguments):
        matrix = open_input(arguments)
        say(f"Read {describe_input(matrix)}")
        side = SideInputs.read(arguments, matrix)
        for caution in side.warnings:
            logger.warning("Warning: %s", printable(caution))
        with running(progress and not arguments.quiet) as runtime:
            uncut = replace(options, n_modules=None)  # the tree may not have that many
            job = make_job(matrix, uncut, runtime.workers, side.covariates, strategy, limit)
            say(f"Plan\n{job.describe()}")
            if arguments.dry_run:
                return
            result = with_warnings(run_job(job, runtime, arguments.checkpoint), side.warnings)
        try:
            if options.n_modules:
                result = result.recut(n_modules=options.n_modules)
            outcome = follow_up(result, matrix, side, scored, limit)
        except (BdsvdError, MemoryError, KeyboardInterrupt):  # the long work is worth keeping
            write_outputs(Outcome(result), folder, arguments.report)
            logger.error("Wrote only the blocks and modules to %s.", folder.path)
            raise
    names = write_outputs(outcome, folder, arguments.report)
    seconds, passes = time.perf_counter() - started, counted(result.passes, "pass", "passes")
    say(f"\n{outcome.result.summary()}")
    say(f"\nDone in {seconds:.1f} s. The search took {passes} over the data.")
    say(f"Wrote {', '.join(names)} to {folder.path}")
    if arguments.report:
        say(f"Open {folder.path / REPORT} in a browser.")
