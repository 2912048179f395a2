"""Leading eigenpairs by a randomized SVD whose power iterations keep their history.

Keeping the earlier iterates makes it a block Krylov method (Musco and Musco 2015), which needs
far fewer passes than plain power iterations when eigenvalues are close.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Covariance, Floats, Progress, no_progress
from bdsvd_dask.method.products import Computation, serve

#: Up to the first order a dense solver beats iterating, and up to the second for many vectors.
_ALWAYS_EXACT, _MOST_EXACT = 1000, 2000
_FEW_VARIABLES, _PANEL = 200, 4096
#: The residual of a finished eigenvector, relative to the last eigenvalue that is wanted.
_RESIDUAL = 1e-4
_MOST_STEPS, _SETTLED = 30, 3e-4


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


class Solution(NamedTuple):
    """`Eigenpairs`, and whether they are known to be accurate."""

    values: Floats
    vectors: Floats
    converged: bool


def leading_eigenpairs(
    operator: Covariance,
    count: int,
    *,
    scale: Floats | None = None,
    steps: int = _MOST_STEPS,
    guess: Floats | None = None,
    progress: Progress = no_progress,
) -> Solution:
    """Return up to `count` eigenpairs of C, or of C with rows and columns times `scale`.

    A matrix with few variables or few samples is solved exactly. Any other gets at most `steps`
    products, from a start that depends on neither a seed nor the order of the variables, so that
    even vectors which have not converged are the same in every run.
    """
    p, n = len(operator.diagonal), operator.n_samples
    scale = np.ones(p) if scale is None else scale
    small = solves_exactly(n, p, count)
    if small and (exact := _solved_exactly(operator, count, scale)):
        return Solution(exact.values, with_fixed_signs(exact.vectors), True)
    converged, floor = False, full_precision(operator.dtype)

    def until(pairs: Eigenpairs, residuals: Floats) -> bool:
        nonlocal converged
        values = pairs.values[:count]
        converged = residuals[:count].max() <= max(_RESIDUAL * values[-1], floor * values[0])
        return converged

    def multiply(vectors: Floats) -> Floats:
        next(ticks, None)
        return scaled_product(operator, scale, vectors)

    steps = max(steps, _MOST_STEPS) if small else steps
    ticks = iter(progress("Singular vectors", steps, range(steps)))
    width = min(p, count + max(8, count // 10))
    # A tiny residual is mostly rounding, which would then steer the vectors that do not converge.
    settled = _SETTLED if steps < _MOST_STEPS else 0.0
    search = eigenpairs(
        _ordered_start(operator, width, guess), until=until, max_steps=steps, settled=settled
    )
    values, vectors = serve(multiply, search)
    return Solution(values[:count], vectors[:count], bool(converged))


def solves_exactly(n: int, p: int, count: int) -> bool:
    """Return whether `leading_eigenpairs` does for n samples of p variables."""
    return min(n, p) <= min(max(_ALWAYS_EXACT, 5 * count), _MOST_EXACT)


def scaled_product(operator: Covariance, scale: Floats, vectors: Floats) -> Floats:
    """Return ``vectors @ C`` for C with its rows and columns times `scale`."""
    factor = scale.astype(operator.dtype)
    products = operator.multiply(vectors * factor)
    products *= factor
    return products


def _solved_exactly(operator: Covariance, count: int, scale: Floats) -> Eigenpairs | None:
    """Use a dense solver on the p x p matrix, or on the n x n one if the columns are at hand."""
    if len(scale) <= max(operator.n_samples, _FEW_VARIABLES):
        values, vectors = np.linalg.eigh(operator.to_dense() * scale * scale[:, None])
        return Eigenpairs(values[::-1][:count], vectors.T[::-1][:count])
    if (columns := operator.columns()) is None:
        return None
    gram, factor = np.zeros((columns.shape[1],) * 2), scale.astype(columns.dtype)
    for top in range(0, len(scale), _PANEL):
        panel = columns[top : top + _PANEL] * factor[top : top + _PANEL, None]
        gram += panel.T @ panel
    values, left = (array[..., ::-1][..., :count] for array in np.linalg.eigh(gram))
    left = left / np.sqrt(np.maximum(values, 1e-12 * values[0]))
    return Eigenpairs(values, left.T.astype(columns.dtype) @ columns.T * factor)


def _ordered_start(operator: Covariance, width: int, guess: Floats | None) -> Floats:
    """Return cosine waves along the variables in order of a guess, or of their sums in C.

    Rounding may swap neighbours in that order, so most places are interpolated.
    """
    p = len(operator.diagonal)
    key = (operator.multiply(np.ones((1, p), operator.dtype)) if guess is None else guess)[0]
    places = np.argsort(np.argsort(key, kind="stable")) + 0.5
    knots = np.argsort(places)[np.linspace(0, p - 1, width).astype(int)]
    if (np.diff(key[knots]) > 0).all():
        places = np.interp(key, key[knots], places[knots])
    places *= np.pi / p
    start = np.outer(np.arange(width, dtype=np.float32), places.astype(np.float32))
    start = np.cos(start, out=start).astype(operator.dtype, copy=False)
    start *= (2 / p) ** 0.5
    if guess is not None:
        start[-len(guess) :] = guess[:width]
    return start


def eigenpairs(
    start: Floats,
    *,
    wanted: int = 1,
    tolerance: float = 0.0,
    until: Callable[[Eigenpairs, Floats], bool] | None = None,
    max_steps: int = 500,
    depth: int = 3,
    settled: float = 0.0,
) -> Computation[Eigenpairs]:
    """Improve starting vectors, shape (b, p), into at most b leading eigenpairs.

    Stops when the first `wanted` residuals are below `tolerance` times the first eigenvalue, when
    `until` accepts the pairs and their residuals, or after `max_steps` products. Holds `depth`
    batches and their products. The values are always lower bounds. A vector is left as it is
    once its residual is below `settled` times the first eigenvalue.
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
        if until and until(Eigenpairs(values[:width], vectors), errors):
            break
        if step == max_steps or errors[:wanted].max() <= tolerance * values[0]:
            break
        useful = errors > max(settled, full_precision(basis.dtype) / 2) * values[0]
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


def solution(start: Floats, wanted: int, tolerance: float, **limits: Any) -> Computation[Solution]:
    """Do as `eigenpairs`, and also say whether the tolerance was reached."""
    error = np.inf

    def watch(pairs: Eigenpairs, residuals: Floats) -> bool:
        nonlocal error
        error = residuals[:wanted].max() / pairs.values[0]
        return False

    pairs = yield from eigenpairs(start, wanted=wanted, tolerance=tolerance, until=watch, **limits)
    # The iteration also ends when what is left to correct is lost in rounding.
    return Solution(*pairs, bool(error <= max(tolerance, _RESIDUAL)))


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
