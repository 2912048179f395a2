"""Scores, and the tables about their samples, checked and put into one order."""

from __future__ import annotations

import os
import shlex
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd

from bdsvd_dask.analysis.origin import origin
from bdsvd_dask.base.errors import InputError, warn
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.io.labels.codes import absent_words
from bdsvd_dask.io.matrix import Matrix, as_names, labelled
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.io.samples.roles import donor_column
from bdsvd_dask.io.samples.table import read_sample_table
from bdsvd_dask.pipeline.covariates import matched_table
from bdsvd_dask.results.design import Design

#: By which the command line knows that warning.
DONORS_FLAG = "(--donors "


class Scores(NamedTuple):
    """A table of k scores for n samples."""

    values: Floats
    columns: pd.Index
    #: Stands for the samples, to match other tables with.
    samples: Matrix
    origin: dict[str, Any]

    @classmethod
    def of(cls, scores: Any) -> Scores:
        """Refuse anything but numbers."""
        try:
            frame = pd.DataFrame(scores)
            if any(dtype != np.float64 for dtype in frame.dtypes):
                frame = frame.astype(np.float64)
        except (TypeError, ValueError):
            raise InputError(
                "The scores must be a table of numbers, samples x modules. Pass what module_scores "
                "returns first, and the traits second."
            ) from None
        names = None if frame.index.equals(pd.RangeIndex(len(frame))) else frame.index
        samples = labelled(da.empty((len(frame), 1)), sample_names=names)
        return cls(frame.to_numpy(np.float64), frame.columns, samples, origin(scores))

    @property
    def kind(self) -> str:
        """What was scored, which heads the first column of a table of tests."""
        return "program" if self.columns.name == "program" else "module"

    def by_gaps(self) -> list[tuple[Indices, Mask]]:
        """Return the columns that have scores for the same samples, with those samples."""
        groups: dict[bytes, list[int]] = {}
        for number, finite in enumerate(np.isfinite(self.values).T):
            groups.setdefault(finite.tobytes(), []).append(number)
        return [(np.array(group), np.frombuffer(mask, bool)) for mask, group in groups.items()]

    def part(self, rows: Mask, columns: Indices) -> Floats:
        """Return some of the values, without a copy if that is all of them."""
        values = self.values if len(columns) == len(self.columns) else self.values[:, columns]
        return values if rows.all() else values[rows]

    def from_donors(self, table: Any, donors: Any) -> Any:
        """Give a table that is indexed by donor a row for each sample. Others stay as they are."""
        if donors is None or isinstance(donors, str):
            return table
        return for_each_sample(table, one_column(donors, self.samples, "donors"), self.samples)

    def table(self, table: Any, role: str) -> pd.DataFrame:
        """Return a table, or a file, with a row for each sample; for None, without columns."""
        if table is None:
            return pd.DataFrame(index=range(len(self.values)))
        if isinstance(table, str | os.PathLike):
            names = self.samples.sample_names if self.samples.has_sample_names else None
            table = read_sample_table(table, samples=names, strict=role != "traits")
        return matched_table(table, self.samples, role)

    def held_constant(
        self, covariates: pd.DataFrame, donors: pd.Series | None
    ) -> tuple[pd.DataFrame, str | None]:
        """Return the covariates of a test, and the reason if donors cannot be compared.

        Warns if the covariates do not suit the fit's.
        """
        removed, problem = self.origin.get("regressed_out", []), None
        if donors is not None:
            same = [name for name, column in covariates.items() if same_groups(column, donors)]
            if lost := [name for name in removed if name in (*same, donors.name)]:
                problem = (
                    f"The fit regressed {lost[0]!r} out of these scores, so donors cannot be "
                    f"compared. Score with keep_covariates={lost[0]!r} to test between them."
                )
            removed = [name for name in removed if name not in lost]
            covariates = covariates.drop(columns=same)
        if removed and not covariates.shape[1]:
            warn(
                f"The fit regressed {first_few(removed)} out of these scores. Pass the same "
                "covariates= here, or the p-values can be far too small or too large."
            )
        return covariates, problem


