"""``bdsvd report``: the page of a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import check_writable, copy_permissions, writing_to
from bdsvd_dask.base.transaction import locked
from bdsvd_dask.cli.folder import REPORT, SUMMARY, is_report

NAME = "report"
HELP = "make report.html from a saved result, without the data"
EXAMPLE = "bdsvd report out"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    parser.add_argument(
        "result",
        type=Path,
        metavar="RESULT",
        help="an output folder of bdsvd detect, with its traits and gene sets, or a saved result",
    )
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="PAGE.html",
        help="the file to write (default: report.html in a folder, NAME.html for NAME.npz)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Load and write."""
    from bdsvd_dask.cli.outputs import read_outputs, write_report

    source = arguments.result
    with locked(source):  # to the end, or this run's page could land among the next run's files
        outcome = read_outputs(source)
        page = arguments.out or (
            source / REPORT if source.is_dir() else source.with_suffix(".html")
        )
        _make_room(page, source)
        joins_the_run = page == source / REPORT and not page.exists()
        write_report(outcome, page)
        if joins_the_run:
            copy_permissions(source / SUMMARY, page)
    if not arguments.quiet:
        print(f"Wrote {page}")


def _make_room(page: Path, source: Path) -> None:
    if page.suffix.lower() not in (".html", ".htm") or page.resolve() == source.resolve():
        raise InputError(f"{page} cannot be the page. Name another file, ending in .html, with -o.")
    check_writable(page.parent)
    with writing_to(page):
        if page.is_file() and page.stat().st_size and not is_report(page):
            raise InputError(
                f"{page} does not look like an earlier report, and would be overwritten. Rename "
                "it, or name another file with -o."
            )
        page.parent.mkdir(parents=True, exist_ok=True)
