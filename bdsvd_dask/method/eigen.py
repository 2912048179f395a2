"""Leading eigenpairs by a randomized SVD whose power iterations keep their history.

Keeping the earlier iterates makes it a block Krylov method (Musco and Musco 2015), which needs
far fewer passes than plain power iterations when eigenvalues are close.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats
from bdsvd_dask.method.products import Computation


class Eigenpairs(NamedTuple):
    """Eigenvalues in falling order, shape (k,), and unit eigenvectors as rows, shape (k, p)."""

    values: Floats
    vectors: Floats


def random_start(
    size: int, width: int, seed: int, dtype: np.dtype[Any], guess: Floats | None = None
) -> Floats:
    """Return `width` starting vectors; for a set no larger than that, a whole basis."""
    if size <= width:
        return np.eye(size, dtype=dtype)
    generator = np.random.default_rng([seed, size])
    start = generator.standard_normal((width, size), dtype=np.float32).astype(dtype, copy=False)
    if guess is not None and guess.any():
        start[0] = guess * (size**0.5 / np.linalg.norm(guess))
    return start


def full_precision(dtype: np.dtype[Any]) -> float:
    """Return the smallest relative residual worth asking for in this precision."""
    return 2e-6 if dtype == np.float32 else 1e-10


def eigenpairs(
    start: Floats,
    *,
    wanted: int = 1,
    tolerance: float = 0.0,
    until: Callable[[Eigenpairs, Floats], bool] | None = None,
    max_steps: int = 500,
    depth: int = 3,
) -> Computation[Eigenpairs]:
    """Improve starting vectors, shape (b, p), into at most b leading eigenpairs.

    Stops when the first `wanted` residuals are below `tolerance` times the first eigenvalue, when
    `until` accepts the pairs and their residuals, or after `max_steps` products. Holds `depth`
    batches and their products. The values are always lower bounds.
    """
    width = len(start)
    basis = _orthonormal(start)
    del start
    images = yield basis
    for step in range(1, max_steps + 1):
        projected = (basis @ images.T).astype(np.float64)
        values, rotation = np.linalg.eigh((projected + projected.T) / 2)
        values, rotation = values[::-1], rotation.T[::-1].astype(basis.dtype)
        vectors = rotation[:width] @ basis
        residuals = rotation[:width] @ images
        residuals -= values[:width, None].astype(basis.dtype) * vectors
        errors = np.sqrt(np.einsum("ij,ij->i", residuals, residuals))
        if step == max_steps or errors[:wanted].max() <= tolerance * values[0]:
            break
        if until and until(Eigenpairs(values[:width], vectors), errors):
            break
        useful = errors > full_precision(basis.dtype) * values[0] / 2
        fresh = _orthonormal(residuals[useful] / errors[useful, None], against=basis)
        if not len(fresh):
            break
        del residuals
        if len(basis) + len(fresh) > depth * width:
            best = rotation[: max(depth // 2, 2) * width]
            basis = best @ basis
            images = best @ images
        basis = np.vstack([basis, fresh])
        images = np.vstack([images, (yield fresh)])
    return Eigenpairs(values[:width], with_fixed_signs(vectors))


def with_fixed_signs(vectors: Floats) -> Floats:
    """Flip rows so that the first of their largest entries is positive."""
    size = np.abs(vectors)
    first = (size >= size.max(axis=1, keepdims=True) * (1 - 1e-4)).argmax(axis=1)
    return vectors * np.sign(vectors[np.arange(len(vectors)), first])[:, None]


def _orthonormal(rows: Floats, against: Floats | None = None) -> Floats:
    """Return an orthonormal basis of the rows, without directions that rounding has swamped."""
    noise = 1e-5 if rows.dtype == np.float32 else 1e-12
    for _ in range(2):  # the second round removes what rounding left of the first
        if against is not None:
            rows = rows - (rows @ against.T) @ against
        lengths, directions = np.linalg.eigh((rows @ rows.T).astype(np.float64))
        real = lengths > noise * lengths.max(initial=1.0)
        rows = (directions[:, real] / np.sqrt(lengths[real])).T.astype(rows.dtype) @ rows
    return rows
