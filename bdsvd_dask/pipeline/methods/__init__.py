"""Each method as the pipeline sees it. A new one is a module here and a row of `METHODS`."""

from __future__ import annotations

from importlib import import_module

from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.methods.base import Method

__all__ = ["Method", "method_for"]


def method_for(options: Options) -> Method:
    """Return the method that the options name: the `METHOD` of the module of that name."""
    return import_module(f"{__name__}.{options.method}").METHOD(options)
