"""Whole chunks of the common Zarr layouts, decoded straight into the array that is returned.

Zarr decodes into one buffer, fills a second and copies, which nearly doubles the cost of a read.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
from numcodecs import Blosc, Zstd
from numpy.typing import NDArray

from bdsvd_dask.storage.stores import DiskStore, RemoteStore

_DECODERS = {"zstd": Zstd(), "blosc": Blosc()}
_UNCOMPRESSED = ""


def read_region(array: Any, index: tuple[slice, ...]) -> Any:
    """Return ``array[index]``, for slices with a start and a stop and any array that takes them."""
    store = getattr(array, "store", None)
    if not isinstance(store, DiskStore | RemoteStore) or (name := _compressor(array)) is None:
        return array[index]
    place = tuple(span.start // size for span, size in zip(index, array.chunks, strict=True))
    whole = tuple(
        slice(number * size, min((number + 1) * size, length))
        for number, size, length in zip(place, array.chunks, array.shape, strict=True)
    )
    key = f"{array.path}/{array.metadata.encode_chunk_key(place)}".lstrip("/")
    if index != whole or not store.holds(key):
        return array[index]
    size = math.prod(array.chunks) * array.dtype.itemsize
    content = _decoded(store.chunk_bytes(key), name, size)
    if len(content) != size:
        raise OSError(f"{key} holds {len(content):,} bytes of values, and not {size:,}")
    inside = tuple(slice(span.stop - span.start) for span in index)  # edge chunks are padded
    values = content.view(array.dtype).reshape(array.chunks)[inside]
    return np.require(values, requirements=["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])


def _compressor(array: Any) -> str | None:
    """Name the one codec between the files and the values in memory; None for any other layout."""
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        is_plain = metadata["order"] == "C" and not metadata["filters"]
        names = [metadata["compressor"]["id"]] if metadata["compressor"] else []
    else:
        first, *others = metadata["codecs"]
        endian = first.get("configuration", {}).get("endian", sys.byteorder)
        is_plain = (first["name"], endian) == ("bytes", sys.byteorder)
        names = [codec["name"] for codec in others]
    name = "+".join(names)
    is_known = name == _UNCOMPRESSED or name in _DECODERS
    return name if is_plain and is_known and array.dtype.isnative else None


def _decoded(data: NDArray[np.uint8], compressor: str, size: int) -> NDArray[np.uint8]:
    if compressor == _UNCOMPRESSED:
        return data
    decoder, header = _DECODERS[compressor], data[:18].tobytes()
    declared = _zstd_size(header) if compressor == "zstd" else int.from_bytes(header[4:8], "little")
    if declared != size:  # a decoder would leave the rest of a longer target as it was, silently
        return np.frombuffer(decoder.decode(data), np.uint8)
    decoder.decode(data, content := np.empty(size, np.uint8))
    return content


def _zstd_size(header: bytes) -> int:
    """Return the Frame_Content_Size of RFC 8878, or 0 if the frame leaves it out."""
    if len(header) < 6 or not header.startswith(b"\x28\xb5\x2f\xfd"):
        return 0
    flags = header[4]
    single_segment = flags >> 5 & 1
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    width = (single_segment, 2, 4, 8)[flags >> 6]
    return int.from_bytes(header[start : start + width], "little") + 256 * (width == 2)
