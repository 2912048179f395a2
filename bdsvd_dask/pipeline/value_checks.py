"""What the moments of the raw columns say against using them as they are."""

from __future__ import annotations

from typing import Any

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.passes.counts import LARGEST_LOG
from bdsvd_dask.engine.passes.moments import Moments
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.io.annotations import Annotations
from bdsvd_dask.io.matrix import Matrix, Names
from bdsvd_dask.options import Options

_NEEDS_COUNTS = "counts=True (--counts) needs raw counts"
#: Values with one decimal are 90% fractions.
_MOST_FRACTIONS = 0.85


def check_gaps(gaps: Indices, moments: Moments, names: Names, options: Options) -> None:
    """Refuse missing values, counted by column, unless the options say what to do with them."""
    if gaps.any() and options.missing == "raise":
        infinite = int(moments.infinite.sum())
        kinds = {"missing (NaN) value": int(gaps.sum()) - infinite, "infinite value": infinite}
        found = " and ".join(counted(count, kind) for kind, count in kinds.items() if count)
        raise InputError(
            f"The data has {found} in {counted(np.count_nonzero(gaps), 'variable')}: "
            f"{first_few(names[gaps > 0])}. Set missing (--missing) to 'mean', 'drop-variables' or "
            "'drop-samples', or fill them in first."
        )


def check_counts(
    data: Dataset, suspects: Mask, matrix: Matrix, samples: Indices, variables: Indices
) -> None:
    """Refuse columns that have a negative or missing count. One is read again, to name its place.

    `samples` and `variables` are the positions in `matrix` of the dataset's rows and columns.
    """
    if not suspects.any():
        return
    first, names = np.flatnonzero(suspects)[:1], matrix.feature_names[variables[suspects]]
    values = column_statistics(data.select(columns=first), np.arange(data.shape[0])).kept[0]
    row = int(np.argmax(~(values >= 0) | np.isinf(values)))
    if np.isfinite(values[row]):
        kind, advice = "negative", matrix._annotations.counts_advice()
    else:
        kind = "missing"
        advice = "Put 0 if none was seen, or fit with missing (--missing) set to "
        advice += "'drop-variables' or 'drop-samples'."
    others = f" Such values are in {counted(len(names), 'variable')}." * (len(names) > 1)
    raise InputError(
        f"{_NEEDS_COUNTS}, and the data has a {kind} value ({values[row]:.4g}) for the variable "
        f"{names[0]!r} in the sample {matrix.sample_names[samples[row]]!r}.{others} {advice}"
    )


def check_fractions(kinds: Floats, matrix: Matrix | None = None) -> None:
    """Refuse fractions, given their `tally`, unless they are estimated counts.

    salmon, kallisto and RSEM share out only the reads that fit several genes, so many of their
    counts are whole. After a normalisation hardly any is.
    """
    nonzero, fractions, large = kinds
    if fractions and not (large and fractions <= _MOST_FRACTIONS * nonzero):
        looks = "normalised" if large else f"like logarithms, being under {LARGEST_LOG}"
        advice = (matrix._annotations if matrix else Annotations()).counts_advice()
        raise InputError(
            f"{_NEEDS_COUNTS}, and these look {looks}: {100 * fractions / nonzero:.3g}% of the "
            f"nonzero values are fractional. {advice} If they are estimated counts all the same, "
            "round them."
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
