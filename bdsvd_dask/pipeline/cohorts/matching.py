"""The variables that all cohorts have."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.gene_names import numbering_problem
from bdsvd_dask.io.labels.matching import are_row_numbers, match_names
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.steps.selection import keep_positions, variances
from bdsvd_dask.options import whole_number

#: If the narrowest cohort shares fewer of its variables, the names are likely of different kinds.
_LEAST_SHARE = 0.2


class Matched(NamedTuple):
    """A cohort cut down to the p shared variables, which stay in its own order."""

    matrix: Matrix
    #: (p,): its column for each of them, in the first cohort's order.
    columns: Indices
    unshared: tuple[str, ...] = ()


def match_cohorts(matrices: Mapping[str, Matrix]) -> dict[str, Matched]:
    """Match by name if all cohorts have names, and by position otherwise."""
    if not all(matrix.has_feature_names for matrix in matrices.values()):
        return _by_position(matrices)
    matrices = _with_numbers_checked(matrices)
    wanted = next(iter(matrices.values())).feature_names
    found = [match_names(wanted, matrix.feature_names) for matrix in matrices.values()]
    columns, unclear = (np.array(part) for part in zip(*found, strict=True))
    shared = (columns >= 0).all(axis=0)
    _check_overlap(matrices, int(shared.sum()))
    repeated = pd.unique(wanted[unclear.any(axis=0)])
    return {
        name: _cut_down(matrix, own[shared], repeated)
        for (name, matrix), own in zip(matrices.items(), columns, strict=True)
    }


def most_variable_in_all(matrices: Mapping[str, Matrix], count: int) -> dict[str, Matrix]:
    """Keep the shared variables with the best mean rank of variance. One pass over each cohort."""
    matched = match_cohorts(matrices)
    ranks = [pd.Series(variances(own.matrix.data)[own.columns]).rank() for own in matched.values()]
    best = np.argsort(-np.sum(ranks, axis=0), kind="stable")[
        : whole_number("top_variable", count, 1)
    ]
    return {
        name: keep_positions(own.matrix, "variable", np.sort(own.columns[best]), "variance")
        for name, own in matched.items()
    }


def _with_numbers_checked(matrices: Mapping[str, Matrix]) -> Mapping[str, Matrix]:
    """Refuse names that only count each cohort's rows, where those are not the same variables."""
    (first, ours), *others = matrices.items()
    for name, theirs in others:
        if problem := numbering_problem(ours.feature_names, theirs, ours._annotations.variables):
            raise InputError(f"The cohorts {first!r} and {name!r} cannot be matched. {problem}")
    if not are_row_numbers(ours.feature_names):
        return matrices
    warning = (
        "The variables are only numbered, so they were matched by position. Name them, unless all "
        "cohorts have the same ones in the same order."
    )
    return {**matrices, first: ours._with(warnings=(*ours.warnings, warning))}


def _cut_down(matrix: Matrix, columns: Indices, repeated: np.ndarray) -> Matched:
    kept, places = np.unique(columns, return_inverse=True)
    if not len(unshared := np.delete(matrix.feature_names, kept)):
        return Matched(matrix, places)
    warning = (
        f"{counted(len(unshared), 'variable is', 'variables are')} not in every cohort, and left "
        f"out: {first_few(unshared)}."
    )
    if any(selection.by == "variance" for selection in matrix._provenance.selections):
        warning += (
            " Each cohort has chosen its own most variable ones. Keep one list in all "
            "(keep_variables), or give --top-variable before any --for."
        )
    if len(repeated):
        warning += f" Repeated names, such as {repeated[0]!r}, cannot be matched. Make them unique."
    matrix = matrix._with(warnings=(*matrix.warnings, warning))
    return Matched(keep_positions(matrix, "variable", kept, "name"), places, tuple(unshared))


def _by_position(matrices: Mapping[str, Matrix]) -> dict[str, Matched]:
    widths = {name: matrix.shape[1] for name, matrix in matrices.items()}
    if len(set(widths.values())) > 1:
        listed = ", ".join(f"{name!r} has {width:,}" for name, width in widths.items())
        raise InputError(
            f"Not every cohort names its variables, and their numbers differ: {listed}. Give the "
            "same variables in the same order, or name them in every cohort."
        )
    named = [matrix for matrix in matrices.values() if matrix.has_feature_names]
    if any((matrix.feature_names != named[0].feature_names).any() for matrix in named):
        raise InputError(
            "Some cohorts do not name their variables, and the others differ in their names or "
            "their order. Name the variables in every cohort."
        )
    matched = {}
    for name, matrix in matrices.items():
        if named and not matrix.has_feature_names:
            warning = "The variables have no names, so they were matched by position."
            matrix = matrix._with(
                feature_names=named[0].feature_names,
                has_feature_names=True,
                warnings=(*matrix.warnings, warning),
            )
        matched[name] = Matched(matrix, np.arange(matrix.shape[1]))
    return matched


def _check_overlap(matrices: Mapping[str, Matrix], shared: int) -> None:
    if shared >= max(2, _LEAST_SHARE * min(matrix.shape[1] for matrix in matrices.values())):
        return
    sides = "; ".join(
        f"{name!r} has {matrix.shape[1]:,}, which begin {first_few(matrix.feature_names[:3])}"
        for name, matrix in matrices.items()
    )
    advice = (
        "Use the same kind of name in all, with the variables in the columns; gene_names "
        "(--gene-names) turns ids into symbols."
    )
    if shared > 1:
        advice += " If so few are meant, select them with keep_variables (--keep-variables)."
    raise InputError(f"The cohorts have {counted(shared, 'variable')} in common: {sides}. {advice}")
