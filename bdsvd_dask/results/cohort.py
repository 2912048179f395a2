"""What a consensus keeps of each of its cohorts."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

from bdsvd_dask.io.matrix import Matrix, Names
from bdsvd_dask.io.provenance import Provenance
from bdsvd_dask.results.preprocessing import Preprocessing

#: The options in which the cohorts of a consensus may differ.
OWN_OPTIONS = ("counts", "remove_components")
#: The fields of a `Result` that each cohort has for itself.
OWN_FIELDS = (
    *("n_samples", "n_searched", "notes", "options"),
    *("preprocessing", "reading", "_provenance"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortRecord:
    """Its `OWN_FIELDS`, over the variables of the consensus, and what tells it from the others."""

    name: str
    #: Its variables that some other cohort lacks.
    unshared: tuple[str, ...]
    #: See `samples_digest`.
    samples: str
    n_samples: int
    n_searched: int
    notes: Names
    options: dict[str, Any]
    preprocessing: Preprocessing
    reading: tuple[str, ...]
    _provenance: Provenance


def samples_digest(matrix: Matrix) -> str:
    """Return text that is the same for matrices with the same samples, in any order."""
    samples = sorted(matrix.sample_names) if matrix.has_sample_names else matrix.shape[0]
    return hashlib.sha256(repr(samples).encode("utf-8", "replace")).hexdigest()[:16]
