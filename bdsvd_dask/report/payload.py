"""The tables that the page's script shows, packed so that 200,000 variables take a few MB."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.hierarchy.tree import further_memberships
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.dendrogram import Leaves, cut_level, module_colours
from bdsvd_dask.plot.trait_map import trait_label
from bdsvd_dask.report.findings import Findings
from bdsvd_dask.report.levels import is_estimated, levels_of
from bdsvd_dask.results.result import Result

#: Higher levels take several times as long, for a page that is a tenth smaller.
_COMPRESSION = 2
#: The page holds so many traits and gene sets of each module, and counts the others.
_MOST_MATCHES = 8
#: And so many further memberships of each variable.
_MOST_FURTHER = 5


def payload(findings: Findings, broad: Findings | None, leaves: Leaves) -> str:
    """Return deflated JSON in base 64, in which no name can be mistaken for markup.

    A variable goes by its place among the leaves, where a module's members lie close together.
    """
    result, order = findings.result, leaves.variables
    places = np.argsort(order)
    document = {
        "variables": _variables(result, order),
        "joinThousandths": np.rint(1000 * leaves.levels).astype(int).tolist(),
        "palette": colours.MODULES,
        "levels": [
            _level(cut, places, module_colours(cut.modules[order], result.modules[order]))
            | {"own": cut is result}
            for cut in levels_of(result)
        ],
        "further": _further_memberships(result, places),
        "traits": _traits(findings.significant_traits()),
        "geneSets": _gene_sets(findings.significant_gene_sets()),
        "differential": _differential(findings),
        "cohorts": _cohorts(result),
        "programs": broad and _programs(broad, places),
    }
    text = json.dumps(document, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(text.encode(), _COMPRESSION)).decode()


def _variables(result: Result, order: Indices) -> dict[str, Any]:
    return {
        "name": result.feature_names[order].tolist(),
        # Sorted labels rise by 0 or 1, and such steps compress to almost nothing.
        "blockStep": np.diff(result.labels[order], prepend=0).tolist(),
        "note": result.notes[order].tolist(),
    }


def _level(cut: Result, places: Indices, colour: Indices) -> dict[str, Any]:
    """The members of one module after another, hubs first, each counted from the leftmost."""
    members = cut.order[cut.modules[cut.order] >= 0]
    members = members[np.argsort(cut.modules[members], kind="stable")]
    sizes = np.bincount(cut.modules[members])
    leftmost = np.minimum.reduceat(places[members], sizes.cumsum() - sizes)
    return {
        "resolution": cut_level(cut),
        "estimated": is_estimated(cut),
        "size": sizes.tolist(),
        "explained": cut.variance_explained.round(4).tolist(),
        "colour": colour.tolist(),
        "leftmost": leftmost.tolist(),
        "offset": (places[members] - leftmost.repeat(sizes)).tolist(),
        "hundredths": _hundredths(np.nan_to_num(cut.membership[members])),
    }


def _programs(broad: Findings, places: Indices) -> dict[str, Any]:
    """The members of one program after another, by falling loading."""
    assert broad.programs
    (variables, _, loadings), table = broad.programs._entries, broad.programs.table()
    cohorts = list(broad.result.cohorts)
    return {
        "size": table["size"].tolist(),
        "against": table["against"].tolist(),
        "explained": table["variance_explained"].round(4).tolist(),
        "note": table["note"].tolist(),
        "variable": places[variables].tolist(),
        "hundredths": _hundredths(loadings),
        "traits": _traits(broad.significant_traits()),
        "geneSets": _gene_sets(broad.significant_gene_sets()),
        "survival": _survival(broad.significant_survival()),
        "cohorts": _coherences(table, cohorts) if cohorts else None,
    }


def _survival(significant: pd.DataFrame | None) -> dict[int, Any] | None:
    def match(row: Any) -> dict[str, Any]:
        name = f"survival in {row.cohort}" if hasattr(row, "cohort") else "survival"
        return {"name": name, "ratio": round(row.hazard_ratio, 2), "fdr": _rate(row.fdr)}

    return _matches(significant, match)


def _further_memberships(result: Result, places: Indices) -> list[Any]:
    """Rows of variable, module and hundredths, the strongest first."""
    if not (result.hierarchy and result.n_modules):
        return []
    pairs = further_memberships(result.hierarchy, Modules(result.modules, result.weights))
    pairs = pairs.strongest()
    rank = pd.Series(pairs.first).groupby(pairs.first).cumcount().to_numpy()
    variables, modules, membership = pairs.select(rank < _MOST_FURTHER)
    rows = places[variables].tolist(), modules.tolist(), _hundredths(membership)
    return list(zip(*rows, strict=True))


def _traits(significant: pd.DataFrame | None) -> dict[int, Any] | None:
    def match(row: Any) -> dict[str, Any]:
        name = trait_label(row.trait, row.level)
        return {"name": name, "correlation": round(row.correlation, 4), "fdr": _rate(row.fdr)}

    return _matches(significant, match)


def _gene_sets(significant: pd.DataFrame | None) -> dict[int, Any] | None:
    def match(row: Any) -> dict[str, Any]:
        name, overlap = str(row.gene_set), int(row.overlap)
        return {"name": name, "overlap": overlap, "weak": int(row.weak), "fdr": _rate(row.fdr)}

    return _matches(significant, match)


def _matches(ranked: pd.DataFrame | None, match: Callable[[Any], Any]) -> dict[int, Any] | None:
    if ranked is None:
        return None
    counts = ranked["module"].value_counts().to_dict()
    found = {module: {"total": count, "best": []} for module, count in counts.items()}
    for row in ranked.groupby("module").head(_MOST_MATCHES).itertuples():
        found[row.module]["best"].append(match(row))
    return found


def _differential(findings: Findings) -> dict[str, Any] | None:
    if (table := findings.differential) is None:
        return None
    table = table.set_index("module").reindex(range(findings.result.n_modules))
    return _coherences(table, findings.groups()) | {
        "q": [None if np.isnan(q) else _rate(q) for q in table["q_value"]],
        "listed": findings.differing_modules(),
    }


def _cohorts(result: Result) -> dict[str, Any] | None:
    if not (result.cohorts and result.n_modules):
        return None
    listed = list(range(result.n_modules))
    return _coherences(result.module_table(), list(result.cohorts)) | {"listed": listed}


def _coherences(table: pd.DataFrame, groups: list[str]) -> dict[str, Any]:
    columns = (table[f"coherence_{name}"].to_numpy(float) for name in groups)
    return {"groups": groups, "hundredths": list(map(_hundredths, columns))}


def _hundredths(values: Floats) -> list[int | None]:
    whole = np.rint(100 * np.nan_to_num(values)).astype(int).astype(object)
    whole[np.isnan(values)] = None
    return list(whole)


def _rate(value: float) -> float:
    return float(f"{value:.2g}")
