"""A folder with a table for each sample, as HTSeq, STAR, salmon, kallisto and RSEM write them."""

from __future__ import annotations

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked.lazy import band_height
from bdsvd_dask.chunked.spill import regrouped, spilled
from bdsvd_dask.io.formats.delimited.wide_table import preview
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels import vocabulary
from bdsvd_dask.io.labels.codes import Codes
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.labels.vocabulary import shared_start
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.request import find_column, option
from bdsvd_dask.io.stored import Stored
from bdsvd_dask.io.tables.summary_rows import without_summary_rows
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.io.text.numbers import looks_numeric
from bdsvd_dask.io.text.sheet import open_text
from bdsvd_dask.io.text.table import Table

NAME = "a file for each sample"
OPTIONS = ("key", "measure", "name_column", "header", "decimal", "encoding")
_NOT_TABLES = re.compile(
    r"(?i)\.(?:[bs]a[mi]|cra[mi]|f(?:ast)?[aq]|bw|h5|bin|json|html?|pdf|png|svg|log|out|err|md5?"
    r"|xml|ya?ml|g[tf]f3?|vcf|sh|py|r|zip|summary|cel|idat)(?:\.gz)?$"
)
_HTSEQ_ENDING = re.compile(r"(?i)(?:[._](?:htseq|counts?|txt|tsv|tab))+(?:\.gz)?$")
_TOOL_WORDS = re.compile(
    r"(?i)(?:[_-]?ReadsPerGene|[_-](?:quant|abundances?|(?:feature|gene|raw)?counts?|genes?|star"
    r"|salmon|kallisto|rsem|htseq|out(?:put)?|results))+$"
)
_STAR = ["gene", "unstranded", "stranded_first", "stranded_second"]
#: Of several measures, the raw counts are taken.
_COUNTS = re.compile(r"numreads|unstranded|(?:est|expected|raw|read)?counts?")


class _Layout(NamedTuple):
    """The columns of the first file that are read from all."""

    names: int
    values: int
    notes: tuple[str, ...]
    is_htseq: bool
    labels: Sequence[str]


def matches(source: Source) -> bool:
    """Take every folder that no other reader wants."""
    return source.is_folder


def load(source: Source) -> Stored:
    """Read one file at a time. All must list the same variables, in any order."""
    files, left_out = _sample_files(source)
    layout = _layout(source, files[0])
    warnings: list[str] = []
    genes = _read(source, files[0], layout, warnings)[0]

    def samples() -> Iterator[Floats]:
        for file in files:
            names, values = _read(source, file, layout, warnings)
            if names != genes:
                if len(names) != len(genes) or len(set(names) & set(genes)) < len(genes):
                    raise InputError(
                        f"{file} does not list the same {counted(len(genes), 'row')} as "
                        f"{files[0]}. Copy it again if it is truncated, or move it away."
                    )
                values = values[pd.Index(names).get_indexer(genes)]
            yield values.T

    data = spilled(regrouped(samples(), band_height(len(genes), 16))).T
    notes = (f"read {counted(len(files), 'file')}, such as {files[0]!r}", *layout.notes)
    warnings = warnings[:1]
    if left_out:
        warnings.append(
            f"These files differ from the rest, and were left out: {first_few(left_out)}."
        )
    names = as_names(_sample_names(files, layout.is_htseq))
    stored = Stored(data, as_names(genes), names, by_format(in_rows=True), notes, tuple(warnings))
    return without_summary_rows(stored)


def _sample_files(source: Source) -> tuple[list[str], list[str]]:
    """Return the largest set of files that are alike, and stray files with the same ending."""
    key = source.request.key
    files = [f for f in source.files if (f.endswith(key) if key else not _NOT_TABLES.search(f))]
    times = Counter(map(posixpath.basename, files))
    groups = defaultdict(list)
    for file in files:
        name = posixpath.basename(file)
        shared = name if 2 * times[name] > max(times.values()) > 1 else ""
        groups[_extension(file), shared, _first_row(source, file)].append(file)
    found: list[list[str]] = []
    for group in sorted(groups.values(), key=len, reverse=True):
        if (not found or 2 * len(group) > len(found[0])) and _lists_variables(source, group[0]):
            found.append(group)
    if not found or (len(found[0]) < 2 and not _layout(source, found[0][0], False).is_htseq):
        raise InputError(
            f"{source} is a folder, but not a Zarr store, a 10x matrix, a Parquet data set or a "
            f"set of like tables, one for each sample{f', that end in {key!r}' if key else ''}. "
            "Give the path of the file or store itself."
        )
    ending = _shared_ending(found[0])
    is_telling = bool(key) or len(ending.removesuffix(".gz").strip("._/")) > 4
    if rivals := [group for group in found[1:] if not (is_telling and group[0].endswith(ending))]:
        raise InputError(
            f"{source} has several kinds of table, such as "
            f"{first_few(group[0] for group in (found[0], *rivals))}. Set {option('key')} to the "
            "ending of those to read."
        )
    alike = [f for f in files if f.removesuffix(".gz").endswith(ending.removesuffix(".gz"))]
    if is_telling:  # a file that is damaged must not be passed over
        return alike, []
    return found[0], sorted(set(alike) - set(found[0]))


