"""Simulated single-cell counts with planted programs, drawn at the cost of their nonzeros."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

_ROWS = 2000
#: Depths are multiples of one over this, so that a cell can be drawn by its depth from a table.
_DEPTH_STEPS = 128


def cells(
    n: int, p: int, programs: int = 20, size: int = 60, seed: int = 0, rarest: float = 0.01
) -> tuple[Iterator[sparse.csr_array], np.ndarray]:
    """Return bands of Poisson counts, and each gene's program or -1.

    About 6% of the counts are nonzero, and depth differs tenfold between cells. A program is on
    in `rarest` to 30% of the cells, where its genes rise three- to ninefold on average.
    """
    rng = np.random.default_rng(seed)
    rate, truth = rng.lognormal(-4, 1.6, p).clip(max=20), np.full(p, -1)
    chosen = rng.choice(np.flatnonzero(rate > 0.03), programs * size, replace=False)
    truth[chosen] = np.arange(programs).repeat(size)
    rise = np.zeros(p)
    rise[truth >= 0] = rng.uniform(2, 8, len(chosen)) * rate[truth >= 0]
    genes, share = chosen.reshape(programs, size), np.geomspace(rarest, 0.3, programs)

    def band(height: int) -> sparse.csr_array:
        steps = np.ceil(rng.lognormal(0, 0.55, height) * _DEPTH_STEPS).astype(int)
        table, depth = np.arange(height, dtype=np.int32).repeat(steps), steps / _DEPTH_STEPS
        starts = np.r_[0, np.cumsum(rng.poisson(rate * depth.sum()))].astype(np.int32)
        rows = table.take(rng.integers(len(table), size=starts[-1]))
        counts = sparse.csc_array((np.ones(len(rows), np.float32), rows, starts), (height, p))
        counts = counts.tocsr()
        counts.sum_duplicates()
        cell, program = np.nonzero(rng.random((height, programs)) < share)
        strength = depth[cell] * rng.gamma(4, 0.25, len(cell))
        more = rng.poisson(strength[:, None] * rise[genes[program]]).astype(np.float32)
        places = cell.repeat(size).astype(np.int32), genes[program].ravel().astype(np.int32)
        return counts + sparse.csr_array((more.ravel(), places), (height, p))

    return (band(min(_ROWS, n - top)) for top in range(0, n, _ROWS)), truth


def noise(n: int, p: int, dispersion: float, seed: int) -> np.ndarray:
    """Return counts as in `cells` without programs: negative binomial unless `dispersion` is 0.

    It is the typical squared coefficient of variation of a gene's rate, and differs between genes.
    """
    rng = np.random.default_rng(seed)
    mean = rng.lognormal(0, 0.55, (n, 1)) * rng.lognormal(-4, 1.6, p).clip(max=20)
    if dispersion:
        shape = rng.lognormal(0, 0.5, p) / dispersion
        mean *= rng.gamma(shape, 1 / shape, (n, p))
    return rng.poisson(mean).astype(np.float32)


def stored_cells(folder: Path, n: int, p: int, suffix: str) -> tuple[Path, np.ndarray]:
    """Write `cells` as ".h5ad" or as AnnData ".zarr", unless that file is there already."""
    import anndata
    import h5py
    import pandas as pd
    import zarr

    path, (bands, truth) = folder / f"cells-{n}x{p}{suffix}", cells(n, p)
    if path.exists():
        return path, truth
    draft = path.with_name(f"draft-{path.name}")
    root = h5py.File(draft, "w") if suffix == ".h5ad" else zarr.open_group(draft, mode="w")
    root.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    for axis, kind, length in (("obs", "cell", n), ("var", "gene", p)):
        anndata.io.write_elem(root, axis, pd.DataFrame(index=[f"{kind}{k}" for k in range(length)]))
    X = root.create_group("X")
    X.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": [n, p]})

    def growing(name: str, dtype: type) -> object:
        if suffix == ".h5ad":
            return X.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(1 << 18,))
        return X.create_array(name, shape=(0,), dtype=dtype, chunks=(1 << 18,))

    arrays = growing("data", np.float32), growing("indices", np.int32), growing("indptr", np.int64)
    starts = [np.zeros(1, np.int64)]
    for band in bands:
        _append(arrays[0], band.data)
        _append(arrays[1], band.indices)
        starts.append(starts[-1][-1] + band.indptr[1:].astype(np.int64))
    _append(arrays[2], np.concatenate(starts))
    if suffix == ".h5ad":
        root.close()
    return draft.rename(path), truth


def _append(array, values: np.ndarray) -> None:
    length = array.shape[0]
    array.resize((length + len(values),))
    array[length:] = values
