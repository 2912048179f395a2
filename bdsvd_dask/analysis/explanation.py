"""Why one variable is where it is."""

from __future__ import annotations

import difflib
import textwrap
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.cohorts.measuring import Measured, measuring
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.passes.scores import GroupScores
from bdsvd_dask.engine.passes.sweep import Kernel, Product, sweep
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.method.scores import without_self
from bdsvd_dask.options import whole_number
from bdsvd_dask.results.preprocessing import CONSTANT, DROPPED, EXPLAINED, RARE
from bdsvd_dask.results.record import ATTACHED
from bdsvd_dask.results.result import Result, checked_result

_LEFT_OUT = {
    CONSTANT: "it never varies",
    DROPPED: "it has missing values",
    EXPLAINED: "nothing is left of it after regression",
    RARE: "it has too few counts",
}


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """The evidence about one variable. Printing it shows all three parts.

    Attributes
    ----------
    reason : str
        Its place and the evidence for it, in a few sentences.
    modules : pandas.DataFrame
        The module scores that it follows most closely: module, block and correlation. It is left
        out of its own module's score.
    partners : pandas.DataFrame
        The variables that it correlates with most: feature, block, module and correlation.
    """

    reason: str
    modules: pd.DataFrame
    partners: pd.DataFrame

    def __repr__(self) -> str:
        tables = {"Closest modules": self.modules, "Closest variables": self.partners}
        shown = (
            f"{title}\n{table.to_string(index=False, float_format='{:.2f}'.format)}"
            for title, table in tables.items()
            if len(table)
        )
        return "\n\n".join([textwrap.fill(self.reason, 88), *shown])


def explain(
    result: Result,
    X: Any,
    variable: str | int,
    *,
    top: int = 5,
    covariates: Any = None,
    memory_limit: str | float | None = None,
) -> Explanation:
    """Say why a variable is in its block and module, or in none.

    Prepares the data as the fit did, then takes one pass.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_features)
        The data that was fitted.
    variable : str or int
        A name, or a position in the input.
    top : int
        How many modules and variables to list.
    covariates, memory_limit
        As for the fit.

    Returns
    -------
    Explanation
    """
    checked_result(result)
    position, top = _position(result, variable), whole_number("top", top, 1)
    with_variables = np.full(result.n_features, np.nan)
    with_modules = np.full(result.n_modules, np.nan)
    if result.notes[position] not in _LEFT_OUT:
        with measuring(result, X, covariates, memory_limit) as cohort:
            with_variables, with_modules = _correlations(result, cohort, position)
    partners = _ranked(result.to_frame()[["feature", "block", "module"]], with_variables)
    modules = _ranked(result.module_table().reset_index()[["module", "block"]], with_modules)
    reason = _reason(result, position, modules, partners)
    return Explanation(reason, modules.head(top).reset_index(drop=True), partners.head(top))


def _position(result: Result, variable: str | int) -> int:
    if isinstance(variable, Integral) and not isinstance(variable, bool):
        if not 0 <= int(variable) < result.n_features:
            raise InputError(
                f"There is no variable at position {variable}. Use 0 to {result.n_features - 1}, "
                "or give a name as text."
            )
        return int(variable)
    found = np.flatnonzero(result.feature_names == str(variable))
    if len(found) > 1:
        raise InputError(
            f"{counted(len(found), 'variable')} are named {variable!r}. Give the position of one: "
            f"{', '.join(map(str, found[:10]))}."
        )
    if not len(found):
        names = {name.casefold(): name for name in result.feature_names}
        close = [names[name] for name in difflib.get_close_matches(str(variable).casefold(), names)]
        advice = f"The closest are {first_few(close)}" if close else "See result.feature_names"
        raise InputError(f"No variable is named {variable!r}. {advice}.")
    return int(found[0])


