"""Covariates: matched to the samples, and checked."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.matrix import Matrix, as_names
from bdsvd_dask.results.design import Design, levels_of  # noqa: F401

_FEW_LEVELS = 10


def sample_table(table: Any, matrix: Matrix, role: str, allow_absent: bool = False) -> pd.DataFrame:
    """Return a table with one row for each sample of `matrix`, in its order.

    Rows are matched by name if both sides have names, and by position otherwise. With
    `allow_absent`, a sample that the table lacks gets missing values.
    """
    if isinstance(table, str | os.PathLike):
        raise InputError(
            f"The {role} are given as {os.fspath(table)!r}, and a table is needed: such as "
            'adata.obs[["batch"]], or pandas.read_csv(path, index_col=0).'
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
    names, wanted = pd.Index(as_names(frame.index)), pd.Index(matrix.sample_names)
    unnamed = frame.index.equals(pd.RangeIndex(len(frame)))
    all_found = isinstance(table, pd.DataFrame | pd.Series) and bool(wanted.isin(names).all())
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
        return frame.reset_index(drop=True)
    used = names.isin(wanted)
    if names[used].has_duplicates:
        repeated = first_few(names[used & names.duplicated()].unique())
        raise InputError(f"The {role} list these samples twice: {repeated}. Keep one row for each.")
    absent = wanted[~wanted.isin(names)]
    if len(absent) == len(wanted) or (len(absent) and not allow_absent):
        raise InputError(
            f"The {role} lack {counted(len(absent), 'sample')} of the data: {first_few(absent)}. "
            f"Their own names begin {first_few(names, 3)}. {_how_to_match(frame, names, wanted)}"
        )
    return frame[used].set_axis(names[used]).reindex(wanted).reset_index(drop=True)


def order_warnings(table: Any, matrix: Matrix, role: str) -> tuple[str, ...]:
    """Warn of a data frame that has lost its names, as after sorting, where the data has them."""
    unnamed = isinstance(table, pd.DataFrame | pd.Series) and table.index.equals(
        pd.RangeIndex(len(table))
    )
    if not (unnamed and matrix.has_sample_names):
        return ()
    if pd.Index(matrix.sample_names).isin(as_names(table.index)).all():
        return ()
    return (
        f"The {role} have no sample names, so they were matched by row order. To match by name, "
        f"index them by the data's: {first_few(matrix.sample_names, 3)}.",
    )


def _how_to_match(frame: pd.DataFrame, names: pd.Index, wanted: pd.Index) -> str:
    if wanted.isin(names).any():
        return "Add the rows, or drop those samples."
    if wanted.str.lower().isin(names.str.lower()).any():
        return "Write the names in the same case."
    if wanted.isin(frame.columns).any():
        return "The samples are in their columns: transpose the table."
    return "Put the data's sample names in the table's first column, or in its index."


def is_flags(column: pd.Series) -> bool:
    """Whether a column holds booleans, which a gap makes pandas keep as objects."""
    return pd.api.types.infer_dtype(column, skipna=True) == "boolean"


def incomplete_rows(frame: pd.DataFrame) -> np.ndarray:
    """Mark the rows that have a missing or infinite value."""
    return (frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1).to_numpy()


def check_categories(frame: pd.DataFrame) -> None:
    """Refuse text columns that are surely not meant as categories."""
    for name, column in frame.items():
        levels = pd.Series(levels_of(column.dropna()) or [], dtype=object)
        words = levels[pd.to_numeric(levels, errors="coerce").isna()]
        is_text = not isinstance(column.dtype, pd.CategoricalDtype)
        if is_text and len(levels) > max(_FEW_LEVELS, 2 * len(words), len(frame) / 10):
            raise InputError(
                f"The covariate {name!r} is text, yet its {len(levels):,} values are numbers"
                + (f", except {first_few(words)}" if len(words) else "")
                + ". Make it numeric, with gaps left empty, or mark it as categorical."
            )
        if len(levels) == len(frame):
            raise InputError(
                f"The covariate {name!r} has a different text value for every sample, so it would "
                "explain everything. Drop it, or make it the index if it holds names."
            )


def encoded_width(frame: pd.DataFrame) -> int:
    """Return the number of columns that the covariates become."""
    return sum(len(levels_of(column) or [None]) for _, column in frame.items())
