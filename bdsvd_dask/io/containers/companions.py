"""Lists of names that are stored beside a matrix, such as ``features`` and ``samples``."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from bdsvd_dask.io.labels.orientation import ASSUMED, Axis
from bdsvd_dask.io.labels.vocabulary import labels_samples, labels_variables, squeezed
from bdsvd_dask.io.matrix import Names


def find_names(
    shape: tuple[int, ...],
    lengths: Mapping[str, int],
    load: Callable[[str], Names],
    variables: str,
) -> tuple[Names | None, Names | None, Axis | None]:
    """Return the names of rows and of columns, and the axis that the lists point to.

    `lengths` describes the one-dimensional arrays beside the matrix, and `load` reads one.
    """

    def pick(fits: Callable[[str], bool]) -> str | None:
        return next((name for name in lengths if fits(name) and lengths[name] in shape), None)

    def names(name: str | None) -> Names | None:
        return None if name is None else load(name)

    features, samples = pick(labels_variables), pick(labels_samples)
    if (listed := features or samples) is None:
        rows = pick(lambda name: squeezed(name) in ("rownames", "rows", "index"))
        columns = pick(lambda name: squeezed(name) in ("colnames", "columnnames", "columns"))
        return names(rows), names(columns), None
    if shape[0] == shape[1]:  # the lists would fit either way
        in_rows, axis = variables == "rows", ASSUMED
    else:
        names_rows = lengths[listed] == shape[0]
        in_rows = names_rows == (listed == features)
        axis = Axis(in_rows, f"{listed!r} names the {'rows' if names_rows else 'columns'}")
    rows, columns = (features, samples) if in_rows else (samples, features)
    return names(rows), names(columns), axis
