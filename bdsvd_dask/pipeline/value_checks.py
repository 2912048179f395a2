"""What the moments of the raw columns say against using them as they are."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.io.matrix import Names
from bdsvd_dask.options import Options


def check_gaps(gaps: Indices, moments: Moments, names: Names, options: Options) -> None:
    """Refuse missing values, counted by column, unless the options say what to do with them."""
    if gaps.any() and options.counts and options.missing in ("raise", "mean"):
        raise InputError(
            f"Counts are missing in {first_few(names[gaps > 0])}. Put 0 if none was seen, or set "
            "missing (--missing) to 'drop-variables' or 'drop-samples'."
        )
    if gaps.any() and options.missing == "raise":
        infinite = int(moments.infinite.sum())
        kinds = {"missing (NaN) value": int(gaps.sum()) - infinite, "infinite value": infinite}
        found = " and ".join(counted(count, kind) for kind, count in kinds.items() if count)
        raise InputError(
            f"The data has {found} in {counted(np.count_nonzero(gaps), 'variable')}: "
            f"{first_few(names[gaps > 0])}. Set missing (--missing) to 'mean', 'drop-variables' or "
            "'drop-samples', or fill them in first."
        )


def check_integers(moments: Moments, names: Names) -> None:
    """Refuse columns of integers that floating point cannot tell apart."""
    size = np.maximum(moments.high, -moments.low)
    blurred = (size > 2.0**53) & (moments.high - moments.low < size * 2.0**-40)
    if blurred.any():
        raise InputError(
            f"The integers in {first_few(names[blurred])} differ only in digits that floating "
            "point cannot hold. Subtract their common offset first."
        )


def check_range(factor: Floats, names: Names, dtype: np.dtype[Any], scaled: bool) -> None:
    """Refuse columns that would overflow, given the `factor` that gives each unit length."""
    largest = np.finfo(dtype).max
    # Unscaled, the variances themselves get squared on the way to a loading.
    most = largest if scaled else largest**0.2
    unusable = ~((factor > 1 / most) & (factor < largest) & (factor.min() < most))
    if unusable.any():
        raise InputError(
            f"The values of {first_few(names[unusable])} are too large or too small to square. "
            "Rescale them, and check that no huge number stands for a missing value."
        )


def look_like_counts(moments: Moments) -> bool:
    """Whole numbers from zero up, with the long right tail that ratings and genotypes lack."""
    ends = np.r_[moments.low, moments.high]
    if ends.min() < 0 or (ends % 1).any() or ends.max() < 10:
        return False
    with np.errstate(all="ignore"):
        skewness = moments.cubes * moments.present**0.5 / moments.squares**1.5
        return bool(np.median(skewness) > 0.3 or moments.mean.max() > 100 * moments.mean.min())
