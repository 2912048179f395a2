"""From the chunks of a Dask array to prepared slabs of rows."""
