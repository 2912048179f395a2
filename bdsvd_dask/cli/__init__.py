"""The ``bdsvd`` command. Heavy imports wait until a subcommand runs, so that help is instant."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence

from bdsvd_dask._version import __version__
from bdsvd_dask.base.errors import BdsvdError, WorkerError
from bdsvd_dask.cli import commands
from bdsvd_dask.cli.commands import detect

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = _parser().parse_args(argv)
    logger, handler = logging.getLogger("bdsvd_dask"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.ERROR if arguments.quiet else logging.INFO)
    try:
        arguments.run(arguments)
    except BdsvdError as error:
        print(f"bdsvd: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, WorkerError) else 2
    except KeyboardInterrupt:
        print("bdsvd: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # whoever read our output, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bdsvd",
        description="Find which groups of variables are mutually uncorrelated, at any size.",
        epilog=f"example: {detect.EXAMPLE}",
    )
    parser.add_argument("--version", action="version", version=f"bdsvd {__version__}")
    quiet_help = "print nothing but errors"
    parser.add_argument("-q", "--quiet", action="store_true", help=quiet_help)
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in sorted(names, key=lambda name: (name != detect.NAME, name)):
        command = importlib.import_module(f"{commands.__name__}.{name}")
        subparser = subparsers.add_parser(
            command.NAME,
            help=command.HELP,
            description=f"{command.HELP[0].upper()}{command.HELP[1:]}.",
            epilog=f"example:\n  {command.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation that works today could clash with a later flag
        )
        command.add_arguments(subparser)
        subparser.add_argument(
            "-q", "--quiet", action="store_true", default=argparse.SUPPRESS, help=quiet_help
        )
        subparser.set_defaults(run=command.run)
    return parser
