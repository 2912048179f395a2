"""The finding in plain words, with which the page opens."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdsvd_dask.base.wording import counted
from bdsvd_dask.plot.trait_map import SIGNIFICANT_FDR, trait_label
from bdsvd_dask.report.findings import Findings
from bdsvd_dask.report.levels import is_estimated
from bdsvd_dask.results import text
from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import Result


def headline(result: Result, programs: Programs | None) -> str:
    """Return the finding in one line."""
    variables = counted(result.n_features, "variable")
    if result.n_blocks == result.n_features:
        return f"No structure found in {variables}"
    if result.tree is not None or not result.n_modules:
        return f"{counted(result.n_blocks, 'block')} among {variables}"
    noun = "consensus module" if result.cohorts else "module"
    broad = f"{counted(programs.n_programs, 'program')} and " if programs else ""
    return f"{broad}{counted(result.n_modules, noun)} among {variables}"


def paragraphs(findings: Findings) -> list[str]:
    """Return what a reader should know before any picture."""
    result = findings.result
    groups = (
        (_blocks(result), _modules(result), _small_modules(result), _cut(result)),
        (text.unconfirmed(result),),
        (_traits(findings), _survival(findings), _gene_sets(findings), _differences(findings)),
    )
    return [" ".join(filter(None, sentences)) for sentences in groups if any(sentences)]


def programs(broad: Findings) -> str:
    """Return what the findings about programs come to."""
    assert broad.programs
    made = counted(broad.programs.n_programs, "program was", "programs were")
    sentences = [f"{made} made."]
    named, weak = _named(broad)
    for table, predicate in (
        (named, f"enriched for a gene set{weak}"),
        (broad.significant_traits(), "associated with a trait"),
        (broad.significant_survival(), "associated with survival"),
    ):
        if table is not None:
            count = table["module"].nunique()
            sentences.append(f"{counted(count, 'is', 'are') if count else 'None is'} {predicate}.")
    return " ".join([*sentences, text.number_of_programs(broad.programs)]).rstrip()


def _named(findings: Findings) -> tuple[pd.DataFrame | None, str]:
    """Return the best sets that are no weak matches, and a clause about the others."""
    if (ranked := findings.significant_gene_sets()) is None:
        return None, ""
    best = ranked.drop_duplicates("module")
    weak = int(best["weak"].sum())
    clause = f" (not counting {counted(weak, 'weak match', 'weak matches')})"
    return best[~best["weak"]], clause * (weak > 0)


def _blocks(result: Result) -> str:
    sizes = np.bincount(result.labels)
    groups, alone = sizes[sizes > 1], int((sizes == 1).sum())
    if not len(groups):
        return ""
    if result.n_blocks == 1:
        return "All variables are connected in one block."
    rest = f", and {counted(alone, 'variable stands', 'variables stand')} alone" if alone else ""
    return f"{_holding(groups, 'block')}{rest}."


def _modules(result: Result) -> str:
    if not result.n_modules or result.tree is not None:
        return ""
    sizes = np.bincount(result.modules + 1)[1:]
    block_sizes = np.bincount(result.labels)
    if np.array_equal(sizes, block_sizes[block_sizes > 1]):
        return "Each such block is one module." if len(sizes) > 1 else "That block is one module."
    within = "it" if np.count_nonzero(block_sizes > 1) == 1 else "the blocks"
    return f"Within {within}, {_holding(sizes, 'module').lower()}."


def _small_modules(result: Result) -> str:
    sizeable = text.sizeable(result)
    if not 1 < len(sizeable) < result.n_modules - 1:
        return ""
    return f"The {len(sizeable):,} modules of {text.SIZEABLE} or more hold {sizeable.sum():,}."


def _cut(result: Result) -> str:
    if not is_estimated(result):
        return ""
    count, resolution = result.options["n_modules"], result.options["resolution"]
    how = f"into {counted(count, 'untested module')}" if count else f"at resolution {resolution:g}"
    return f"The tree was cut {how}; memberships and explained variances are estimates."


def _holding(falling: np.ndarray, noun: str) -> str:
    if len(falling) == 1:
        return f"One {noun} holds {falling[0]:,} variables"
    if len(falling) == 2 and falling[0] > falling[1]:
        return f"Two {noun}s hold {falling[0]:,} and {falling[1]:,} variables"
    span = f"{falling[-1]:,} to {falling[0]:,}" if falling[-1] < falling[0] else f"{falling[0]:,}"
    return f"{len(falling):,} {noun}s hold {span} variables each, {falling.sum():,} in all"


def _traits(findings: Findings) -> str:
    best = findings.significant_traits()
    if best is None or findings.traits is None or findings.traits.empty:
        return ""
    opening = _how_many(best["module"].nunique(), findings.result, "associated with a trait")
    if best.empty:
        return f"{opening}."
    top = best.iloc[0]
    return (
        f"{opening}, most clearly module {top['module']} with "
        f"“{trait_label(top['trait'], top['level'])}” (correlation {top['correlation']:.2f})."
    )


def _survival(findings: Findings) -> str:
    best = findings.significant_survival()
    if best is None or not findings.result.n_modules:
        return ""
    return f"{_how_many(best['module'].nunique(), findings.result, 'associated with survival')}."


def _gene_sets(findings: Findings) -> str:
    best, weak = _named(findings)
    if best is None or not findings.result.n_modules:
        return ""
    opening = _how_many(best["module"].nunique(), findings.result, "enriched for a gene set") + weak
    if best.empty:
        return f"{opening}."
    top = best.iloc[0]
    return f"{opening}, most clearly module {top['module']} for “{top['gene_set']}”."


def _differences(findings: Findings) -> str:
    if findings.differential is None or not findings.result.n_modules:
        return ""
    count = len(findings.differing_modules())
    subject = counted(count, "module differs", "modules differ") if count else "No module differs"
    return f"{subject} in coherence {findings.between_groups()}."


def _how_many(count: int, result: Result, predicate: str) -> str:
    subject = f"{count:,} of the {result.n_modules:,} modules {'is' if count == 1 else 'are'}"
    if count in (0, result.n_modules):
        subject = "Every module is" if count else "No module is"
    return f"{subject} {predicate} at a false discovery rate of {SIGNIFICANT_FDR:.0%}"
