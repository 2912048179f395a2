"""A weighted mean of several matrices' operators, over the variables that they have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.operators.base import in_order, run_groups
from bdsvd_dask.engine.operators.resident import GramOperator
from bdsvd_dask.engine.operators.spill import InTurn
from bdsvd_dask.engine.passes.group_loading import bin_pack

T = TypeVar("T")
#: Of data in memory, a larger group's few products cost less than its Gram matrix.
_LARGEST_GRAM = 600


class Term(NamedTuple):
    """One of the operators."""

    operator: Operator
    #: (p,): its column for each pooled variable, in any order.
    places: Indices
    share: float

    def subset(self, variables: Indices | slice) -> Term:
        """Return the term of some variables, with an operator that has no other columns."""
        columns, places = np.unique(self.places[variables], return_inverse=True)
        return Term(self.operator.subset(columns), places, self.share)


class PooledOperator:
    """A `Covariance` of standardized columns.

    Parameters
    ----------
    terms : InTurn of Term
        Each as `Term.subset` returns it. The shares add up to 1.
    runtime : Runtime
    spare_bytes : int
        Room for the Gram matrices of groups.
    """

    def __init__(self, terms: InTurn[Term], runtime: Runtime, spare_bytes: int) -> None:
        self._terms, self._runtime, self._spare_bytes = terms, runtime, spare_bytes
        self.diagonal = np.ones(len(terms.items[0].places))
        self.dtype: np.dtype[Any] = min(term.operator.dtype for term in terms.items)
        self.in_memory = all(term.operator.in_memory for term in terms.items)
        #: As many as would give a correlation the same standard error.
        self.n_samples = round(1 / sum(t.share**2 / t.operator.n_samples for t in terms.items))

    @property
    def product_bytes(self) -> int:  # noqa: D102
        own = max(term.operator.product_bytes for term in self._terms.items)
        return own + 3 * len(self.diagonal) * self.dtype.itemsize

    def multiply(self, vectors: Floats) -> Floats:  # noqa: D102
        total = np.zeros(vectors.shape, self.dtype)
        for operator, places, share in self._terms:
            own = vectors.take(np.argsort(places), axis=1)
            total += share * operator.multiply(own).take(places, axis=1)
        return total

    def to_dense(self) -> Floats:  # noqa: D102
        return self._grams([np.arange(len(self.diagonal))])[0]

    def to_gram(self) -> GramOperator:  # noqa: D102
        return GramOperator(self.to_dense(), self.n_samples, self.diagonal, self._spare_bytes)

    def columns(self, part: slice = slice(None)) -> None:  # noqa: D102
        return None

    def subset(self, columns: Indices) -> PooledOperator:  # noqa: D102
        if len(columns) == len(self.diagonal):
            return self
        terms = replace(self._terms, items=[term.subset(columns) for term in self._terms])
        return PooledOperator(terms, self._runtime, self._spare_bytes)

    def map_groups(  # noqa: D102
        self, function: Callable[[Indices, Any], T], groups: Sequence[Indices]
    ) -> Iterator[T]:
        sizes = np.array([len(group) for group in groups])
        loads = 2 * sizes**2 * self.dtype.itemsize / self._spare_bytes
        as_gram = (loads <= 1) & ((sizes <= _LARGEST_GRAM) | (not self.in_memory))

        def results() -> Iterator[tuple[int, T]]:
            small = np.flatnonzero(as_gram)
            for items in bin_pack(loads[small]):
                chosen = [groups[number] for number in small[items]]
                for k, result in self._work_on_grams(function, chosen):
                    yield small[items[k]], result
            for number in np.flatnonzero(~as_gram).tolist():
                yield number, function(groups[number], self.subset(groups[number]))

        return in_order(results())

    def _work_on_grams(
        self, function: Callable[[Indices, Operator], T], groups: list[Indices]
    ) -> Iterator[tuple[int, T]]:
        grams = self._grams(groups)

        def operator_of(k: int) -> Operator:
            return GramOperator(grams[k], self.n_samples, self.diagonal[groups[k]], grams[k].nbytes)

        return run_groups(function, groups, operator_of, self._runtime.threads)

    def _grams(self, groups: list[Indices]) -> list[Floats]:
        grams = [np.zeros((len(group), len(group)), self.dtype) for group in groups]
        for operator, places, share in self._terms:
            columns = [np.sort(places[group]) for group in groups]
            parts = operator.map_groups(_dense, columns)
            for gram, group, own, part in zip(grams, groups, columns, parts, strict=True):
                order = np.searchsorted(own, places[group])
                gram += share * part[order].take(order, axis=1)
        return grams


def _dense(_: Indices, operator: Operator) -> Floats:
    return operator.to_dense()
