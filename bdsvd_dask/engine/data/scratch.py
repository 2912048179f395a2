"""Work arrays that are used again from slab to slab.

Dask's workers return freed memory to the system at once, so a fresh array for each slab would
cost more in page faults than the arithmetic on it does.
"""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from bdsvd_dask.base.protocols import Floats

_own = threading.local()


def scratch(slot: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Floats:
    """Return an uninitialised array that is valid until this thread asks for `slot` again."""
    buffers, size = _own.__dict__, math.prod(shape) * dtype.itemsize
    if slot not in buffers or len(buffers[slot]) < size:
        buffers[slot] = np.empty(size, np.uint8)
    return buffers[slot][:size].view(dtype).reshape(shape)


def release_scratch() -> None:
    """Free this thread's work arrays."""
    _own.__dict__.clear()
