"""Formats that store typed arrays: Zarr, HDF5, NumPy and Parquet."""
