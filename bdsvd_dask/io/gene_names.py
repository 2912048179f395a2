"""Symbols for gene ids, from the user's own GTF file or table."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.annotations import Columns
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.labels.matching import are_row_numbers, match_names, without_versions
from bdsvd_dask.io.labels.vocabulary import is_gene_id, squeezed
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.io.request import Request, option
from bdsvd_dask.io.text.lines import Lines
from bdsvd_dask.io.text.numbers import is_missing
from bdsvd_dask.io.text.splitting import Row
from bdsvd_dask.storage.location import Location

GeneNames = PathLike | Mapping[str, str]

#: The column of a renamed matrix's annotations that keeps the names as they were read.
ID_COLUMN = "id"
_ID_LABELS = (ID_COLUMN, "gene_id", "gene_ids")
_GTF_ID = re.compile(r'[\t; ]gene_id[ =]"?([^";\t]+)')
_GTF_SYMBOL = re.compile(r'[\t; ](?:gene_name[ =]|gene |Name=)"?([^";\t]+)')
_SYMBOL_LABEL = re.compile(r"\w*symbols?|(?:external)?(?:gene|feature)?names?")
_HEAD_LINES = 100


def renamed(matrix: Matrix, gene_names: GeneNames) -> Matrix:
    """Return a matrix with symbols for those of its variables that have one."""
    ids = matrix.feature_names
    names = symbols_of(ids, gene_names)
    if not (changed := np.count_nonzero(names != ids)):
        return matrix
    return matrix._derived(
        f"named {changed:,} of {counted(len(ids), 'variable')} by their symbols",
        hashlib.sha256("\t".join(names).encode(errors="replace")).hexdigest(),
        feature_names=names,
        _annotations=replace(
            matrix._annotations, variables=Columns.of(pd.DataFrame({ID_COLUMN: ids}))
        ),
    )


def ids_of(matrix: Matrix) -> Names | None:
    """Return the variables' ids, if they go by other names."""
    variables = matrix._annotations.variables
    for label in filter(variables.names.__contains__, _ID_LABELS):
        ids = as_names(variables.read([label])[label])
        if not (np.array_equal(ids, matrix.feature_names) or are_row_numbers(ids)):
            return ids
    return None


def symbols_of(ids: Names, gene_names: GeneNames) -> Names:
    """Return each id's symbol, whatever its version, or else the id.

    A symbol that several of the ids have goes to the first in the file, and the others get their id
    after it. So names stay distinct, whatever the order of the variables.
    """
    bare = pd.Index(without_versions(ids))
    table = _pairs(gene_names, bare).dropna()
    table = table[~table["symbol"].map(is_missing).astype(bool)].drop_duplicates("id")
    if table.empty:
        raise InputError(f"{option('gene_names')} has no symbols. Check the file.")
    if not (bare.isin(table["id"]).any() or bare.isin(table["symbol"]).any()):
        raise InputError(
            f"{option('gene_names')} names none of the variables. Its ids begin "
            f"{first_few(table['id'][:3])}, and the variables {first_few(ids[:3])}. "
            "Give the annotation that the reads were counted with."
        )
    # Ids that the data lacks, as of alternative haplotypes, must not take a symbol away.
    if (table := table[table["id"].isin(bare)]).empty:
        return ids
    symbols = table["symbol"]
    symbols = symbols.mask(symbols.duplicated(), symbols + "_" + table["id"])
    places = pd.Index(table["id"]).get_indexer(bare)
    return np.where(places < 0, ids, symbols.to_numpy(object)[places])


def numbering_problem(names: Names, other: Matrix, own: Columns | None = None) -> str | None:
    """Say why names that are numbers do not pair the same variables, if that shows.

    `own` has further columns about the variables that `names` are of.
    """
    sides = names, other.feature_names
    if not all(name.removeprefix("V").isdigit() for side in sides for name in side):
        return None
    ours, theirs = (own or Columns()).read(), other._annotations.variables.read()
    labels = [name for name, column in theirs.items() if _names_genes(column)]
    places = match_names(*sides)[0]
    differ = all(map(are_row_numbers, sides)) and not np.array_equal(*sides)
    if shared := [label for label in labels if label in ours and _names_genes(ours[label])]:
        paired = (
            without_versions(as_names(ours[label]))[places >= 0]
            == without_versions(as_names(theirs[label]))[places[places >= 0]]
            for label in shared
        )
        # Real ids, such as Entrez's, outlast some changes of symbol.
        least = 1 if any(map(are_row_numbers, sides)) else 0.5
        differ = not any(same.sum() >= least * len(same) for same in paired)
    if not differ:
        return None
    way = f"name_column (--name-column {labels[0]})" if labels else option("name_column")
    return (
        f"The variables are called {first_few(names[:3])} and so on, which only count the rows of "
        f"each file, and would pair different genes. Name them, as with {way}."
    )


