"""``bdsvd detect``: the main job."""

from __future__ import annotations

import argparse

from bdsvd_dask.cli import search
from bdsvd_dask.cli.cluster import connected
from bdsvd_dask.cli.inputs import add_input_arguments, describe_input, open_input
from bdsvd_dask.cli.sample_tables import add_sample_table_arguments

NAME = "detect"
HELP = "find the programs, modules and blocks of a matrix"
EXAMPLE = "bdsvd detect counts.tsv --counts --traits samples.csv --gene-sets hallmark.gmt -o out"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add_input_arguments(parser)
    search.add_out_arguments(parser)

    group = parser.add_argument_group("method")
    search.add_option(group, "method", "this project's extension, or the paper's method")
    search.add_method_arguments(group, "auto|broad|R")
    search.add_option(group, "penalty", "published: the HBIC penalty")
    search.add_option(group, "search", "published: all support sizes, or coarse to fine")
    search.add_option(group, "max_iter", "published: the most power steps for a loading", "N")
    group.add_argument(
        "--support-range",
        type=int,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="published: how many variables a split may take off",
    )
    search.add_switch(group, "--standardize", "published: scale variables to unit variance", True)

    search.add_preprocessing_arguments(parser)
    search.add_output_arguments(group := parser.add_argument_group("outputs"))
    group.add_argument(
        "--differential",
        metavar="COLUMN",
        help="test which modules come apart between the groups in this column of --traits or .obs",
    )
    add_sample_table_arguments(parser)
    search.add_running_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read, plan, detect and write."""
    command = search.SearchCommand(arguments, [arguments])
    (options,), strategy, limit = command.options, arguments.strategy, arguments.memory_limit

    from bdsvd_dask.cli.follow_up import follow_up, with_warnings
    from bdsvd_dask.cli.side_inputs import SideInputs
    from bdsvd_dask.detect import run_job
    from bdsvd_dask.engine.execution.runtime import running
    from bdsvd_dask.pipeline.job import make_job

    with connected(arguments):
        matrix = open_input(arguments)
        command.say(f"Read {describe_input(matrix)}")
        side = SideInputs.read(arguments, matrix)
        command.warn(side.warnings)
        with running(command.shows_progress) as runtime:
            job = make_job(matrix, options, runtime.workers, side.covariates, strategy, limit)
            command.say(f"Plan\n{job.describe()}")
            if arguments.dry_run:
                return
            result = with_warnings(run_job(job, runtime, arguments.checkpoint), side.warnings)
        outcome = command.follow_up(
            result, lambda cut: follow_up(cut, matrix, side, command.scored, limit)
        )
    command.finish(outcome)
