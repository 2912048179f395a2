"""Numbers and words that stand for a missing value, such as -9 and "[Not Available]"."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted
from bdsvd_dask.io.request import option

#: Runs of nines and their neighbours, and the limits of the usual types of integer.
_USUAL = re.compile(
    r"-[1-9]|-?(?:9+(?:\.9+)?|9+[5-8]|(\d)\1\1+|77|88|3276[78]|214748364[78])|255|65535|-10{2,}"
    r"|-?[\d.]+e\+\d+"
)
_NO_VALUE = re.compile(
    r"(?:data )?(?:not|no)[ _.]?(?:available|reported|collected|provided|recorded|evaluated"
    r"|measured|assessed|specified|data)|missing(?:[: ].*)?|unavailable|restricted access|'?--+"
    r"|'-|#(?:div/0!|value!|ref!|num!|null!|n/?a|nv)|[.?\u2013\u2014]|n\.a"
    r"|\[(?:not [a-z ]+|unknown|missing|discrepancy|pending)\]"
)
_PERHAPS_NO_VALUE = re.compile(
    r"unk(?:nown)?|not[ _.]?(?:applicable|known|determined|done|tested)|undetermined|unspecified"
    r"|n\.?[dr]\.?|n/d|refused|don'?t know|prefer not to \w+|-9+|9{3,}"
)
_CELLS_TO_JUDGE = 1 << 20
#: Fewer different values are a scale of steps, in which a wide step means nothing.
_CONTINUOUS = 10


class Codes(NamedTuple):
    """What a user has declared to be missing."""

    numbers: tuple[float, ...] = ()
    #: In lower case.
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, codes: Iterable[Any] | None) -> Codes:
        """Sort codes into numbers, which match in any notation, and words."""
        numbers, words = [], set()
        for code in codes or ():
            try:
                numbers.append(float(code))
            except ValueError:
                words.add(code.strip().lower())
        return cls(tuple(numbers), frozenset(words))


def absent_words(labels: Iterable[str]) -> list[str]:
    """Return those of a column's distinct labels that can only mean "missing"."""
    labels = list(labels)
    found = [label for label in labels if _NO_VALUE.fullmatch(label.strip().lower())]
    others = set(labels).difference(found)
    if any(label and not label.strip("+/") for label in others):  # a scale from -- to ++
        found = [label for label in found if label.strip("'-")]
    return found


def may_be_absent(label: str) -> bool:
    """Whether a label could mean "missing", and could also be a group of its own."""
    return bool(_PERHAPS_NO_VALUE.fullmatch(label.strip().lower()))


def suspect_numbers(values: Floats) -> dict[float, int]:
    """Return the numbers that look like codes, with their counts.

    Such a number has a usual form or is often repeated, and lies apart from all others.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 3:
        return {}
    found = _spikes(distinct, counts)
    for sign in (1, -1):  # from below, then from above
        ordered, times, size = sign * distinct[::sign], counts[::sign], len(distinct)
        for k in range(min(4, size - 2), 0, -1):  # there may be several codes
            codes, rest = sign * ordered[:k], ~found[::sign] & (np.arange(size) >= k)
            if rest.sum() > 1 and _lie_apart(codes, times[:k], sign * ordered[rest], times[rest]):
                found[::sign][:k] = True
                break
    return dict(zip(distinct[found].tolist(), counts[found].tolist(), strict=True))


def code_warnings(values: Floats) -> tuple[str, ...]:
    """Warn of likely codes in a dense piece of a matrix, of shape (n_samples, n_features)."""
    values = values[: max(1, _CELLS_TO_JUDGE // values.shape[1])].astype(np.float64)
    found = suspect_numbers(values)
    if 0 in found and _has_counts_of_one(values):
        del found[0]
    if not found:
        return ()
    is_code = np.isin(values, list(found))
    if (is_code.all(axis=0) == is_code.any(axis=0)).all():  # variables on a scale of their own
        return ()
    rest = values[np.isfinite(values) & ~is_code]
    return (
        f"Of {values.size:,} values that were checked, {describe_codes(found)}, and all others "
        f"lie from {rest.min():.3g} to {rest.max():.3g}. If that is a code for a missing value, "
        f"declare it in {option('missing_values')}, or replace it by NaN.",
    )


def describe_codes(found: dict[float, int]) -> str:
    """Return such as ``"-9 occurs 6 times"``."""
    return " and ".join(f"{code:.10g} occurs {counted(n, 'time')}" for code, n in found.items())


def _is_usual(code: float) -> bool:
    return bool(_USUAL.fullmatch(f"{code:.10g}"))


def _lie_apart(codes: Floats, times: Indices, rest: Floats, weights: Indices) -> bool:
    """`codes` are at one end. Both they and the `rest` are sorted from that end inwards."""
    usual = np.array([_is_usual(code) for code in codes])
    is_continuous = len(rest) > _CONTINUOUS
    # Where values repeat as a rule, as a donor's do for each sample, one more repeat is no sign.
    repeat = np.median(weights) > 1
    often = times >= max(3, weights.sum() / 2000)
    often &= (codes == 0) | (times > 2 * weights.max() * repeat)
    if not (usual | (often & is_continuous)).all():
        return False
    gap, span = abs(rest[0] - codes[-1]), abs(rest[-1] - rest[0])
    if usual.all() and (codes < 0).all() and rest.min() >= 0:  # and yet not the start of a scale
        if gap > 1:
            step = np.abs(np.diff(rest)).max() if weights.sum() < 30 else 1
            return bool(gap > span or (times[-1] > 1 and gap > step))
        return bool(len(codes) == 1 and times[0] >= 20 and rest.max() >= 2)
    if not is_continuous:
        return bool(gap > (2 if times[-1] > 1 else 5) * span)
    if codes[-1] == 0 and rest[0] >= 100 and rest[-1] > rest[0]:  # on a log scale it is far off
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.sqrt(np.cov(rest, fweights=weights))
    if usual.all() and times[-1] > 1:
        return bool(gap > max(spread, 3 * np.abs(np.diff(rest)).max()) or gap > span)
    return bool(gap > (span if usual.all() else 2 * spread))


def _spikes(distinct: Floats, counts: Indices) -> Mask:
    """Find codes such as 9999 amid the values, by their being far commoner than those nearby."""
    found = np.zeros(len(distinct), bool)
    if len(distinct) > _CONTINUOUS:
        for j in np.flatnonzero((counts >= 5) & (np.abs(distinct) >= 99)).tolist():
            if re.fullmatch(r"-?99+(?:\.9+)?", f"{distinct[j]:.10g}"):
                near = np.abs(distinct - distinct[j]) < 2.5
                near[max(0, j - 3) : j + 4], near[j] = True, False
                found[j] = counts[j] > 10 * counts[near].max()
    return found


def _has_counts_of_one(values: Floats) -> bool:
    """Whether each sample's least value repeats, as in normalised counts, whose zeros are real."""
    positive = np.where(values > 0, values, np.inf)
    least = positive.min(axis=1, keepdims=True)
    return bool(np.median(((positive == least) & np.isfinite(least)).sum(axis=1)) > 1)
