"""What ``bdsvd detect`` does with a partition: scores, traits, survival, groups and gene sets."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from bdsvd_dask import analysis
from bdsvd_dask.analysis.origin import origin, with_origin
from bdsvd_dask.analysis.samples.tables import same_groups
from bdsvd_dask.cli.side_inputs import LEAST_GENES, GeneSets, SideInputs, collected_warnings
from bdsvd_dask.io.gene_names import ID_COLUMN
from bdsvd_dask.io.matrix import Matrix, Names, as_names
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.results.result import Result

logger = logging.getLogger(__name__)

#: The sets that are listed for each module, beside all significant ones.
_TOP_SETS = 50


class Outcome(NamedTuple):
    """A result with the tables that were asked for."""

    result: Result
    scores: pd.DataFrame | None = None
    traits: pd.DataFrame | None = None
    enrichment: pd.DataFrame | None = None
    differential: pd.DataFrame | None = None
    survival: pd.DataFrame | None = None
    #: The variables' ids, if they go by other names.
    ids: Names | None = None


def follow_up(
    result: Result, matrix: Matrix, side: SideInputs, scored: bool, memory_limit: str | None
) -> Outcome:
    """Compute the tables. What they warn of joins the result's warnings, and so the report."""
    scores = traits = survival = differential = None
    with collected_warnings() as messages:
        if scored:
            logger.info("Scoring the samples")
            scores = analysis.module_scores(
                result, matrix, memory_limit=memory_limit, **scoring_options(side, matrix)
            )
            traits, survival = score_tests(scores, side, result.options["correlation"])
        enrichment = gene_set_tests(result, side.gene_sets)
        if side.groups is not None:
            logger.info("Comparing the groups")
            differential = analysis.differential(
                result,
                matrix,
                side.groups,
                covariates=side.covariates,
                donors=side.donors,
                memory_limit=memory_limit,
            )
    result = with_warnings(result, messages)
    return Outcome(result, scores, traits, enrichment, differential, survival, _ids(matrix, result))


def scoring_options(side: SideInputs, matrix: Matrix) -> dict[str, Any]:
    """Return the covariates of the fit. The donors' differences stay in, to be tested."""
    options: dict[str, Any] = {"covariates": side.covariates}
    if side.donors is not None and side.covariates is not None:
        held, donors = (
            match_samples(table, matrix, "covariates", allow_absent=True)[0]
            for table in (side.covariates, side.donors)
        )
        if kept := [name for name in held if same_groups(held[name], donors.iloc[:, 0])]:
            options["keep_covariates"] = kept
    return options


def score_tests(
    scores: pd.DataFrame, side: SideInputs, correlation: str
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Return the tests of traits and of survival, of those that were asked for."""
    traits = survival = None
    design = {"covariates": side.covariates, "donors": side.donors}
    if side.traits is not None:
        traits = analysis.trait_associations(scores, side.traits, correlation=correlation, **design)
    if side.survival:
        survival = analysis.survival(scores, *side.survival, **design)
    return traits, survival


def gene_set_tests(result: Result, given: GeneSets | None) -> pd.DataFrame | None:
    """Return the enrichment table, if there are gene sets."""
    if given is None:
        return None
    return analysis.enrichment(
        result,
        given.sets,
        background=given.background,
        min_size=LEAST_GENES,
        top=_TOP_SETS,
        gene_names=given.gene_names,
    )


def follow_up_cohorts(
    result: Result,
    cohorts: Mapping[str, tuple[Matrix, SideInputs]],
    scored: bool,
    memory_limit: str | None,
) -> Outcome:
    """Do the same for a consensus: the scores' tests within each cohort, and gene sets once."""
    scores, traits, survival, messages = {}, {}, {}, []
    for name, (matrix, side) in cohorts.items():
        part = replace(result.cohorts[name], warnings=matrix.warnings)
        own = follow_up(part, matrix, replace(side, gene_sets=None), scored, memory_limit)
        messages += [f"{name}: {text}" for text in own.result.warnings if text not in part.warnings]
        scores[name] = own.scores
        if own.traits is not None:
            traits[name] = own.traits.assign(trait=f"{name}: " + own.traits["trait"].astype(str))
        if own.survival is not None:
            survival[name] = own.survival.assign(cohort=name)
    matrix, side = next(iter(cohorts.values()))  # whose names the result has
    sets_only = SideInputs(gene_sets=side.gene_sets)
    outcome = follow_up(with_warnings(result, messages), matrix, sets_only, False, memory_limit)
    if scored:
        outcome = outcome._replace(scores=pd.concat(scores, names=["cohort"]).swaplevel())
    return outcome._replace(traits=_joined(traits), survival=_joined(survival))


def with_warnings(result: Result, messages: Sequence[str]) -> Result:
    """Return the result with these warnings too, each once."""
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *messages])))


def _joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    if not tables:
        return None
    origins = {name: origin(table) for name, table in tables.items()}
    facts = next(iter(origins.values())) | {
        "adjusted_for": [
            f"{name}: {c}" for name, own in origins.items() for c in own["adjusted_for"]
        ],
        "donors": any(own["donors"] for own in origins.values()),
    }
    table = pd.concat(tables.values())
    return with_origin(
        table.sort_values(table.columns[0], kind="stable", ignore_index=True), **facts
    )


def _ids(matrix: Matrix, result: Result) -> Names | None:
    variables = matrix._annotations.variables
    if ID_COLUMN not in variables.names:
        return None
    ids = as_names(variables.read([ID_COLUMN])[ID_COLUMN])
    if (ids == matrix.feature_names).all():
        return None
    if len(ids) == result.n_features:
        return ids
    by_name = dict(zip(matrix.feature_names, ids, strict=True))
    return as_names(by_name.get(name, "") for name in result.feature_names)
