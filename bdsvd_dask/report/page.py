"""The page: its parts put into the template, and written whole."""

from __future__ import annotations

import base64
import hashlib
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from bdsvd_dask.analysis.origin import origin
from bdsvd_dask.base.files import PathLike, replacing
from bdsvd_dask.plot import colours
from bdsvd_dask.plot.dendrogram import leaves_of
from bdsvd_dask.plot.trait_map import SIGNIFICANT_FDR
from bdsvd_dask.report import figures, lead, methods
from bdsvd_dask.report.findings import Findings
from bdsvd_dask.report.levels import has_tree
from bdsvd_dask.report.payload import payload
from bdsvd_dask.results import text
from bdsvd_dask.results.programs import has_programs
from bdsvd_dask.results.result import Result

_SCRIPTS = (
    "table",
    "levels",
    "tree",
    "modules",
    "coherence",
    "programs",
    "search",
    "panel",
    "start",
)


def write(
    result: Result,
    path: PathLike,
    *,
    traits: pd.DataFrame | None = None,
    enrichment: pd.DataFrame | None = None,
    differential: pd.DataFrame | None = None,
    survival: pd.DataFrame | None = None,
    n_programs: int | None = None,
    program_traits: pd.DataFrame | None = None,
    program_enrichment: pd.DataFrame | None = None,
    program_survival: pd.DataFrame | None = None,
) -> None:
    """Write a result as one self-contained HTML page, which appears whole or not at all.

    The page holds the variables' names, and nothing about single samples but
    `Result.suspect_samples` and the names that a warning mentions.

    Parameters
    ----------
    result : Result
    path : path
        The file to write, such as ``"report.html"``.
    traits : pandas.DataFrame, optional
        What `analysis.trait_associations` returned for this result's modules.
    enrichment : pandas.DataFrame, optional
        What `analysis.enrichment` returned for them.
    differential : pandas.DataFrame, optional
        What `analysis.differential` returned for them.
    survival : pandas.DataFrame, optional
        What `analysis.survival` returned for them.
    n_programs : int, optional
        As in `Result.programs`.
    program_traits, program_enrichment, program_survival : pandas.DataFrame, optional
        The same tables for those programs.
    """
    findings, broad = Findings(result, traits, enrichment, differential, survival).checked(), None
    tables = program_traits, program_enrichment, None, program_survival
    if has_programs(result) or n_programs or any(table is not None for table in tables):
        programs = result.programs(n_programs)
        broad = Findings(result, *tables, programs).checked() if programs.n_programs else None
    html = _render(findings, broad)
    with replacing(path) as draft:
        draft.write_bytes(html.encode())


def _render(findings: Findings, broad: Findings | None) -> str:
    """Fill the template with the findings about modules, and those about any programs."""
    result, script = findings.result, "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    leaves = leaves_of(result)
    templates = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_without_controls,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["count"] = "{:,}".format
    return templates.from_string(_asset("page.html")).render(
        result=result,
        headline=lead.headline(result, broad.programs if broad else None),
        paragraphs=lead.paragraphs(findings),
        programs=broad and lead.programs(broad),
        explanation=result.explanation,
        evidence=" ".join(filter(None, (text.attachments(result), text.evidence(result)))),
        has_tree=has_tree(result),
        panels=figures.panels(result, leaves),
        trait_grid=figures.trait_grid(findings.traits),
        adjusted_for=origin(findings.traits).get("adjusted_for"),
        by_donor=origin(findings.traits).get("donors"),
        findings=findings,
        group_sizes=origin(findings.differential).get("groups", {}),
        suspects=list(result.suspect_samples.groupby("reason")),
        significant_fdr=SIGNIFICANT_FDR,
        methods=methods.paragraph(findings, broad),
        options=methods.options_in_effect(result),
        software=methods.software(),
        colours=colours,
        style=Markup(_asset("page.css")),
        data=Markup(payload(findings, broad, leaves)),
        script=Markup(script),
        script_hash=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )


def _asset(name: str) -> str:
    return (files("bdsvd_dask.report") / "assets" / name).read_text("utf-8")


def _without_controls(value: Any) -> Any:
    """Escaping leaves characters that reverse a sentence's direction, or that UTF-8 lacks."""
    is_plain_text = isinstance(value, str) and not isinstance(value, Markup)
    return text.printable(value) if is_plain_text else value
