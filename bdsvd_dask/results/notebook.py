"""A result as a notebook shows it."""

from __future__ import annotations

from html import escape

from bdsvd_dask.base.wording import counted
from bdsvd_dask.results import text
from bdsvd_dask.results.programs import has_programs, programs_of
from bdsvd_dask.results.record import Record

_SHOWN = 10
_TITLES = ("module", "block", "size", "explained", "hub")
#: Classes that keep MathJax 2 and 3 from typesetting a name with dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def to_html(result: Record) -> str:
    """Return the summary as an HTML fragment, which takes its colours from the notebook."""
    parts = [
        f"<p><b>BD-SVD</b>, {escape(text.subject(result))}</p>",
        _paragraph(text.left_out(result)),
        _program_count(result),
        _paragraph(text.modules_found(result)),
        _module_table(result) if result.n_modules else "",
        *map(_paragraph, text.remarks(result)),
        *(_paragraph(f"Note: {warning}") for warning in result.warnings),
    ]
    return f'<div class="{_NO_MATH}" style="max-width: 48em">{"".join(parts)}</div>'


def _program_count(result: Record) -> str:
    if not (has_programs(result) and (programs := programs_of(result)).n_programs):
        return ""
    count, caution = counted(programs.n_programs, "program"), text.number_of_programs(programs)
    return f"<p>{count} in <code>programs()</code>.{caution and ' '}{caution}</p>"


def _paragraph(words: str) -> str:
    return f"<p>{_as_text(words)}</p>" if words else ""


def _as_text(words: str) -> str:
    # JupyterLab strips classes from untrusted output, but math cannot span two elements.
    return escape(text.printable(words)).replace("$", "<span>$</span>")


def _module_table(result: Record) -> str:
    table = result.module_table()
    more_titles = (f"coherence in {cohort.name}" for cohort in result._cohorts)
    titles = "".join(f"<th>{_as_text(title)}</th>" for title in (*_TITLES, *more_titles))
    rows = "".join(
        f"<tr><th>{module}</th><td>{block}</td><td>{size:,}</td><td>{share:.0%}</td>"
        f"<td>{_as_text(hub)}</td>{''.join(f'<td>{c:.2f}</td>' for c in coherence)}</tr>"
        for module, block, size, share, hub, *coherence in table.head(_SHOWN).itertuples()
    )
    html = f"<table><thead><tr>{titles}</tr></thead><tbody>{rows}</tbody></table>"
    if len(table) > _SHOWN:
        more = counted(len(table) - _SHOWN, "more module")
        html += f"<p>{more} in <code>module_table()</code>.</p>"
    return html
