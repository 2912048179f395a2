"""Sums over all rows that a Gram matrix cannot give, because they involve fourth powers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator, ScoreSums
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.execution.workers import Sums, Task
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.passes.scores import AllSums, MemberSums
from bdsvd_dask.engine.passes.sweep import sweep


@dataclass(frozen=True)
class DatasetRowStatistics:
    """The `RowStatistics` protocol over a dataset of unit-length columns."""

    data: Dataset
    operator: Operator
    max_abs: Floats
    fourths: Floats

    def score_sums(  # noqa: D102
        self, module_labels: Indices, weights: Floats, batch: slice = slice(None)
    ) -> ScoreSums:
        kernel = AllSums(module_labels, weights.astype(self.data.dtype), batch)
        (sums,) = sweep(self.data, [kernel], "Confirming modules")
        first, stop, _ = batch.indices(kernel.width)
        inside = np.flatnonzero((module_labels >= first) & (module_labels < stop))
        sums["cross_squares"][module_labels[inside] - first, inside] = sums["own_squares"][inside]
        between: Floats = np.vstack(
            [np.bincount(module_labels + 1, row * weights)[1:] for row in sums["cross"]]
        )
        return ScoreSums(sums["cross"], sums["cross_squares"], between, sums["between_squares"])

    def member_sums(  # noqa: D102
        self,
        module_labels: Indices,
        weights: Floats,
        variables: Indices,
        modules: Indices,
        pairs: Pairs | None = None,
    ) -> tuple[Floats, Floats]:
        asked = [(module_labels, weights, variables, modules)] if len(variables) else []
        if pairs and len(pairs.first):
            asked.append(_as_scores(pairs, len(weights)))
        orders = [np.argsort(request[2], kind="stable") for request in asked]
        kernels = [
            MemberSums(self.data, *request[:2], request[2][order], request[3][order])
            for request, order in zip(asked, orders, strict=True)
        ]
        found = sweep(self.data, kernels, "Confirming modules") if kernels else []
        parts = (sums["sums"][:, np.argsort(o)] for sums, o in zip(found, orders, strict=True))
        products, squares = np.hstack([np.empty((2, 0)), *parts])
        return products, squares

    def pair_sums(self, first: Indices, second: Indices) -> tuple[Floats, Floats]:  # noqa: D102
        data = self.data
        batches = _batches(data, first, second)
        tasks = (
            Task(
                _confirm_pairs,
                (*np.searchsorted(columns, [first[pairs], second[pairs]]), str(number)),
                data.stream(row_range, columns),
            )
            for row_range in data.row_ranges(len(batches))
            for number, (pairs, columns) in enumerate(batches)
        )

        def compute() -> Arrays:
            parts, sums = data.total("Confirming pairs", tasks), np.empty((2, len(first)))
            for number, (pairs, _) in enumerate(batches):
                sums[:, pairs] = parts[str(number)]
            return {"sums": sums}

        products, squares = data.remember("confirm", [first, second], compute)["sums"]
        return products, squares

    def operator_of(self, columns: Indices) -> Operator:  # noqa: D102
        data, whole = self.data.select(columns=columns), self.operator
        if whole.in_memory or len(columns) > data.layout.tile_width(len(columns)):
            return whole.subset(columns)
        return whole.subset(columns).to_gram()

    def strong_pairs_of(self, columns: Indices, query: PairQuery) -> Pairs:  # noqa: D102
        operator = ChunkOperator(self.data, self.operator.n_samples, self.operator.diagonal)
        return operator.strong_pairs(query, focus=columns)


def _as_scores(pairs: Pairs, p: int) -> tuple[Indices, Floats, Indices, Indices]:
    """Make the commoner end of each pair a score of its own, to compare the other end with."""
    counts = np.bincount(np.r_[pairs.first, pairs.second])
    swap = counts[pairs.first] > counts[pairs.second]
    variables, scores = np.where(swap, [pairs.second, pairs.first], [pairs.first, pairs.second])
    labels, distinct = np.full(p, -1), np.unique(scores)
    labels[distinct] = np.arange(len(distinct))
    return labels, np.ones(p), variables, labels[scores]


def _batches(data: Dataset, first: Indices, second: Indices) -> list[tuple[Indices, Indices]]:
    """Group pairs so that a task can hold each group's columns. Returns pairs and columns."""
    columns, width = np.union1d(first, second), data.layout.panel_width
    if len(columns) <= width:
        return [(np.arange(len(first)), columns)]
    panels = np.searchsorted(columns, [first, second]) // max(width // 2, 1)
    batch = panels[0] * len(columns) + panels[1]
    order = np.argsort(batch, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(batch[order])) + 1)
    return [(pairs, np.union1d(first[pairs], second[pairs])) for pairs in groups]


def _confirm_pairs(stream: Stream, first: Indices, second: Indices, name: str, _: None) -> Sums:
    sums, step = np.zeros((2, len(first))), max(stream.shape[1] // 2, 256)
    for _rows, slab in stream:
        columns = np.ascontiguousarray(slab.T)
        for start in range(0, len(first), step):
            pairs = slice(start, start + step)
            products = columns[first[pairs]]
            products *= columns[second[pairs]]
            sums[0, pairs] += products.sum(axis=1)
            sums[1, pairs] += np.vecdot(products, products)
    return {name: sums}
