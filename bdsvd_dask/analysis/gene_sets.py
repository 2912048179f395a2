"""Over-representation of gene sets in modules."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.analysis.chance import benjamini_hochberg
from bdsvd_dask.analysis.gmt import read_gmt
from bdsvd_dask.analysis.origin import fingerprint, with_origin
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.method.groups import members
from bdsvd_dask.options import choice, whole_number
from bdsvd_dask.results.result import Result, checked_result


def enrichment(
    result: Result,
    gene_sets: PathLike | Mapping[str, Iterable[str]],
    *,
    background: str = "analysed",
    min_size: int = 5,
    max_size: int | None = None,
) -> pd.DataFrame:
    """Test whether modules hold more of each gene set than chance would put there. Reads no data.

    The p-value is the hypergeometric tail, or one-sided Fisher's exact test. It assumes that every
    gene of the background is as likely to be in a module as any other. Names must match exactly,
    and a repeated name counts once.

    Parameters
    ----------
    result : Result
    gene_sets : path or dict
        A GMT file, or each set's name with the names of its genes.
    background : {"analysed", "annotated"}
        All variables that the fit did not leave out, or only those of them that are in some set.
    min_size, max_size : int
        Sets with fewer or more genes in the background are not tested.

    Returns
    -------
    pandas.DataFrame
        A row for each module and set that overlap, by module and then by p-value. Columns module,
        gene_set, overlap, module_size, set_size, fold (overlap over its expectation), p_value, fdr
        and features (the overlap's names). Sizes count within the background. `fdr` is Benjamini
        and Hochberg's over all modules and tested sets, with or without overlap.
    """
    checked_result(result)
    from scipy.stats import hypergeom

    choice("background", background, ("analysed", "annotated"))
    smallest = whole_number("min_size", min_size, 1)
    largest = np.inf if max_size is None else whole_number("max_size", max_size, smallest)
    sets = _as_sets(gene_sets)
    genes = pd.Index(pd.unique(result.feature_names[result.preprocessing.scale > 0]))
    in_sets = _incidence(list(sets.values()), genes)
    if not in_sets.nnz:
        largest_set = max(sets.values(), key=len)
        raise InputError(
            f"No gene of any set is among the variables. The sets begin "
            f"{first_few(largest_set, 3)}, and the variables "
            f"{first_few(result.feature_names, 3)}. Use the same kind of name, in the same case."
        )
    _warn_of_case(sets, genes)
    if background == "annotated":
        annotated = np.flatnonzero(in_sets.sum(axis=0))
        genes, in_sets = genes[annotated], in_sets[:, annotated]
    in_modules = _incidence([result.feature_names[g] for g in members(result.modules)], genes)
    set_sizes, module_sizes = in_sets.sum(axis=1), in_modules.sum(axis=1)
    tested = np.flatnonzero((set_sizes >= smallest) & (set_sizes <= largest))
    if not len(tested):
        raise InputError(
            f"No set is of a size to test: they have {set_sizes.min()} to {set_sizes.max()} genes "
            f"among the variables, with min_size={min_size} and max_size={max_size}. Widen those."
        )

    hits = _hits(in_modules, in_sets[tested], genes)
    module, number = hits["module"].to_numpy(), tested[hits["set"].to_numpy()]
    overlap, drawn, marked = hits["overlap"].to_numpy(), module_sizes[module], set_sizes[number]
    # The tail is slow to compute, and most overlaps are the same few small cases.
    cases, case = np.unique([overlap, marked, drawn], axis=1, return_inverse=True)
    p_values = hypergeom.sf(cases[0] - 1, len(genes), cases[1], cases[2])[case.ravel()]
    table = {
        "module": module,
        "gene_set": as_names(sets)[number],
        "overlap": overlap,
        "module_size": drawn,
        "set_size": marked,
        "fold": overlap * len(genes) / (drawn * marked),
        "p_value": p_values,
        "fdr": benjamini_hochberg(p_values, int(np.count_nonzero(module_sizes)) * len(tested)),
        "features": hits["features"],
    }
    ordered = pd.DataFrame(table).sort_values(["module", "p_value"], ignore_index=True)
    return with_origin(ordered, modules=fingerprint(result))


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


def _as_sets(gene_sets: PathLike | Mapping[str, Iterable[str]]) -> dict[str, Names]:
    if isinstance(gene_sets, str | os.PathLike):
        gene_sets = read_gmt(gene_sets)
    usable = isinstance(gene_sets, Mapping) and all(
        isinstance(genes, Iterable) and not isinstance(genes, str) for genes in gene_sets.values()
    )
    if not (usable and gene_sets):
        raise InputError(
            'gene_sets must be the path of a GMT file, or a dict such as {"set": ["A", "B"]}.'
        )
    return {name: as_names(genes) for name, genes in gene_sets.items()}


def _incidence(groups: list[Names], genes: pd.Index) -> sparse.csr_array:
    """Return ones and zeros of shape (groups, genes), ignoring repeats and unknown names."""
    rows = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    columns = genes.get_indexer(pd.Index(np.concatenate([as_names([]), *groups])))
    known = columns >= 0
    entries = np.ones(known.sum(), bool), (rows[known], columns[known])
    return sparse.csr_array(entries, shape=(len(groups), len(genes))).astype(np.int64)


def _hits(in_modules: sparse.csr_array, in_sets: sparse.csr_array, genes: pd.Index) -> pd.DataFrame:
    """Return module, set, overlap and features for each pair with a gene in common."""
    modules = pd.DataFrame(dict(zip(("module", "gene"), in_modules.nonzero(), strict=True)))
    sets = pd.DataFrame(dict(zip(("set", "gene"), in_sets.nonzero(), strict=True)))
    hits = modules.merge(sets).astype(np.intp).sort_values(["module", "set", "gene"])
    names = genes[hits["gene"].to_numpy()].tolist()
    pairs = hits.groupby(["module", "set"]).size().reset_index(name="overlap")
    spans = zip(pairs["overlap"], pairs["overlap"].cumsum(), strict=True)
    return pairs.assign(features=as_names("; ".join(names[end - n : end]) for n, end in spans))
