"""What to read and how: the options that a format's reader may use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.io.matrix import as_names


@dataclass(frozen=True)
class Request:
    """See `read` for the meaning of each field. None stands for "not given"."""

    variables: str = "auto"
    absent_chunks: str = "report"
    key: str | None = None
    layer: str | None = None
    name_column: str | None = None
    annotation_columns: tuple[str, ...] | None = None
    value_columns: tuple[str, ...] | None = None
    long_columns: tuple[str, ...] | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    measure: str | None = None
    #: Applies to every input.
    missing_values: tuple[str, ...] = ()

    def check_only(self, allowed: tuple[str, ...], kind: str) -> None:
        """Refuse an option that this kind of input would ignore."""
        for field in fields(self):
            given = field.default is None and getattr(self, field.name) is not None
            if given and field.name not in allowed:
                raise InputError(
                    f"{option(field.name)} does not apply to this input ({kind}). Leave it out."
                )


def option(name: str) -> str:
    """Return an option's name in Python and on the command line."""
    return f"{name} (--{name.replace('_', '-')})"


def listed(name: str, values: Any) -> tuple[str, ...] | None:
    """Return the option `name`, a list, as text."""
    if values is None:
        return None
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} is {values!r}; use a list.")
    return tuple(as_names(values))


def choose_one(
    wanted: str | None, available: Sequence[str], name: str, what: str, place: object
) -> str:
    """Return the part of a file that the option `name` asks for, or its only part."""
    if wanted in available or (wanted is None and len(available) == 1):
        return available[0] if wanted is None else wanted
    lacking = f"no {what}" + ("" if wanted is None else f" {wanted!r}")
    if not available:
        raise InputError(f"{place} holds {lacking}. Check the input and {option(name)}.")
    problem = f"more than one {what}" if wanted is None else lacking
    raise InputError(
        f"{place} holds {problem}. Set {option(name)} to one of {first_few(available, 12)}."
    )


def find_column(labels: Sequence[str], wanted: str, name: str) -> int:
    """Return the position of the column that the option `name` asks for, in any letter case."""
    for fold in (str, str.casefold):
        folded = [fold(label) for label in labels]
        if fold(wanted.strip()) in folded:
            return folded.index(fold(wanted.strip()))
    raise InputError(
        f"The table has no column {wanted!r}; it has {first_few(labels, 10)}. Check {option(name)}."
    )
