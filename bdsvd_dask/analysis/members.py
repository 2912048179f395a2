"""Sets of variables that may overlap, of which a result's modules are a special case."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.analysis.hub_variables import hubs
from bdsvd_dask.analysis.origin import fingerprint, program_fingerprint
from bdsvd_dask.base.protocols import Indices, Mask
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import checked_result


class MemberSets(NamedTuple):
    """What `enrichment` and `write_gmt` need to know of modules or programs."""

    #: "module" or "program", which heads a column and begins each set's name.
    kind: str
    #: (n_features,): all variables, and those that could have been members.
    feature_names: Names
    analysed: Mask
    #: (n_features,): their ids, if they go by other names.
    ids: Names | None
    #: For each set its positions, the most typical first, and what to say of it in a GMT file.
    members: list[Indices]
    descriptions: list[str]
    #: For `with_origin`.
    origin: dict[str, Any]


def member_sets(result: Any) -> MemberSets:
    """Return the modules of a result, or the members that rise with each of some programs."""
    if isinstance(result, Programs):
        return MemberSets(
            "program",
            result.feature_names,
            result._analysed,
            result._feature_ids,
            result._rising,
            [f"variance_explained={share:.3g}" for share in result.variance_explained],
            {"programs": program_fingerprint(result)},
        )
    result = checked_result(result)
    ends = np.bincount(result.modules + 1)[1:].cumsum()
    members = np.split(hubs(result, top=None).index.to_numpy(), ends)[:-1]
    return MemberSets(
        "module",
        result.feature_names,
        result.preprocessing.scale > 0,
        result._feature_ids,
        members,
        [f"block={result.labels[group[0]]}" for group in members],
        {"modules": fingerprint(result)},
    )
