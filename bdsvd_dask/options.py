"""The options that decide a run's answer, checked once, at the door."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

from bdsvd_dask.base.errors import InputError

#: Each method, with the options that only it reads. pipeline/methods has a module of each name.
METHODS = {
    "verified": ("tolerance", "alpha", "check_pairs", "resolution", "n_modules"),
    "published": ("standardize", "penalty", "search", "support_range", "max_iter"),
}
#: The values that each named option takes. The first is its default.
CHOICES = {
    "method": tuple(METHODS),
    "penalty": ("paper", "bic", "log_np", "loglog_np", "loglog_p"),
    "search": ("auto", "exact", "fast"),
    "correlation": ("pearson", "spearman"),
    "missing": ("raise", "mean", "drop-variables", "drop-samples"),
    "strategy": ("auto", "gram", "matvec"),
}


@dataclass(frozen=True)
class Options:
    """See `bdsvd` for the meaning of each."""

    method: str = "verified"
    standardize: bool = True
    penalty: str = "paper"
    search: str = "auto"
    support_range: tuple[int, int] | None = None
    max_iter: int = 500
    tolerance: float = 0.1
    alpha: float = 0.01
    check_pairs: bool = True
    min_module_size: int = 2
    correlation: str = "pearson"
    remove_components: int = 0
    missing: str = "raise"
    random_state: int = 0
    resolution: str | float = "auto"
    #: In place of a resolution; see `Result.recut`.
    n_modules: int | None = None
    counts: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: choice(name, getattr(self, name), values)
            for name, values in CHOICES.items()
            if hasattr(self, name)
        }
        for name in ("standardize", "check_pairs", "counts"):
            checked[name] = bool(choice(name, getattr(self, name), (True, False)))
        for name, least in (("max_iter", 1), ("min_module_size", 2), ("remove_components", 0)):
            checked[name] = whole_number(name, getattr(self, name), least)
        checked["tolerance"] = fraction("tolerance", self.tolerance, zero=True)
        checked["alpha"] = fraction("alpha", self.alpha)
        checked["random_state"] = _seed(self.random_state)
        checked["support_range"] = _support_range(self.support_range)
        checked["resolution"] = _resolution(self.resolution)
        if self.n_modules is not None:
            checked["n_modules"] = whole_number("n_modules", self.n_modules, 1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.counts and not (self.correlation == "pearson" and self.scaled):
            raise InputError(
                "counts=True (--counts) correlates standardized residuals, so it goes with neither "
                'correlation="spearman" nor standardize=False. Leave one of them out.'
            )
        if self.n_modules and self.resolution != "auto":
            raise InputError("Give either a resolution or a number of modules, not both.")
        if self.asks_for_a_level and not self.reads("resolution"):
            raise InputError(
                f'method="{self.method}" makes no module tree to cut. Leave out the resolution '
                "and the number of modules, or use the default method."
            )

    @property
    def asks_for_a_level(self) -> bool:
        """Whether the module tree is to be cut elsewhere than at its own cut."""
        return self.n_modules is not None or not isinstance(self.resolution, str)

    @property
    def scaled(self) -> bool:
        """Whether columns get unit variance, as they do unless the method offers a choice."""
        return self.standardize or not self.reads("standardize")

    def reads(self, name: str) -> bool:
        """Return whether an option has any effect under the chosen method."""
        return name in METHODS[self.method] or not any(name in own for own in METHODS.values())

    def to_dict(self) -> dict[str, Any]:
        """Return the options as JSON values."""
        return asdict(self) | {"support_range": self.support_range and list(self.support_range)}


def choice(name: str, value: Any, values: Collection[Any]) -> Any:
    """Return `value` if it is one of `values`."""
    if getattr(value, "ndim", 0) or value not in tuple(values):
        raise InputError(f"{name} is {value!r}; use one of {', '.join(map(repr, values))}.")
    return value


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; use a whole number of {least} or more.")
    return int(value)


def fraction(name: str, value: Any, zero: bool = False) -> float:
    """Return `value` as a float if it is below 1 and above 0, or is 0 and `zero` allows that."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else -1.0
    if not (0 < number < 1 or (zero and number == 0)):
        span = "from 0 up to, but not including, 1" if zero else "between 0 and 1"
        raise InputError(f"{name} is {value!r}; use a number {span}.")
    return number


def _resolution(value: Any) -> str | float:
    if isinstance(value, str) and value in ("auto", "broad"):
        return value
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise InputError(
        f'resolution is {value!r}; use "auto", "broad", or a number between 0 and 1, of which '
        "higher is finer."
    )


def _seed(value: Any) -> int:
    """Accept what scikit-learn accepts, and return the seed that a result can record."""
    if value is None:
        return 0
    draw = getattr(value, "integers", None) or getattr(value, "randint", None)
    return int(draw(2**31 - 1)) if draw else whole_number("random_state", value, 0)


def _support_range(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"support_range is {value!r}; use a pair (smallest, largest), or None.")
    smallest = whole_number("The first value of support_range", value[0], 1)
    return smallest, whole_number("The second value of support_range", value[1], smallest)
