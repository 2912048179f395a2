"""Leading eigenpairs by a randomized SVD whose power iterations keep their history.

Keeping the earlier iterates makes it a block Krylov method (Musco and Musco 2015), which needs
far fewer passes than plain power iterations when eigenvalues are close.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import getitem
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg

from bdsvd_dask.base.protocols import Covariance, Floats, Progress, no_progress
from bdsvd_dask.method.panels import AMPLE, Panels, Room, Shelve
from bdsvd_dask.method.products import Computation, serve

#: Up to the first order a dense solver beats iterating, and up to the second for many vectors.
_ALWAYS_EXACT, _MOST_EXACT = 1000, 2000
_FEW_VARIABLES, _FEW_VECTORS, _PANEL = 200, 32, 4096
#: The residual of a finished eigenvector, relative to the last eigenvalue that is wanted.
_RESIDUAL = 1e-4
_MOST_STEPS = 30
#: A rough vector is left alone once its residual is this small beside its own eigenvalue, or beside
#: the first. Much smaller ones are mostly rounding, which would steer the vectors that still move.
_SETTLED, _SETTLED_BY_FIRST = 1e-2, 1e-5
#: The batches that the iteration holds in memory: at its peak, and during a product.
_AT_PEAK, _IN_PRODUCT = 12, 8
#: A typical `Covariance.product_bytes` on chunks, for each variable.
_PRODUCT_BYTES = 48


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
    rough: bool = False,
    tolerance: float = _RESIDUAL,
    spare: int = 0,
    guess: Floats | None = None,
    progress: Progress = no_progress,
    room: Room = AMPLE,
) -> Solution:
    """Return up to `count` eigenpairs of C, or of C with rows and columns times `scale`.

    A matrix with few variables or few samples is solved exactly. Any other gets at most `steps`
    products, or fewer if the residuals fall below `tolerance` times the last eigenvalue. Up to
    eight `spare` pairs follow, which need not converge. Little `room` costs time, and changes only
    the rounding.

    The start depends on neither a seed nor the order of the variables. So even `rough` vectors,
    which are not expected to converge, are the same in every run.
    """
    p, n = len(operator.diagonal), operator.n_samples
    scale = np.ones(p) if scale is None else scale
    if _solves_exactly(n, p, count):
        if exact := _solved_exactly(operator, count + spare, scale):
            return Solution(exact.values, with_fixed_signs(exact.vectors), True)
        steps, rough = max(steps, _MOST_STEPS), False  # to reach what the dense solver would give
    error, floor = np.inf, full_precision(operator.dtype)

    def until(values: Floats, residuals: Floats) -> bool:
        nonlocal error
        error = residuals[:count].max() / values[0]
        return error <= max(tolerance * values[:count][-1] / values[0], floor)

    def multiply(vectors: Floats) -> Floats:
        next(ticks, None)
        return scaled_product(operator, scale, vectors, room.size)

    ticks = iter(progress("Singular vectors", steps, range(steps)))
    width = _width(p, count)
    batch = width * p * operator.dtype.itemsize
    fits = max(_AT_PEAK * batch, _IN_PRODUCT * batch + width * operator.product_bytes) <= room.size
    search = eigenpairs(
        _ordered_start(operator, width, guess),
        until=until,
        max_steps=steps,
        rough=rough,
        shelve=None if fits else room.shelve,
    )
    values, vectors = serve(multiply, search)
    return Solution(values[: count + spare], vectors[: count + spare], bool(error <= _RESIDUAL))


def solver_bytes(n: int, p: int, count: int, itemsize: int) -> tuple[int, int]:
    """Return the least room in which `leading_eigenpairs` runs, and the most that it would use."""
    batch, order = _width(p, count) * p * itemsize, min(n, p)
    least = 2 * batch + _FEW_VECTORS * p * _PRODUCT_BYTES
    if not _solves_exactly(n, p, count):
        return least, max(least, _AT_PEAK * batch)
    least = max(least, batch + order**2 * (8 + itemsize))
    return least, least


def _solves_exactly(n: int, p: int, count: int) -> bool:
    return min(n, p) <= min(max(_ALWAYS_EXACT, 5 * count), _MOST_EXACT)


def _width(p: int, count: int) -> int:
    return min(p, count + max(8, count // 10))


def scaled_product(operator: Covariance, scale: Floats, vectors: Floats, room: float) -> Floats:
    """Return ``vectors @ C`` for C with its rows and columns times `scale`, in `room` bytes."""
    factor = scale.astype(operator.dtype)
    at_once = max((room - 2 * vectors.nbytes) / operator.product_bytes, _FEW_VECTORS)
    if len(vectors) <= at_once:
        products = operator.multiply(vectors * factor)
    else:
        products = np.empty(vectors.shape, operator.dtype)
        for some in np.array_split(np.arange(len(vectors)), math.ceil(len(vectors) / at_once)):
            products[some] = operator.multiply(vectors[some] * factor)
    products *= factor
    return products


def _solved_exactly(operator: Covariance, count: int, scale: Floats) -> Eigenpairs | None:
    """Use a dense solver on the p x p matrix, or on the n x n one if the columns are known."""
    if len(scale) <= max(operator.n_samples, _FEW_VARIABLES):
        matrix = operator.to_dense() * scale
        matrix *= scale[:, None]
        return _leading_of(matrix, count)
    if (first := operator.columns(slice(1))) is None:
        return None
    columns = cast(Callable[[slice], Floats], operator.columns)
    gram, factor = np.zeros((first.size, first.size)), scale.astype(first.dtype)
    panels = [slice(top, top + _PANEL) for top in range(0, len(scale), _PANEL)]
    for part in panels:
        panel = columns(part) * factor[part, None]
        gram += panel.T @ panel
    values, left = _leading_of(gram, count)
    left = (left / np.sqrt(np.maximum(values, 1e-12 * values[0]))[:, None]).astype(factor.dtype)
    vectors = np.empty((len(left), len(scale)), factor.dtype)
    for part in panels:
        vectors[:, part] = left @ columns(part).T * factor[part]
    return Eigenpairs(values, vectors)


def _leading_of(matrix: Floats, count: int) -> Eigenpairs:
    """Solve a symmetric matrix. A large one is overwritten, where NumPy would make four copies."""
    if (size := len(matrix)) <= _ALWAYS_EXACT:
        values, vectors = np.linalg.eigh(matrix)
    else:
        wanted = max(size - count, 0), size - 1
        values, vectors = linalg.eigh(matrix.T, overwrite_a=True, subset_by_index=wanted)
    return Eigenpairs(values[::-1][:count], vectors.T[::-1][:count])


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
    until: Callable[[Floats, Floats], bool] | None = None,
    max_steps: int = 500,
    depth: int = 3,
    rough: bool = False,
    shelve: Shelve | None = None,
) -> Computation[Eigenpairs]:
    """Improve starting vectors, shape (b, p), into at most b leading eigenpairs.

    Stops when the first `wanted` residuals are below `tolerance` times the first eigenvalue, when
    `until` accepts the values and their residuals, or after `max_steps` products. Holds `depth`
    batches and their products, unless it can `shelve` them. The values are always lower bounds. If
    `rough` vectors will do, each is left as it is once it has nearly converged.
    """
    width = len(start)
    basis = _orthonormal(Panels.of(start, shelve))
    del start
    images = Panels.of((yield basis.joined()), shelve)
    for step in range(1, max_steps + 1):
        projected = basis.products(images)
        values, rotation = np.linalg.eigh((projected + projected.T) / 2)
        values, rotation = values[::-1], rotation.T[::-1].astype(basis.dtype)
        vectors = rotation[:width] @ basis
        residuals = rotation[:width] @ images
        residuals -= vectors.map(np.multiply, values[:width, None].astype(basis.dtype))
        errors = residuals.lengths()
        if until and until(values[:width], errors):
            break
        if step == max_steps or errors[:wanted].max() <= tolerance * values[0]:
            break
        settled = np.maximum(_SETTLED * values[:width], _SETTLED_BY_FIRST * values[0])
        useful = errors > (settled if rough else full_precision(basis.dtype) / 2 * values[0])
        residuals = residuals.map(getitem, useful).map(np.divide, errors[useful, None])
        if not len(fresh := _orthonormal(residuals, against=basis)):
            break
        del residuals
        if len(basis) + len(fresh) > depth * width:
            best = rotation[: max(depth // 2, 2) * width]
            basis = best @ basis
            images = best @ images
        basis = basis.above(fresh)
        images = images.above(Panels.of((yield fresh.joined()), shelve))
        del fresh
    found = vectors.joined()
    found *= _signs(found)
    return Eigenpairs(values[:width], found)


def with_fixed_signs(vectors: Floats) -> Floats:
    """Flip rows so that the first of their largest entries is positive."""
    return vectors * _signs(vectors)


def _signs(vectors: Floats) -> Floats:
    signs = np.empty(len(vectors), vectors.dtype)
    for top in range(0, len(vectors), _FEW_VECTORS):
        size = np.abs(some := vectors[top : top + _FEW_VECTORS])
        first = (size >= size.max(axis=1, keepdims=True) * (1 - 1e-4)).argmax(axis=1)
        signs[top : top + _FEW_VECTORS] = np.sign(some[np.arange(len(some)), first])
    return signs[:, None]


def _orthonormal(rows: Panels, against: Panels | None = None) -> Panels:
    """Return an orthonormal basis of the rows, without directions that rounding has swamped."""
    noise = 1e-5 if rows.dtype == np.float32 else 1e-12
    for _ in range(2):  # the second round removes what rounding left of the first
        if against is not None:
            rows = rows - rows.products(against).astype(rows.dtype) @ against
        lengths, directions = np.linalg.eigh(rows.products(rows))
        real = lengths > noise * lengths.max(initial=1.0)
        rows = (directions[:, real] / np.sqrt(lengths[real])).T.astype(rows.dtype) @ rows
    return rows
