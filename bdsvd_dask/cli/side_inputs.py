"""What comes with a matrix: sample tables, columns of them, and gene sets. All checked at once."""

from __future__ import annotations

import argparse
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bdsvd_dask import analysis
from bdsvd_dask.analysis.cohorts.differences import comparison
from bdsvd_dask.analysis.gene_sets import OTHER_NAMES
from bdsvd_dask.analysis.gmt import read_sets
from bdsvd_dask.analysis.samples.tables import DONORS_FLAG, for_each_sample, warn_of_donors
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.cli.sample_tables import open_sample_table, own_columns, with_sample_flags
from bdsvd_dask.io.gene_names import ids_of
from bdsvd_dask.io.labels.matching import without_versions
from bdsvd_dask.io.matrix import Matrix, as_names
from bdsvd_dask.io.samples.ids import pair_names
from bdsvd_dask.io.samples.matching import match_samples

logger = logging.getLogger(__name__)

LEAST_GENES = 5


@dataclass(frozen=True)
class GeneSets:
    """Gene sets, and how to test them."""

    sets: Mapping[str, Sequence[str]]
    background: str
    #: The variables' symbols, if the sets use those and the variables are ids.
    gene_names: Mapping[str, str] | str | None = None


@dataclass(frozen=True)
class SideInputs:
    """The small files that come with a matrix, and the columns that options name."""

    covariates: pd.DataFrame | None = None
    traits: pd.DataFrame | None = None
    gene_sets: GeneSets | None = None
    #: The trait whose groups are compared.
    groups: pd.Series | None = None
    donors: pd.Series | None = None
    #: The time and the event, or nothing.
    survival: Sequence[pd.Series] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def read(cls, arguments: argparse.Namespace, matrix: Matrix) -> SideInputs:
        """Read those that were given, and fail before the long work if they do not fit."""
        with collected_warnings() as messages:
            gene_sets = None if arguments.gene_sets is None else _gene_sets(arguments, matrix)
            tables = {
                role: open_sample_table(given, arguments, matrix, role == "covariates")
                for role in ("traits", "covariates")
                if (given := getattr(arguments, role)) is not None
            }
            _check_declared(arguments, [*tables.values()], matrix)
            if arguments.donors in matrix._annotations.samples.names:
                owners = own_columns([arguments.donors], arguments, matrix).iloc[:, 0]
                tables = {role: for_each_sample(t, owners, matrix) for role, t in tables.items()}

            def column(flag: str, name: str | None) -> pd.Series | None:
                return None if name is None else _column(flag, name, tables, arguments, matrix)

            groups = column("--differential", arguments.differential)
            donors = column("--donors", arguments.donors)
            names = arguments.survival or []
            survival = [_column("--survival", name, tables, arguments, matrix) for name in names]
        messages = [*map(with_sample_flags, messages)]
        traits, covariates = tables.get("traits"), tables.get("covariates")
        if traits is not None:
            traits = traits.drop(columns=[*names, arguments.donors], errors="ignore")
            traits = None if names and not traits.shape[1] else traits
        side = cls(covariates, traits, gene_sets, groups, donors, survival)
        return replace(side, warnings=messages + side._rehearse(matrix, tables.get("traits")))

    def _rehearse(self, matrix: Matrix, whole_table: pd.DataFrame | None) -> list[str]:
        """Run the real tests on a made-up score, so that the two cannot disagree."""
        if self.traits is None and self.groups is None and not self.survival:
            unused = "--donors changes only the tests of --traits, --differential and --survival."
            return [unused] * (self.donors is not None and self.covariates is None)
        samples = matrix.sample_names if matrix.has_sample_names else None
        stand_in = pd.DataFrame(np.random.default_rng(0).random(matrix.shape[0]), samples)
        with collected_warnings():  # they come again with the tests
            if self.groups is not None:
                comparison(self.groups, matrix, self.covariates, self.donors)
            if self.survival:
                analysis.survival(stand_in, *self.survival, donors=self.donors)
        messages = [] if self.traits is None else _check_traits(stand_in, self, matrix)
        if self.donors is None:
            messages = [text for text in messages if DONORS_FLAG not in text]
            messages += _donor_warnings(matrix, whole_table, self.covariates)
        return messages


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that holds the body's user warnings once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += [str(warning.message) for warning in caught if warning.category is UserWarning]