def for_each_sample(table: Any, donors: pd.Series, samples: Matrix) -> Any:
    """Repeat a donor's row for each of its samples, if the index names donors and no sample."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return table
    index, owners = pd.Index(as_names(table.index)), as_names(donors.convert_dtypes())
    if samples.has_sample_names:
        is_of_samples = index.isin(samples.sample_names).any()
    else:
        is_of_samples = len(index) == len(owners)
    is_of_samples |= isinstance(table.index, pd.RangeIndex)
    if is_of_samples or not (index.is_unique and index.isin(owners).any()):
        return table
    rows = samples.sample_names if samples.has_sample_names else pd.RangeIndex(len(owners))
    return table.set_axis(index).reindex(owners).set_axis(rows)


def one_column(values: Any, samples: Matrix, role: str, *tables: pd.DataFrame) -> pd.Series:
    """Return a value for each sample: those given, or the column of that name in some table.

    The matrix's own columns, such as those of ``.obs``, are the last of those tables.
    """
    if isinstance(values, str):
        if table := [table for table in tables if values in table]:
            return table[0][values].reset_index(drop=True)
        own = samples._annotations.samples
        if values not in own.names:
            names = dict.fromkeys(name for table in (*tables, own.names) for name in table)
            raise InputError(
                f"The {role} are given as {values!r}, and no table has such a column. Give the "
                f"column itself, such as obs[{values!r}]"
                + (f", or name one of {first_few(names, 10)}." if names else ".")
            )
        return own.read([values])[values]
    frame, messages = match_samples(values, samples, role, allow_absent=True)
    if frame.shape[1] != 1:
        raise InputError(f"The {role} have {counted(frame.shape[1], 'column')}. Give one.")
    for message in messages:
        warn(message)
    is_named = isinstance(values, pd.DataFrame) or getattr(values, "name", None) is not None
    return frame.iloc[:, 0] if is_named else frame.iloc[:, 0].rename(None)


def matched_donors(donors: Any, samples: Matrix, *tables: pd.DataFrame) -> pd.Series | None:
    """Return each sample's donor, or NaN for the samples that must be left out."""
    if donors is None:
        return None
    column = one_column(donors, samples, "donors", *tables)
    words = [label for label in column.unique() if isinstance(label, str)]
    column = column.mask(column.isin([*absent_words(words), ""]))
    if (count := column.nunique()) < 2:
        raise InputError(
            f"The samples are of {counted(count, 'donor')}, so nothing can be said of donors in "
            "general. Check the column, or leave donors (--donors) out."
        )
    if unknown := column.isna().sum():
        warn(f"Left out, for want of a donor: {counted(unknown, 'sample')}.")
    return column


def warn_of_donors(table: pd.DataFrame, covariates: pd.DataFrame, samples: Matrix) -> None:
    """Warn if some column shows that the samples, which a test takes as independent, are not."""
    for other in (covariates, samples._annotations.samples.read()):
        table = table.join(other.drop(columns=table.columns, errors="ignore"))
    if (name := donor_column(table)) is None:
        return
    count, donors = table[name].count(), table[name].nunique()
    if name not in covariates or count > 2 * donors:  # else the tests are paired ones
        warn(
            f"The {count:,} samples share {donors:,} values of {name!r}. If those are donors, the "
            "samples are not independent, and p-values are far too small. Pass that column as "
            f"donors {DONORS_FLAG}{shlex.quote(name)})."
        )


def same_groups(first: pd.Series, second: pd.Series) -> bool:
    """Whether a column of labels parts the samples as another column does."""
    if first.dtype.kind != "O" and first.name != second.name:
        return False  # a measurement may differ for all donors, and still be a covariate
    pairs = pd.DataFrame({0: first.to_numpy(), 1: second.to_numpy()}).dropna().drop_duplicates()
    return bool(len(pairs)) and pairs[0].is_unique and pairs[1].is_unique


def covariate_basis(covariates: pd.DataFrame, by_rank: bool = False) -> Basis:
    """Return covariates without gaps as centred, orthonormal columns."""
    if covariates.empty:
        return Basis.of(np.empty((len(covariates), 0)))
    return Design.fit(covariates, by_rank).factored(covariates)
