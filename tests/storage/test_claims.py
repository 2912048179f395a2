"""Huge inputs that hold next to nothing are refused from their headers and listings."""

import tracemalloc

import h5py
import numpy as np
import pytest
import zarr
from scipy import sparse

from bdsvd_dask import InputError, bdsvd, read
from bdsvd_dask.base.errors import BudgetError
from tests.resilience.webserver import WebServer


@pytest.mark.parametrize(
    "layout",
    [
        {"shape": (99_000, 10_000), "chunks": (10, 10)},
        {"shape": (100, 90_000_000), "chunks": (10, 1_000_000)},
        {"shape": (99_000, 10_000), "chunks": (10, 10), "shards": (100, 100)},
        {"shape": (4_000, 4_000), "chunks": (10, 10), "shards": (4_000, 4_000)},
    ],
    ids=["many chunks", "many columns", "many shards", "one shard"],
)
def test_a_zarr_array_with_one_chunk(tmp_path, layout):
    zarr.create_array(tmp_path, dtype="i1", **layout)[0, 0] = 1
    with pytest.raises(InputError, match="lacks over 99% of its chunks"):
        read(tmp_path)


def test_a_server_that_cannot_list_is_asked_for_a_sample_of_the_chunks(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", shape=(3, 2_000_000), chunks=(3, 50_000), dtype="i1")
    with WebServer(tmp_path) as web, pytest.raises(InputError, match="lacks over 99%"):
        read(f"{web.url}/x.zarr")


@pytest.mark.parametrize("chunks", [None, (10, 100_000)])
def test_an_hdf5_array_that_was_never_written(tmp_path, chunks):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("X", (100, 90_000_000), "f4", chunks=chunks)
    with pytest.raises(InputError, match="lacks over 99%"):
        read(tmp_path / "x.h5")


@pytest.mark.parametrize("chunks", [None, (100_000, 2)])
def test_a_huge_array_that_is_there_opens(tmp_path, chunks):
    values = np.ones((1_100_000, 2), "i1")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("X", data=values, chunks=chunks)
    zarr.create_array(tmp_path / "x.zarr", data=values, chunks=chunks or "auto")
    assert read(tmp_path / "x.h5").shape == read(tmp_path / "x.zarr").shape == values.shape


def test_a_sparse_matrix_with_one_value(tmp_path):
    matrix = sparse.csr_array(([1.0], ([0], [0])), (100, 90_000_000))
    sparse.save_npz(tmp_path / "x.npz", matrix)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        group.update({name: getattr(matrix, name) for name in ("data", "indices", "indptr")})
    banner = "%%MatrixMarket matrix coordinate integer general"
    (tmp_path / "x.mtx").write_text(f"{banner}\n90000000 90000000 1\n1 1 1\n")
    for name in ("x.npz", "x.h5", "x.mtx"):
        with pytest.raises(InputError, match="holds only 1 value"):
            read(tmp_path / name)


def test_too_many_variables_for_the_budget_are_refused_before_they_get_names(tmp_path):
    rows, columns = np.divmod(np.arange(30_000), 300)
    sparse.save_npz(tmp_path / "x", sparse.csr_array((rows + 1, (rows, columns)), (100, 2_000_000)))
    bdsvd(np.eye(5))  # for its imports
    tracemalloc.start()
    try:
        with pytest.raises(BudgetError):
            bdsvd(tmp_path / "x.npz", memory_limit="1GB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 2_000_000  # less than a pointer for each name
