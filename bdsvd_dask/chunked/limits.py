"""The most that an input may hold or claim. Past these, reading stops before it allocates."""

from __future__ import annotations

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import byte_size
from bdsvd_dask.storage.claims import chunk_count

#: Samples or variables. Each gets a name in memory.
MOST_NAMES = 100_000_000
MOST_CHUNKS = 10_000_000
#: For text tables.
MOST_COLUMNS = 5_000_000
LONGEST_LINE = 128_000_000
MOST_SKIPPED_LINES = 1_100_000  # a spreadsheet can export all of its 1,048,576 rows
#: A compressed file may unpack to this many times its size, or to `FREE_BYTES` if that is more.
MOST_EXPANSION = 500
FREE_BYTES = 64_000_000


def check_shape(shape: tuple[int, ...], place: object) -> None:
    """Refuse a shape that no real matrix has."""
    if not all(0 <= size <= MOST_NAMES for size in shape):
        raise InputError(
            f"{place} claims the shape {tuple(map(int, shape))}, and the limit is {MOST_NAMES:,} "
            "rows or columns. Check that it is not damaged, or split it."
        )


def check_chunk_count(shape: tuple[int, ...], chunks: tuple[int, ...], place: object) -> None:
    """Refuse an array with more chunks than a scheduler can keep track of."""
    if (count := chunk_count(shape, chunks)) > MOST_CHUNKS:
        raise InputError(
            f"{place} has {count:,} chunks of shape {chunks}, and the limit is {MOST_CHUNKS:,}. "
            "Store it in larger chunks."
        )


def check_expansion(packed: int, unpacked: int, place: object) -> None:
    """Refuse a compressed file that would fill the memory or the disk."""
    if unpacked > max(FREE_BYTES, MOST_EXPANSION * packed):
        raise InputError(
            f"{place} unpacks from {byte_size(packed)} to {byte_size(unpacked)} or more, and the "
            f"limit is {MOST_EXPANSION} times. If the file is genuine, unpack it first."
        )
