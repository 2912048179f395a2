import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

from bdsvd_dask import InputError
from bdsvd_dask.io.arrays import as_dask, as_matrix
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, by_gene, by_sample, check, is_sparse

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_in_memory_backed_and_lazy(tmp_path, form):
    adata = anndata.AnnData(form(VALUES), pd.DataFrame(index=SAMPLES), pd.DataFrame(index=GENES))
    adata.layers["counts"] = form(COUNTS)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    stored = zarr.open_group(tmp_path / "a.zarr")
    for source in (adata, backed, anndata.experimental.read_lazy(tmp_path / "a.zarr"), stored):
        check(as_matrix(source))
        check(as_matrix(source, layer="counts"), COUNTS)
        assert is_sparse(as_matrix(source)) == (form is not np.asarray)
    for source in (adata, backed):
        check(as_matrix(source[2:5]), VALUES[2:5], SAMPLES[2:5])
    backed.file.close()


def test_xarray_goes_by_the_names_of_dimensions(tmp_path):
    array = xr.DataArray(VALUES.T, {"feature": list("abcdefghijkl"), "obs": SAMPLES}, name="x")
    array.to_zarr(tmp_path)
    for source in (array, array.T, array.chunk(3), xr.open_dataset(tmp_path, engine="zarr")):
        check(as_matrix(source), features=list("abcdefghijkl"))
    check(as_matrix(xr.DataArray(VALUES)), samples=None, features=None)
    with pytest.raises(InputError, match="'x', 'y'"):
        as_matrix(xr.Dataset({"x": array, "y": array}))


def test_an_hdf5_dataset_outlives_its_open_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        matrix = as_matrix(file.create_dataset("x", data=VALUES))
        check(matrix, samples=None, features=None)
    check(matrix, samples=None, features=None)


def test_zarr_objects(tmp_path):
    for store in ({}, tmp_path):
        check(as_matrix(zarr.create_array(store, data=VALUES, chunks=(4, 4))), VALUES, None, None)
    (tmp_path / "c" / "0" / "0").unlink()
    assert "lacks 1" in as_matrix(zarr.open_array(tmp_path)).warnings[0]


def test_data_frames():
    check(as_matrix(dd.from_pandas(by_sample(), npartitions=2)), samples=None)
    assert as_matrix(by_sample()).warnings == ()
    assert "transposed" in as_matrix(by_gene()).warnings[0]


def test_a_dask_array_with_unknown_chunk_sizes_is_not_changed():
    whole = da.from_array(VALUES, chunks=3)
    some = whole[whole[:, 0] > 0]
    assert as_dask(some).shape == ((VALUES[:, 0] > 0).sum(), 12)
    assert np.isnan(some.shape[0])
