"""What to read and how: the options that a format's reader may use."""

from __future__ import annotations

from dataclasses import dataclass, fields

from bdsvd_dask.base.errors import InputError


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
