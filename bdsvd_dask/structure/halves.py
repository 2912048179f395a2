"""The cross-data-matrix estimator for each block, wherever its rows are."""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.passes.group_loading import bin_pack
from bdsvd_dask.engine.passes.projection import back_project, project
from bdsvd_dask.method.cross_data import Half, cross_components
from bdsvd_dask.method.eigen import Eigenpairs
from bdsvd_dask.structure.opening import Opened

#: A loaded block needs this many times its own size to be worked on.
_WORKING_COPIES = 4


def cross_data_components(source: Opened, groups: list[Indices], count: int) -> list[Eigenpairs]:
    """Return up to `count` estimated eigenvalues and loadings for each group."""
    data, seed, bases = source.data, source.job.options.random_state, _bases(source)
    halves = slice(len(bases[0])), slice(len(bases[0]), None)

    def from_storage(group: Indices) -> Eigenpairs:
        first, second = (_stored(data.select(halves[h], group), bases[h]) for h in (0, 1))
        return cross_components(first, second, count, seed, data.dtype)

    def task(numbers: list[int]) -> Task:
        columns = np.sort(np.concatenate([groups[number] for number in numbers]))
        places = [np.searchsorted(columns, groups[number]) for number in numbers]
        stream = data.stream(data.all_rows(), columns)
        return Task(_solve_loaded, (places, bases, count, seed), stream)

    layout, sizes = data.layout, np.array([len(group) for group in groups])
    held = _WORKING_COPIES * 8 * sizes * np.minimum(data.shape[0], 2 * sizes)
    shares = np.maximum(held / layout.spare_bytes, sizes / layout.panel_width)
    small = np.flatnonzero(shares <= 1)
    bins = [small[items].tolist() for items in bin_pack(shares[small], layout.at_once)]
    solved: dict[int, Eigenpairs] = {}
    for numbers, part in zip(bins, data.each("Blocks", map(task, bins), len(bins)), strict=True):
        solved.update(zip(numbers, part, strict=True))
    found = [solved.get(number) or from_storage(group) for number, group in enumerate(groups)]
    n1, n2 = (len(basis) - (basis.shape[1] - 1) for basis in bases)
    scale = (source.operator.n_samples - 1) / (n1 * n2) ** 0.5
    return [Eigenpairs(values * scale, vectors) for values, vectors in found]


def _bases(source: Opened) -> list[Floats]:
    """Return an orthonormal basis of the mean and the covariates within each half of the rows.

    Fitted on all rows, these tie the halves' noise together, and each fakes an eigenvalue of p / n.
    """
    regressors = np.full((source.data.shape[0], 1), source.data.shape[0] ** -0.5)
    frame, design = source.job.covariates, source.prepared.preprocessing._design
    if frame is not None and design is not None:
        kept = np.delete(np.arange(len(frame)), source.prepared.preprocessing.dropped_samples)
        regressors = np.hstack([regressors, design.basis(frame.iloc[kept])])
    bases = [orth(half, rcond=1e-10) for half in np.array_split(regressors, 2)]
    if any(len(basis) <= basis.shape[1] for basis in bases):
        raise InputError(
            f"Half of {len(regressors):,} samples is too few for the cross-data estimator. Use "
            'more samples, fewer covariates, or estimator="ordinary".'
        )
    return bases


def _stored(data: Dataset, basis: Floats) -> Half:
    def adjusted(scores: Floats) -> Floats:
        return scores - basis @ (basis.T @ scores)

    return Half(
        data.shape[0],
        lambda vectors: adjusted(project(data, vectors)).T,
        lambda left: back_project(data, adjusted(left.T), "Scoring"),
    )


def _solve_loaded(
    stream: Stream, groups: list[Indices], bases: list[Floats], count: int, seed: int
) -> list[Eigenpairs]:
    halves = [_Loaded(groups, basis, stream.shape[1]) for basis in bases]
    for rows, slab in stream:
        cut = max(len(bases[0]) - rows.start, 0)
        halves[0].add(slab[:cut])
        halves[1].add(slab[cut:])
    singles = np.sqrt(halves[0].squares() * halves[1].squares())
    return [
        cross_components(halves[0].take(k), halves[1].take(k), count, seed, np.dtype(np.float64))
        if len(group) > 1
        else Eigenpairs(singles[group], np.ones((1, 1)))
        for k, group in enumerate(groups)
    ]


class _Loaded:
    """One half of each group, as its rows or as its Gram matrix, whichever is smaller."""

    def __init__(self, groups: list[Indices], basis: Floats, width: int) -> None:
        self._groups, self._basis, self._rows = groups, basis, 0
        self._squares, self._fitted = np.zeros(width), np.zeros((basis.shape[1], width))
        self._held = {
            number: np.zeros((min(len(basis), len(group)), len(group)))
            for number, group in enumerate(groups)
            if len(group) > 1
        }

    def add(self, slab: Floats) -> None:
        rows = slice(self._rows, self._rows + len(slab))
        self._rows = rows.stop
        self._squares += np.einsum("ij,ij->j", slab, slab)
        self._fitted += self._basis[rows].T @ slab
        for number, array in self._held.items():
            columns = slab.take(self._groups[number], axis=1)
            if len(array) == len(self._basis):
                array[rows] = columns
            else:
                array += columns.T @ columns

    def squares(self) -> Floats:
        """Return each column's sum of squares, which is all that a single variable needs."""
        return np.maximum(self._squares - (self._fitted**2).sum(axis=0), 0)

    def take(self, number: int) -> Half:
        array, fitted = self._held.pop(number), self._fitted[:, self._groups[number]]
        if len(array) == len(self._basis):
            return Half.of_rows(array - self._basis @ fitted)
        return Half.of_gram(array - fitted.T @ fitted)
