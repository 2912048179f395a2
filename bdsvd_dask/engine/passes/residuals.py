"""The pass that tries a regression from a row sample on all rows, and sums what corrects it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Regressors
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.checkpoint import Arrays
from bdsvd_dask.engine.passes.counts import Depths
from bdsvd_dask.engine.passes.moments import Moments, moments_of, no_moments


class ResidualSums(NamedTuple):
    """Of the residuals in n rows and p columns, from a constant and w regressors."""

    moments: Moments
    #: (1 + w, p): their products with the constant and the regressors.
    products: Floats
    #: (n,): for counts, each row's depth. Rows of depth 0 are in no sum.
    depth: Floats

    def select(self, columns: Mask) -> ResidualSums:
        """Return the sums of some columns."""
        return ResidualSums(self.moments.select(columns), self.products[:, columns], self.depth)


def residual_sums(
    data: Dataset,
    centring: Standardizer,
    regressors: Regressors,
    guess: Floats,
    depths: Depths | None = None,
) -> ResidualSums:
    """Measure what is left of the centred columns once the coefficients `guess` are applied.

    With `depths` the data is raw counts. They are scaled first, and the regressors are multiplied
    by what is expected at each row's depth.
    """

    def compute() -> Arrays:
        n, p = data.shape
        panels, found = depths.on(data) if depths else (data.narrow_panels(), None)

        def arguments(rows: slice, panel: Indices) -> tuple[Any, ...]:
            own = found and found.select(rows, panel)
            return centring.select(columns=panel), regressors[rows], guess[:, panel], own

        moments, products, depth = np.array(no_moments(p)), np.zeros(guess.shape), np.ones(n)
        parts = data.row_ranges(len(panels)), panels
        for rows, panel, part in data.each_part("Measuring", _residual_sums, arguments, *parts):
            moments[:, panel] = Moments(*moments[:, panel]).merge(part.moments)
            products[:, panel] += part.products
            depth[rows] = part.depth
        return {"moments": moments, "products": products, "depth": depth}

    of_depths = depths and [depths.weights, *depths.scaling.identity()]
    key = [centring.identity(), regressors.identity(), guess, of_depths]
    sums = data.remember("residuals", key, compute)
    return ResidualSums(Moments(*sums["moments"]), sums["products"], sums["depth"])


def _residual_sums(
    stream: Stream,
    centring: Standardizer,
    regressors: Regressors,
    guess: Floats,
    depths: Depths | None,
) -> ResidualSums:
    moments, products = no_moments(stream.shape[1]), np.zeros(guess.shape)
    depth, guess = np.ones(stream.shape[0]), guess.astype(stream.dtype)
    for rows, values in stream.slabs(reuse_buffer=True):
        slab, terms = values, regressors[rows]
        if depths:
            (scaling := depths.of(rows, slab)).apply(slab, stream.compiled)
            depth[rows], terms = scaling.depth, terms.scaled(scaling.expected)
            if not (seen := scaling.depth > 0).all():
                slab, terms = slab[seen], terms[seen]
        if len(slab):
            centring.apply(slab)
            slab -= (terms := terms.with_constant()).times(guess, slab.dtype)
            products += terms.sums(slab)
            moments = moments.merge(moments_of(slab, stream.compiled)[0])
    return ResidualSums(moments, products, depth)
