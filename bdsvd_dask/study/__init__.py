"""The paper's simulation study: matrices with known blocks, measures, and the rival methods."""

from bdsvd_dask.study.comparators import slope_heuristic, spca_split, thresholded_covariance
from bdsvd_dask.study.scoring import Measures, measures, strays
from bdsvd_dask.study.simulation import decouple, population_covariance, simulate

__all__ = [
    "Measures",
    "decouple",
    "measures",
    "population_covariance",
    "simulate",
    "slope_heuristic",
    "spca_split",
    "strays",
    "thresholded_covariance",
]
