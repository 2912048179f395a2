"""The compiled loops over a band in CSC form. Import this late: Numba takes half a second.

Vectors go through a band `LANES` at a time, as arrays of shape (groups, length, LANES). One group
over a band's rows then stays in the cache, and one column's share of it in registers. No loop
holds the GIL, so tasks on threads run side by side.
"""

from __future__ import annotations

from typing import Any

from scipy.sparse import csc_array

from bdsvd_dask.engine.compiled import Kernel, Loop

LANES = 32


def _with_vector_form(plain: Loop) -> Kernel:
    """Prefer the loop of the same name in `numba_internals`, which is several times faster."""
    try:
        from bdsvd_dask.engine.sparse import numba_internals
    except ImportError:
        return Kernel(None, plain)
    return Kernel(getattr(numba_internals, plain.__name__), plain)


@_with_vector_form
def scatter(starts: Any, rows: Any, values: Any, columns: Any, vectors: Any, out: Any) -> None:
    """Add ``band[:, columns] @ vectors`` to `out`, for one group."""
    out += csc_array((values, rows, starts), (len(out), len(starts) - 1))[:, columns] @ vectors


@_with_vector_form
def gather(starts: Any, rows: Any, values: Any, columns: Any, vectors: Any, out: Any) -> None:
    """Add ``band[:, columns].T @ vectors`` to `out`, for one group."""
    band = csc_array((values, rows, starts), (len(vectors), len(starts) - 1))
    out += band[:, columns].T @ vectors


@_with_vector_form
def cross(
    starts: Any, rows: Any, values: Any, dense: Any, others: Any, skips: Any, work: Any, out: Any
) -> None:
    """Add to `out` the products of each group of `dense` columns with ``others[skips[group]:]``.

    `work` has a line of zeros for each row, before and after.
    """
    band = csc_array((values, rows, starts), (len(work), len(starts) - 1))
    for group, skip in enumerate(skips):
        vectors = band[:, dense[group * LANES :][:LANES]].toarray()
        out[group, skip:, : vectors.shape[1]] += band[:, others[skip:]].T @ vectors


@Kernel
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


@Kernel
def group_sums(
    starts: Any, rows: Any, values: Any, columns: Any, groups: Any, weights: Any, out: Any
) -> None:
    """Add each column's weighted sum in each group of rows to `out`, shape (p, g)."""
    for j in range(len(columns)):
        for k in range(starts[columns[j]], starts[columns[j] + 1]):
            out[j, groups[rows[k]]] += weights[rows[k]] * values[k]


@Kernel
def entry_fits(
    starts: Any, rows: Any, columns: Any, left: Any, groups: Any, weights: Any, right: Any, out: Any
) -> None:
    """Set `out` to the fit at the stored entries of `columns`.

    The fit is the regressors, as `arrays_of_fit` gives them, times ``right.T``.
    """
    for j in range(len(columns)):
        for k in range(starts[columns[j]], starts[columns[j] + 1]):
            i = rows[k]
            total = weights[i] * right[j, len(left) + groups[i]] if len(groups) else 0.0
            for r in range(len(left)):
                total += left[r, i] * right[j, r]
            out[k] = total


@Kernel
def moments(
    starts: Any,
    rows: Any,
    values: Any,
    columns: Any,
    left: Any,
    groups: Any,
    weights: Any,
    right: Any,
    work: Any,
    out: Any,
) -> None:
    """Write the moments of ``band[:, columns]`` less such a fit into `out`, shape (p, 7).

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
            effects = right[j, len(left) :]
            for i in range(len(groups)):
                work[i] -= effects[groups[i]] * weights[i]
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
