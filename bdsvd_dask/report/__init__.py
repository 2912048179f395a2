"""A result as one HTML page that needs no network."""

from bdsvd_dask.report.page import write

__all__ = ["write"]
