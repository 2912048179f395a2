"""Where the estimators and results that 0.2.0 pickled look for `Preprocessing`."""

from bdsvd_dask.results.preprocessing import Preprocessing

__all__ = ["Preprocessing"]
