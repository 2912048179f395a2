"""Huge inputs that are nearly all header. Minutes and gigabytes would go on finding them empty."""

from __future__ import annotations

import math

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted

#: Up to these sizes an input may be as empty as it likes.
_FREE_LENGTH, _FREE_CHUNKS = 1_000_000, 100_000
#: A larger one needs this share of its chunks, or this many values for each row and column.
_LEAST_SHARE = 0.01


def is_huge(shape: tuple[int, ...], chunks: tuple[int, ...]) -> bool:
    """Whether `check_stored_chunks` could refuse an array."""
    return max(shape, default=0) > _FREE_LENGTH or chunk_count(shape, chunks) > _FREE_CHUNKS


def chunk_count(shape: tuple[int, ...], chunks: tuple[int, ...]) -> int:
    """Return how many chunks cover an array."""
    return math.prod(-(-size // max(step, 1)) for size, step in zip(shape, chunks, strict=True))


def check_stored_chunks(
    shape: tuple[int, ...], chunks: tuple[int, ...], share: float, place: object
) -> None:
    """Refuse a huge array if too small a share of its chunks is stored."""
    if share < _LEAST_SHARE and is_huge(shape, chunks):
        raise InputError(
            f"{place} claims the shape {shape}, and lacks over {1 - _LEAST_SHARE:.0%} of its "
            "chunks. Copy it again or, if it is meant to be so empty, store it as a sparse matrix."
        )


def check_stored_values(shape: tuple[int, ...], count: int, place: object) -> None:
    """Refuse a huge sparse matrix whose values are too few for its rows or its columns."""
    if (length := max(shape)) > _FREE_LENGTH and count < _LEAST_SHARE * length:
        raise InputError(
            f"{place} claims the shape {tuple(map(int, shape))}, and holds only "
            f"{counted(count, 'value')}. Check that it is not damaged, or leave out its empty rows "
            "and columns."
        )
