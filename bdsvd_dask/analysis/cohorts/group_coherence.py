"""Each module's coherence within groups of samples, and each donor's part in it."""

from __future__ import annotations

import zlib
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bdsvd_dask.analysis.samples.donors import centred_within
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.workers import Sums, Task
from bdsvd_dask.engine.passes.group_sums import summing
from bdsvd_dask.engine.passes.ranks import rank_in_place, with_whole_columns
from bdsvd_dask.method.coherence import GroupCoherence, coherence

_STEP_CELLS = 1 << 18
#: If the covariates leave less than this share of a variance, what is left is rounding error.
_NOTHING_LEFT = 1e-8


class Group(NamedTuple):
    """n samples that are compared with others."""

    rows: Indices
    #: What is regressed out of them, as centred, orthonormal columns.
    basis: Basis
    #: (n,): each sample's donor, numbered from 0; all 0 if donors are not told apart.
    donors: Indices
    #: Whether each donor's means are taken out too.
    within_donors: bool
    #: (n,): the share of each sample's counts that is kept; None for other values.
    thinning: Floats | None


def equal_depths(depths: list[Floats]) -> list[Floats]:
    """Return the depths to thin each group to: at every quantile, the shallowest group's."""
    places = [(np.argsort(np.argsort(own, kind="stable")) + 0.5) / len(own) for own in depths]
    return [
        np.min([np.quantile(other, own, method="hazen") for other in depths], axis=0)
        for own in places
    ]


def group_coherences(
    data: Dataset, groups: list[Group], modules: Indices, weights: Floats, k: int
) -> list[tuple[GroupCoherence, Floats]]:
    """Return each group's coherences, and an estimate of them from each donor, shape (d, k).

    `modules` and `weights` are those of the dataset's columns. Reads it once.
    """
    ranks = with_whole_columns(data, partial(_rank_within, groups))
    entries = np.where(weights < 0, -1.0, 1.0), (np.arange(len(modules)), modules)
    signs = sparse.csr_array(entries, shape=(len(modules), k))
    found, stop = [], 0
    for group in groups:
        own = ranks.select(slice(stop, stop := stop + len(group.rows)))
        count, columns = group.donors.max() + 1, np.arange(len(modules))
        tasks = (
            Task(_pair_sums, (group.donors[part.rows], count), own.stream(part, columns))
            for part in own.row_ranges()
        )
        found.append(_estimates(own.total("Comparing groups", tasks, signs), group, modules))
    return found


def _rank_within(groups: list[Group], columns: Floats) -> None:
    """Turn (p, n) values into standardized residual ranks, one group after the other.

    A gap becomes 0, and the other values grow so that products of two columns keep their mean.
    """
    step = max(1, _STEP_CELLS // columns.shape[1])
    for top in range(0, len(columns), step):
        parts = []
        for rows, basis, donors, within_donors, thinning in groups:
            part: Floats = columns[top : top + step, rows].astype(np.float64, order="C")
            if thinning is not None:
                _thin(part, thinning)
            rank_in_place(part)
            present = np.count_nonzero(~np.isnan(part), axis=1)[:, None]
            part = np.nan_to_num(part - (present + 1) / 2)
            before = np.vecdot(part, part)[:, None]
            part = centred_within(part.T, donors).T if within_donors else part
            part -= (basis @ basis.sums(part.T)).T
            squares = np.vecdot(part, part)[:, None]
            usable = (squares > _NOTHING_LEFT * before) & (2 * present >= len(rows))
            parts.append(part * len(rows) / np.sqrt(np.where(usable, squares * present, np.inf)))
        columns[top : top + step] = np.hstack(parts)


def _thin(columns: Floats, shares: Floats) -> None:
    """Keep each read with its sample's chance, as sequencing less deeply would have."""
    for counts in columns:
        # Seeded by its own values, a column is thinned alike however the matrix is chunked.
        rng = np.random.default_rng(zlib.crc32(counts.data))
        some = np.flatnonzero((counts > 0) & (counts < 2**53))
        counts[some] = rng.binomial(np.rint(counts[some]).astype(np.int64), shares[some])


def _pair_sums(stream: Stream, donors: Indices, count: int, signs: sparse.csr_array) -> Sums:
    """For each sample and module, `cross` sums the products of pairs, and `q` the squares."""
    (p, k), members = signs.shape, abs(signs)
    total = {"varies": np.zeros(p), "moments": np.zeros((3, k)), "donors": np.zeros((count, 2 * k))}
    for rows, slab in stream.slabs():
        q = np.square(slab) @ members
        cross = (slab @ signs) ** 2 - q
        total["varies"] += np.abs(slab).sum(axis=0)
        total["moments"] += [np.vecdot(a.T, b.T) for a, b in ((cross, cross), (cross, q), (q, q))]
        present, codes = np.unique(donors[rows], return_inverse=True)
        total["donors"][present] += summing(codes) @ np.hstack([cross, q])
    return total


def _estimates(sums: Sums, group: Group, modules: Indices) -> tuple[GroupCoherence, Floats]:
    n, (crosses, squares) = len(group.rows), np.split(sums["donors"], 2, axis=1)
    sizes = np.bincount(modules, sums["varies"] > 0, crosses.shape[1])
    cross, q = crosses.sum(axis=0) / n, squares.sum(axis=0) / n
    cross_cross, cross_q, q_q = sums["moments"] / n
    ratio, pairs = cross / np.where(sizes > 1, q, np.nan), (sizes * (sizes - 1)).clip(1)
    spread = cross_cross - 2 * ratio * cross_q + ratio**2 * q_q
    value = coherence(cross + sizes, sizes).clip(-1, 1)
    freedom = np.bincount(group.donors) - group.within_donors
    influence = (crosses - ratio * squares) / np.where(freedom > 0, freedom, np.nan)[:, None]
    left = (freedom.sum() + group.within_donors) - group.basis.width
    return GroupCoherence(value, spread / pairs**2, int(left)), value + influence / pairs
