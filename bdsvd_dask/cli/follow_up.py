"""What ``bdsvd detect`` does with a partition: scores, traits, survival, groups and gene sets."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from bdsvd_dask import analysis
from bdsvd_dask.analysis.gene_sets import best_sets
from bdsvd_dask.analysis.origin import origin, with_origin
from bdsvd_dask.analysis.samples.tables import same_groups
from bdsvd_dask.analysis.scoring.scores import module_and_program_scores
from bdsvd_dask.cli.side_inputs import LEAST_GENES, GeneSets, SideInputs, collected_warnings
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.matching import match_samples
from bdsvd_dask.results.programs import Programs, has_programs
from bdsvd_dask.results.result import Result
from bdsvd_dask.results.text import summary

logger = logging.getLogger(__name__)

#: The sets that are listed for each module, beside all significant ones.
_TOP_SETS = 50
#: Of the fields of `Outcome` that are about modules, and about programs.
_PREFIXES = "", "program_"


class Outcome(NamedTuple):
    """A result with the tables that were asked for."""

    result: Result
    scores: pd.DataFrame | None = None
    traits: pd.DataFrame | None = None
    enrichment: pd.DataFrame | None = None
    differential: pd.DataFrame | None = None
    survival: pd.DataFrame | None = None
    program_scores: pd.DataFrame | None = None
    program_traits: pd.DataFrame | None = None
    program_enrichment: pd.DataFrame | None = None
    program_survival: pd.DataFrame | None = None

    def summary(self) -> str:
        """Return `Result.summary`, with the best gene sets as labels."""
        result, modules, programs = self.result, self.enrichment, self.program_enrichment
        return summary(
            result,
            {} if modules is None else _labels(modules, result),
            {} if programs is None else _labels(programs, result.programs()),
        )


def _labels(enrichment: pd.DataFrame, of: Result | Programs) -> dict[int, str]:
    return {k: f"{own}, {own.overlap:,} shared" for k, own in best_sets(enrichment, of).items()}


def follow_up(
    result: Result, matrix: Matrix, side: SideInputs, scored: bool, memory_limit: str | None
) -> Outcome:
    """Compute the tables. What they warn of joins the result's warnings, and so the report."""
    tables: dict[str, Any] = {}
    with collected_warnings() as messages:
        if scored:
            logger.info("Scoring the samples")
            options = scoring_options(side, matrix)
            both = module_and_program_scores(result, matrix, memory_limit=memory_limit, **options)
            for prefix, scores in zip(_PREFIXES, both, strict=True):
                if scores is not None:
                    traits, survival = score_tests(scores, side, result.options["correlation"])
                    found = {"scores": scores, "traits": traits, "survival": survival}
                    tables |= {prefix + name: table for name, table in found.items()}
        tables |= gene_set_tests(result, side.gene_sets)
        if side.groups is not None:
            logger.info("Comparing the groups")
            tables["differential"] = analysis.differential(
                result,
                matrix,
                side.groups,
                covariates=side.covariates,
                donors=side.donors,
                memory_limit=memory_limit,
            )
    result = with_warnings(result, messages)
    return Outcome(result, **tables)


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


def gene_set_tests(result: Result, given: GeneSets | None) -> dict[str, Any]:
    """Return the enrichment tables of modules and programs, as fields of `Outcome`."""
    if given is None:
        return {}
    subjects: list[Result | Programs] = [result]
    if has_programs(result):
        subjects.append(result.programs())
    return {
        f"{prefix}enrichment": analysis.enrichment(
            subject,
            given.sets,
            background=given.background,
            min_size=LEAST_GENES,
            top=_TOP_SETS,
            gene_names=given.gene_names,
        )
        for prefix, subject in zip(_PREFIXES, subjects, strict=False)
    }


def follow_up_cohorts(
    result: Result,
    cohorts: Mapping[str, tuple[Matrix, SideInputs]],
    scored: bool,
    memory_limit: str | None,
) -> Outcome:
    """Do the same for a consensus: the scores' tests within each cohort, and gene sets once."""
    each, messages = {}, []
    for name, (matrix, side) in cohorts.items():
        part = replace(result.cohorts[name], warnings=matrix.warnings)
        own = follow_up(part, matrix, replace(side, gene_sets=None), scored, memory_limit)
        messages += [f"{name}: {text}" for text in own.result.warnings if text not in part.warnings]
        each[name] = own
    matrix, side = next(iter(cohorts.values()))  # whose names the result has
    sets_only = SideInputs(gene_sets=side.gene_sets)
    outcome = follow_up(with_warnings(result, messages), matrix, sets_only, False, memory_limit)

    def made(field: str) -> dict[str, pd.DataFrame]:
        return {name: t for name, own in each.items() if (t := getattr(own, field)) is not None}

    tables: dict[str, Any] = {}
    for prefix in _PREFIXES:
        scores, traits, survival = (made(prefix + f) for f in ("scores", "traits", "survival"))
        if scores:
            tables[f"{prefix}scores"] = pd.concat(scores, names=["cohort"]).swaplevel()
        traits = {n: t.assign(trait=f"{n}: " + t["trait"].astype(str)) for n, t in traits.items()}
        survival = {name: table.assign(cohort=name) for name, table in survival.items()}
        tables |= {f"{prefix}traits": _joined(traits), f"{prefix}survival": _joined(survival)}
    return outcome._replace(**tables)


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
