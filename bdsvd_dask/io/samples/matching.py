"""The rows of a sample table, put in the order of a matrix's samples."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.matrix import Matrix, as_names, repeated_samples_warnings
from bdsvd_dask.io.request import option
from bdsvd_dask.io.samples.ids import find_id_column, is_across, is_other_id, pair_names


def match_samples(
    table: Any, matrix: Matrix, role: str, allow_absent: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with one row for each sample of `matrix`, in its order, and any warnings.

    Rows are matched by name if both sides have names, and by position otherwise. With
    `allow_absent`, a sample that the table lacks gets missing values.
    """
    frame, has_index = _as_frame(table, role), isinstance(table, pd.DataFrame | pd.Series)
    wanted = pd.Index(matrix.sample_names)
    if matrix.has_sample_names and isinstance(table, pd.DataFrame):
        frame = _indexed_by_name(frame, wanted)
    names, messages = pd.Index(as_names(frame.index)), []
    unnamed = frame.index.equals(pd.RangeIndex(len(frame)))
    all_found = has_index and bool(wanted.isin(names).all())
    numbered = unnamed if matrix.has_sample_names else frame.index.dtype.kind in "iu"
    if all_found and numbered and len(names) == len(wanted) and not names.equals(wanted):
        raise InputError(
            f"The {role} and the data number their rows in different orders, which could be meant "
            "as names or could be left over from sorting. Put both in the same order and reset "
            "their index, or give both an index of text."
        )
    by_name = (
        (all_found or not unnamed) if matrix.has_sample_names else (all_found and not numbered)
    )
    if not by_name or names.equals(wanted):
        if len(frame) != len(wanted):
            raise InputError(
                f"The {role} have {counted(len(frame), 'row')} and the data has "
                f"{counted(len(wanted), 'sample')}. Give one row for each sample, or name the "
                "samples on both sides."
            )
        if has_index and matrix.has_sample_names and not by_name:
            messages.append(
                f"The {role} have no sample names, so they were matched by row order. To match by "
                f"name, index them by the data's: {first_few(wanted, 3)}."
            )
        return frame.reset_index(drop=True), messages
    pairs = {} if all_found else pair_names(list(wanted), list(names))
    if respelled := [name for name in names if pairs.get(name, name) != name]:
        messages.append(
            f"The {role} spell {counted(len(respelled), 'sample name')} in another way, and were "
            f"matched one to one: such as {respelled[0]!r} with {pairs[respelled[0]]!r}."
        )
        names = names.map(lambda name: pairs.get(name, name))
    messages += [text for text in repeated_samples_warnings(matrix) if text not in matrix.warnings]
    used = names.isin(wanted)
    if names[used].has_duplicates:
        repeated = first_few(names[used & names.duplicated()].unique())
        raise InputError(f"The {role} list these samples twice: {repeated}. Keep one row for each.")
    absent = wanted[~wanted.isin(names)]
    if len(absent) == len(wanted) or (len(absent) and not allow_absent):
        advice = "Add the rows, or drop those samples."
        if not used.any():
            way = option("sample_column")
            advice = f"Put the names in the first column or the index, or set {way}."
        raise InputError(
            f"The {role} lack {counted(len(absent), 'sample')} of the data: {first_few(absent)}. "
            f"Their own names begin {first_few(names, 3)}. {advice}"
        )
    return frame[used].set_axis(names[used]).reindex(wanted).reset_index(drop=True), messages


def _as_frame(table: Any, role: str) -> pd.DataFrame:
    if isinstance(table, str | os.PathLike):
        raise InputError(
            f"The {role} are given as {os.fspath(table)!r}, and a table is needed: such as "
            'adata.obs[["batch"]], or read_sample_table(path).'
        )
    try:
        table = table.compute() if hasattr(table, "compute") else table
        frame = pd.DataFrame(table.toarray() if hasattr(table, "toarray") else table)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {role} must be a table of samples x columns ({error}).") from None
    frame = frame.infer_objects().set_axis(as_names(frame.columns), axis=1)
    if frame.columns.has_duplicates:
        repeated = first_few(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"The {role} repeat the column names {repeated}. Rename them.")
    return frame


def _indexed_by_name(frame: pd.DataFrame, wanted: pd.Index) -> pd.DataFrame:
    """Find the names among the columns, or across them, if the index does not hold them."""
    index, counts_rows = as_names(frame.index), isinstance(frame.index, pd.RangeIndex)
    if not counts_rows and wanted.isin(index).all():
        return frame
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
        index, counts_rows = as_names(frame.index), True
    labels = [str(frame.index.name or "")]
    columns = [list(index)]
    for label, column in frame.items():
        if column.dtype.kind in "OUiu" and (frame.shape[1] > 1 or labels[0]):
            labels.append(str(label))
            columns.append(list(as_names(column)))
    best, named = find_id_column(labels, columns, list(wanted), 0)
    is_numbered = frame.columns.equals(pd.Index(as_names(range(frame.shape[1]))))
    if not is_numbered and is_across(list(frame.columns), list(wanted), named):
        if counts_rows and frame.columns[0] not in wanted:
            frame = frame.set_index(frame.columns[0])
        return _as_frame(frame.T.apply(_numbers_if_all_are), "columns of samples")
    if not best:
        return frame
    others = [
        label
        for label, cells in zip(labels[1:], columns[1:], strict=True)
        if label == labels[best] or is_other_id(label, cells, columns[best], labels)
    ]
    if labels[0] and not is_other_id(labels[0], columns[0], columns[best], labels):
        frame = frame.reset_index()
    return frame.drop(columns=others).set_axis(pd.Index(columns[best], name=labels[best]))


def _numbers_if_all_are(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column
