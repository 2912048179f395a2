"""A few lines about a matrix, from its names and its first chunk."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.base.wording import byte_size, counted, first_few
from bdsvd_dask.chunked import lazy
from bdsvd_dask.io.matrix import Matrix, Names

_CORNER, _NAME_WIDTH = 4, 24


def summarize_matrix(matrix: Matrix) -> str:
    """Return the names, the storage, the range of the first chunk, and its corner."""
    data = matrix.data
    *_, chunk = next(lazy.each_chunk(data.blocks[0, 0], at_once=1))
    kind = "sparse" if lazy.is_sparse(data) else f"dense, {byte_size(data.nbytes)}"
    height, width = data.chunksize
    facts = {
        "variables": _names(matrix.feature_names, matrix.has_feature_names),
        "samples": _names(matrix.sample_names, matrix.has_sample_names),
        "values": f"{data.dtype}, {kind}",
        "chunks": f"{data.npartitions:,} of up to {height:,} x {width:,}",
        "first chunk" if data.npartitions > 1 else "range": _range(chunk, matrix.transform),
    }
    known = matrix._annotations
    lists = {"per sample": known.samples.names, "per variable": known.variables.names}
    facts |= {name: first_few(columns, 12) for name, columns in lists.items() if columns}
    if known.other_matrices:
        facts["also holds"] = ", ".join(repr(way)[1:-1] for way in known.other_matrices)
    corner = chunk[:_CORNER, :_CORNER]
    corner = corner.toarray() if sparse.issparse(corner) else corner
    samples, features = (
        [_short(name) for name in names[:size]]
        for names, size in zip(
            (matrix.sample_names, matrix.feature_names), corner.shape, strict=True
        )
    )
    table = pd.DataFrame(corner.astype(float), samples, features).to_string(float_format="%.6g")
    return "\n".join([*(f"{name:<12} {text}" for name, text in facts.items()), "", table])


def _names(names: Names, are_given: bool) -> str:
    if not are_given:
        return "no names"
    repeated = len(names) - len(set(names))
    return first_few(names, 3) + (f" ({counted(repeated, 'repeat')})" if repeated else "")


def _short(name: str) -> str:
    name = repr(name)[1:-1]  # keeps control characters away from the terminal
    return name if len(name) <= _NAME_WIDTH else f"...{name[3 - _NAME_WIDTH :]}"


def _range(chunk: Any, transform: str | None) -> str:
    values = chunk
    if sparse.issparse(chunk):
        values = np.append(chunk.data, [0] * int(chunk.nnz < np.prod(chunk.shape)))
    finite = values[np.isfinite(values)].astype(float)
    gaps = f"{values.size - finite.size:,} missing"
    if not finite.size:
        return gaps
    text = f"{finite.min():.6g} to {finite.max():.6g}, {gaps}"
    if transform is None and finite.min() >= 0 and finite.max() >= 10 and not (finite % 1).any():
        text += "; if these are raw counts, use --counts"
    return text
