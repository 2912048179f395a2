"""Sweep kernels for module scores: weighted sums of disjoint groups of columns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.scratch import scratch
from bdsvd_dask.engine.sparse.slab import SparseSlab, times_squares

#: Up to this many scores, BLAS beats a sparse product despite all the zeros.
_DENSE_SCORES = 64
#: A compiled loop skips columns at no cost. To copy out more than this share of them takes longer.
_WORTH_PICKING = 0.2
#: Parts of a slab with this many cells stay in the cache through several steps.
_CACHED_CELLS = 1 << 16


class GroupScores:
    """k scores at a cost that k does not raise, and each column's product with its own.

    Column ``columns[j]`` adds ``weights[j]`` to score ``labels[j]``, or to none if that is -1.
    """

    #: See `Dataset.compiled`.
    compiled = False

    def __init__(self, columns: Indices, labels: Indices, weights: Floats, width: int) -> None:
        self._order = np.argsort(columns)
        self.columns, self.width = columns[self._order], width
        self._labels = np.maximum(labels, 0)[self._order]
        self._weights = (weights * (labels >= 0))[self._order]

    def project(self, slab: Floats, part: slice) -> Floats:  # noqa: D102
        weights = self._weights[part].astype(slab.dtype)
        used = weights != 0
        if self._compiles(slab) and self.width > _DENSE_SCORES:
            from bdsvd_dask.engine.data.dense_kernels import group_scores

            scores = np.zeros((len(slab), self.width), slab.dtype)
            positions = np.array([np.flatnonzero(used), self._labels[part][used]], np.uint32)
            group_scores(slab, *positions, weights[used], scores)
            return scores
        layout = weights[used], self._labels[part][used], np.r_[0, np.cumsum(used)]
        matrix = csr_array(layout, shape=(len(weights), self.width))
        return slab @ (matrix.toarray() if self.width <= _DENSE_SCORES else matrix)

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:  # noqa: D102
        own = np.zeros(slab.shape[1])
        for pairs, z, u in _paired(slab, np.arange(len(own)), scores, self._labels[part]):
            own[pairs] += np.einsum("ij,ij->j", z, u)
        return {"own": own}

    def identity(self) -> list[Any]:  # noqa: D102
        return [type(self).__name__, self.columns, self._labels, self._weights]

    def products(self, sums: dict[str, Floats]) -> Floats:
        """Return each column's product with its own score, in the order they were given."""
        return sums["own"][np.argsort(self._order)]

    def variances(self, sums: dict[str, Floats]) -> Floats:
        """Return each score's sum of squares, shape (k,)."""
        return np.bincount(self._labels, self._weights * sums["own"], self.width).astype(np.float64)

    def _compiles(self, slab: Floats | SparseSlab) -> bool:
        return self.compiled and isinstance(slab, np.ndarray)

    def _pair_sums(
        self, slab: Floats, scores: Floats, part: slice, places: Indices, modules: Indices
    ) -> Floats:
        """Return the sums of u z and (u z)^2, shape (2, pairs), for some of a slab's columns."""
        own = (self._weights[part][places] * (self._labels[part][places] == modules)).astype(
            slab.dtype
        )
        if self._compiles(slab):
            from bdsvd_dask.engine.data.dense_kernels import score_sums, summed

            positions = np.array([places, modules], np.uint32)
            return summed(score_sums, [slab, scores], [*positions, own], (2, len(places)))
        sums = np.zeros((2, len(places)))
        for pairs, z, u in _paired(slab, places, scores, modules):
            sums[0, pairs] += np.einsum("ij,ij->j", z, u)
            # Own terms are subtracted row by row: in the sums, an outlier's would swamp the rest.
            u -= np.multiply(z, own[pairs], out=scratch("work", z.shape, z.dtype))
            u *= z
            sums[1, pairs] += np.einsum("ij,ij->j", u, u)
        return sums


class MemberSums(GroupScores):
    """The kernel of `RowStatistics.member_sums`, for pairs in ascending order of variables."""

    def __init__(
        self, data: Dataset, labels: Indices, weights: Floats, variables: Indices, modules: Indices
    ) -> None:
        columns, self.compiled = np.union1d(variables, np.flatnonzero(labels >= 0)), data.compiled
        if self.compiled and not data.sparse and len(columns) > _WORTH_PICKING * len(labels):
            columns = np.arange(len(labels))
        super().__init__(columns, labels[columns], weights[columns], int(labels.max()) + 1)
        self._places, self._modules = np.searchsorted(columns, variables), modules

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:  # noqa: D102
        pairs = slice(*np.searchsorted(self._places, [part.start, part.stop]))
        places = self._places[pairs] - part.start
        return {"sums": self._pair_sums(slab, scores, part, places, self._modules[pairs])}

    def identity(self) -> list[Any]:  # noqa: D102
        return [*super().identity(), self._places, self._modules]


class AllSums(GroupScores):
    """The kernel of `RowStatistics.score_sums`: a batch of scores against all columns."""

    def __init__(self, labels: Indices, weights: Floats, batch: slice) -> None:
        super().__init__(np.arange(len(labels)), labels, weights, int(labels.max()) + 1)
        first, stop, _ = batch.indices(self.width)
        self._batch, self._in_batch = batch, (labels >= first) & (labels < stop)

    def compare(self, slab: Floats, scores: Floats, part: slice) -> dict[str, Floats]:  # noqa: D102
        members, own = np.flatnonzero(self._in_batch[part]), np.zeros(slab.shape[1])
        own[members] = self._pair_sums(slab, scores, part, members, self._labels[part][members])[1]
        squared = scores * scores
        sums: dict[str, Floats] = {
            "cross": scores[:, self._batch].T @ slab,
            "own_squares": own,
            "cross_squares": times_squares(squared[:, self._batch].T, slab),
        }
        if part.start == 0:
            sums["between_squares"] = squared[:, self._batch].T @ squared
        return sums

    def identity(self) -> list[Any]:  # noqa: D102
        return ["scores", self._labels, self._weights, self._batch.indices(self.width)]


def _paired(
    slab: Floats | SparseSlab, places: Indices, scores: Floats, modules: Indices
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield some pairs, and for some rows their columns and a copy of their scores."""
    if isinstance(slab, SparseSlab):
        for rows, pairs, z in slab.take(places).dense_parts(4 * _CACHED_CELLS):
            yield pairs, z, scores[rows].take(modules[pairs], axis=1)
        return
    whole = len(places) == slab.shape[1] and (places == np.arange(len(places))).all()
    step = max(8, _CACHED_CELLS // max(len(places), 1))
    for top in range(0, len(slab), step):
        z = slab[top : top + step]
        shape = len(z), len(places)
        if not whole:  # mode="raise" would buffer
            z = z.take(places, axis=1, out=scratch("paired", shape, z.dtype), mode="clip")
        u = scratch("scores", shape, z.dtype)
        yield slice(None), z, scores[top : top + step].take(modules, axis=1, out=u, mode="clip")
