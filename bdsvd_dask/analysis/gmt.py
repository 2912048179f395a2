"""GMT files: a line for each gene set, with its name, a description and its genes between tabs."""

from __future__ import annotations

import csv
import re
from itertools import groupby
from operator import itemgetter

from bdsvd_dask.analysis.hub_variables import hubs
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.files import PathLike, replacing
from bdsvd_dask.base.spreadsheet import as_text
from bdsvd_dask.base.wording import module_name
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.request import Request
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.results.result import Result
from bdsvd_dask.storage.location import Location

_FORMAT_VERSION = 1
_FORM = "Give each line a name, a description and the genes, separated by tabs."


def read_gmt(path: PathLike, *, encoding: str | None = None) -> dict[str, list[str]]:
    """Read gene sets from a GMT file, also as a spreadsheet saves it.

    Parameters
    ----------
    path : path or URL
        The file may be compressed.
    encoding : str, optional
        For a file that is neither Unicode nor Windows-1252.

    Returns
    -------
    dict
        Each set's name with its genes, in the file's order and without repeats. A line without
        genes, such as a title, is skipped.
    """
    sets: dict[str, list[str]] = {}
    location = Location(path)
    for number, line in _lines(location, encoding):
        cells = _cells(line)
        if not any(cells) or (line.startswith("#") and not any(cells[2:])):
            continue
        if len(cells) < 2 or not cells[0]:
            raise InputError(f"Line {number} of {location} is not a set: {line[:40]!r}. {_FORM}")
        genes = list(dict.fromkeys(filter(None, cells[2:])))
        if genes and sets.setdefault(cells[0], genes) != genes:
            raise InputError(
                f"Line {number} of {location} gives the name {cells[0]!r} to a second set. "
                "Rename one."
            )
    if not sets:
        raise InputError(f"{location} holds no genes. {_FORM}")
    return sets


def write_gmt(result: Result, path: PathLike) -> None:
    """Write each module as a gene set, ``module0``, ``module1``, ..., with its hubs first.

    Tabs and line breaks within a name become spaces. A name that a spreadsheet would run as a
    formula gets an apostrophe in front, which `read_gmt` takes off.

    Parameters
    ----------
    result : Result
    path : path
        The file appears whole or not at all. It is empty if there are no modules.
    """
    table = hubs(result, top=None)
    ranked = zip(table["module"], table.index, table["feature"], strict=True)
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        for module, rows in groupby(ranked, key=itemgetter(0)):
            _, positions, features = zip(*rows, strict=True)
            names = (as_text(re.sub(r"[\t\r\n]", " ", name)) for name in features)
            description = f"bdsvd-dask_format={_FORMAT_VERSION}|block={result.labels[positions[0]]}"
            writer.writerow([module_name(module), description, *dict.fromkeys(names)])


def _lines(location: Location, encoding: str | None) -> list[tuple[int, str]]:
    with Source(location, Request()) as source:
        if source.is_folder:
            raise InputError(f"{location} is a folder. Give the path of the GMT file.")
        lines = Lines(location, source, encoding)
        numbered = list(lines)
    for message in lines.warnings:
        warn(message)
    return numbered


def _cells(line: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter="\t", strict=True))
    except csv.Error:  # a quotation mark that is part of a description, not a spreadsheet's
        cells = line.split("\t")
    cells = [cell.strip() for cell in cells]
    return [
        cell[1:].strip() if cell[:1] == "'" and as_text(cell[1:]) == cell else cell
        for cell in cells
    ]
