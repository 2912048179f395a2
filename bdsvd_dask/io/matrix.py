"""The one form in which the rest of the package sees its input."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.io.annotations import Annotations
from bdsvd_dask.io.provenance import Provenance

Names = NDArray[np.object_]


def _unknown() -> None:
    return None


class _NumberedOnDemand:
    """The names along an axis. None stands for numbers, as millions of strings would be dear."""

    def __init__(self, axis: int, name: Callable[[int], str]) -> None:
        self._axis, self._name = axis, name

    def __set_name__(self, _: type, field: str) -> None:
        self._field = field

    def __get__(self, matrix: Matrix | None, _: type) -> Names:
        if matrix is None:
            raise AttributeError(self._field)  # so the field has no default
        if vars(matrix)[self._field] is None:
            count = matrix.shape[self._axis]
            self.__set__(matrix, np.fromiter(map(self._name, range(count)), object, count))
        return vars(matrix)[self._field]

    def __set__(self, matrix: Matrix, names: Names | None) -> None:
        vars(matrix)[self._field] = names


@dataclass(frozen=True, eq=False)
class Matrix:
    """A lazy matrix of samples by variables, with their names.

    Attributes
    ----------
    data : dask.array.Array of shape (n_samples, n_features)
        With NumPy or SciPy sparse chunks.
    feature_names : ndarray of str, shape (n_features,)
        ``x0``, ``x1``, ... where the input has none.
    sample_names : ndarray of str, shape (n_samples,)
        ``0``, ``1``, ... where the input has none.
    has_feature_names, has_sample_names : bool
        Whether the names came from the input.
    notes : tuple of str
        How the input was understood, such as which axis holds the variables.
    warnings : tuple of str
        What a user should know before trusting a result. Results repeat them.
    transform : str or None
        What has been applied to the stored values.
    """

    data: da.Array
    feature_names: _NumberedOnDemand = _NumberedOnDemand(1, "x{}".format)
    sample_names: _NumberedOnDemand = _NumberedOnDemand(0, str)
    has_feature_names: bool = True
    has_sample_names: bool = True
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    transform: str | None = None
    #: Returns text that changes whenever `data` would, without reading it; None if it cannot tell.
    _stamp: Callable[[], str | None] = field(default=_unknown, repr=False)
    #: The values before `transform`, until they have been checked.
    _untransformed: da.Array | None = field(default=None, repr=False)
    #: Whether the values were searched for numbers that stand for a missing one.
    _codes_checked: bool = field(default=False, repr=False)
    #: How many times `transform` had to read the values, for the totals of samples.
    _passes: int = field(default=0, repr=False)
    _provenance: Provenance = field(default_factory=Provenance, repr=False)
    _annotations: Annotations = field(default_factory=Annotations, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and of variables."""
        return self.data.shape

    def _with(self, **changes: Any) -> Matrix:
        """`dataclasses.replace`, without asking for names that have not been made up yet."""
        names = {name: vars(self)[name] for name in ("feature_names", "sample_names")}
        return replace(self, **names | changes)

    def _derived(self, note: str, detail: str = "", **changes: Any) -> Matrix:
        """Return a changed matrix, whose notes and stamp record the change."""
        stamp = partial(extended_stamp, self._stamp, note + detail)
        return self._with(notes=(*self.notes, note), _stamp=stamp, **changes)

    def sample_table(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Read what the input says of its samples, such as AnnData's ``.obs``.

        Parameters
        ----------
        columns : list of str, optional
            By default all.

        Returns
        -------
        pandas.DataFrame of shape (n_samples, n_columns)
            Indexed by the samples' names. Empty if the input has no such columns.
        """
        frame = self._annotations.samples.read(columns)
        return frame.set_axis(self.sample_names) if self.has_sample_names and len(frame) else frame

    def __repr__(self) -> str:
        return f"<Matrix: {describe_shape(self.shape)}, {self.data.dtype}>"


def extended_stamp(stamp: Callable[[], str | None], change: str) -> str | None:
    """Return the stamp of data that was made from stamped data."""
    before = stamp()
    return before and hashlib.sha256(repr((before, change)).encode()).hexdigest()[:32]


def labelled(
    data: da.Array,
    feature_names: Iterable[Any] | None = None,
    sample_names: Iterable[Any] | None = None,
    *,
    part: str | None = None,
    **rest: Any,
) -> Matrix:
    """Wrap a Dask array, making up the names that are not given."""
    return Matrix(
        data,
        None if feature_names is None else as_names(feature_names),
        None if sample_names is None else as_names(sample_names),
        has_feature_names=feature_names is not None,
        has_sample_names=sample_names is not None,
        notes=() if part is None else (f"the matrix is {part}",),
        _provenance=Provenance(part),
        **rest,
    )


def as_names(values: Iterable[Any]) -> Names:
    """Return any labels as an object array of Python strings."""
    if isinstance(values, list | np.ndarray) and set(map(type, values)) == {str}:
        return np.array(values, object)
    texts = (v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values)
    return np.fromiter(texts, dtype=object)


def repeated_samples_warnings(matrix: Matrix) -> list[str]:
    """Warn of names that several samples have."""
    if not matrix.has_sample_names or len(set(names := matrix.sample_names)) == len(names):
        return []
    repeated = first_few(name for name, times in Counter(names).items() if times > 1)
    return [
        f"Several samples have the same name: {repeated}. They count as different samples, and "
        "get the same row of a sample table. Rename them, or keep one of each."
    ]


def describe_shape(shape: tuple[int, int]) -> str:
    """Return a shape as ``"189 samples x 500 variables"``."""
    return f"{counted(shape[0], 'sample')} x {counted(shape[1], 'variable')}"
