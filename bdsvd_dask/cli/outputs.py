"""The files that ``bdsvd detect`` leaves in its output folder."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from bdsvd_dask.base.files import replacing, writing_to
from bdsvd_dask.base.spreadsheet import write_csv
from bdsvd_dask.results.result import Result
from bdsvd_dask.results.storage import RESULT_FILE

SUMMARY_FORMAT_VERSION = 1

Writer = Callable[[Path], object]


def write_outputs(
    result: Result, folder: Path, more: Mapping[str, Writer] | None = None
) -> list[str]:
    """Write all files, and only then put them in place, so that a failure spoils no earlier run."""
    writers: dict[str, Writer] = {
        "assignments.csv": lambda path: write_csv(result.to_frame(), path),
        "modules.csv": lambda path: write_csv(result.module_table().reset_index(), path),
        "summary.json": lambda path: path.write_text(json.dumps(_summary(result), indent=2) + "\n"),
        RESULT_FILE: result.save,
        **(more or {}),
    }
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:
        for name, write in writers.items():
            write(drafts.enter_context(replacing(folder / name)))
    return list(writers)


def _summary(result: Result) -> dict[str, Any]:
    pair = result.strongest_between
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
        "transform": result.preprocessing.transform,
        "strategy": result.strategy,
        "passes": result.passes,
        "options": result.options,
        "explanation": result.explanation,
        "warnings": list(result.warnings),
    }
