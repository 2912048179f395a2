"""Several types of feature in one matrix, as 10x Genomics writes them and AnnData keeps them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd

from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked.lazy import take
from bdsvd_dask.io.annotations import Annotations, Columns
from bdsvd_dask.io.labels.orientation import by_format
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.io.request import Request, choose_one
from bdsvd_dask.io.stored import Stored

ALL_TYPES = "all"
_GENES = ("Gene Expression", "GEX")
_TYPE_COLUMNS = ("feature_types", "feature_type", "modality")


def cells_by_features(
    data: da.Array, barcodes: Names, features: Mapping[str, Names], request: Request, place: object
) -> Stored:
    """Keep one type of feature. `features` has "id", and may have "name" and "feature_type"."""
    column = choose_one(request.name_column or "id", list(features), "name_column", "column", place)
    stored = Stored(data, barcodes, features[column], by_format(in_rows=True), flipped=True)
    stored.check_names()
    variables = Columns.of(pd.DataFrame({name: pd.Series(v) for name, v in features.items()}))
    types = features.get("feature_type", np.full(data.shape[1], _GENES[0], object))
    stored = replace(stored, annotations=Annotations(variables=variables))
    return of_one_type(stored, types, request.key, place)


def feature_types(variables: Columns) -> Names | None:
    """Return each variable's type, if a column marks genes as 10x does. Biotypes do not count."""
    for name in filter(variables.names.__contains__, _TYPE_COLUMNS):
        if gene_type(types := as_names(variables.read([name])[name])):
            return types
    return None


def gene_type(types: Iterable[str]) -> str | None:
    """Return the one of these types that stands for genes."""
    return next(filter(set(types).__contains__, _GENES), None)


def mixed_types_warnings(variables: Columns) -> tuple[str, ...]:
    """Warn if genes are analysed together with another assay."""
    types = feature_types(variables)
    if types is None or len(kinds := dict.fromkeys(types)) == 1:
        return ()
    return (
        f"By .var, the variables are of several types: {first_few(kinds)}. Each assay has a depth "
        f"of its own, which makes false modules. Keep those of the type {gene_type(types)!r}, as "
        "tl.bdsvd does.",
    )


def of_one_type(stored: Stored, types: Names, wanted: str | None, place: object) -> Stored:
    """Keep the columns of one type, by default the genes: other assays have depths of their own."""
    present = list(dict.fromkeys(types))
    if wanted == ALL_TYPES:
        return stored
    kind = choose_one(wanted or gene_type(present), present, "key", "feature type", place)
    if len(present) == 1:
        return stored
    kept = np.flatnonzero(types == kind)
    note = (
        f"kept {counted(len(kept), 'feature')} of the type {kind!r}; --key chooses among "
        f"{first_few([*present, ALL_TYPES])}"
    )
    assert stored.column_names is not None
    return replace(
        stored,
        data=take(stored.data, columns=kept),
        column_names=stored.column_names[kept],
        notes=(*stored.notes, note),
        annotations=stored.annotations.take("variable", kept),
    )
