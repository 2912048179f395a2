"""From a path, a URL or an array to a labelled, lazy matrix.

`read` asks each module in `formats` whether it knows the input, orients what that module returns,
and applies the `steps`. The readers share `text` (bytes to numbers), `tables` (what columns mean),
`labels` (what names mean), `containers` (Zarr, HDF5 and Parquet), `chunked` (lazy arrays) and
`storage` (disks and URLs). `arrays.as_matrix` does the same for objects, and `samples` reads and
matches covariates and traits.
"""
