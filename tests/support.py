"""Small matrices with a known answer."""

import tracemalloc
from pathlib import Path

import numpy as np
import zarr
from sklearn.metrics import adjusted_rand_score as ari

__all__ = ["ari", "bulk_counts", "example", "own_labels", "planted", "to_zarr"]


def planted(n=200, sizes=(20, 20, 20), alone=0, loading=0.7, seed=0, dtype=np.float64):
    """Return (X, truth): one factor for each block, then `alone` columns of noise."""
    rng = np.random.default_rng(seed)
    truth = np.repeat(np.arange(len(sizes) + alone), [*sizes, *[1] * alone])
    factors = rng.standard_normal((n, len(sizes) + alone))[:, truth]
    X = loading * factors + np.sqrt(1 - loading**2) * rng.standard_normal(factors.shape)
    return X.astype(dtype), truth


def bulk_counts(n, p, effects=0.0, seed=0):
    """Return deep counts of unequal depth, with two modules of 8 genes. `effects` add to logs."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(4, 1, p) + rng.normal(0, 0.25, (n, p)) + rng.normal(0, 0.4, (n, 1)) + effects
    logs[:, :16] += rng.normal(0, 0.5, (n, 2)).repeat(8, axis=1)
    return rng.poisson(np.exp(logs)).astype(np.int32)


def example(name):
    """Return a real matrix that ships with the project."""
    return np.load(Path(__file__).parents[1] / "examples" / "data" / f"{name}.npz")["X"]


def own_labels(result):
    """Return the modules, with a label of its own for each variable that is in none."""
    return np.where(result.modules < 0, -1 - np.arange(result.n_features), result.modules)


def to_zarr(path, X, chunks, **options):
    zarr.create_array(str(path), data=X, chunks=chunks, **options)
    return str(path)


def traced(function, *arguments):
    """Return what the function returns, and the most bytes that it had allocated."""
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
