"""What the formats that hold several arrays share: Zarr, HDF5, Parquet and archives."""
