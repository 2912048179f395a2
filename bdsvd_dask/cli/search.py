"""What the commands that search for modules have in common: arguments, checks and messages."""

from __future__ import annotations

import argparse
import logging
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, printable, printable_lines
from bdsvd_dask.cli.cluster import add_cluster_arguments
from bdsvd_dask.cli.commands.recut import (
    add_gene_set_arguments,
    add_level_arguments,
    add_program_argument,
)
from bdsvd_dask.cli.folder import REPORT, FileInTheWayError, OutputFolder
from bdsvd_dask.cli.sample_tables import add_column_arguments, may_name_columns
from bdsvd_dask.options import CHOICES, Options, whole_number

if TYPE_CHECKING:
    from bdsvd_dask.cli.follow_up import Outcome
    from bdsvd_dask.results.result import Result

logger = logging.getLogger(__name__)

Group = argparse._ActionsContainer
#: The arguments that name a small file to read, and all that name any.
_TABLES, _FILES = ("covariates", "traits"), ("gene_sets", "gene_names")
_INPUTS = ("input", *_TABLES, *_FILES, "keep_variables", "keep_samples")


def add_option(group: Group, name: str, text: str, metavar: str = "") -> None:
    """Add the flag of one of `Options`."""
    default = CHOICES[name][0] if name in CHOICES else getattr(Options, name)
    group.add_argument(
        f"--{name.replace('_', '-')}",
        type=type(default),
        default=default,
        choices=CHOICES.get(name),
        metavar=metavar or None,
        help=f"{text} (default: {default})",
    )


def add_switch(group: Group, name: str, text: str, default: bool | None) -> None:
    """Add a flag and its negation."""
    group.add_argument(name, action=argparse.BooleanOptionalAction, default=default, help=text)


def add_out_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the output folder, and the way to do without one."""
    parser.add_argument("-o", "--out", type=Path, metavar="OUT", help="the folder for the results")
    parser.add_argument("--dry-run", action="store_true", help="print the plan and stop")


def add_method_arguments(group: Group, resolutions: str) -> None:
    """Add the options of the verified method."""
    add_level_arguments(group.add_mutually_exclusive_group(), resolutions)
    add_program_argument(group)
    group.set_defaults(resolution=Options.resolution)
    add_option(group, "min_module_size", "dissolve smaller modules", "N")
    add_option(group, "random_state", "the seed", "N")
    add_option(group, "tolerance", "verified: a correlation up to this counts as none", "R")
    add_option(group, "alpha", "verified: the chance of any false link", "A")
    add_switch(group, "--check-pairs", "verified: compare all pairs of variables", True)


def add_preprocessing_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that prepare the values."""
    group = parser.add_argument_group("preprocessing")
    add_option(group, "correlation", "of the values, or of their ranks")
    add_option(group, "missing", "what to do about NaN and infinity")
    add_nuisance_arguments(group)


def add_nuisance_arguments(group: Group) -> None:
    """Add those of them that say what to take out of the values."""
    add_switch(group, "--counts", "the values are raw counts: allow for depth", False)
    add_option(group, "remove_components", "regress out leading principal components", "K")
    group.add_argument(
        "--covariates",
        metavar="TABLE",
        help="regress out the columns of a table with a row for each sample; or columns of .obs, "
        "as in batch,age",
    )


def add_output_arguments(group: Group) -> None:
    """Add the optional outputs."""
    add_switch(group, "--report", "write report.html (default: yes)", True)
    group.add_argument(
        "--scores", action="store_true", help="write each sample's module and program scores"
    )
    group.add_argument(
        "--traits",
        metavar="TABLE",
        help="relate the scores to the columns of a table with a row for each sample; or to "
        "columns of .obs, as in disease,age",
    )
    add_column_arguments(group)
    add_gene_set_arguments(group)


