"""GMT files: a line for each gene set, with its name, a description and its genes between tabs."""

from __future__ import annotations

import csv
import gzip
import re
from pathlib import Path

from bdsvd_dask.analysis.hub_variables import hubs
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike, replacing
from bdsvd_dask.base.spreadsheet import as_text
from bdsvd_dask.results.result import Result

_FORMAT_VERSION = 1


def read_gmt(path: PathLike) -> dict[str, list[str]]:
    """Read gene sets from a GMT file, also as a spreadsheet saves it.

    Parameters
    ----------
    path : path

    Returns
    -------
    dict
        Each set's name with its genes, in the file's order and without repeats.
    """
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _text(path)), 1):
        cells = _cells(line)
        if not any(cells) or (line.startswith("#") and not any(cells[2:])):
            continue
        if len(cells) < 2 or not cells[0]:
            raise InputError(
                f"Line {number} of {path} is not a gene set: {line[:40]!r}. A GMT line has a name, "
                "a description and the genes, separated by tabs. Save the file in that form."
            )
        genes = list(dict.fromkeys(filter(None, cells[2:])))
        if sets.setdefault(cells[0], genes) != genes:
            raise InputError(
                f"Line {number} of {path} gives the name {cells[0]!r} to a second set. Rename one."
            )
    if not any(sets.values()):
        raise InputError(
            f"{path} holds no genes. A GMT line has a name, a description and the genes, separated "
            "by tabs."
        )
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
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        for module, members in hubs(result, top=None).groupby("module"):
            block = result.labels[members.index[0]]
            names = (as_text(re.sub(r"[\t\r\n]", " ", name)) for name in members["feature"])
            description = f"bdsvd-dask_format={_FORMAT_VERSION}|block={block}"
            writer.writerow([f"module{module}", description, *dict.fromkeys(names)])


def _text(path: PathLike) -> str:
    try:
        content = Path(path).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        return content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except (EOFError, OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path} ({error}). Check it, and save it as UTF-8.") from None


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
