"""The module tree as named arrays, for a saved result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bdsvd_dask.method.consensus.cohorts import CohortFit
from bdsvd_dask.method.hierarchy.embedding import Spectrum
from bdsvd_dask.method.hierarchy.evidence import Evidence
from bdsvd_dask.method.hierarchy.linkage import Joins
from bdsvd_dask.method.hierarchy.tree import Hierarchy
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.significance import LinkThresholds

_MEASURED = ("gains", "cross", "robust", "coherence")


def hierarchy_to_arrays(tree: Hierarchy) -> dict[str, Any]:
    """Return the tree's arrays. Those of the blocks' spectra are laid end to end."""
    spectra = tree._spectra
    arrays = {
        "first": tree._joins.first,
        "second": tree._joins.second,
        "level": tree._joins.level,
        "shapes": np.array([s.vectors.shape for s in spectra], np.intp).reshape(-1, 2),
        "values": np.concatenate([[], *(s.values for s in spectra)]),
        "vectors": np.concatenate([[], *(s.vectors.ravel() for s in spectra)], dtype=np.float32),
        "remainders": np.array([(s.next_value, s.noise) for s in spectra]),
        "modules": tree._measured.labels,
        "weights": tree._measured.weights,
        "cross": tree._cross,
        "robust": tree._robust,
        **_evidence_arrays(tree._evidence),
    }
    for number, fit in enumerate(tree._fits):
        own = _evidence_arrays(fit.evidence) | {name: getattr(fit, name) for name in _MEASURED}
        own["roots"] = np.concatenate([[], *(root.ravel() for root in fit.roots)], dtype=np.float32)
        arrays |= {f"cohort{number}_{name}": array for name, array in own.items()}
    return {f"hierarchy_{name}": array for name, array in arrays.items()}


def hierarchy_from_arrays(arrays: Mapping[str, Any]) -> Hierarchy:
    """Undo `hierarchy_to_arrays`."""

    def get(name: str) -> Any:
        return arrays[f"hierarchy_{name}"]

    def evidence(prefix: str = "") -> Evidence:
        thresholds = LinkThresholds(*get(f"{prefix}thresholds").tolist())
        return Evidence(thresholds, *get(f"{prefix}counts").tolist())

    shapes, fits = get("shapes"), list[CohortFit]()
    while f"hierarchy_{(prefix := f'cohort{len(fits)}_')}roots" in arrays:
        flat = np.split(get(f"{prefix}roots"), (shapes[:, 1] ** 2).cumsum())
        roots = [flat[block].reshape(k, k) for block, k in enumerate(shapes[:, 1])]
        fits.append(CohortFit(evidence(prefix), roots, *(get(prefix + n) for n in _MEASURED)))
    values = np.split(get("values"), shapes[:, 1].cumsum())
    vectors = np.split(get("vectors"), shapes.prod(axis=1).cumsum())
    spectra = [
        Spectrum(values[block], vectors[block].reshape(shapes[block]), *remainder)
        for block, remainder in enumerate(get("remainders").tolist())
    ]
    return Hierarchy(
        Joins(get("first"), get("second"), get("level")),
        spectra,
        Modules(get("modules"), get("weights")),
        get("cross"),
        get("robust"),
        evidence(),
        tuple(fits),
    )


def _evidence_arrays(evidence: Evidence) -> dict[str, Any]:
    return {
        "thresholds": np.array([evidence.thresholds.tolerance, evidence.thresholds.alpha]),
        "counts": np.array([evidence.n, evidence.p]),
    }
