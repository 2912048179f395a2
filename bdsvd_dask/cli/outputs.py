"""The files that a run leaves in its output folder, written and read back."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask import analysis, tl
from bdsvd_dask.analysis.gene_sets import best_sets
from bdsvd_dask.analysis.origin import origin, with_origin
from bdsvd_dask.base.spreadsheet import as_text, write_csv
from bdsvd_dask.base.wording import module_name, program_name
from bdsvd_dask.cli.folder import REPORT, SUMMARY, OutputFolder, Writer, not_as_left
from bdsvd_dask.cli.follow_up import Outcome
from bdsvd_dask.results import storage
from bdsvd_dask.results.cohort import OWN_OPTIONS
from bdsvd_dask.results.programs import Programs, has_programs
from bdsvd_dask.results.result import Result
from bdsvd_dask.results.storage import RESULT_FILE


class Output(NamedTuple):
    """One file of the output folder."""

    name: str
    #: Returns a table, or a function that writes to a path, or None if the run has no such file.
    content: Callable[[Outcome], pd.DataFrame | Writer | None]
    #: The arguments of which any one asks for the file. Without any, every run may write it.
    asked_by: tuple[str, ...] = ()


def _assignments(outcome: Outcome) -> pd.DataFrame:
    table, ids = outcome.result.to_frame(), outcome.result._feature_ids
    return table if ids is None else table.assign(id=ids)


def _labelled(of: Result | Programs, enrichment: pd.DataFrame | None) -> pd.DataFrame:
    table = of.table() if isinstance(of, Programs) else of.module_table()
    if enrichment is not None:
        labels = best_sets(enrichment, of)
        table = table.assign(label=[str(labels.get(number, "")) for number in table.index])
    return table.reset_index()


def _of_programs(content: Callable[[Programs, Outcome], Any]) -> Callable[[Outcome], Any]:
    return lambda run: content(run.result.programs(), run) if has_programs(run.result) else None


def _scores(scores: pd.DataFrame | None, name: Callable[[int], str]) -> pd.DataFrame | None:
    if scores is None:
        return None
    table = scores.copy(deep=False)  # in place from here, as they may take gigabytes
    table.columns = table.columns.map(name)
    table.reset_index(inplace=True)
    return table


def _suspects(outcome: Outcome) -> pd.DataFrame | None:
    suspects = outcome.result.suspect_samples
    return suspects if len(suspects) else None


_SCORED = ("scores", "traits", "survival")
#: All files but the summary, which lists them.
OUTPUTS = (
    Output("assignments.csv", _assignments),
    Output("modules.csv", lambda run: _labelled(run.result, run.enrichment)),
    Output("modules.gmt", lambda run: partial(analysis.write_gmt, run.result)),
    Output(RESULT_FILE, lambda run: run.result.save),
    Output("scores.csv", lambda run: _scores(run.scores, module_name), _SCORED),
    Output("traits.csv", lambda run: run.traits, ("traits",)),
    Output("enrichment.csv", lambda run: run.enrichment, ("gene_sets",)),
    Output("differential.csv", lambda run: run.differential, ("differential",)),
    Output("survival.csv", lambda run: run.survival, ("survival",)),
    Output("suspect_samples.csv", _suspects),
    Output("programs.csv", _of_programs(lambda own, run: _labelled(own, run.program_enrichment))),
    Output("program_loadings.csv", _of_programs(lambda own, _: own.to_frame())),
    Output("programs.gmt", _of_programs(lambda own, _: partial(analysis.write_gmt, own))),
    Output("program_scores.csv", lambda run: _scores(run.program_scores, program_name), _SCORED),
    Output("program_traits.csv", lambda run: run.program_traits, ("traits",)),
    Output("program_enrichment.csv", lambda run: run.program_enrichment, ("gene_sets",)),
    Output("program_survival.csv", lambda run: run.program_survival, ("survival",)),
    Output(REPORT, lambda run: partial(write_report, run), ("report",)),
)
#: The tables that the page is made from: fields of `Outcome`, and their files.
_IN_REPORT = {name: f"{name}.csv" for name in ("traits", "enrichment", "differential", "survival")}
_IN_REPORT |= {f"program_{n}": f"program_{n}.csv" for n in ("traits", "enrichment", "survival")}
_TEXT_COLUMNS = ("trait", "level", "test", "gene_set", "features", "compared", "cohort")


def output_names(arguments: Sequence[argparse.Namespace]) -> list[str]:
    """Return the files that a run may write, given the arguments for each of its inputs."""
    given = {name for own in arguments for name, value in vars(own).items() if value}
    return [file.name for file in OUTPUTS if not file.asked_by or given & set(file.asked_by)]


def write_outputs(outcome: Outcome, folder: OutputFolder, report: bool) -> list[str]:
    """Put a run's files in place of any earlier run's, and return their names."""
    writers: dict[str, Writer] = {}
    for file in OUTPUTS:
        if (report or file.name != REPORT) and (content := file.content(outcome)) is not None:
            is_table = isinstance(content, pd.DataFrame)
            writers[file.name] = partial(write_csv, content) if is_table else content
    names = [*writers, SUMMARY]
    folder.replace_run(writers, _summary(outcome, names))
    return names


def write_report(outcome: Outcome, path: Path) -> None:
    """Write the page."""
    from bdsvd_dask import report

    report.write(outcome.result, path, **{field: getattr(outcome, field) for field in _IN_REPORT})


def read_result(path: Path) -> Result:
    """Open a saved result; from an output folder, only if it is that run's."""
    return _checked(path, [])[0]