def _names_genes(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and 2 * column.nunique() > len(column)


def _pairs(gene_names: GeneNames, ids: pd.Index) -> pd.DataFrame:
    """Return the columns id, without versions, and symbol."""
    if isinstance(gene_names, Mapping | pd.Series):
        pairs = [(str(key), str(name)) for key, name in gene_names.items() if pd.notna(name)]
    elif isinstance(gene_names, str | os.PathLike):
        pairs = _read_pairs(Location(gene_names), ids)
    else:
        raise InputError(
            'gene_names must be a path, or a dict such as {"ENSG00000141510": "TP53"}.'
        )
    table = pd.DataFrame(pairs, columns=["id", "symbol"], dtype=object)
    return table.assign(id=without_versions(table["id"]))


def _read_pairs(location: Location, ids: pd.Index) -> list[tuple[str, str]]:
    with Source(location, Request()) as source:
        if source.is_folder:
            raise InputError(f"{location} is a folder. Give a GTF file or a table of gene names.")
        if source.archive is None:
            lines = (line for _, line in Lines(location, source) if not line.startswith("#"))
            head = list(islice(lines, _HEAD_LINES))
            if any(line.count("\t") >= 8 and _GTF_ID.search(line) for line in head):
                return _gtf_pairs(chain(head, lines))
        return _table_pairs(list(source.sheet), ids, location)


def _may_be_symbols(names: Names, ids: Names) -> bool:
    """Chromosomes and biotypes repeat, and another column of ids is no help."""
    return not _are_ids(names) and 2 * len(set(names)) >= len(set(ids))


def _are_ids(names: Names) -> bool:
    return 2 * sum(name.isdigit() or is_gene_id(name) for name in names) > len(names)


def _gtf_pairs(lines: Iterable[str]) -> list[tuple[str, str]]:
    symbols: dict[str, str] = {}
    for line in lines:
        gene = _GTF_ID.search(line)
        if gene and gene[1] not in symbols and (symbol := _GTF_SYMBOL.search(line)):
            symbols[gene[1]] = symbol[1]
    return [(gene.strip(), symbol.strip()) for gene, symbol in symbols.items()]


def _table_pairs(rows: list[Row], ids: pd.Index, place: object) -> list[tuple[str, str]]:
    """The ids are in the column that has most of the variables, and the symbols under a heading."""
    lines = [[cell.strip() for cell in row.cells] for row in rows if row.filled > 1]
    cells = pd.DataFrame(lines, dtype=object).fillna("")
    if len(lines) > 1 and len(lines[0]) == len(lines[1]) - 1:  # R gives row names no heading
        cells.iloc[0] = cells.iloc[0].shift(fill_value="")
    columns = [as_names(column) for _, column in cells.items() if column.any()]
    if len(columns) < 2:
        raise InputError(f"{place} is neither a GTF file nor a table of gene ids and symbols.")
    found = [ids.isin(without_versions(column)).sum() for column in columns]
    labels = [squeezed(column[0]) for column in columns]
    headed = [j for j, label in enumerate(labels) if _SYMBOL_LABEL.fullmatch(label)]
    headed.sort(key=lambda j: "symbol" not in labels[j])
    key, symbol = int(np.argmax(found)), None
    if headed and key == headed[0] and (len(headed) == 1 or "symbol" in labels[key]):
        symbol = key  # the variables have their symbols already
    elif others := [j for j in headed if j != key]:
        symbol = others[0]
    elif len(columns) == 2 or "Gene Expression" in columns[2]:  # as in 10x's features.tsv
        symbol = 0 if _are_ids(columns[1]) else 1
    if symbol is None or not (headed or _may_be_symbols(columns[symbol], columns[1 - symbol])):
        raise InputError(
            f"It is unclear which column of {place} holds the symbols; they begin "
            f"{first_few((column[0] for column in columns), 10)}. Head that one 'symbol'."
        )
    return list(zip(columns[key], columns[symbol], strict=True))[bool(headed) :]
