"""Batches of long vectors, which wait on disk in panels of columns if the memory is short."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats

#: Puts an array away, and returns what fetches it.
Shelve = Callable[[Floats], Callable[[], Floats]]

_WIDTH = 512


class Room(NamedTuple):
    """The bytes that an iteration may hold, and a place for the rest."""

    size: float = math.inf
    shelve: Shelve | None = None


AMPLE = Room()


class Panels:
    """A matrix of shape (b, p). Build one with `of`. In memory it is a single panel."""

    __array_ufunc__ = None  # so that NumPy leaves ``weights @ panels`` to this class

    def __init__(self, parts: Iterable[Floats], columns: int, shelve: Shelve | None) -> None:
        self._columns, self._shelve = columns, shelve
        self._fetchers = []
        for part in parts:
            self._fetchers.append(shelve(part) if shelve else part.view)
            self._rows, self.dtype = len(part), part.dtype

    @classmethod
    def of(cls, matrix: Floats, shelve: Shelve | None) -> Panels:
        """Hold a matrix, or put it away."""
        p = matrix.shape[1]
        return cls(np.hsplit(matrix, range(_WIDTH, p, _WIDTH)) if shelve else [matrix], p, shelve)

    def __len__(self) -> int:
        return self._rows

    def __iter__(self) -> Iterator[Floats]:
        return (fetch() for fetch in self._fetchers)

    def __rmatmul__(self, weights: Floats) -> Panels:
        return self.map(lambda part: weights @ part)

    def __sub__(self, other: Panels) -> Panels:
        return self.map(np.subtract, other)

    def map(self, function: Callable[..., Floats], *others: Any) -> Panels:
        """Apply a function that treats each column alone, and also gets these panels or values."""
        arguments = (other if isinstance(other, Panels) else repeat(other) for other in others)
        return Panels(map(function, self, *arguments), self._columns, self._shelve)

    def above(self, other: Panels) -> Panels:
        """Return these rows followed by the other's."""
        return self.map(lambda *both: np.vstack(both), other)

    def products(self, other: Panels) -> Floats:
        """Return ``self @ other.T`` in float64."""
        terms = (a @ b.T for a, b in zip(self, other, strict=True))
        return sum(terms, np.zeros((len(self), len(other))))

    def lengths(self) -> Floats:
        """Return the length of each row."""
        return np.sqrt(sum(np.einsum("ij,ij->i", part, part) for part in self))

    def joined(self) -> Floats:
        """Return the whole matrix."""
        if len(self._fetchers) == 1:
            return self._fetchers[0]()
        matrix = np.empty((self._rows, self._columns), self.dtype)
        for left, part in zip(range(0, self._columns, _WIDTH), self, strict=True):
            matrix[:, left : left + _WIDTH] = part
        return matrix
