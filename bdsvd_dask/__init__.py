"""Block diagonal structure of a covariance matrix, out of core and on Dask clusters.

The names listed here are the public API. They are imported on first use, so that importing the
package costs nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bdsvd_dask._version import __version__ as __version__

if TYPE_CHECKING:
    from bdsvd_dask.base.errors import BdsvdError as BdsvdError
    from bdsvd_dask.base.errors import InputError as InputError
    from bdsvd_dask.cohorts import consensus as consensus
    from bdsvd_dask.detect import bdsvd as bdsvd
    from bdsvd_dask.detect import hbic_curve as hbic_curve
    from bdsvd_dask.estimator import BDSVD as BDSVD
    from bdsvd_dask.io.matrix import Matrix as Matrix
    from bdsvd_dask.io.read import read as read
    from bdsvd_dask.io.samples.table import read_sample_table as read_sample_table
    from bdsvd_dask.results.programs import Programs as Programs
    from bdsvd_dask.results.result import Result as Result
    from bdsvd_dask.results.result import load as load

_HOMES = {
    "BDSVD": "estimator",
    "BdsvdError": "base.errors",
    "InputError": "base.errors",
    "Matrix": "io.matrix",
    "Programs": "results.programs",
    "Result": "results.result",
    "bdsvd": "detect",
    "consensus": "cohorts",
    "hbic_curve": "detect",
    "load": "results.result",
    "read": "io.read",
    "read_sample_table": "io.samples.table",
}

_SUBPACKAGES = ("analysis", "plot", "report", "structure", "study", "tl")

__all__ = sorted([*_HOMES, *_SUBPACKAGES])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
