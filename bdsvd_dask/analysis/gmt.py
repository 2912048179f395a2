"""GMT files: a line for each gene set, with its name, a description and its genes between tabs."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable

from bdsvd_dask.analysis.members import member_sets
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.files import PathLike, replacing
from bdsvd_dask.base.spreadsheet import as_text
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.matching import without_versions
from bdsvd_dask.io.labels.vocabulary import is_gene_id, is_gene_symbol
from bdsvd_dask.io.request import Request
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.io.text.numbers import is_missing
from bdsvd_dask.results.programs import Programs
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
        genes, such as a title, is skipped. Where most descriptions are genes, they count as such,
        with a warning.
    """
    return read_sets(path, encoding, ())


def read_sets(path: PathLike, encoding: str | None, known: Iterable[str]) -> dict[str, list[str]]:
    """Do as `read_gmt`. Names that are `known` to be genes show if descriptions are absent."""
    location, lines = Location(path), {}
    for number, line in _lines(location, encoding):
        cells = _cells(line)
        if not any(cells) or (line.startswith("#") and not any(cells[2:])):
            continue
        if len(cells) < 2 or not cells[0]:
            raise InputError(f"Line {number} of {location} is not a set: {line[:40]!r}. {_FORM}")
        lines[number] = cells
    first = 2
    if example := _gene_as_description(list(lines.values()), known):
        first = 1
        warn(
            f"{location} seems to have no descriptions, so second cells such as {example!r} were "
            "read as genes. If they are descriptions, put 'na' in their place."
        )
    sets: dict[str, list[str]] = {}
    for number, cells in lines.items():
        genes = list(dict.fromkeys(filter(None, cells[first:])))
        if genes and sets.setdefault(cells[0], genes) != genes:
            raise InputError(
                f"Line {number} of {location} gives the name {cells[0]!r} to a second set. "
                "Rename one."
            )
    if not sets:
        raise InputError(f"{location} holds no genes. {_FORM}")
    return sets


def write_gmt(result: Result | Programs, path: PathLike) -> None:
    """Write each module as a gene set, ``module0``, ``module1``, ..., with its hubs first.

    Tabs and line breaks within a name become spaces. A name that a spreadsheet would run as a
    formula, or that begins with a quotation mark, gets an apostrophe in front, which `read_gmt`
    takes off.

    Parameters
    ----------
    result : Result or Programs
        Programs become ``program0``, ``program1``, ..., with the members that rise with them.
    path : path
        The file appears whole or not at all. It is empty if there are no modules.
    """
    sets = member_sets(result)
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        for number, (members, about) in enumerate(
            zip(sets.members, sets.descriptions, strict=True)
        ):
            names = (re.sub(r"[\t\r\n]", " ", name) for name in sets.feature_names[members])
            genes = dict.fromkeys("'" * _needs_apostrophe(name) + name for name in names)
            description = f"bdsvd-dask_format={_FORMAT_VERSION}|{about}"
            file.write("\t".join([f"{sets.kind}{number}", description, *genes]) + "\n")


def _needs_apostrophe(name: str) -> bool:
    """Also if it has some already, since reading takes one off."""
    name = name.lstrip("'")
    return name.lstrip().startswith('"') or as_text(name) != name


def _gene_as_description(lines: list[list[str]], known: Iterable[str]) -> str | None:
    """Return a line's second cell, if those are genes about as often as the third cells are."""
    lines = [cells for cells in lines if any(cells[2:])]
    genes = set(without_versions(known))
    seconds = {cells[1] for cells in lines}
    elsewhere = seconds.intersection(gene for cells in lines for gene in cells[2:])

    def is_gene(name: str) -> bool:
        is_known = name in elsewhere or without_versions([name])[0] in genes
        return not is_missing(name) and (is_known or is_gene_id(name) or is_gene_symbol(name))

    # A description may repeat the set's name, or one of its genes.
    found = [c[1] for c in lines if is_gene(c[1]) and c.count(c[1]) == 1]
    thirds = sum(is_gene(cells[2]) for cells in lines)
    return found[0] if 2 * len(found) > max(thirds, len(lines) / 2) else None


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
        cell[1:].strip() if cell[:1] == "'" and _needs_apostrophe(cell) else cell for cell in cells
    ]
