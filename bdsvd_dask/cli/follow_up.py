"""What ``bdsvd detect`` does with a partition: scores, traits, groups and gene sets."""

from __future__ import annotations

import argparse
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask import analysis
from bdsvd_dask.analysis.cohorts.differences import comparison
from bdsvd_dask.analysis.origin import origin, with_origin
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.cli.sample_tables import open_sample_table, with_sample_flags
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.ids import pair_names
from bdsvd_dask.results.result import Result

logger = logging.getLogger(__name__)

LEAST_GENES = 5


class Outcome(NamedTuple):
    """A result with the tables that were asked for."""

    result: Result
    scores: pd.DataFrame | None = None
    traits: pd.DataFrame | None = None
    enrichment: pd.DataFrame | None = None
    differential: pd.DataFrame | None = None


@dataclass(frozen=True)
class SideInputs:
    """The small files that come with a matrix."""

    covariates: pd.DataFrame | None
    traits: pd.DataFrame | None
    gene_sets: Mapping[str, Sequence[str]] | None
    #: The trait whose groups are compared.
    groups: pd.Series | None
    warnings: Sequence[str] = ()

    @classmethod
    def read(cls, arguments: argparse.Namespace, matrix: Matrix) -> SideInputs:
        """Read those that were given, and fail before the long work if they do not fit."""
        gene_sets, tables = None, {}
        with _collected_warnings() as messages:
            if arguments.gene_sets is not None:
                gene_sets = analysis.read_gmt(
                    arguments.gene_sets, encoding=arguments.sample_encoding
                )
                _check_gene_sets(gene_sets, matrix)
            for role in ("covariates", "traits"):
                if (path := getattr(arguments, role)) is not None:
                    tables[role] = open_sample_table(path, arguments, matrix, role == "covariates")
        coded = [given.rpartition("=")[0] for given in arguments.sample_missing_values]
        for flag, names in (
            ("--categorical", arguments.categorical),
            ("--sample-missing-values", coded),
        ):
            if unknown := set(names).difference([""], *tables.values()):
                raise InputError(
                    f"No sample table has the column {first_few(sorted(unknown))}. Check {flag}."
                )
        messages = [*map(with_sample_flags, messages)]
        if "traits" in tables:
            messages += _check_traits(tables["traits"], matrix)
        covariates, traits = tables.get("covariates"), tables.get("traits")
        if (groups := _groups(traits, arguments.differential)) is not None:
            with _collected_warnings():  # they come again with the test
                comparison(groups, matrix, covariates, None)
        return cls(covariates, traits, gene_sets, groups, messages)


def follow_up(
    result: Result, matrix: Matrix, side: SideInputs, scored: bool, memory_limit: str | None
) -> Outcome:
    """Compute the tables. What they warn of joins the result's warnings, and so the report."""
    scores = traits = enrichment = differential = None
    with _collected_warnings() as messages:
        if scored:
            logger.info("Scoring the samples")
            scores = analysis.module_scores(
                result, matrix, covariates=side.covariates, memory_limit=memory_limit
            )
        if side.traits is not None:
            traits = analysis.trait_associations(scores, side.traits, covariates=side.covariates)
        if side.gene_sets is not None:
            enrichment = analysis.enrichment(result, side.gene_sets, min_size=LEAST_GENES)
        if side.groups is not None:
            logger.info("Comparing the groups")
            differential = analysis.differential(
                result, matrix, side.groups, covariates=side.covariates, memory_limit=memory_limit
            )
    return Outcome(with_warnings(result, messages), scores, traits, enrichment, differential)


def follow_up_cohorts(
    result: Result,
    cohorts: Mapping[str, tuple[Matrix, SideInputs]],
    scored: bool,
    memory_limit: str | None,
) -> Outcome:
    """Do the same for a consensus: scores and traits within each cohort, and gene sets once."""
    scores, traits, messages, adjusted = {}, [], [], []
    for name, (matrix, side) in cohorts.items():
        part = replace(result.cohorts[name], warnings=matrix.warnings)
        own = follow_up(part, matrix, replace(side, gene_sets=None), scored, memory_limit)
        messages += [f"{name}: {text}" for text in own.result.warnings if text not in part.warnings]
        scores[name] = own.scores
        if own.traits is not None:
            traits.append(own.traits.assign(trait=f"{name}: " + own.traits["trait"].astype(str)))
            adjusted += [f"{name}: {column}" for column in origin(own.traits)["adjusted_for"]]
    sets_only = SideInputs(None, None, side.gene_sets, None)
    outcome = follow_up(with_warnings(result, messages), matrix, sets_only, False, memory_limit)
    if scored:
        outcome = outcome._replace(scores=pd.concat(scores, names=["cohort"]).swaplevel())
    if traits:
        table = pd.concat(traits).sort_values("module", kind="stable", ignore_index=True)
        facts = origin(traits[0]) | {"adjusted_for": adjusted}
        outcome = outcome._replace(traits=with_origin(table, **facts))
    return outcome


def with_warnings(result: Result, messages: Sequence[str]) -> Result:
    """Return the result with these warnings too, each once."""
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *messages])))


def _groups(traits: pd.DataFrame | None, name: str | None) -> pd.Series | None:
    if name is None:
        return None
    if traits is None:
        raise InputError("--differential names a column of a table. Give that with --traits.")
    if name not in traits:
        raise InputError(
            f"The traits have no column {name!r}. Give --differential one of "
            f"{first_few(traits.columns, 10)}."
        )
    return traits[name]


def _check_traits(traits: pd.DataFrame, matrix: Matrix) -> list[str]:
    """Rehearse the real test on a made-up score, so that the two cannot disagree."""
    samples = matrix.sample_names if matrix.has_sample_names else None
    stand_in = pd.DataFrame(np.arange(matrix.shape[0]), samples)
    with _collected_warnings() as messages:
        rehearsal = analysis.trait_associations(stand_in, traits)
    if rehearsal.empty:
        advice = "Give a table with the samples' names first, then a column for each trait."
        raise InputError(" ".join(["No trait can be tested.", *messages[:3], advice]))
    paired = pair_names(list(matrix.sample_names), list(traits.index)).values()
    absent = matrix.sample_names[~pd.Index(matrix.sample_names).isin(paired)]
    if len(absent) and not matrix.has_sample_names:
        messages.append("The data has no sample names, so the traits were matched by row order.")
    elif len(absent):
        messages.append(
            f"The traits lack {counted(len(absent), 'sample')}, which their tests leave out: "
            f"{first_few(absent)}."
        )
    return messages


def _check_gene_sets(gene_sets: Mapping[str, Sequence[str]], matrix: Matrix) -> None:
    variables = set(matrix.feature_names)
    if all(len(variables.intersection(genes)) < LEAST_GENES for genes in gene_sets.values()):
        largest = max(gene_sets.values(), key=len)
        raise InputError(
            f"No gene set has {LEAST_GENES} or more genes among the variables. The sets begin "
            f"{first_few(largest, 3)}, and the variables "
            f"{first_few(matrix.feature_names, 3)}. Use the same kind of name, in the same case."
        )


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Yield a list that holds the body's user warnings once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += [str(warning.message) for warning in caught if warning.category is UserWarning]
