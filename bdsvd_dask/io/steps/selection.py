"""Keeping some variables or samples, by name or by variance. Their order stays the input's."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked import lazy
from bdsvd_dask.io.labels.matching import without_versions
from bdsvd_dask.io.matrix import Matrix, Names
from bdsvd_dask.io.provenance import Selection
from bdsvd_dask.io.request import option


def keep_named(matrix: Matrix, kind: str, wanted: Sequence[str]) -> Matrix:
    """Keep the listed names of one `kind`, "variable" or "sample", and warn of those not found."""
    names = matrix.feature_names if kind == "variable" else matrix.sample_names
    positions = np.flatnonzero(_is_listed(names, wanted))
    listing = option(f"keep_{kind}s")
    if not len(positions):
        raise InputError(
            f"None of the names in {listing} is a {kind} of the input. The list has "
            f"{first_few(wanted, 3) or 'no names'}, and the input has {first_few(names[:3])}. "
            "Check the spelling, and which axis holds the variables."
        )
    found = {*names[positions], *without_versions(names[positions])}
    pairs = zip(wanted, without_versions(wanted), strict=True)
    absent = list(dict.fromkeys(name for name, bare in pairs if bare not in found))
    warnings = matrix.warnings
    if absent:
        missed = counted(len(absent), kind)
        warnings += (f"The input lacks {missed} of {listing}: {first_few(absent)}.",)
    return keep_positions(matrix._with(warnings=warnings), kind, positions, "name")


def drop_named(matrix: Matrix, kind: str, unwanted: Sequence[str]) -> Matrix:
    """Leave out the listed names of one `kind`, in which ``*`` stands for any text."""
    if not unwanted:
        return matrix
    names = pd.Index(matrix.feature_names if kind == "variable" else matrix.sample_names)
    dropped, absent = _is_listed(names.to_numpy(), unwanted), []
    found_names = set(without_versions(names[dropped]))
    for name, bare in zip(unwanted, without_versions(unwanted), strict=True):
        fits = bare in found_names
        if "*" in name:
            dropped |= (found := names.str.fullmatch(re.escape(name).replace(r"\*", ".*")))
            fits = found.any()
        absent += [] if fits else [name]
    if absent or dropped.all():
        problem = f"has no {kind} {first_few(absent)}" if absent else f"would have no {kind} left"
        raise InputError(
            f"The input {problem}; its names begin {first_few(names[:3])}. Check "
            f"{option(f'drop_{kind}s')}."
        )
    return keep_positions(matrix, kind, np.flatnonzero(~dropped), "name")


def keep_most_variable(matrix: Matrix, count: int) -> Matrix:
    """Keep the `count` variables with the largest variance, found in one pass. Gaps are skipped."""
    if count >= matrix.shape[1]:
        return matrix
    positions = np.sort(np.argsort(-variances(matrix.data), kind="stable")[:count])
    return keep_positions(matrix, "variable", positions, "variance")


def keep_positions(matrix: Matrix, kind: str, positions: Indices, by: str = "position") -> Matrix:
    """Keep some ascending positions, and record that they were chosen `by` something."""
    axis, field = ("columns", "feature_names") if kind == "variable" else ("rows", "sample_names")
    names, before = getattr(matrix, field), matrix._provenance
    selection = Selection(kind, by, len(positions), len(names))
    changes = {"data": lazy.take(matrix.data, **{axis: positions}), field: names[positions]}
    if kind == "variable" and by != "position":
        # A made-up name now differs from the position, and is all that identifies its owner.
        changes["has_feature_names"] = True
    changes["_provenance"] = replace(before, selections=(*before.selections, selection))
    changes["_annotations"] = matrix._annotations.take(kind, positions)
    detail = hashlib.sha256(positions.tobytes()).hexdigest()
    return matrix._derived(str(selection), detail, **changes)


def _is_listed(names: Names, listed: Sequence[str]) -> Mask:
    """A gene id that is not there as it stands means any version of it."""
    exact = pd.Index(names).isin(listed)
    others = without_versions(set(listed).difference(names[exact]))
    return exact | pd.Index(without_versions(names)).isin(others) if len(others) else exact


def variances(data: da.Array) -> Floats:
    """Return the variance of each column, from one pass. Gaps are skipped."""
    present, mean, squares = np.zeros((3, data.shape[1]))
    columns = lazy.spans(data.chunks[1])
    for _, j, (count, centre, spread) in lazy.each_chunk(data, _moments, lazy.SUMMARIES_AT_ONCE):
        at = columns[j]
        share, step = count / np.maximum(present[at] + count, 1), centre - mean[at]
        squares[at] += spread + step**2 * present[at] * share
        mean[at] += step * share
        present[at] += count
    return squares / np.maximum(present - 1, 1)


def _moments(chunk: Any) -> tuple[Any, Floats, Floats]:
    """Return each column's count of finite values, their mean, and their squares about it."""
    chunk = lazy.to_numpy_or_csr(chunk)
    if not sparse.issparse(chunk):
        finite = np.isfinite(chunk)
        count = finite.sum(axis=0)
        mean = chunk.sum(axis=0, dtype=np.float64, where=finite) / np.maximum(count, 1)
        return count, mean, np.square(chunk - mean).sum(axis=0, where=finite)
    n, p = chunk.shape
    finite = np.isfinite(chunk.data)
    values, columns = chunk.data[finite].astype(np.float64), chunk.indices[finite]
    count = n - np.bincount(chunk.indices[~finite], minlength=p)
    mean = np.bincount(columns, values, p) / np.maximum(count, 1)
    zeros = count - np.bincount(columns, minlength=p)
    return count, mean, np.bincount(columns, (values - mean[columns]) ** 2, p) + zeros * mean**2
