"""Variables that are 0 in every sample of a group, as when studies are joined with all genes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.engine.passes.group_sums import count_nonzero, summing
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.samples.roles import names_cell_kinds
from bdsvd_dask.pipeline.samples.excerpts import Excerpt

_MOST_GROUPS = 200
#: Rarer variables are often filtered out of one part, and make no module by their absence.
_COMMON = 0.05
#: How many variables must be absent, and how often each was to be expected: for a closer look at
#: the excerpt's hint, and for a warning. The Y chromosome has fewer common genes than that.
_TO_LOOK, _TO_WARN = (3, 12), (10, 30)


def absence_warnings(
    matrix: Matrix, excerpt: Excerpt, variables: Indices, in_modules: Mask, budget: int
) -> Iterator[str]:
    """Look in the input's own categories. Reads the matrix only if the excerpt gives a hint."""
    if not (in_modules.any() and excerpt.values.size):
        return
    for name, column in matrix._annotations.samples.read(categories=True).items():
        codes, levels = pd.factorize(column)
        if names_cell_kinds(str(name)) or not 1 < len(levels) <= _MOST_GROUPS:
            continue
        known = codes[excerpt.samples] >= 0
        groups = codes[excerpt.samples][known]
        seen = summing(groups) @ excerpt.detected[known][:, in_modules[variables[excerpt.columns]]]
        if _absent(seen, np.bincount(groups), *_TO_LOOK) is None:
            continue
        seen = count_nonzero(matrix.data, codes, budget)[:, in_modules]
        if (absent := _absent(seen, np.bincount(codes[codes >= 0]), *_TO_WARN)) is not None:
            level = absent.sum(axis=1).argmax()
            names = matrix.feature_names[in_modules][absent[level]]
            yield (
                f"{len(names):,} variables in modules are 0 in every sample whose {name!r} is "
                f"{str(levels[level])!r}, and common in others: {first_few(names)}. If they were "
                "not measured there, as after an outer join, their modules are false. Keep only "
                "the variables that all parts have, with keep_variables in read "
                "(--keep-variables)."
            )
            return


def _absent(seen: Floats, sizes: Indices, least: int, expected: int) -> Mask | None:
    """Mark a group's absent variables, shape (groups, p); None if no group has enough of them."""
    rates = seen.sum(axis=0) / (sizes @ (seen > 0)).clip(1)
    expectation = sizes[:, None] * rates * (rates >= _COMMON)
    absent, scarce = (
        (expectation >= expected) & few for few in (seen == 0, 10 * seen < expectation)
    )
    # A cell type lacks genes too, but there at least as many are nearly absent.
    excess = absent.sum(axis=1) - (scarce & ~absent).sum(axis=1)
    return absent & (excess >= least)[:, None] if excess.max(initial=0) >= least else None
