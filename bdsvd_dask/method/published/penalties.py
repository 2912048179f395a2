"""The high-dimensional BIC and its penalties."""

from __future__ import annotations

from collections.abc import Callable
from math import log
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices


class Penalty(NamedTuple):
    """The price of a variable in the support, and how the loadings are started for it."""

    #: The price times n p, as a function of n and p.
    weight: Callable[[int, int], float]
    #: Whether an exact search starts each support size from the next larger one, as R does.
    warm: bool


PENALTIES = {
    "paper": Penalty(lambda n, p: log(n * p) ** (2 / 3) * log(log(n * p)) * log(p), warm=False),
    "bic": Penalty(lambda n, p: log(n * p), warm=True),
    "log_np": Penalty(lambda n, p: log(n * p) ** 2 / 2, warm=True),
    "loglog_np": Penalty(lambda n, p: log(log(n * p)) * log(n * p), warm=True),
    "loglog_p": Penalty(lambda n, p: log(log(p)) * log(n * p), warm=True),
}


def hbic(
    explained: Floats, sizes: Indices, variances: Floats, n_samples: int, penalty: Penalty
) -> Floats:
    """Score unit loadings v by ``log(SSR / np) + |S| c``; lower is better.

    Parameters
    ----------
    explained : ndarray of shape (b,)
        v'Cv for each loading. ``SSR = (n - 1) (trace C - v'Cv)``, so no residual is formed.
    sizes : ndarray of shape (b,)
        Their support sizes |S|.
    variances : ndarray of shape (p,)
        The diagonal of C.
    n_samples : int
    penalty : Penalty

    Returns
    -------
    ndarray of shape (b,)
    """
    cells, total = n_samples * len(variances), float(variances.sum())
    residual = (n_samples - 1) * np.maximum(total - explained, 1e-14 * total)
    return np.log(residual / cells) + sizes * penalty.weight(n_samples, len(variances)) / cells
