"""Files that list names, one a line."""

from __future__ import annotations

import re
from contextlib import ExitStack

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.io.labels.vocabulary import labels_names
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.storage.location import Location

#: The header above row numbers and names, as R's write.csv and pandas write it.
_INDEXED = re.compile(r'(?:"")?([,;])[^,;]+')


def read_name_list(path: PathLike) -> list[str]:
    """Return the names, without quotes, empty lines, comments and a heading such as "gene"."""
    location = Location(path)
    if not location.exists():
        raise InputError(f"The list {location} does not exist. Give a file with one name a line.")
    with ExitStack() as stack:
        lines = [line.strip().split("\t")[0].rstrip(",; ") for _, line in Lines(location, stack)]
    lines = [line for line in lines if line and not line.startswith("# ")]
    if len(lines) > 1 and (index := _INDEXED.fullmatch(lines[0])):
        lines = [line.partition(index[1])[2] for line in lines[1:]]
    elif len(lines) == 1 and len(re.findall(r"[,;] *[^\d\s]", lines[0])) > 1:  # all on one line
        lines = re.split(r" *[,;] *", lines[0])
    names = list(map(_unquoted, lines))
    has_heading = len(names) > 1 and names[0][:1].isalpha() and labels_names(names[0])
    return names[has_heading:]


def _unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if len(name) > 1 and name[0] == name[-1] == '"' else name
