"""From a path, a URL or an array to a labelled, lazy matrix.

`read` asks each module in `formats` whether it knows the input, then orients, selects and
transforms what that module returns. The readers share `text` (bytes to numbers), `tables` (what
columns mean) and `containers` (Zarr and HDF5). `arrays.as_matrix` does the same for objects.
"""
