"""Matplotlib pictures of a result. Each needs no data, takes an optional `ax` and returns it."""

from bdsvd_dask.plot.associations import traits
from bdsvd_dask.plot.correlations import blocks
from bdsvd_dask.plot.loadings import programs
from bdsvd_dask.plot.module_tree import hierarchy
from bdsvd_dask.plot.ranking import sizes
from bdsvd_dask.plot.splits import hbic, tree

__all__ = ["blocks", "hbic", "hierarchy", "programs", "sizes", "traits", "tree"]
