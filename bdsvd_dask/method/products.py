"""Iterations that ask for products, so that many of them can share each pass over the data.

A computation is a generator. It yields a batch of vectors, shape (b, p), is sent ``batch @ C``,
and in the end returns its result. It never learns where the data is, or who else is waiting.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from bdsvd_dask.base.protocols import Floats, Indices, Operator

T = TypeVar("T")
Computation = Generator[Floats, Floats, T]


def run(operator: Operator, computation: Computation[T]) -> T:
    """Serve one computation to its end and return its result."""
    return serve(operator.multiply, computation)


def serve(multiply: Callable[[Floats], Floats], computation: Computation[T]) -> T:
    """Do the same for a matrix that is only a function."""
    try:
        vectors = next(computation)
        while True:
            vectors = multiply(vectors)  # under one name, so that neither outlives its use
            vectors = computation.send(vectors)
    except StopIteration as finished:
        return finished.value


def run_together(operator: Operator, jobs: Sequence[tuple[Indices, Computation[T]]]) -> list[T]:
    """Serve computations on several sets of columns, in as many passes as the slowest needs."""
    if operator.in_memory:
        return [run(operator.subset(columns), computation) for columns, computation in jobs]
    results: dict[int, T] = {}
    replies: dict[int, Floats | None] = dict.fromkeys(range(len(jobs)))
    while replies:
        requests = {}
        for job, reply in replies.items():
            columns, computation = jobs[job]
            try:
                requests[job] = columns, computation.send(reply)  # type: ignore[arg-type]
            except StopIteration as finished:
                results[job] = finished.value
        products = operator.multiply_each(list(requests.values())) if requests else []
        replies = dict(zip(requests, products, strict=True))
    return [results[job] for job in range(len(jobs))]
