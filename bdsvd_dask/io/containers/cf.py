"""The CF conventions, by which xarray and NetCDF pack numbers, mark gaps and store dates."""

from __future__ import annotations

import base64
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from bdsvd_dask.base.errors import require
from bdsvd_dask.chunked.hdf5 import is_hdf5
from bdsvd_dask.io.matrix import Names, as_names

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def unpacked(data: da.Array, node: Any) -> da.Array:
    """Return the values that an array's stored numbers stand for."""
    attributes = _attributes(node)
    marks = [attributes.get("_FillValue"), attributes.get("missing_value")]
    if "_ARRAY_DIMENSIONS" in attributes and not is_hdf5(node) and node.metadata.zarr_format == 2:
        marks.append(node.metadata.fill_value)
    gaps = [_number(value) for mark in marks if mark is not None for value in np.ravel(mark)]
    gaps = [value for value in gaps if not np.isnan(value)]
    scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    meant = data.dtype
    if meant.kind in "iu" and (
        sign := {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")))
    ):
        meant = np.dtype(f"{sign}{meant.itemsize}")
    if not gaps and (scale, offset, meant) == (1, 0, data.dtype):
        return data
    dtype = np.result_type(meant, np.float64 if offset else np.float32)
    unpack = partial(_unpack, np.array(gaps).astype(data.dtype), meant, scale, offset, dtype)
    return data.map_blocks(unpack, meta=np.empty((0, 0), dtype))


def decoded_labels(node: Any) -> Names | None:
    """Return a coordinate as xarray shows it, or None if it is stored as it is shown."""
    attributes = _attributes(node)
    is_time = " since " in str(attributes.get("units"))
    if not (is_time or attributes.keys() & _PACKING):
        return None
    xarray = require("xarray", "formats", "Reading dates or packed numbers as names")
    if is_time and str(calendar := attributes.get("calendar", "standard")) not in _USUAL_CALENDARS:
        require("cftime", "formats", f"Reading dates of the calendar {calendar!r}")
    used = {name: attributes[name] for name in attributes.keys() & {*_PACKING, "units", "calendar"}}
    index = xarray.decode_cf(xarray.Dataset({"t": ("t", node[:], used)})).indexes["t"]
    names = as_names(index.astype(str) if index.dtype.kind == "M" else index)
    is_daily = all(name.endswith(" 00:00:00") for name in names)
    return as_names(name.removesuffix(" 00:00:00") for name in names) if is_daily else names


def _attributes(node: Any) -> dict[str, Any]:
    """HDF5 wraps a single number in an array, and keeps text as bytes."""
    found = {}
    for name, value in node.attrs.items():
        if isinstance(value, np.ndarray | list) and len(value) == 1:
            value = value[0]
        found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


def _number(mark: Any) -> Any:
    try:
        return float(mark) if isinstance(mark, str) else mark
    except ValueError:  # how xarray writes a float into Zarr 3
        return np.frombuffer(base64.b64decode(mark), "<f8")[0]


def _unpack(gaps: Any, meant: Any, scale: float, offset: float, dtype: Any, chunk: Any) -> Any:
    values = chunk.astype(meant, copy=False).astype(dtype)
    return np.where(np.isin(chunk, gaps), np.nan, values * scale + offset)