def _correlations(result: Result, cohort: Measured, position: int) -> tuple[Floats, Floats]:
    """Return a variable's correlations with all other variables, and with the module scores."""
    column, lengths = cohort.columns[position], cohort.lengths
    picker = np.zeros((1, len(lengths)), cohort.data.dtype)
    picker[0, column] = 1 / lengths[column]
    inside = np.flatnonzero(result.modules != NONE)
    columns, labels, weights = (
        cohort.columns[inside],
        result.modules[inside],
        result.weights[inside],
    )
    scores = GroupScores(columns, labels, weights, result.n_modules)
    kernels: list[Kernel] = [Product(np.arange(len(lengths)), picker), scores]
    sums = sweep(cohort.data, kernels[: 1 + bool(len(inside))], "Correlating")
    products = sums[0]["product"][0]
    with_variables = np.append(np.clip(products / lengths, -1, 1), np.nan)[cohort.columns]
    with_variables[position] = np.nan
    if not len(inside):
        return with_variables, np.empty(0)
    own = np.where(np.arange(result.n_modules) == result.modules[position], lengths[column], 0)
    cross = np.bincount(labels, weights * products[columns]).astype(np.float64)
    with_modules, _ = without_self(cross, own * result.weights[position], scores.variances(sums[1]))
    return with_variables, with_modules


def _ranked(table: pd.DataFrame, correlations: Floats) -> pd.DataFrame:
    table = table.assign(correlation=correlations).dropna()
    return table.sort_values("correlation", key=np.abs, ascending=False, kind="stable")


def _reason(result: Result, position: int, modules: pd.DataFrame, partners: pd.DataFrame) -> str:
    name, note = repr(result.feature_names[position]), result.notes[position]
    block, module = result.labels[position], result.modules[position]
    if note in _LEFT_OUT:
        return f"{name} was left out, as a block of its own, because {_LEFT_OUT[note]}."
    neighbours = partners[partners["block"] == block]
    if module != NONE:
        sentences = [
            f"{name} is in module {module} of block {block}: it correlates at "
            f"{modules.loc[module, 'correlation']:.2f} with the score of that module's "
            f"{counted((result.modules == module).sum() - 1, 'other variable')}."
        ]
        sentences += _closest("Among the other modules", modules.drop(index=module))
    elif len(neighbours):
        sentences = [f"{name} is in block {block}, but in no module."]
        sentences += _closest("In that block", neighbours) + _closest("Among the modules", modules)
    else:
        sentences = [f"{name} is a block of its own.", *_closest("Among all variables", partners)]
    closest = modules["module"].iloc[0] if len(modules) else NONE
    if result.hierarchy and len(neighbours) and module != closest:
        sentences.append(
            "The tree joins variables by what sets them apart from the rest, not by their largest "
            "correlation; see result.memberships() for further modules."
        )
    if note == ATTACHED:
        sentences.append("It has no confirmed link, and was attached on weaker evidence.")
    elif result.tree is not None:
        sentences.append("The published method decides by HBIC, not by a threshold; see its tree.")
    elif module == NONE and not len(neighbours) and len(partners):
        sentences.append(_why_unlinked(result, abs(partners["correlation"].iloc[0])))
    return " ".join(sentences)


def _closest(among: str, table: pd.DataFrame) -> list[str]:
    if not len(table):
        return []
    best = next(table.itertuples())
    what = repr(best.feature) if "feature" in table else f"module {best.module}"
    return [f"{among} it is closest to {what}, at {best.correlation:.2f}."]


def _why_unlinked(result: Result, strongest: float) -> str:
    needed = result.detectable_correlation or 0.0
    if strongest < needed:
        return f"A link between two variables takes at least {needed:.2f}, of either sign."
    if not result.options["check_pairs"]:
        return "Single pairs were not checked (check_pairs=False)."
    return (
        f"That is beyond the {needed:.2f} that a link takes at least, but it was not confirmed by "
        "the test that guards against a few shared outliers."
    )
