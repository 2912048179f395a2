"""The loops that reach beneath Numba's documented interface, to keep sums in vector registers.

`kernels` compiles them, and has a plain form of each in case a release of Numba breaks this file.
``tests/engine/test_kernels.py`` fails when one does.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.cgutils import alloca_once
from numba.extending import intrinsic

#: As in `kernels`. Numba's cache notices only changes to the file that a loop is in.
LANES = 32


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


def scatter(starts: Any, rows: Any, values: Any, columns: Any, vectors: Any, out: Any) -> None:
    """See `kernels.scatter`."""
    held = numba.carray(_on_stack(values), LANES)  # type: ignore[call-arg]
    for j in range(len(columns)):
        for lane in range(LANES):
            held[lane] = vectors[j, lane]
        for k in range(np.uint64(starts[columns[j]]), np.uint64(starts[columns[j] + 1])):
            _axpy(out, rows[k], values[k], held, 0)  # type: ignore[call-arg]


def gather(starts: Any, rows: Any, values: Any, columns: Any, vectors: Any, out: Any) -> None:
    """See `kernels.gather`."""
    held = numba.carray(_on_stack(values), LANES)  # type: ignore[call-arg]
    for j in range(len(columns)):
        for lane in range(LANES):
            held[lane] = 0
        for k in range(np.uint64(starts[columns[j]]), np.uint64(starts[columns[j] + 1])):
            _axpy(held, 0, values[k], vectors, rows[k])  # type: ignore[call-arg]
        _axpy(out, j, 1, held, 0)  # type: ignore[call-arg]


_gather = numba.njit(gather, nogil=True, fastmath=True)


def cross(
    starts: Any, rows: Any, values: Any, dense: Any, others: Any, skips: Any, work: Any, out: Any
) -> None:
    """See `kernels.cross`."""
    for group in range(len(skips)):
        for keep in (1, 0):
            for lane in range(min(LANES, len(dense) - group * LANES)):
                column = dense[group * LANES + lane]
                for k in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                    work[np.uint32(rows[k]), lane] = values[k] if keep else 0
            if keep:
                skip = skips[group]
                _gather(starts, rows, values, others[skip:], work, out[group][skip:])
