"""Sparse loadings by soft-thresholded power steps (Shen and Huang 2008).

The paper iterates on a left vector u. Here its place is taken by the *image* y = X'u, scaled so
that y = Cv / sqrt(v'Cv) for a unit u = Xv / |Xv|. Then each step is one product with C.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.products import Computation

MAX_STEPS = 500
_CONVERGED = 1e-3


class Loadings(NamedTuple):
    """Unit loadings v as rows, shape (b, p), and the variance v'Cv of each, shape (b,)."""

    vectors: Floats
    explained: Floats


def sparse_loadings(
    image: Floats, sizes: Indices, max_steps: int = MAX_STEPS
) -> Computation[Loadings]:
    """Find a loading for each support size, all from one image of shape (p,), as one batch."""
    found = Loadings(np.empty((len(sizes), len(image)), image.dtype), np.empty(len(sizes)))
    moving = np.arange(len(sizes))
    images = image[None]
    vectors = products = images[:0]
    for step in range(1, max_steps + 1):
        before, vectors = vectors, soft_threshold(images, sizes[moving])
        # A loading on one column comes back unchanged, and its product is known.
        if len(before) != 1 or not np.array_equal(vectors, before):
            products = yield vectors
        explained = np.vecdot(vectors, products)
        spread = np.sqrt(explained)
        done = _has_converged(np.vecdot(images, vectors) / spread) | (step == max_steps)
        if done.any():
            found.vectors[moving[done]] = vectors[done]
            found.explained[moving[done]] = explained[done]
            if done.all():
                break
            moving, products, spread = moving[~done], products[~done], spread[~done]
        images = products / spread[:, None]
    return found


def warm_path(
    product: Floats, sizes: Indices, n_samples: int, max_steps: int = MAX_STEPS
) -> Computation[Floats]:
    """Return v'Cv for falling support sizes, each started from the loading before it.

    `product` is Cv for the loading that comes before the first.
    """
    explained = np.empty(len(sizes))
    for position, size in enumerate(sizes.tolist()):
        # R hands over u = Xv without scaling it to unit length, so the first test of convergence
        # fails. Its partitions depend on the extra step.
        image = product * (n_samples - 1) ** 0.5
        for _ in range(max_steps):
            vector = _soft_threshold_one(image, size)
            product = (yield vector[None])[0]
            explained[position] = variance = float(vector @ product)
            if _has_converged(float(image @ vector) / variance**0.5):
                break
            image = product / variance**0.5
    return explained


def soft_threshold(images: Floats, sizes: Indices) -> Floats:
    """Shrink images, shape (b, p) or (1, p), to unit rows with ``sizes[i]`` nonzero entries."""
    p = images.shape[1]
    ordered, needed = np.abs(images), int(sizes.max()) + 1
    if 2 * needed < p:
        ordered.partition(p - needed, axis=1)
        ordered = ordered[:, p - needed :]
    ordered.sort(axis=1)
    rows = np.arange(len(sizes)) if len(images) > 1 else np.zeros(len(sizes), np.intp)
    cuts = np.where(sizes < p, ordered[rows, -1 - np.minimum(sizes, p - 1)], 0)[:, None]
    vectors = np.maximum(images, -cuts)
    np.subtract(images, np.minimum(vectors, cuts, out=vectors), out=vectors)
    for row in (cuts[:, 0] >= ordered[:, -1] * (1 - tie_width(images))).nonzero()[0]:
        vectors[row] = _first_largest(images[rows[row]])
    vectors /= np.sqrt(np.vecdot(vectors, vectors))[:, None]
    return vectors


def tie_width(values: Floats) -> float:
    """Return the relative gap under which two entries are equal but for rounding."""
    return 2e-6 if values.dtype == np.float32 else 1e-9


def _soft_threshold_one(image: Floats, size: int) -> Floats:
    """`soft_threshold` without the batch's overhead, which would dominate a warm path."""
    ordered = np.abs(image)
    ordered.sort()
    cut = ordered[-1 - size] if size < len(image) else 0
    if cut >= ordered[-1] * (1 - tie_width(image)):
        return _first_largest(image)
    vector = image - np.minimum(np.maximum(image, -cut), cut)
    vector /= float(vector @ vector) ** 0.5
    return vector


def _first_largest(image: Floats) -> Floats:
    """Break a tie at the top, as between duplicates, where the threshold would leave nothing."""
    size = np.abs(image)
    vector = np.zeros_like(image)
    vector[(size >= size.max() * (1 - tie_width(image))).argmax()] = 1
    return vector


def _has_converged(overlap: Any) -> Any:
    """Apply the paper's test to the inner product of successive left vectors."""
    return abs(1 - abs(overlap)) <= _CONVERGED