def read_outputs(path: Path) -> Outcome:
    """Open a saved result; from an output folder, with the run's tests."""
    result, facts = _checked(path, list(_IN_REPORT.values()))
    tables = {}
    for field, name in _IN_REPORT.items():
        if name in facts.get("files", ()):
            try:
                tables[field] = _read_table(path / name)
            except (KeyError, OSError, TypeError, ValueError):
                raise not_as_left(path, f"{name} cannot be read") from None
    if "traits" in tables:
        adjusted_for = facts.get("traits_adjusted_for", [])
        with_origin(tables["traits"], correlation="pearson", adjusted_for=adjusted_for)
    if "differential" in tables:
        with_origin(tables["differential"], **facts.get("differential") or {})
    for field, table in tables.items():
        with_origin(table, **facts.get("tests", {}).get(field, {}))
    return Outcome(result, **tables)


def _checked(path: Path, tables: Sequence[str]) -> tuple[Result, dict[str, Any]]:
    """Return a result, and its folder's summary if the result and these tables belong to that."""
    if path.suffix in (".h5ad", ".zarr") and not (path / RESULT_FILE).exists():
        return tl.load(path), {}
    result = storage.read(path, Result)  # not `load`, as the folder is locked already
    facts = OutputFolder(path).verified_summary([RESULT_FILE, *tables]) if path.is_dir() else {}
    # All that ties a summary without checksums to its result.
    sizes = ("n_samples", "n_features", "n_blocks", "n_modules")
    if facts and any(facts.get(size) != getattr(result, size) for size in sizes):
        raise not_as_left(path, f"{SUMMARY} describes another result")
    return result, facts


def _read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, converters=dict.fromkeys(_TEXT_COLUMNS, _as_written))
    numeric = table.columns.difference(list(_TEXT_COLUMNS))
    return table.astype(
        dict.fromkeys(numeric, float) | {"program" if "program" in table else "module": int}
    )


def _as_written(cell: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from running text, such as the level "+"."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def _summary(outcome: Outcome, names: list[str]) -> dict[str, Any]:
    result, pair = outcome.result, outcome.result.strongest_between
    parts = result.cohorts.values() or [result]
    return {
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
        "differential": _how_tested(outcome.differential),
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
        "tests": {
            field: _how_tested(table)
            for field in _IN_REPORT
            if (table := getattr(outcome, field)) is not None
        },
        "n_programs": result.programs().n_programs if has_programs(result) else None,
    }


def _how_tested(table: pd.DataFrame | None) -> dict[str, Any]:
    return {
        name: value for name, value in origin(table).items() if name not in ("modules", "programs")
    }
