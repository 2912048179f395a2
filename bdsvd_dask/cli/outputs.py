"""The files that ``bdsvd detect`` leaves in its output folder, written and read back."""

from __future__ import annotations

import json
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
    ENRICHMENT,
    GMT,
    MODULES,
    REPORT,
    SCORES,
    SUMMARY,
    TRAITS,
    OutputFolder,
    Writer,
)
from bdsvd_dask.cli.follow_up import Outcome
from bdsvd_dask.results.storage import RESULT_FILE, load

SUMMARY_FORMAT_VERSION = 1

_TEXT_COLUMNS = ("trait", "level", "test", "gene_set", "features")


def output_names(*, scores: bool, traits: bool, enrichment: bool, report: bool) -> list[str]:
    """Return the files of a run that has these parts."""
    optional = {SCORES: scores, TRAITS: traits, ENRICHMENT: enrichment, REPORT: report}
    always = [ASSIGNMENTS, MODULES, GMT, SUMMARY, RESULT_FILE]
    return always + [name for name, wanted in optional.items() if wanted]


def write_outputs(outcome: Outcome, folder: OutputFolder, report: bool) -> list[str]:
    """Put a run's files in place of any earlier run's, and return their names."""
    result, scores, traits, enrichment = outcome
    names = output_names(
        scores=scores is not None,
        traits=traits is not None,
        enrichment=enrichment is not None,
        report=report,
    )
    writers: dict[str, Writer] = {
        ASSIGNMENTS: lambda path: write_csv(result.to_frame(), path),
        MODULES: lambda path: write_csv(result.module_table().reset_index(), path),
        GMT: lambda path: analysis.write_gmt(result, path),
        SUMMARY: lambda path: path.write_text(
            json.dumps(_summary(outcome, names), indent=2) + "\n"
        ),
        RESULT_FILE: result.save,
        REPORT: lambda path: write_report(outcome, path),
    }
    if scores is not None:
        writers[SCORES] = lambda path: write_csv(
            scores.rename(columns=module_name).reset_index(), path
        )
    if traits is not None:
        writers[TRAITS] = lambda path: write_csv(traits, path)
    if enrichment is not None:
        writers[ENRICHMENT] = lambda path: write_csv(enrichment, path)
    folder.replace_run({name: writers[name] for name in names})
    return names


def write_report(outcome: Outcome, path: Path) -> None:
    """Write the page."""
    from bdsvd_dask import report

    report.write(outcome.result, path, traits=outcome.traits, enrichment=outcome.enrichment)


def read_outputs(path: Path) -> Outcome:
    """Open a saved result; from an output folder, with the run's traits and enrichment."""
    result, summary = load(path), path / SUMMARY
    if not summary.is_file():
        return Outcome(result)
    try:
        facts = json.loads(summary.read_bytes())
        listed = set(facts["files"])
        traits, enrichment = (
            _read_table(path / name) if name in listed else None for name in (TRAITS, ENRICHMENT)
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
    return Outcome(result, traits=traits, enrichment=enrichment)


def _read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, converters=dict.fromkeys(_TEXT_COLUMNS, _as_written))
    numeric = table.columns.difference(list(_TEXT_COLUMNS))
    return table.astype(dict.fromkeys(numeric, float) | {"module": int})


def _as_written(cell: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from running text, such as the level "+"."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def _summary(outcome: Outcome, names: list[str]) -> dict[str, Any]:
    result, pair = outcome.result, outcome.result.strongest_between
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
        "dropped_samples": len(result.preprocessing.dropped_samples),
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
    }
