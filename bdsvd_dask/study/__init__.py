"""The paper's simulation study: matrices with known blocks, measures, and the rival methods."""

from bdsvd_dask.study.scoring import Measures, measures, strays
from bdsvd_dask.study.simulation import decouple, simulate

__all__ = ["Measures", "decouple", "measures", "simulate", "strays"]
