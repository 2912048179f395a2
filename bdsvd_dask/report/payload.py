"""The tables that the page's script shows, packed so that 200,000 variables take a few MB."""

from __future__ import annotations

import base64
import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.plot.trait_map import trait_label
from bdsvd_dask.report.findings import Findings
from bdsvd_dask.results.result import Result

#: Higher levels take several times as long, for a page that is a tenth smaller.
_COMPRESSION = 2


def payload(findings: Findings) -> str:
    """Return deflated JSON in base 64, in which no name can be mistaken for markup."""
    result, order = findings.result, findings.result.order
    document = {
        "variables": _variables(result, order),
        "modules": _modules(result, order),
        "traits": _traits(findings.best_traits()),
        "geneSets": _gene_sets(findings.best_gene_sets()),
    }
    text = json.dumps(document, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(text.encode(), _COMPRESSION)).decode()


def _variables(result: Result, order: np.ndarray) -> dict[str, Any]:
    hundredths = np.rint(100 * np.nan_to_num(result.membership[order])).astype(int)
    return {
        "name": result.feature_names[order].tolist(),
        # Sorted labels rise by 0 or 1, and such steps compress to almost nothing.
        "blockStep": np.diff(result.labels[order], prepend=0).tolist(),
        "module": result.modules[order].tolist(),
        "hundredths": hundredths.tolist(),
        "note": result.notes[order].tolist(),
    }


def _modules(result: Result, order: np.ndarray) -> dict[str, Any]:
    """A module's variables follow one another in `order`, hubs first."""
    numbers, starts, sizes = np.unique(result.modules[order], return_index=True, return_counts=True)
    return {
        "start": starts[numbers >= 0].tolist(),
        "size": sizes[numbers >= 0].tolist(),
        "explained": result.variance_explained.round(6).tolist(),
    }


def _traits(best: pd.DataFrame | None) -> dict[int, Any] | None:
    if best is None:
        return None
    rows = zip(*(best[name] for name in ("module", "trait", "level", "correlation")), strict=True)
    return {
        int(module): {"name": trait_label(trait, level), "correlation": round(correlation, 6)}
        for module, trait, level, correlation in rows
    }


def _gene_sets(best: pd.DataFrame | None) -> dict[int, Any] | None:
    if best is None:
        return None
    rows = zip(*(best[name] for name in ("module", "gene_set", "overlap", "fdr")), strict=True)
    return {
        int(module): {"name": str(name), "overlap": int(overlap), "fdr": float(f"{fdr:.2g}")}
        for module, name, overlap, fdr in rows
    }
