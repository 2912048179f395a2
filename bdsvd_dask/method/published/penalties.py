"""The high-dimensional BIC and its penalties."""

from __future__ import annotations

from collections.abc import Callable
from math import log
from typing import Any, NamedTuple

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


class Hbic(NamedTuple):
    """The score ``log(SSR / np) + |S| c`` of one set's unit loadings v; lower is better."""

    #: The trace of C. ``SSR = (n - 1) (trace - v'Cv)``, so no residual is formed.
    trace: float
    #: (n - 1) / np.
    scale: float
    #: c, the price of one variable in the support.
    price: float

    @classmethod
    def of(cls, variances: Floats, n_samples: int, penalty: Penalty) -> Hbic:
        """Return the score for columns with these variances, of shape (p,)."""
        cells = n_samples * len(variances)
        price = penalty.weight(n_samples, len(variances)) / cells
        return cls(float(variances.sum()), (n_samples - 1) / cells, price)

    def score(self, sizes: Indices, explained: Floats) -> Floats:
        """Score loadings by their support sizes |S| and their v'Cv, both of shape (b,)."""
        return self._fit(explained) + sizes * self.price

    def largest_size(self, explained: float, score: float) -> float:
        """Return a size above which explaining this much no longer reaches `score`."""
        return (score - self._fit(explained)) / self.price + 1 if self.price > 0 else np.inf

    def _fit(self, explained: Any) -> Any:
        return np.log(self.scale * np.maximum(self.trace - explained, 1e-14 * self.trace))
