"""``bdsvd recut``: the modules of a saved result at another level of its tree."""

from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.transaction import locked
from bdsvd_dask.cli.folder import OutputFolder

NAME = "recut"
HELP = "give a saved result other modules, programs or gene sets, without the data"
EXAMPLE = "bdsvd recut out -o coarse --n-modules 20"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    parser.add_argument(
        "result",
        type=Path,
        metavar="RESULT",
        help="an output folder, a saved result, or AnnData that tl.bdsvd has annotated",
    )
    parser.add_argument(
        "-o", "--out", type=Path, required=True, metavar="OUT", help="the folder for the results"
    )
    add_level_arguments(parser.add_mutually_exclusive_group(), "auto|R")
    add_program_argument(parser)
    add_gene_set_arguments(parser)
    parser.add_argument(
        "--gene-names",
        metavar="FILE",
        help="a GTF file, or a table of gene ids and symbols, by which to match the gene sets",
    )
    parser.add_argument(
        "--report",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="write report.html (default: yes)",
    )


def add_gene_set_arguments(group: argparse._ActionsContainer) -> None:
    """Declare the gene sets, and what to compare them with."""
    group.add_argument(
        "--gene-sets", metavar="FILE.gmt", help="test and label modules and programs with these"
    )
    group.add_argument(
        "--background",
        choices=("analysed", "annotated"),
        default="analysed",
        help="all genes that were analysed, or only those in some set (default: analysed)",
    )


def add_level_arguments(group: argparse._MutuallyExclusiveGroup, resolutions: str) -> None:
    """Declare the two ways to name a level."""
    group.add_argument(
        "--resolution",
        type=_resolution,
        metavar=resolutions,
        help="a level of the module tree between 0 and 1; higher is finer, and auto is its own cut",
    )
    group.add_argument(
        "--n-modules", type=int, metavar="K", help="put all linked variables into K modules"
    )


def add_program_argument(group: argparse._ActionsContainer) -> None:
    """Declare the number of programs."""
    group.add_argument(
        "--n-programs",
        type=int,
        metavar="K",
        help="make K programs (default: by a rule; in bulk data usually one for every ten samples)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Load, cut and write."""
    from bdsvd_dask.analysis.gmt import read_sets
    from bdsvd_dask.cli.follow_up import Outcome, gene_set_tests, with_warnings
    from bdsvd_dask.cli.outputs import output_names, read_result, write_outputs
    from bdsvd_dask.cli.side_inputs import GeneSets, collected_warnings
    from bdsvd_dask.results.result import with_n_programs

    source, sets = arguments.result, arguments.gene_sets
    has_level = arguments.resolution is not None or arguments.n_modules is not None
    if not has_level and arguments.n_programs is None and not sets:
        raise InputError(
            "Say what to change, with --resolution, --n-modules, --n-programs or --gene-sets."
        )
    with locked(source):
        result = read_result(source)
    if has_level:
        result = result.recut(resolution=arguments.resolution, n_modules=arguments.n_modules)
    result = with_n_programs(result, arguments.n_programs)
    if arguments.out.resolve() == (source if source.is_dir() else source.parent).resolve():
        raise InputError(
            f"{arguments.out} holds the result that is being cut, whose files would be replaced. "
            "Choose another folder with -o."
        )
    folder = OutputFolder(arguments.out, [*filter(None, (sets, arguments.gene_names))])
    folder.check(output_names([arguments]))
    tables = {}
    if sets:
        with collected_warnings() as messages:
            found = read_sets(sets, None, result.feature_names)
            given = GeneSets(found, arguments.background, arguments.gene_names)
            tables = gene_set_tests(result, given)
        result = with_warnings(result, messages)
    outcome = Outcome(result, **tables)
    names = write_outputs(outcome, folder, arguments.report)
    if not arguments.quiet:
        print(f"{outcome.summary()}\n\nWrote {', '.join(names)} to {folder.path}")


def _resolution(text: str) -> str | float:
    with suppress(ValueError):
        return float(text)
    return text
