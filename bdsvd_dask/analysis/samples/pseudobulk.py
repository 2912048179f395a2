"""Pseudobulk: the counts of each group of cells, added up."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.samples.donors import constant_within
from bdsvd_dask.analysis.samples.tables import one_column
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.chunked import lazy
from bdsvd_dask.chunked.spill import spilled
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.passes.group_sums import group_sums
from bdsvd_dask.io.annotations import Annotations, Columns
from bdsvd_dask.io.arrays import CHUNK_BYTES, as_matrix
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.io.samples.cleaning import cleaned
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.io.steps.transforms import look_logged
from bdsvd_dask.pipeline.job import memory_budget

_SIZE_COLUMN = "n_cells"


def pseudobulk(X: Any, groups: Any, *, memory_limit: str | float | None = None) -> Matrix:
    """Add up the counts of each group of cells, such as a donor's cells of one type.

    Reads the data once. Sums that exceed a quarter of the memory limit go to a scratch file, at a
    pass for each such quarter.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
        Raw counts, in any form that `bdsvd` takes.
    groups : Series or array of shape (n_samples,), or a table of several such columns
        Matched by name where both sides have names. For AnnData, the name of a column of ``.obs``
        will do, or a list of them. Cells without a group are left out.
    memory_limit : str or int, optional
        As in `bdsvd`.

    Returns
    -------
    Matrix of shape (n_groups, n_features)
        For ``bdsvd(..., counts=True)``. Its rows are sorted and named by group, as in
        ``"D1_monocyte"``. `Matrix.sample_table` gives their groups, ``n_cells``, and the columns
        of ``.obs`` that are constant within each.

    Examples
    --------
    >>> import numpy as np
    >>> from bdsvd_dask import analysis
    >>> counts = np.array([[1, 0], [2, 5], [0, 3], [4, 4]])
    >>> sums = analysis.pseudobulk(counts, ["D1", "D1", "D2", "D2"])
    >>> sums.data.compute().astype(int).tolist()
    [[3, 5], [4, 7]]
    """
    with running() as runtime:
        budget = memory_budget(memory_limit, runtime.workers)
    matrix = as_matrix(X, min(CHUNK_BYTES, budget // 32))
    if matrix.transform:
        raise InputError(
            f"Only counts can be added up, and these have had {matrix.transform}. Leave out "
            "transform (--transform)."
        )
    labels = _labels(groups, matrix)
    codes = labels.groupby(list(labels), observed=True).ngroup().fillna(-1).to_numpy(np.intp)
    if not len(rows := np.flatnonzero(codes >= 0)):
        raise InputError(f"No cell has a value in {first_few(labels)}. Check the groups.")
    table = _group_table(labels.iloc[rows], matrix, rows, codes[rows])
    names = _names(table[list(labels)])
    doubts = list(_doubts(matrix, len(codes) - len(rows)))
    for message in doubts:
        warn(message)

    height = max(1, budget // 4 // (8 * matrix.shape[1]))
    bands = (
        group_sums(matrix.data, np.where(codes < band.stop, codes - band.start, -1), budget)
        for band in lazy.cut(len(table), height)
    )
    if len(table) <= height:
        data = as_matrix(next(bands), min(CHUNK_BYTES, budget // 32)).data
    else:
        step = min(lazy.band_height(matrix.shape[1], 8), max(1, height // 8))
        data = spilled((band[part] for band in bands for part in lazy.cut(len(band), step)), room=0)
    return matrix._derived(
        f"summed {counted(len(rows), 'sample')} into {len(table):,}, by {first_few(labels)}; the "
        f"smallest is {names[table[_SIZE_COLUMN].argmin()]!r}, of {table[_SIZE_COLUMN].min():,}",
        str(pd.util.hash_array(codes) @ np.arange(1, len(codes) + 1, dtype=np.uint64)),
        data=data,
        sample_names=names,
        has_sample_names=True,
        warnings=(*matrix.warnings, *doubts),
        _annotations=Annotations(Columns.of(table), matrix._annotations.variables),
    )


def _labels(groups: Any, matrix: Matrix) -> pd.DataFrame:
    """Return the columns that make the groups, with a row for each sample."""
    names = [groups] if isinstance(groups, str) else groups
    is_list = isinstance(names, list | tuple) and 0 < len(names) != matrix.shape[0]
    if is_list and all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
        frame = pd.DataFrame({name: one_column(name, matrix, "groups") for name in names})
        messages: list[str] = []
    else:
        frame, messages = match_samples(groups, matrix, "groups", allow_absent=True)
        frame = frame.rename(columns={"0": "group"}) if frame.shape[1] == 1 else frame
    if not frame.shape[1]:
        raise InputError("The groups have no column. Give one, such as each cell's donor.")
    frame, doubts = cleaned(frame.convert_dtypes(convert_string=False).astype("category"))
    for message in messages + doubts:
        warn(message)
    return frame


def _group_table(
    labels: pd.DataFrame, matrix: Matrix, rows: Indices, codes: Indices
) -> pd.DataFrame:
    """Return what is known of each group."""
    own = matrix._annotations.samples.take(rows).read()
    known: dict[str, pd.Series] = {}
    for name, column in (*labels.items(), *own.items()):
        is_constant, values = constant_within(column, codes)
        if is_constant.all():
            known.setdefault(str(name), values.reset_index(drop=True))
    return pd.DataFrame(known | {_SIZE_COLUMN: np.bincount(codes)})


def _names(labels: pd.DataFrame) -> Names:
    parts = list(zip(*(as_names(column) for _, column in labels.items()), strict=True))
    names = as_names("_".join(part) for part in parts)
    return names if len(set(names)) == len(names) else as_names(map(repr, parts))


def _doubts(matrix: Matrix, unplaced: int) -> Iterator[str]:
    ((*_, not_counts),) = lazy.each_chunk(matrix.data.blocks[:1, :1], _not_counts)
    if not_counts:
        yield (
            "The values look normalised, and only raw counts can be added up. "
            + matrix._annotations.counts_advice()
        )
    if unplaced:
        yield f"Left out, for want of a group: {counted(unplaced, 'sample')}."


def _not_counts(chunk: Any) -> bool:
    return look_logged(chunk) or bool(lazy.to_numpy_or_csr(chunk).min() < 0)
