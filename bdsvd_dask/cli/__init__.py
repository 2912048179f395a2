"""The ``bdsvd`` command. Heavy imports wait until a subcommand runs, so that help is instant."""

from __future__ import annotations

import argparse
import codecs
import ctypes
import gc
import importlib
import io
import logging
import os
import pkgutil
import re
import signal
import stat
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import NoReturn

from bdsvd_dask._version import __version__
from bdsvd_dask.base.errors import BdsvdError, WorkerError
from bdsvd_dask.base.files import is_out_of_room
from bdsvd_dask.base.wording import printable_lines
from bdsvd_dask.cli import commands, worker_template
from bdsvd_dask.cli.commands import detect

#: Shells report an end by a signal as this plus its number.
_SIGNALLED = 128
#: After a failure, threads that are stuck in a read get this long before the process ends.
_LAST_SECONDS = 1.0
#: At Python's default, the imports spend a fifth of their time looking for garbage.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
#: From glibc's malloc.h.
_M_ARENA_MAX = -8


class _Terminated(KeyboardInterrupt):
    """A batch system has ended the job, or the terminal is gone. Cleaned up after like Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Complain without repeating a credential that was among the arguments."""
        from bdsvd_dask.storage.credentials import without_credentials

        super().error(re.sub(r"=(?!VALUE\b)\S+", "=***", without_credentials(message)))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status.

    Without `argv` it acts as the whole program: it handles signals, and sees to a prompt exit.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("bdsvd", _escaped)
        sys.stdout.reconfigure(errors="bdsvd")
    arguments = _parse(argv)
    if argv is not None:
        return _run(arguments)
    for number in (signal.SIGTERM, *worker_template.HANG_UP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves it
            signal.signal(number, _terminate)
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    if getattr(arguments, "memory_limit", None):
        _share_one_heap()
    status = _run(arguments, own_process=True)
    gc.freeze()  # spares the exit a last search through all modules
    if status:
        deadline = threading.Timer(_LAST_SECONDS, os._exit, [status])
        deadline.daemon = True
        deadline.start()
    return status


def _share_one_heap() -> None:
    """By default glibc keeps what a thread has freed, up to 64 MB, for that thread alone."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, 1)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        typed = unknown[0].partition("=")[0]
        known = re.findall(r"(?<=[ \[])--[a-z-]+", arguments.usage())
        advice = "".join(f" (did you mean {flag}?)" for flag in get_close_matches(typed, known, 1))
        if getattr(arguments, "storage_option", None):  # a stray space may have set a secret loose
            unknown = [word if word.startswith("--") else "***" for word in unknown]
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    return arguments


def _run(arguments: argparse.Namespace, own_process: bool = False) -> int:
    logger, handler = logging.getLogger("bdsvd_dask"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.ERROR if arguments.quiet else logging.INFO)
    try:
        if own_process and getattr(arguments, "workers", None):
            # The cluster silences itself, but its last words come after it has closed.
            os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")
            worker_template.start()
        arguments.run(arguments)
        sys.stdout.flush()
    except BdsvdError as error:
        print(printable_lines(f"bdsvd: error: {error}"), file=sys.stderr)
        return 1 if isinstance(error, WorkerError) else 2
    except MemoryError:
        print("bdsvd: error: Out of memory. Set a lower --memory-limit.", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        resumable = getattr(arguments, "checkpoint", None)
        advice = "; the same command resumes from the checkpoint" if resumable else ""
        with suppress(OSError):  # the terminal may be gone
            print(f"bdsvd: interrupted{advice}", file=sys.stderr)
        return _SIGNALLED + (stop.number if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:  # whoever read our output, such as head, has seen enough
        _drop_output()
        return 1
    except OSError as error:  # as a rule from printing: our own files explain their faults
        if not is_out_of_room(error):
            raise
        _drop_output()
        message = f"Cannot write to {error.filename or 'standard output'}: {error.strerror}."
        print(f"bdsvd: error: {message} Free some space.", file=sys.stderr)
        return 2
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def _escaped(error: UnicodeError) -> tuple[str | bytes, int]:
    """Print what the locale cannot show: a path as its bytes, and a name with backslashes."""
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def _drop_output() -> None:
    """Keep the interpreter from failing again, when it flushes standard output on its way out."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _terminate(number: int, _: object) -> NoReturn:
    if number in worker_template.HANG_UP:
        # A hang-up comes from the shell and again from the system, and writing to a terminal that
        # is gone fails. Neither may cut the cleaning up short.
        signal.signal(number, signal.SIG_IGN)
        for descriptor in (1, 2):
            if stat.S_ISCHR(os.fstat(descriptor).st_mode):
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    raise _Terminated(number)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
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
        subparser.set_defaults(run=command.run, usage=subparser.format_usage)
    return parser
