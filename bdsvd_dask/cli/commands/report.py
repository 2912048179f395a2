"""``bdsvd report``: the page of a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import check_writable, writing_to
from bdsvd_dask.cli.folder import REPORT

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

    source, outcome = arguments.result, read_outputs(arguments.result)
    page = arguments.out or (source / REPORT if source.is_dir() else source.with_suffix(".html"))
    if page.suffix.lower() not in (".html", ".htm") or page.resolve() == source.resolve():
        raise InputError(f"{page} cannot be the page. Name another file, ending in .html, with -o.")
    check_writable(page.parent)
    with writing_to(page):
        page.parent.mkdir(parents=True, exist_ok=True)
    write_report(outcome, page)
    if not arguments.quiet:
        print(f"Wrote {page}")
