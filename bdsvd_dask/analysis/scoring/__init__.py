"""Module scores on the fitted scale, computed at once or as a Dask array."""
