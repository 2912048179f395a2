"""Over-representation of gene sets in modules."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.gmt import read_sets
from bdsvd_dask.analysis.members import MemberSets, member_sets
from bdsvd_dask.analysis.origin import with_origin
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.gene_names import GeneNames, symbols_of
from bdsvd_dask.io.labels.matching import without_versions
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.options import choice, whole_number
from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import Result

OTHER_NAMES = (
    "Use the same kind of name, in the same case: gene_names (--gene-names) turns ids into symbols "
    "by a GTF file or a table, and name_column (--name-column) takes them from the input."
)
_SIGNIFICANT = 0.05
#: The background is in doubt if it alone makes this share of the findings, and there are so many.
_OWED_SHARE, _LEAST_OWED = 0.8, 10
_PAIRS_AT_ONCE = 1 << 20
#: A set names a module or a program if it has this share of its members. Few sets are large enough
#: for that in a large program, so this many genes will do too.
_NAMING_SHARE, _NAMING_GENES = 0.1, 50


class Label(NamedTuple):
    """The most significant set of a module or a program."""

    gene_set: str
    overlap: int
    is_weak: bool

    def __str__(self) -> str:
        return "weak match: " * self.is_weak + self.gene_set


class _Overlaps(NamedTuple):
    """Pairs of a module and a set that share genes, by module."""

    module: Indices
    gene_set: Indices
    overlap: Indices
    p_value: Floats
    fdr: Floats


def enrichment(
    result: Result | Programs,
    gene_sets: PathLike | Mapping[str, Iterable[str]],
    *,
    background: str = "analysed",
    min_size: int = 5,
    max_size: int | None = None,
    top: int | None = None,
    gene_names: GeneNames | None = None,
) -> pd.DataFrame:
    """Test whether modules hold more of each gene set than chance would put there. Reads no data.

    The p-value is the hypergeometric tail, or one-sided Fisher's exact test. It assumes that every
    gene of the background is as likely to be in a module as any other. Names must match but for
    the versions of gene ids, and a repeated name counts once. If the input had both ids and
    symbols, as with ``gene_names`` in `read`, the sets may use either.

    Parameters
    ----------
    result : Result or Programs
        Of programs, the members that rise with them are tested, and the columns say "program".
    gene_sets : path or dict
        A GMT file, or each set's name with the names of its genes.
    background : {"analysed", "annotated"}
        All variables that the fit did not leave out, or only those of them that are in some set.
    min_size, max_size : int
        Sets with fewer or more genes in the background are not tested.
    top : int, optional
        List only so many sets for each module, and any others with an `fdr` under 0.05.
    gene_names : path or dict, optional
        Ids with their symbols, as in `read`, if the result has only one kind of name and the sets
        have the other.

    Returns
    -------
    pandas.DataFrame
        A row for each module and set that overlap, by module and then by p-value. Columns module,
        gene_set, overlap, module_size, set_size, fold (overlap over its expectation), p_value, fdr
        and features (the overlap's names). Sizes count within the background. `fdr` is Benjamini
        and Hochberg's over all modules and tested sets, with or without overlap.

    Examples
    --------
    >>> from bdsvd_dask import analysis, bdsvd, study
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> sets = {"first six": ["x0", "x1", "x2", "x3", "x4", "x5"]}
    >>> analysis.enrichment(bdsvd(X), sets)[["module", "gene_set", "overlap", "fold"]]
       module   gene_set  overlap  fold
    0       0  first six        6   3.0
    """
    found = member_sets(result)
    choice("background", background, ("analysed", "annotated"))
    smallest = whole_number("min_size", min_size, 1)
    largest = np.inf if max_size is None else whole_number("max_size", max_size, smallest)
    most = np.inf if top is None else whole_number("top", top, 1)
    names = (
        found.feature_names if gene_names is None else symbols_of(found.feature_names, gene_names)
    )
    bare = without_versions(names)
    sets = _by_names(_as_sets(gene_sets, names), bare, found, gene_names)
    shown = pd.Series(names, bare)[found.analysed]
    shown = shown[~shown.index.duplicated()]
    in_sets = _incidence(sets.values(), shown.index)
    if not in_sets.nnz:
        largest_set = max(sets.values(), key=len)
        raise InputError(
            f"No gene of any set is among the variables. The sets begin "
            f"{first_few(largest_set, 3)}, and the variables "
            f"{first_few(names, 3)}. {OTHER_NAMES}"
        )
    _warn_of_case(sets, shown.index)
    in_modules = _incidence((bare[group] for group in found.members), shown.index)
    annotated = np.flatnonzero(in_sets.sum(axis=0))
    if background == "annotated":
        shown, in_sets, in_modules = (
            shown.iloc[annotated],
            in_sets[:, annotated],
            in_modules[:, annotated],
        )
    set_sizes, sizes = in_sets.sum(axis=1), in_modules.sum(axis=1)
    tested = np.flatnonzero((set_sizes >= smallest) & (set_sizes <= largest))
    if not len(tested):
        raise InputError(
            f"No set is of a size to test: they have {set_sizes.min()} to {set_sizes.max()} genes "
            f"among the variables, with min_size={min_size} and max_size={max_size}. Widen those."
        )

    in_sets, set_sizes = in_sets[tested], set_sizes[tested]
    pairs = _overlaps(in_modules, in_sets, most)
    if len(annotated) < len(shown):
        _warn_of_background(pairs, in_modules[:, annotated], in_sets[:, annotated], len(shown))
    drawn, marked = sizes[pairs.module], set_sizes[pairs.gene_set]
    table = {
        found.kind: pairs.module,
        "gene_set": as_names(sets)[tested[pairs.gene_set]],
        "overlap": pairs.overlap,
        f"{found.kind}_size": drawn,
        "set_size": marked,
        "fold": pairs.overlap * len(shown) / (drawn * marked),
        "p_value": pairs.p_value,
        "fdr": pairs.fdr,
        "features": as_names(_shared_genes(pairs, in_modules, in_sets, shown.to_numpy())),
    }
    return with_origin(pd.DataFrame(table), **found.origin, background=background)


def best_sets(table: pd.DataFrame, of: Result | Programs) -> dict[int, Label]:
    """Return the label of each module or program that has a significant set."""
    ranked = table[table["fdr"] < _SIGNIFICANT].sort_values("p_value", kind="stable")
    best = ranked.drop_duplicates(kind := "program" if "program" in table else "module")
    rows = zip(best[kind], best["gene_set"], best["overlap"], weak_matches(best, of), strict=True)
    return {k: Label(str(name), int(overlap), bool(weak)) for k, name, overlap, weak in rows}


def weak_matches(table: pd.DataFrame, of: Result | Programs) -> Mask:
    """Mark the rows whose overlap is too small for a name. A few of hundreds can be significant."""
    sizes = (of.table() if isinstance(of, Programs) else of.module_table())["size"].to_numpy()
    numbers = table["program" if "program" in table else "module"].to_numpy(int)
    needed = np.minimum(_NAMING_SHARE * sizes[numbers], _NAMING_GENES)
    return np.asarray(table["overlap"].to_numpy() < needed)


def _overlaps(in_modules: sparse.csr_array, in_sets: sparse.csr_array, most: float) -> _Overlaps:
    """Test all pairs. Returns each module's `most` best and all significant ones, by p-value."""
    sizes, set_sizes, by_gene = in_modules.sum(axis=1), in_sets.sum(axis=1), in_sets.T.tocsr()
    step, parts, tallies = max(1, _PAIRS_AT_ONCE // len(set_sizes)), [], []
    for start in range(0, max(len(sizes), 1), step):
        hits = (in_modules[start : start + step] @ by_gene).tocoo()
        module, number = hits.row.astype(np.intp) + start, hits.col.astype(np.intp)
        p_values = _tails(hits.data, set_sizes[number], sizes[module], in_sets.shape[1])
        tallies.append(pd.Series(p_values).value_counts())
        order = np.lexsort((number, p_values, module))
        rank = np.arange(len(order)) - np.searchsorted(module[order], module[order])
        kept = (rank < most) | (p_values[order] < _SIGNIFICANT)
        parts.append(
            [part[order[kept]] for part in (module, number, hits.data, p_values)] + [rank[kept]]
        )
    module, number, overlap, p_values, rank = map(np.concatenate, zip(*parts, strict=True))
    tally = pd.concat(tallies).groupby(level=0).sum()
    tests = int(np.count_nonzero(sizes)) * len(set_sizes)
    rates = benjamini_hochberg(tally.index.to_numpy(float), tests, tally.to_numpy())
    fdr = rates[tally.index.get_indexer(p_values)]
    kept = (rank < most) | (fdr < _SIGNIFICANT)
    return _Overlaps(*(part[kept] for part in (module, number, overlap, p_values, fdr)))


def _tails(overlap: Indices, marked: Indices, drawn: Indices, genes: int) -> Floats:
    """The tail is slow to compute, and most overlaps are the same few small cases."""
    from scipy.stats import hypergeom

    shape = tuple(int(part.max(initial=0)) + 1 for part in (overlap, marked, drawn))
    case, distinct = pd.factorize(np.ravel_multi_index((overlap, marked, drawn), shape))
    overlap, marked, drawn = np.unravel_index(distinct, shape)
    return np.asarray(hypergeom.sf(overlap - 1, genes, marked, drawn))[case]


def _shared_genes(
    pairs: _Overlaps, in_modules: sparse.csr_array, in_sets: sparse.csr_array, names: Names
) -> Iterator[str]:
    by_gene = in_sets.T.tocsr()
    modules, starts = np.unique(pairs.module, return_index=True)
    for module, numbers in zip(modules, np.split(pairs.gene_set, starts)[1:], strict=True):
        members = np.sort(in_modules.indices[slice(*in_modules.indptr[module : module + 2])])
        shared = by_gene[members].tocsc()[:, numbers].sorted_indices()
        listed = names[members[shared.indices]].tolist()
        yield from ("; ".join(listed[start:stop]) for start, stop in pairwise(shared.indptr))


def _warn_of_background(
    pairs: _Overlaps, in_modules: sparse.csr_array, in_sets: sparse.csr_array, analysed: int
) -> None:
    """Well-measured genes are both in modules and in sets, which alone makes overlaps."""
    found = pairs.fdr < _SIGNIFICANT
    if found.sum() < _LEAST_OWED or in_sets.shape[0] < _LEAST_OWED:
        return
    left = np.sum(_overlaps(in_modules, in_sets, 0).fdr < _SIGNIFICANT)
    if left <= (1 - _OWED_SHARE) * found.sum():
        warn(
            f"Only {in_sets.shape[1]:,} of the {analysed:,} variables are in any gene set, and "
            f"among those, {left:,} overlaps are significant in place of {found.sum():,}. The "
            'others may show only that the genes are well known. Use background="annotated" '
            "(--background annotated)."
        )


def _warn_of_case(sets: dict[str, Names], genes: pd.Index) -> None:
    """Notice sets of another species, where a few names such as C3 match all the same."""
    named = pd.Index(np.concatenate(list(sets.values())), object).unique()
    exact = named.isin(genes)
    recased = named[~exact & named.str.lower().isin(genes.str.lower())]
    if len(recased) > exact.sum() > 0:
        warn(
            f"{len(recased):,} genes of the sets differ from a variable only in case, and do not "
            f"count: {first_few(recased, 3)}. Write the names in the same case."
        )


def _as_sets(gene_sets: PathLike | Mapping[str, Iterable[str]], known: Names) -> dict[str, Names]:
    if isinstance(gene_sets, str | os.PathLike):
        gene_sets = read_sets(gene_sets, None, known)
    usable = isinstance(gene_sets, Mapping) and all(
        isinstance(genes, Iterable) and not isinstance(genes, str) for genes in gene_sets.values()
    )
    if not (usable and gene_sets):
        raise InputError(
            'gene_sets must be the path of a GMT file, or a dict such as {"set": ["A", "B"]}.'
        )
    return {name: without_versions(as_names(genes)) for name, genes in gene_sets.items()}


def _by_names(
    sets: dict[str, Names], names: Names, found: MemberSets, gene_names: GeneNames | None
) -> dict[str, Names]:
    """Put the variables' `names` in place of any ids by which the sets know them."""
    known: dict[str, str] = {}
    for own in (found.ids, found.feature_names, names):
        if own is not None:
            known.update(zip(without_versions(own), names, strict=True))
    if gene_names is not None:
        genes = pd.unique(np.concatenate(list(sets.values())))
        if known.keys().isdisjoint(genes):  # it may be the sets that need the symbols
            with suppress(InputError):
                known = dict(zip(genes, symbols_of(genes, gene_names), strict=True))
    return {name: as_names(known.get(gene, gene) for gene in own) for name, own in sets.items()}


def _incidence(groups: Iterable[Names], genes: pd.Index) -> sparse.csr_array:
    """Return ones and zeros of shape (groups, genes), ignoring repeats and unknown names."""
    groups = list(groups)
    rows = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    columns = genes.get_indexer(pd.Index(np.concatenate([as_names([]), *groups])))
    known = columns >= 0
    entries = np.ones(known.sum(), bool), (rows[known], columns[known])
    return sparse.csr_array(entries, shape=(len(groups), len(genes))).astype(np.int64)
