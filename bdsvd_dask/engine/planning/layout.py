"""How a memory budget is spent within tasks. Plain arithmetic."""

from __future__ import annotations

import math
from dataclasses import dataclass

#: While a chunk is read it exists compressed, decoded and as the array that is handed over.
COPIES_WHILE_READING = 3
#: A slab, and two temporaries of its size.
_SLAB_COPIES = 3
_SLAB_BYTES = 4 << 20
#: Lower slabs would spend their time adding up results.
_SLAB_ROWS = 128
_BAND_BYTES = 16 << 20
_READ_AHEAD_BYTES = 64 << 20
_MOST_READS_AHEAD = 16
#: The share of a task's spare bytes for a tile, and what an entry costs: its float64 sum, the
#: product being added, and the slabs behind that.
TILE_SHARE, TILE_ENTRY_BYTES = 0.6, 24
#: The same if no other task's result waits beside it.
_LONE_ENTRY_BYTES = 16
#: A tile this wide is an efficient product, and stays in the cache while it is searched.
TILE_WIDTH = 2048
_NARROWEST_TILE = 16


@dataclass(frozen=True)
class Layout:
    """The sizes that keep all simultaneous tasks within a budget."""

    #: Tasks that run at once, on all machines together and on one.
    at_once: int
    per_machine: int
    #: Bytes that one task may hold beyond the chunk it reads and the slab it works on.
    spare_bytes: int
    slab_bytes: int
    #: Low chunks are stacked into bands of about this many bytes.
    band_bytes: int
    #: The most columns of one band that a task can hold.
    panel_width: int
    #: Chunks that are being read while a task computes.
    read_ahead: int
    #: Bytes that one task holds while it streams through the matrix.
    stream_bytes: int

    @property
    def tall_slab_bytes(self) -> int:
        """The most that a slab may take which is to be multiplied by many vectors."""
        return min(self.spare_bytes // 8, 16 * _SLAB_BYTES)

    def tile_width(self, columns: int) -> int:
        """Return the side of the largest tile of a correlation matrix that a task can sum."""
        widest = int((self.spare_bytes * TILE_SHARE / TILE_ENTRY_BYTES) ** 0.5)
        held = columns if self.panel_width >= columns else self.panel_width // 2
        return max(_NARROWEST_TILE, min(widest, held))

    def holds_gram(self, columns: int) -> bool:
        """Return whether a task that runs alone can sum a whole Gram matrix, in one pass."""
        size = columns**2 * _LONE_ENTRY_BYTES
        return self.panel_width >= columns and size <= self.spare_bytes * TILE_SHARE

    def pair_width(self, columns: int) -> int:
        """Return that side for a search of all pairs, where each tile is one task."""
        return min(self.tile_width(columns), math.ceil(columns / max(self.at_once**0.5, 2)))


def least_task_bytes(chunk_bytes: int) -> int:
    """Return the smallest budget in which a single task can run."""
    return int(chunk_bytes * (COPIES_WHILE_READING + 0.25))


def lay_out(
    shape: tuple[int, int],
    chunk_shape: tuple[int, int],
    cell_bytes: float,
    budget: int,
    slots: int,
    slots_per_machine: int,
) -> Layout:
    """Divide one machine's `budget` between its tasks, running fewer at once if need be."""
    height, chunk_width = chunk_shape
    column_bytes = max(height * cell_bytes, 1.0)
    chunk = column_bytes * chunk_width
    per_machine = int(max(1, min(slots_per_machine, budget // least_task_bytes(int(chunk) + 1))))
    task = budget / per_machine
    wanted_slab = min(max(_SLAB_BYTES, _SLAB_ROWS * shape[1] * 4), 16 * _SLAB_BYTES)
    slab = max(min(wanted_slab, (task - COPIES_WHILE_READING * chunk) / (4 * _SLAB_COPIES)), 1024)
    spare = max(task - COPIES_WHILE_READING * chunk - _SLAB_COPIES * slab, 1024)
    panel_width = int(min(shape[1], chunk_width + spare / 2 // column_bytes))
    band = min(_BAND_BYTES, spare / 4)  # stacking holds a band twice
    wanted_ahead = min(max(_READ_AHEAD_BYTES // chunk, 1), _MOST_READS_AHEAD)
    read_ahead = int(min(wanted_ahead, spare / 3 // (COPIES_WHILE_READING * chunk)))
    held = max(panel_width * column_bytes, 2 * band if 2 * chunk <= band else 0)
    reading = (COPIES_WHILE_READING * (1 + read_ahead) - 1) * chunk
    whole = shape[0] * shape[1] * max(cell_bytes, 8)
    return Layout(
        at_once=max(1, slots * per_machine // slots_per_machine),
        per_machine=per_machine,
        spare_bytes=int(spare),
        slab_bytes=int(slab),
        band_bytes=int(band),
        panel_width=panel_width,
        read_ahead=read_ahead,
        stream_bytes=int(min(held + reading + _SLAB_COPIES * slab, 2 * _SLAB_COPIES * whole)),
    )