def _extension(file: str) -> str:
    return posixpath.splitext(file.removesuffix(".gz"))[1]


def _shared_ending(files: Sequence[str]) -> str:
    shared = shared_start([file.removesuffix(".gz")[::-1] for file in files])[::-1]
    return re.sub(r"^[^._/]*", "", shared)


def _first_row(source: Source, file: str) -> tuple[str, ...]:
    """Return a header without its last label, which may be the sample's, or else blank cells."""
    with suppress(InputError), ExitStack() as stack:
        for _, line in Lines(source.location.child(file), stack, source.request.encoding):
            if line.strip() and not line.startswith("#"):
                cells = line.split("\t") if "\t" in line else re.split(r"[,;]| +", line.strip())
                has_numbers = any(looks_numeric(cell.strip('"')) for cell in cells[1:])
                is_header = not has_numbers or vocabulary.labels_variables(cells[0])
                return tuple(cell if is_header else "" for cell in cells[:-1])
    return ()


def _table(source: Source, file: str, stack: ExitStack) -> Table:
    request = source.request
    sheet = open_text(source.location.child(file), stack, request.encoding)
    first = next((row.cells for row in sheet.head if not row.is_comment), [""])
    is_values = any(map(looks_numeric, first[1:])) and not vocabulary.labels_names(first[0])
    header = False if request.header is None and is_values else request.header
    table = Table.find(sheet, header, request.decimal)
    table.codes = Codes.of(request.missing_values).words
    if not table.has_header and len(table.labels) == 4 and first[0] == "N_unmapped":
        table.labels = _STAR
    return table


def _lists_variables(source: Source, file: str) -> bool:
    """Tell a table of distinct names and their numbers from logs, lists and splice junctions."""
    with suppress(InputError), ExitStack() as stack:
        seen = preview(_table(source, file, stack))
        has_names = source.request.name_column or seen.is_varied(0)
        return bool(has_names and (seen.n_numbers > seen.n_words)[1:].any())
    return False


def _layout(source: Source, file: str, settle: bool = True) -> _Layout:
    request = source.request
    with ExitStack() as stack:
        table = _table(source, file, stack)
        seen, is_htseq = preview(table), any("no_feature" in row.cells[0] for row in table)
    titles = [seen.title(j) for j in range(len(seen.labels))]
    names = (
        0
        if request.name_column is None
        else find_column(titles, request.name_column, "name_column")
    )
    describes = seen.named(vocabulary.labels_annotation) | seen.named(vocabulary.labels_identifier)
    numeric = [j for j in np.flatnonzero(seen.n_numbers > seen.n_words).tolist() if j != names]
    numeric = [j for j in numeric if not describes[j]] or numeric
    counts = [j for j in numeric if _COUNTS.fullmatch(vocabulary.squeezed(titles[j]))]
    if request.measure is not None:
        values = find_column(titles, request.measure, "measure")
    elif len(counts or numeric) == 1 or not settle:
        values = (counts or numeric)[0]
    else:
        raise InputError(
            f"{file} has several measures: {first_few((titles[j] for j in numeric), 12)}. "
            f"Set {option('measure')} to one, or read the file by itself if they are samples."
        )
    others = [titles[j] for j in numeric if j != values]
    note = f"the values are {titles[values]!r}; --measure also offers {first_few(others, 8)}"
    return _Layout(names, values, (note,) if others else (), is_htseq, seen.labels)


def _read(
    source: Source, file: str, layout: _Layout, warnings: list[str]
) -> tuple[list[str], Floats]:
    names, parts = [], []
    with ExitStack() as stack:
        table = _table(source, file, stack)
        if len(table.labels) != len(layout.labels) or table.labels[:-1] != layout.labels[:-1]:
            raise InputError(f"{file} has other columns than the rest. Move it out of the folder.")
        for texts, values in table.batches([layout.values], table.notation([layout.values])):
            names += (
                [name or first for name, first in zip(texts(layout.names), texts(0), strict=True)]
                if layout.names
                else texts(0)
            )
            parts.append(values)
    warnings += table.sheet.warnings
    return names, np.concatenate(parts)


def _sample_names(files: Sequence[str], is_htseq: bool) -> list[str]:
    """Name each sample by the part of its path that differs, without the tool's endings."""
    if is_htseq and not any("/" in file for file in files):
        return [_HTSEQ_ENDING.sub("", file) for file in files]
    ending = _shared_ending(files)
    ending = ending[min((ending + mark).index(mark) for mark in "./") :]
    stems = [file.removesuffix(".gz").removesuffix(ending) for file in files]
    last = [posixpath.basename(stem) for stem in stems]
    stems = last if len(set(last)) == len(last) else stems
    bare = [_TOOL_WORDS.sub("", stem) for stem in stems]
    return bare if len(set(bare) - {""}) == len(bare) else stems
