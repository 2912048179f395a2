"""The compiled loops over a band in CSC form. Import this late: Numba takes half a second.

Vectors go through a band `LANES` at a time, as arrays of shape (groups, length, LANES). One group
over a band's rows then stays in the cache, and one column's share of it in registers. No loop
holds the GIL, so tasks on threads run side by side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.cgutils import alloca_once
from numba.extending import intrinsic

LANES = 32


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return numba.njit(function, nogil=True, fastmath=True, cache=True)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(function, nogil=True, fastmath=True)


@intrinsic
def _axpy(_: Any, target: Any, line: Any, scale: Any, source: Any, source_line: Any) -> Any:
    """Do ``target[line] += scale * source[source_line]`` on whole vectors of `LANES` numbers.

    As a plain loop it takes nearly three times as long, since Numba keeps no sum in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(arguments[2].type, LANES)

        def address(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, arguments[k])
            start = builder.mul(arguments[k + 1], arguments[k + 1].type(LANES))
            return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())

        first = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        scales = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        term = builder.fmul(scales, builder.load(address(3), align=4), flags=["contract"])
        total = builder.fadd(builder.load(address(0), align=4), term, flags=["contract"])
        builder.store(total, address(0), align=4)

    return numba.void(target, numba.intp, target.dtype, source, numba.intp), generate


@intrinsic
def _on_stack(_: Any, like: Any) -> Any:
    """Return room for `LANES` numbers of an array's type, which the compiler makes registers."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return alloca_once(builder, context.get_value_type(like.dtype), LANES)

    return numba.types.CPointer(like.dtype)(like), generate


@_compiled
def scatter(starts: Any, rows: Any, values: Any, columns: Any, vectors: Any, out: Any) -> None:
    """Add ``band[:, columns] @ vectors`` to `out`, for one group."""
    held = numba.carray(_on_stack(values), LANES)  # type: ignore[call-arg]
    for j in range(len(columns)):
        for lane in range(LANES):
            held[lane] = vectors[j, lane]
        for k in range(np.uint64(starts[columns[j]]), np.uint64(starts[columns[j] + 1])):
            _axpy(out, rows[k], values[k], held, 0)  # type: ignore[call-arg]


@_compiled
def gather(starts: Any, rows: Any, values: Any, columns: Any, vectors: Any, out: Any) -> None:
    """Add ``band[:, columns].T @ vectors`` to `out`, for one group."""
    held = numba.carray(_on_stack(values), LANES)  # type: ignore[call-arg]
    for j in range(len(columns)):
        for lane in range(LANES):
            held[lane] = 0
        for k in range(np.uint64(starts[columns[j]]), np.uint64(starts[columns[j] + 1])):
            _axpy(held, 0, values[k], vectors, rows[k])  # type: ignore[call-arg]
        _axpy(out, j, 1, held, 0)  # type: ignore[call-arg]


@_compiled
def cross(
    starts: Any, rows: Any, values: Any, dense: Any, others: Any, skips: Any, work: Any, out: Any
) -> None:
    """Add to `out` the products of each group of `dense` columns with ``others[skips[group]:]``.

    `work` has a line of zeros for each row, before and after.
    """
    for group in range(len(skips)):
        for keep in (1, 0):
            for lane in range(min(LANES, len(dense) - group * LANES)):
                column = dense[group * LANES + lane]
                for k in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                    work[np.uint32(rows[k]), lane] = values[k] if keep else 0
            if keep:
                skip = skips[group]
                gather(starts, rows, values, others[skip:], work, out[group][skip:])


@_compiled
def unfold(
    sums: Any, mirrored: Any, ranks: Any, other_ranks: Any, down: Any, across: Any, out: Any
) -> None:
    """Add the sums of `cross` to ``out[down, across]``, each from the side that computed it."""
    for top in range(0, len(down), LANES):
        for b in range(len(across)):
            for a in range(top, min(top + LANES, len(down))):
                if ranks[a] >= other_ranks[b]:
                    out[down[a], across[b]] += sums[b // LANES, a, b % LANES]
                else:
                    out[down[a], across[b]] += mirrored[top // LANES, b, a - top]


@_compiled
def entry_fits(starts: Any, rows: Any, columns: Any, left: Any, right: Any, out: Any) -> None:
    """Set `out` to ``left @ right.T`` at the stored entries of `columns`."""
    for j in range(len(columns)):
        for k in range(starts[columns[j]], starts[columns[j] + 1]):
            total = 0.0
            for r in range(left.shape[1]):
                total += left[rows[k], r] * right[j, r]
            out[k] = total


@_compiled
def moments(
    starts: Any, rows: Any, values: Any, columns: Any, left: Any, right: Any, work: Any, out: Any
) -> None:
    """Write the moments of ``band[:, columns] - left.T @ right.T`` into `out`, shape (p, 7).

    The first entry of each line is given: how many values the column has. The others are the mean,
    three sums of powers of deviations, the lowest and the highest value.
    """
    for j in range(len(columns)):
        first, size = starts[columns[j]], starts[columns[j] + 1] - starts[columns[j]]
        if len(left):  # every row then has a value of its own
            for i in range(len(work)):
                work[i] = 0
            for k in range(first, first + size):
                work[rows[k]] = values[k]
            for r in range(len(left)):
                for i in range(len(work)):
                    work[i] -= right[j, r] * left[r, i]
            size = len(work)
        else:
            for i in range(size):
                work[i] = values[first + i]
        zeros, total = out[j, 0] - size, 0.0
        low = high = 0.0 if zeros else work[0]
        for i in range(size):
            total += work[i]
            low, high = min(low, work[i]), max(high, work[i])
        mean = total / max(out[j, 0], 1) if high > low else low
        second, third, fourth = zeros * mean**2, -zeros * mean**3, zeros * mean**4
        for i in range(size):
            gap = work[i] - mean
            second += gap * gap
            third += gap * gap * gap
            fourth += gap * gap * gap * gap
        out[j, 1], out[j, 2], out[j, 3] = mean, second, third
        out[j, 4], out[j, 5], out[j, 6] = fourth, low, high
