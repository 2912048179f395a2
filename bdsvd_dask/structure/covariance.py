"""Estimates of the covariance and precision matrices that are zero between blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import scipy.linalg
from scipy import sparse

from bdsvd_dask.base.errors import BudgetError, InputError
from bdsvd_dask.base.protocols import Floats, Indices, Operator
from bdsvd_dask.base.wording import byte_size, counted, first_few
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.options import fraction
from bdsvd_dask.structure.opening import DataOptions, Opened, opened

#: A block is singular if rounding alone could change its inverse by a hundredth.
_ROUNDING_MARGIN = 100


@dataclass(frozen=True, eq=False, repr=False)
class BlockDiagonal:
    """A symmetric matrix over all input variables, held block by block.

    Attributes
    ----------
    matrices : dict
        From each label to an ndarray of shape (m, m).
    variables : dict
        From each label to the input positions of those m variables.
    left_out : ndarray of int
        The positions of constant, dropped and fully explained variables, which are in no block.
    feature_names : ndarray of str, shape (n_features,)
    """

    matrices: dict[Any, Floats]
    variables: dict[Any, Indices]
    left_out: Indices
    feature_names: Names

    def to_sparse(self) -> sparse.csr_array:
        """Return the whole matrix in input order, with zeros for the variables left out."""
        joined = sparse.block_diag(list(self.matrices.values()), format="coo")
        places, p = np.concatenate(list(self.variables.values())), len(self.feature_names)
        return sparse.csr_array((joined.data, (places[joined.row], places[joined.col])), (p, p))

    def __repr__(self) -> str:
        variables = counted(len(self.feature_names) - len(self.left_out), "variable")
        rest = f", {len(self.left_out):,} left out" if len(self.left_out) else ""
        return f"<BlockDiagonal: {variables} in {counted(len(self.matrices), 'block')}{rest}>"


def block_covariance(
    X: Any, blocks: Any, *, standardize: bool = False, **options: Unpack[DataOptions]
) -> BlockDiagonal:
    """Estimate the covariance matrix by the sample covariance within each block.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    blocks : Result or array of shape (n_features,)
        Of a result only the labels are used.
    standardize : bool
        Return correlations.
    **options
        As in `sparse_loadings`.

    Returns
    -------
    BlockDiagonal
        With the divisor n - 1, less one for everything that is regressed out.
    """
    with opened(X, options, standardize=standardize) as source:
        return _estimate(source, source.groups(blocks), _dense, power=1)


def block_precision(
    X: Any,
    blocks: Any,
    *,
    shrinkage: float = 0.0,
    standardize: bool = False,
    **options: Unpack[DataOptions],
) -> BlockDiagonal:
    """Estimate the precision matrix by inverting each block of `block_covariance`.

    Parameters
    ----------
    X, blocks, standardize, **options
        As in `block_covariance`.
    shrinkage : float
        Multiply the covariances off the diagonal by ``1 - shrinkage`` first. A block with as many
        variables as there are samples needs some.

    Returns
    -------
    BlockDiagonal
    """
    shrinkage = fraction("shrinkage", shrinkage, zero=True)
    with opened(X, options, standardize=standardize) as source:
        groups = source.groups(blocks)
        estimate = _estimate(source, groups, partial(_inverse, shrinkage), power=-1)
    if singular := [label for label, matrix in estimate.matrices.items() if not matrix.size]:
        raise InputError(
            f"The covariance matrix of {counted(len(singular), 'block')} has no inverse: "
            f"{first_few(singular)}. A block needs more samples than variables, and no variable "
            f"that the others determine. Raise shrinkage, which is {shrinkage:g}, such as to 0.1."
        )
    return estimate


def _estimate(
    source: Opened,
    groups: dict[Any, Indices],
    solve: Callable[[Indices, Operator], Floats],
    power: int,
) -> BlockDiagonal:
    """Apply `solve` to each block; a single variable gets its variance to this `power`."""
    operator, used = source.operator, source.prepared.variables
    names = source.job.matrix.feature_names
    several = [group for group in groups.values() if len(group) > 1]
    _check_room(several, source.job.plan.workload.budget)
    solved = operator.map_groups(solve, several)
    return BlockDiagonal(
        {
            label: next(solved) if len(group) > 1 else operator.diagonal[group, None] ** power
            for label, group in groups.items()
        },
        {label: used[group] for label, group in groups.items()},
        np.setdiff1d(np.arange(len(names)), used),
        names,
    )


def _check_room(groups: list[Indices], budget: int) -> None:
    sizes = [8 * len(group) ** 2 for group in groups]
    if (need := sum(sizes) + max(sizes, default=0)) > budget:
        raise BudgetError(
            f"The estimate needs {byte_size(need)}, with a largest block of "
            f"{max(map(len, groups)):,} variables, but the memory limit is {byte_size(budget)}. "
            "Raise memory_limit, or use smaller blocks."
        )


def _dense(_: Indices, operator: Operator) -> Floats:
    return operator.to_dense().astype(np.float64, copy=False)


def _inverse(shrinkage: float, group: Indices, operator: Operator) -> Floats:
    """Return the inverse of a block, or an empty array if it has none."""
    if len(operator.diagonal) >= operator.n_samples and not shrinkage:
        return np.empty((0, 0))
    # As correlations, so that the variables' units have no say in what counts as singular.
    matrix, spread = _dense(group, operator), np.sqrt(operator.diagonal)
    matrix /= spread
    matrix *= (1 - shrinkage) / spread[:, None]
    np.fill_diagonal(matrix, 1)
    try:
        inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return np.empty((0, 0))
    if inverse.diagonal().max() * np.finfo(operator.dtype).eps * _ROUNDING_MARGIN > 1:
        return np.empty((0, 0))
    inverse /= spread
    inverse /= spread[:, None]
    return inverse
