"""The files that ``bdsvd detect`` leaves in its output folder, written and read back."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask import analysis
from bdsvd_dask.analysis.origin import origin, with_origin
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.spreadsheet import as_text, write_csv
from bdsvd_dask.base.wording import module_name
from bdsvd_dask.cli.folder import (
    ASSIGNMENTS,
    DIFFERENTIAL,
    ENRICHMENT,
    GMT,
    MODULES,
    REPORT,
    SCORES,
    SUMMARY,
    SUSPECTS,
    TRAITS,
    OutputFolder,
    Writer,
)
from bdsvd_dask.cli.follow_up import Outcome
from bdsvd_dask.results.cohort import OWN_OPTIONS
from bdsvd_dask.results.result import load
from bdsvd_dask.results.storage import RESULT_FILE

SUMMARY_FORMAT_VERSION = 1

_ALWAYS = (ASSIGNMENTS, MODULES, GMT, SUMMARY, RESULT_FILE)
_OPTIONAL = {
    "scores": SCORES,
    "traits": TRAITS,
    "enrichment": ENRICHMENT,
    "report": REPORT,
    "differential": DIFFERENTIAL,
}
_TEXT_COLUMNS = ("trait", "level", "test", "gene_set", "features")


def output_names(**parts: bool) -> list[str]:
    """Return the files that a run may write, given which of the optional parts it has."""
    return [*_ALWAYS, *(name for part, name in _OPTIONAL.items() if parts.get(part)), SUSPECTS]


def write_outputs(outcome: Outcome, folder: OutputFolder, report: bool) -> list[str]:
    """Put a run's files in place of any earlier run's, and return their names."""
    result, scores, suspects = outcome.result, outcome.scores, outcome.result.suspect_samples
    tables = {
        ASSIGNMENTS: result.to_frame(),
        MODULES: result.module_table().reset_index(),
        SCORES: None if scores is None else scores.rename(columns=module_name).reset_index(),
        TRAITS: outcome.traits,
        ENRICHMENT: outcome.enrichment,
        DIFFERENTIAL: outcome.differential,
        SUSPECTS: suspects if len(suspects) else None,
    }
    writers: dict[str, Writer] = {
        GMT: partial(analysis.write_gmt, result),
        SUMMARY: lambda path: path.write_text(
            json.dumps(_summary(outcome, names), indent=2) + "\n"
        ),
        RESULT_FILE: result.save,
    }
    writers |= {name: partial(write_csv, t) for name, t in tables.items() if t is not None}
    if report:
        writers[REPORT] = partial(write_report, outcome)
    names = [name for name in (*_ALWAYS, *_OPTIONAL.values(), SUSPECTS) if name in writers]
    folder.replace_run({name: writers[name] for name in names})
    return names


def write_report(outcome: Outcome, path: Path) -> None:
    """Write the page."""
    from bdsvd_dask import report

    report.write(
        outcome.result,
        path,
        traits=outcome.traits,
        enrichment=outcome.enrichment,
        differential=outcome.differential,
    )


def read_outputs(path: Path) -> Outcome:
    """Open a saved result; from an output folder, with the run's tests."""
    result, summary = load(path), path / SUMMARY
    if not summary.is_file():
        return Outcome(result)
    try:
        facts = json.loads(summary.read_bytes())
        listed = set(facts["files"])
        traits, enrichment, differential = (
            _read_table(path / name) if name in listed else None
            for name in (TRAITS, ENRICHMENT, DIFFERENTIAL)
        )
    except (KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"The files in {path} are not as the run left them ({error}). Run it again, or pass "
            f"{path / RESULT_FILE} for a page without traits and gene sets."
        ) from None
    if traits is not None:
        with_origin(
            traits, correlation="pearson", adjusted_for=facts.get("traits_adjusted_for", [])
        )
    if differential is not None:
        with_origin(differential, **facts.get("differential") or {})
    return Outcome(result, None, traits, enrichment, differential)


def _read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, converters=dict.fromkeys(_TEXT_COLUMNS, _as_written))
    numeric = table.columns.difference(list(_TEXT_COLUMNS))
    return table.astype(dict.fromkeys(numeric, float) | {"module": int})


def _as_written(cell: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from running text, such as the level "+"."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def _summary(outcome: Outcome, names: list[str]) -> dict[str, Any]:
    result, pair = outcome.result, outcome.result.strongest_between
    parts = result.cohorts.values() or [result]
    return {
        "format_version": SUMMARY_FORMAT_VERSION,
        "version": result.version,
        "n_samples": result.n_samples,
        "n_features": result.n_features,
        "n_blocks": result.n_blocks,
        "n_modules": result.n_modules,
        "largest_blocks": np.bincount(result.labels)[:20].tolist(),
        "leading_share": result.leading_share,
        "strongest_between": pair and pair._asdict(),
        "detectable_correlation": result.detectable_correlation,
        "dropped_samples": sum(len(part.preprocessing.dropped_samples) for part in parts),
        "imputed_values": int(result.preprocessing.imputed.sum()),
        "covariates": result.preprocessing.covariates,
        "traits_adjusted_for": origin(outcome.traits).get("adjusted_for", []),
        "transform": result.preprocessing.transform,
        "strategy": result.strategy,
        "passes": result.passes,
        "options": result.options,
        "explanation": result.explanation,
        "warnings": list(result.warnings),
        "files": names,
        "suspect_samples": result.suspect_samples["sample"].nunique(),
        "differential": {k: v for k, v in origin(outcome.differential).items() if k != "modules"},
        "cohorts": {
            name: {
                "n_samples": part.n_samples,
                "covariates": part.preprocessing.covariates,
                "transform": part.preprocessing.transform,
                "options": {option: part.options[option] for option in OWN_OPTIONS},
                "unshared": result.unshared[name],
            }
            for name, part in result.cohorts.items()
        },
    }
