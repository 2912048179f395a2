"""Modules as a network, in tables that Cytoscape imports."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bdsvd_dask.analysis.cohorts.measuring import Measured, measuring
from bdsvd_dask.analysis.hub_variables import hubs
from bdsvd_dask.base.errors import BudgetError, InputError
from bdsvd_dask.base.files import PathLike, replacing, writing_to
from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.base.spreadsheet import write_csv
from bdsvd_dask.base.wording import byte_size, counted
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.options import fraction, whole_number
from bdsvd_dask.results.result import Result, checked_result

#: For each entry of a module's correlation matrix: its copies while summed, and its edge.
_BYTES_PER_PAIR = 64
#: For each module: the positions of its edges' two ends, and their correlations.
_Edges = list[tuple[Indices, Indices, Floats]]


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """An undirected graph of variables.

    Attributes
    ----------
    nodes : pandas.DataFrame
        Columns name, feature, block, module, membership and rank. `name` is the feature's name,
        followed by ``#`` and its position if that name is repeated.
    edges : pandas.DataFrame
        Columns source, target, interaction ("positive" or "negative"), correlation and module.
    """

    nodes: pd.DataFrame
    edges: pd.DataFrame

    def save(self, folder: PathLike) -> None:
        """Write ``nodes.csv`` and ``edges.csv``, making the folder if need be."""
        folder = Path(folder)
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / "nodes.csv") as nodes, replacing(folder / "edges.csv") as edges:
            write_csv(self.nodes, nodes)
            write_csv(self.edges, edges)

    def __repr__(self) -> str:
        return f"<Network: {counted(len(self.nodes), 'node')}, {counted(len(self.edges), 'edge')}>"


def network(
    result: Result,
    X: Any,
    *,
    modules: int | Iterable[int] | None = None,
    top: int | None = 50,
    min_correlation: float = 0.3,
    covariates: Any = None,
    memory_limit: str | float | None = None,
) -> Network:
    """Connect the correlated variables within each module.

    Prepares the data as the fit did, then takes one pass.

    Parameters
    ----------
    result : Result
    X : matrix of shape (n_samples, n_features)
        The data that was fitted.
    modules : int or list of int, optional
        By default all.
    top : int or None
        How many hubs of each module become nodes; None takes every member.
    min_correlation : float
        The weakest absolute correlation that becomes an edge.
    covariates, memory_limit
        As for the fit.

    Returns
    -------
    Network
    """
    checked_result(result)
    least = fraction("min_correlation", min_correlation, zero=True)
    nodes = hubs(result, top=top)
    if modules is not None:
        nodes = nodes[nodes["module"].isin(_checked_modules(result, modules))]
    names = _unique_names(result)
    found: _Edges = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    if len(nodes):
        groups = [part.index.to_numpy() for _, part in nodes.groupby("module")]
        with measuring(result, X, covariates, memory_limit) as cohort:
            found += _edges(cohort, groups, least)
    first, second, values = map(np.concatenate, zip(*found, strict=True))
    edges = {
        "source": names[first],
        "target": names[second],
        "interaction": np.array(["positive", "negative"], object)[(values < 0).astype(np.intp)],
        "correlation": values,
        "module": result.modules[first],
    }
    nodes = nodes.assign(name=names[nodes.index], block=result.labels[nodes.index])
    columns = ["name", "feature", "block", "module", "membership", "rank"]
    return Network(nodes[columns], pd.DataFrame(edges))


def _edges(cohort: Measured, groups: list[Indices], least: float) -> _Edges:
    need = _BYTES_PER_PAIR * sum(len(group) ** 2 for group in groups)
    if need > cohort.data.budget:
        raise BudgetError(
            f"The pairs of this network need {byte_size(need)}, and there is room for "
            f"{byte_size(cohort.data.budget)}. Lower top, choose fewer modules, or raise "
            "memory_limit."
        )
    groups = [group[np.argsort(cohort.columns[group])] for group in groups]
    operator = ChunkOperator(cohort.data, cohort.data.shape[0], cohort.lengths**2, allow_gram=True)
    found = operator.map_groups(partial(_strong, least), [cohort.columns[g] for g in groups])
    return [(g[a], g[b], values) for g, (a, b, values) in zip(groups, found, strict=True)]


def _strong(least: float, _: Indices, operator: Operator) -> tuple[Indices, Indices, Floats]:
    gram = operator.to_dense().astype(np.float64)
    lengths = np.sqrt(np.diag(gram))
    correlations = np.clip(gram / lengths / lengths[:, None], -1, 1)
    first, second = np.nonzero(np.triu(np.abs(correlations) >= least, 1))
    return first, second, correlations[first, second]


def _checked_modules(result: Result, modules: int | Iterable[int]) -> list[int]:
    listed = modules if isinstance(modules, Iterable) else [modules]
    numbers = [whole_number("A value of modules", module, 0) for module in listed]
    if max(numbers, default=-1) >= result.n_modules:
        raise InputError(
            f"There is no module {max(numbers)}: the result has "
            f"{counted(result.n_modules, 'module')}, numbered from 0."
        )
    return numbers


def _unique_names(result: Result) -> np.ndarray:
    """Cytoscape would merge namesakes into one node, and drop a node without a name."""
    names = result.feature_names.copy()
    while (unclear := pd.Index(names).duplicated(keep=False) | (names == "")).any():
        names[unclear] = [f"{names[position]}#{position}" for position in np.flatnonzero(unclear)]
    return names
