"""What the two layouts of 10x Genomics share: several types of feature in one matrix."""

from __future__ import annotations

from collections.abc import Mapping

import dask.array as da
import numpy as np

from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked.lazy import take
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.io.request import Request, choose_one
from bdsvd_dask.io.stored import Stored

_GENES = "Gene Expression"


def cells_by_features(
    data: da.Array, barcodes: Names, features: Mapping[str, Names], request: Request, place: object
) -> Stored:
    """Keep one type of feature. `features` has "id", and may have "name" and "feature_type"."""
    column = choose_one(request.name_column or "id", list(features), "name_column", "column", place)
    stored = Stored(data, barcodes, features[column], by_format(in_rows=True), flipped=True)
    stored.check_names()
    types = features.get("feature_type", np.full(data.shape[1], _GENES, object))
    present = list(dict.fromkeys(types))
    default = _GENES if _GENES in present else None
    kind = choose_one(request.key or default, present, "key", "feature type", place)
    if len(present) == 1:
        return stored
    kept = np.flatnonzero(types == kind)
    note = (
        f"kept {counted(len(kept), 'feature')} of the type {kind!r}; --key chooses among "
        f"{first_few(present)}"
    )
    data, names = take(data, columns=kept), features[column][kept]
    return Stored(data, barcodes, names, stored.axis, (note,), flipped=True)
