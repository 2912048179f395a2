"""The mathematics: NumPy against the operator protocol, with no Dask and no files."""
