"""What is regressed out, in a form whose size does not grow with the number of categories."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bdsvd_dask.base.protocols import Floats, Selection

_RANK_TOLERANCE = 1e-9
#: A column that varies by less than this share of its mean is constant, but for rounding.
_ROUNDING = 1e-13
#: For normal equations, whose eigenvalues are the squares of singular values.
_GRAM_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Regressors:
    """A matrix of n rows: d dense columns, and then perhaps one column for each of g groups."""

    dense: Floats
    #: (n, g), with exactly one entry in each row. So its indices are the rows' groups.
    groups: sparse.csr_array | None = None

    @property
    def parts(self) -> list[Any]:
        """The arrays that stand side by side."""
        return [self.dense] if self.groups is None else [self.dense, self.groups]

    @property
    def width(self) -> int:
        """The number of columns, d + g."""
        return sum(part.shape[1] for part in self.parts)

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Selection) -> Regressors:
        return Regressors(*(part[rows] for part in self.parts))

    def after(self, columns: Floats) -> Regressors:
        """Put dense columns in front."""
        return Regressors(np.hstack([columns, self.dense]), self.groups)

    def with_constant(self) -> Regressors:
        """Put a column of ones in front."""
        return self.after(np.ones((len(self), 1)))

    def scaled(self, factors: Floats) -> Regressors:
        """Multiply each row by a number."""
        if (groups := self.groups) is not None:
            entries = groups.data * factors, groups.indices, groups.indptr
            groups = sparse.csr_array(entries, groups.shape)
        return Regressors(self.dense * factors[:, None], groups)

    def times(self, coefficients: Floats, dtype: Any = np.float64) -> Floats:
        """Multiply by an array of shape (d + g, k), in this precision."""
        d = self.dense.shape[1]
        # For a single column, @ would do without BLAS and take five times as long.
        product = np.dot(self.dense.astype(dtype), coefficients[:d].astype(dtype, copy=False))
        if self.groups is not None:
            effects = coefficients[d + self.groups.indices].astype(dtype, copy=False)
            effects *= self.groups.data[:, None].astype(dtype)
            product += effects
        return product

    def sums(self, values: Floats | Regressors) -> Floats:
        """Return ``self.T @ values``, in the precision of the values."""
        if isinstance(values, Regressors):
            return np.block([[_array(a.T @ b) for b in values.parts] for a in self.parts])
        return np.vstack([part.astype(values.dtype).T @ values for part in self.parts])

    def means(self) -> Floats:
        """Return the mean of each column."""
        return np.concatenate([part.mean(axis=0) for part in self.parts])

    def solve(self, sums: Floats, weights: Floats | None = None) -> Floats:
        """Return least-squares coefficients from `sums`. Columns may repeat each other."""
        gram = self.sums(self if weights is None else self.scaled(weights))
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        units = np.outer(lengths, lengths)
        return np.linalg.pinv(gram / units, _GRAM_TOLERANCE, hermitian=True) / units @ sums

    def triangle(self) -> Floats:
        """Return a small matrix whose columns have the same lengths and angles as these."""
        if self.groups is None:
            return np.asarray(np.linalg.qr(self.dense, mode="r"))
        lengths = np.sqrt(
            np.bincount(self.groups.indices, self.groups.data**2, self.groups.shape[1])
        )
        inverse = 1 / np.where(lengths > 0, lengths, np.inf)[:, None]
        along = self.groups.T @ self.dense * inverse
        rest = np.linalg.qr(self.dense - self.groups @ (along * inverse), mode="r")
        return np.block([[along, np.diag(lengths)], [rest, np.zeros((len(rest), len(lengths)))]])

    def identity(self) -> list[Floats]:
        """Return all that it holds, for a checkpoint's key."""
        return [
            self.dense,
            *([] if self.groups is None else [self.groups.indices, self.groups.data]),
        ]


@dataclass(frozen=True)
class Basis:
    """q columns of n rows, ``terms @ mixing``, which are formed only if `terms` has no groups."""

    terms: Regressors
    mixing: Floats

    @classmethod
    def of(cls, columns: Floats) -> Basis:
        """Wrap an array of shape (n, q)."""
        return cls(Regressors(columns), np.eye(columns.shape[1]))

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.mixing.shape[1]

    def __getitem__(self, rows: Selection) -> Basis:
        return Basis(self.terms[rows], self.mixing)

    def __matmul__(self, coefficients: Floats) -> Floats:
        return self.terms.times(self.mixing @ coefficients)

    def sums(self, values: Floats | Regressors) -> Floats:
        """Return ``self.T @ values``."""
        return self.mixing.T @ self.terms.sums(values)

    def to_dense(self) -> Floats:
        """Return the columns, shape (n, q)."""
        return self.terms.times(self.mixing)

    def scaled(self, factors: Floats) -> Basis:
        """Multiply each row by a number."""
        return Basis(self.terms.scaled(factors), self.mixing)

    def with_constant(self) -> Basis:
        """Put a column of ones in front."""
        mixing = np.pad(self.mixing, ((1, 0), (1, 0)))
        mixing[0, 0] = 1
        return Basis(self.terms.with_constant(), mixing)

    def followed_by(self, columns: Floats) -> Basis:
        """Add dense columns at the end."""
        k = columns.shape[1]
        mixing = np.pad(self.mixing, ((k, 0), (0, k)))
        mixing[:k, self.width :] = np.eye(k)
        return Basis(self.terms.after(columns), mixing)

    def whitening(self) -> tuple[Floats, Floats]:
        """Return the arguments with which `mapped` makes the columns centred and orthonormal."""
        terms, n = self.terms, len(self.terms)
        centre = terms.means() @ self.mixing
        shifted = Regressors(terms.dense - terms.dense.mean(axis=0), terms.groups)
        ones, columns = np.hsplit(shifted.with_constant().triangle(), [1])
        columns = (columns - ones @ (ones.T @ columns / n)) @ self.mixing
        lengths = np.hypot.reduce(columns, axis=0)  # cannot overflow
        scale = 1 / np.where(lengths > _ROUNDING * n**0.5 * np.abs(centre), lengths, np.inf)
        _, values, directions = np.linalg.svd(columns * scale, full_matrices=False)
        real = values > _RANK_TOLERANCE
        return centre, scale[:, None] * directions[real].T / values[real]

    def mapped(self, centre: Floats, linear: Floats) -> Basis:
        """Return ``(columns - centre) @ linear``."""
        if self.terms.groups is None:
            return Basis.of((self.to_dense() - centre) @ linear)
        # Terms are multiplied in float32, which needs them near 0 and of a moderate size.
        dense, mixing = self.terms.dense, self.mixing @ linear
        middle = np.nansum(dense, axis=0) / max(len(dense), 1)
        spread = np.nanmax(np.abs(dense - middle), axis=0, initial=0)
        terms = Regressors((dense - middle) / np.where(spread, spread, 1), self.terms.groups)
        of_dense, of_groups = np.split(mixing, [len(middle)])
        rows = middle @ of_dense - centre @ linear, spread[:, None] * of_dense, of_groups
        return Basis(terms.with_constant(), np.vstack(rows))


def _array(product: Any) -> Floats:
    return product.toarray() if sparse.issparse(product) else product
