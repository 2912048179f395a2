"""``bdsvd consensus``: the modules that hold in every one of several matrices."""

from __future__ import annotations

import argparse
from copy import copy
from pathlib import PurePosixPath

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.cli import search
from bdsvd_dask.cli.cluster import connected
from bdsvd_dask.cli.inputs import add_reading_arguments, describe_input, open_input, typed_name
from bdsvd_dask.cli.sample_tables import add_column_arguments, add_sample_table_arguments

NAME = "consensus"
HELP = "find the modules that hold in every one of several cohorts"
EXAMPLE = "bdsvd consensus liver.csv fat.h5ad -o out --for fat --counts --covariates batches.csv"

_FOR = "--for"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a path or URL for each cohort")
    search.add_out_arguments(parser)
    parser.add_argument(
        "--names",
        nargs="+",
        type=typed_name,
        metavar="NAME",
        help="one for each INPUT (default: the files' names, without their endings)",
    )
    parser.add_argument(
        _FOR,
        dest="own",
        nargs=argparse.REMAINDER,
        default=[],
        help="NAME, then options for that cohort alone: those of reading, --counts, "
        "--remove-components, --covariates, --traits, --donors and --survival. Comes last, and may "
        "be repeated",
    )
    add_reading_arguments(parser)
    search.add_method_arguments(parser.add_argument_group("method"), "auto|R")
    search.add_preprocessing_arguments(parser)
    search.add_output_arguments(parser.add_argument_group("outputs"))
    add_sample_table_arguments(parser)
    search.add_running_arguments(parser)
    parser.set_defaults(differential=None)


def run(arguments: argparse.Namespace) -> None:
    """Read, plan, detect and write."""
    each, limit = _by_cohort(arguments), arguments.memory_limit
    command = search.SearchCommand(arguments, list(each.values()))

    from bdsvd_dask.cli.follow_up import follow_up_cohorts, with_warnings
    from bdsvd_dask.cli.side_inputs import SideInputs
    from bdsvd_dask.engine.execution.runtime import running
    from bdsvd_dask.pipeline.cohorts.matching import most_variable_in_all
    from bdsvd_dask.pipeline.cohorts.plan import CohortInput, in_cohort, plan_consensus
    from bdsvd_dask.pipeline.cohorts.run import run_consensus

    with connected(arguments):
        matrices, sides, cautions = {}, {}, []
        for name, own in each.items():
            with in_cohort(name):
                matrices[name] = open_input(own)
                command.say(f"Read {name}: {describe_input(matrices[name])}")
                sides[name] = SideInputs.read(own, matrices[name])
            cautions += [f"{name}: {caution}" for caution in sides[name].warnings]
        if arguments.top_variable is not None:
            matrices = most_variable_in_all(matrices, arguments.top_variable)
        cohorts = {name: (matrices[name], sides[name]) for name in each}
        inputs = {
            name: CohortInput(matrices[name], sides[name].covariates, options)
            for name, options in zip(each, command.options, strict=True)
        }
        command.warn(cautions)
        with running(command.shows_progress) as runtime:
            plan = plan_consensus(inputs, runtime.workers, arguments.strategy, limit)
            command.say(f"Plan\n{plan.describe()}")
            if arguments.dry_run:
                return
            result = with_warnings(run_consensus(plan, runtime, arguments.checkpoint), cautions)
        outcome = command.follow_up(
            result, lambda cut: follow_up_cohorts(cut, cohorts, command.scored, limit)
        )
    command.finish(outcome)


def _by_cohort(arguments: argparse.Namespace) -> dict[str, argparse.Namespace]:
    """Return the arguments as they hold for each cohort."""
    each = {name: copy(arguments) for name in _names(arguments)}
    for own, source in zip(each.values(), arguments.inputs, strict=True):
        own.input, own.top_variable = source, None  # those are chosen for all cohorts together
    sections: list[list[str]] = []
    for word in [_FOR, *arguments.own] if arguments.own else []:
        if word == _FOR:
            sections.append([])
        else:
            sections[-1].append(word)
    for words in sections:
        if not words or (name := typed_name(words[0])) not in each:
            raise InputError(f"{_FOR} must be followed by a cohort's name: {first_few(each, 10)}.")
        try:
            _, unknown = _own_parser().parse_known_args(words[1:], each[name])
        except argparse.ArgumentError as error:
            raise InputError(f"After {_FOR} {name}: {error}.") from None
        if unknown:  # a value could be a secret
            word = unknown[0].partition("=")[0] if unknown[0].startswith("-") else "A stray word"
            raise InputError(
                f"{word} cannot follow {_FOR} {name}. Put the inputs, and the options that are for "
                f"all cohorts, before the first {_FOR}."
            )
    return each


def _own_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_reading_arguments(parser)
    search.add_nuisance_arguments(parser)
    parser.add_argument("--traits")
    add_column_arguments(parser)
    add_sample_table_arguments(parser)
    return parser


def _names(arguments: argparse.Namespace) -> list[str]:
    """Return the given names, or else those of the files, or else those of their folders."""
    count = len(arguments.inputs)
    if count < 2:
        raise InputError("A consensus needs two or more inputs. For one, use bdsvd detect.")

    from bdsvd_dask.storage.credentials import without_credentials

    sources = (typed_name(without_credentials(source)) for source in arguments.inputs)
    paths = [PurePosixPath(source.replace("\\", "/").partition("?")[0]) for source in sources]
    defaults = [
        [path.name.partition(".")[0] for path in paths],
        [path.stem for path in paths],
        [path.parent.name for path in paths],
    ]
    for names in [arguments.names] if arguments.names else defaults:
        if len(names) == len(set(names) - {""}) == count:
            return names
    raise InputError(f"Give the {counted(count, 'input')} as many different names, with --names.")