def add_running_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that change the speed, and not the answer."""
    group = parser.add_argument_group("running")
    add_cluster_arguments(group)
    add_option(group, "strategy", "hold the p x p correlations (gram), or never (matvec)")
    group.add_argument(
        "--memory-limit", metavar="SIZE", help="per machine, such as 8GB (default: 60%% of free)"
    )
    group.add_argument("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    add_switch(group, "--progress", "draw progress bars (default: on a terminal)", None)


def _options(arguments: argparse.Namespace) -> Options:
    """Return the options, less the number of modules: the tree may not have that many."""
    names = (field.name for field in fields(Options) if field.name in arguments)
    return replace(Options(**{name: getattr(arguments, name) for name in names}), n_modules=None)


class SearchCommand:
    """One run of such a command. It fails at once if an option, a file or the folder will not do.

    Parameters
    ----------
    arguments : Namespace
    inputs : sequence of Namespace
        The arguments as they hold for each input.
    """

    def __init__(self, arguments: argparse.Namespace, inputs: Sequence[argparse.Namespace]) -> None:
        self._started, self._arguments = time.perf_counter(), arguments
        self.options = [_options(own) for own in inputs]
        if arguments.out is None and not arguments.dry_run:
            raise InputError("Say where the results go, with -o OUT.")
        if arguments.n_programs is not None:
            whole_number("n_programs", arguments.n_programs, 1)
            if not all(
                own.reads("resolution") and own.resolution != "broad" for own in self.options
            ):
                raise InputError(
                    "Only the default method gives programs, and not with --resolution broad. "
                    "Leave --n-programs out."
                )

        from bdsvd_dask.cli.outputs import output_names
        from bdsvd_dask.storage.location import Location

        def given(*names: str) -> list[str]:
            return [value for own in inputs for name in names if (value := getattr(own, name))]

        paths = [*given(*_FILES), *filterfalse(may_name_columns, given(*_TABLES))]
        for location in map(Location, paths):
            if not location.exists():  # before a large table is parsed
                raise InputError(f"{location} does not exist. Check the path.")
        self.scored = bool(given("scores", "traits", "survival"))
        progress = sys.stderr.isatty() if arguments.progress is None else arguments.progress
        self.shows_progress = progress and not arguments.quiet
        self._folder = OutputFolder(arguments.out, given(*_INPUTS))
        if arguments.out is not None:
            self._folder.check(output_names(inputs))

    def say(self, text: str) -> None:
        """Print, unless the run is to be quiet."""
        if self._arguments.dry_run or not self._arguments.quiet:
            print(printable_lines(text), flush=True)

    def warn(self, cautions: Sequence[str]) -> None:
        """Show warnings before the long work."""
        for caution in cautions:
            logger.warning("Warning: %s", printable(caution))

    def follow_up(self, result: Result, tables: Callable[[Result], Outcome]) -> Outcome:
        """Make as many modules and programs as were asked for, if any, and compute the tables."""
        from bdsvd_dask.cli.follow_up import Outcome
        from bdsvd_dask.results.result import with_n_programs

        try:
            if count := self._arguments.n_modules:
                result = result.recut(n_modules=count)
            return tables(with_n_programs(result, self._arguments.n_programs))
        except BaseException:
            self._rescue(Outcome(result), "only the blocks and modules")
            raise

    def finish(self, outcome: Outcome) -> None:
        """Write the files, and say what was found."""
        from bdsvd_dask.cli.outputs import write_outputs

        try:
            names = write_outputs(outcome, self._folder, self._arguments.report)
        except FileInTheWayError:  # it came during the search
            self._rescue(outcome, "the results")
            raise
        path, seconds = self._folder.path, time.perf_counter() - self._started
        passes = counted(outcome.result.passes, "pass", "passes")
        self.say(f"\n{outcome.summary()}")
        self.say(f"\nDone in {seconds:.1f} s. The search took {passes} over the data.")
        self.say(f"Wrote {', '.join(names)} to {path}")
        if self._arguments.report:
            self.say(f"Open {path / REPORT} in a browser.")

    def _rescue(self, outcome: Outcome, what: str) -> None:
        """Keep the long work of a run that has failed, and replace nothing."""
        from bdsvd_dask.cli.outputs import write_outputs

        for folder in self._folder.places_for_rescue():
            with suppress(FileInTheWayError):
                write_outputs(outcome, folder, self._arguments.report)
                break
        logger.error("Wrote %s to %s, and replaced no file.", what, folder.path)