def _column(
    flag: str,
    name: str,
    tables: Mapping[str, pd.DataFrame],
    arguments: argparse.Namespace,
    matrix: Matrix,
) -> pd.Series:
    """Return a column of the traits, or else of the covariates, or else of the input."""
    own = matrix._annotations.samples.names
    for table in tables.values():
        if name in table:
            return table[name]
    if name in own:
        return own_columns([name], arguments, matrix)[name]
    if flag == "--donors" and (named := [t for t in tables.values() if t.index.name == name]):
        return named[0].index.to_series()  # a sample for each donor
    if not (names := dict.fromkeys(label for table in (*tables.values(), own) for label in table)):
        raise InputError(f"{flag} names a column of a table. Give that with --traits.")
    raise InputError(
        f"No sample table has the column {name!r}. Give {flag} one of {first_few(names, 10)}."
    )


def _check_declared(
    arguments: argparse.Namespace, tables: list[pd.DataFrame], matrix: Matrix
) -> None:
    coded = [given.rpartition("=")[0] for given in arguments.sample_missing_values]
    for flag, names in (
        ("--categorical", arguments.categorical),
        ("--sample-missing-values", coded),
    ):
        if unknown := set(names).difference([""], matrix._annotations.samples.names, *tables):
            raise InputError(
                f"No sample table has the column {first_few(sorted(unknown))}. Check {flag}."
            )


def _check_traits(stand_in: pd.DataFrame, side: SideInputs, matrix: Matrix) -> list[str]:
    assert side.traits is not None
    with collected_warnings() as messages:
        rehearsal = analysis.trait_associations(stand_in, side.traits, donors=side.donors)
    if rehearsal.empty:
        advice = "Give a table with the samples' names first, then a column for each trait."
        raise InputError(" ".join(["No trait can be tested.", *messages[:3], advice]))
    paired = pair_names(list(matrix.sample_names), list(as_names(side.traits.index))).values()
    absent = matrix.sample_names[~pd.Index(matrix.sample_names).isin(paired)]
    if len(absent) and not matrix.has_sample_names:
        messages.append("The data has no sample names, so the traits were matched by row order.")
    elif len(absent):
        messages.append(
            f"The traits lack {counted(len(absent), 'sample')}, which their tests leave out: "
            f"{first_few(absent)}."
        )
    return messages


def _donor_warnings(
    matrix: Matrix, traits: pd.DataFrame | None, covariates: pd.DataFrame | None
) -> list[str]:
    """Look for donors in the tables, and in the input's columns that no option names."""
    given, held = (
        pd.DataFrame(index=range(matrix.shape[0]))
        if table is None
        else match_samples(table, matrix, role, allow_absent=True)[0]
        for role, table in (("traits", traits), ("covariates", covariates))
    )
    with collected_warnings() as messages:
        warn_of_donors(given, held, matrix)
    return messages


def _gene_sets(arguments: argparse.Namespace, matrix: Matrix) -> GeneSets:
    """If the sets match another of the input's columns of names far better, use that one."""
    sets = read_sets(arguments.gene_sets, arguments.sample_encoding, matrix.feature_names)
    genes = [set(without_versions(members)) for members in sets.values()]

    def usable(names: Sequence[str] | np.ndarray) -> int:
        known = set(without_versions(names))
        return sum(len(members & known) >= LEAST_GENES for members in genes)

    ids = ids_of(matrix)
    own = matrix.feature_names if ids is None else np.r_[matrix.feature_names, ids]
    best, column, symbols = 2 * usable(own), None, None
    for name, values in matrix._annotations.variables.read().items():
        texts = as_names(values.astype(object).convert_dtypes())
        if 2 * values.nunique() > values.count() and (count := usable(texts)) > best:
            pairs = zip(matrix.feature_names, texts, values.notna(), strict=True)
            best, column, symbols = count, name, {key: text for key, text, ok in pairs if ok}
    if not best:
        largest = max(sets.values(), key=len)
        raise InputError(
            f"No gene set has {LEAST_GENES} or more genes among the variables. The sets begin "
            f"{first_few(largest, 3)}, and the variables "
            f"{first_few(matrix.feature_names, 3)}. {OTHER_NAMES}"
        )
    if column is not None:
        logger.info(
            "The gene sets are matched by the input's column %r. To use it in all outputs, give "
            "--name-column %s.",
            column,
            repr(column)[1:-1],
        )
    return GeneSets(sets, arguments.background, symbols)
