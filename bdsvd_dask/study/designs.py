"""The covariance structures that can be simulated, each described by O(p) numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices

_SMALLEST_MODULE = 5
_SHARE_IN_MODULES = 0.7
_CHAIN_CORRELATION = 0.7


class Series(NamedTuple):
    """A block whose correlations depend on the distance between its variables alone."""

    #: (m,): where its variables are in the matrix, in the order of the series.
    columns: Indices
    #: The frequency response that turns white noise, of twice its length, into the series.
    response: Floats


class Population(NamedTuple):
    """Column j is ``noise[j] e + sum over f of loadings[f, j] F[f, blocks[j]]``, or in a series."""

    truth: Indices
    noise: Floats
    blocks: Indices
    loadings: Floats
    series: list[Series]


@dataclass(frozen=True)
class Design:
    """What decides a population. It is small, so that every task can carry it."""

    name: str
    p: int
    n_blocks: int
    seed: int
    shuffle: bool

    def block_sizes(self) -> Indices:
        """Return the sizes of the correlated blocks. Variables left over are on their own."""
        if self.name in ("a", "b"):
            return np.empty(0, np.intp)
        if self.name in ("modules", "three_factor"):
            shares = 1 / np.arange(1, self.n_blocks + 1)
            sizes = _SHARE_IN_MODULES * self.p * shares / shares.sum()
            sizes = np.maximum(sizes.astype(np.intp), _SMALLEST_MODULE)
        else:
            sizes = np.full(self.n_blocks, max(self.p // self.n_blocks, 1))
        if sizes.sum() > self.p:
            raise InputError(
                f"{self.p:,} variables are too few for {self.n_blocks:,} blocks of design "
                f"{self.name!r}. Ask for more variables or fewer blocks."
            )
        return sizes


@lru_cache(maxsize=4)
def population(design: Design) -> Population:
    """Draw the parameters of a design, and the order of its columns."""
    generator, p = np.random.default_rng([design.seed, 0]), design.p
    sizes = design.block_sizes()
    inside = int(sizes.sum())
    truth = np.concatenate(
        [np.arange(len(sizes)).repeat(sizes), len(sizes) + np.arange(p - inside)]
    )
    noise, loadings, responses = np.ones(p), np.zeros((0, p)), []
    if design.name == "b":
        noise = np.sqrt(generator.uniform(1, 5, p))
    elif design.name in ("d", "chain"):
        responses = [_response(design.name, size, generator) for size in sizes]
    elif design.name != "a":
        noise[:inside], within = _factor_model(design.name, sizes, generator)
        loadings = np.pad(within, ((0, 0), (0, p - inside)))
    order = generator.permutation(p) if design.shuffle else np.arange(p)
    places = np.split(np.argsort(order), np.cumsum(sizes))
    return Population(
        truth[order],
        noise[order],
        np.where(truth < len(sizes), truth, 0)[order],
        loadings[:, order],
        [Series(*pair) for pair in zip(places, responses, strict=False)],
    )


def _factor_model(
    name: str, sizes: Indices, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the noise scale, shape (m,), and the loadings, shape (n_factors, m)."""
    if name in ("c", "tied"):
        w = generator.uniform(0.1, 0.3, len(sizes)) if name == "c" else np.full(len(sizes), 0.2)
        return np.sqrt(1 - w).repeat(sizes), np.sqrt(2 * w).repeat(sizes)[None]
    strength = generator.uniform(0.45, 0.85, sizes.sum())
    directions = generator.standard_normal((1 if name == "modules" else 3, len(strength)))
    return np.sqrt(1 - strength**2), directions * strength / np.linalg.norm(directions, axis=0)


def _response(name: str, size: int, generator: np.random.Generator) -> Floats:
    """Embed the block's Toeplitz matrix in a circulant one, and return the root of its spectrum.

    But for their signs both sequences fall and are convex, so no eigenvalue is negative.
    """
    lags = np.arange(fft.next_fast_len(int(size), real=True) + 1)
    if name == "chain":
        by_lag = _CHAIN_CORRELATION**lags
    else:
        by_lag = (-1.0) ** lags * generator.uniform(0.3, 0.5) ** (lags**0.05)
    return np.sqrt(fft.rfft(np.concatenate([by_lag, by_lag[-2:0:-1]])).real)
