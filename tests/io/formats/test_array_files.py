"""Zarr, AnnData, xarray, HDF5, loom, 10x, NumPy and Parquet."""

import gzip
import subprocess
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from scipy import sparse

from bdsvd_dask import InputError, read
from bdsvd_dask.chunked import lazy
from bdsvd_dask.io.write import write_zarr
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, by_gene, by_sample, check, is_sparse

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = [f"q{i}" for i in range(12)]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(lazy, "STORED_CHUNK_BYTES", 300)


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (6, 12)}])
def test_zarr_array_keeps_its_chunks(tmp_path, options):
    zarr.create_array(tmp_path, data=VALUES, chunks=(3, 4), **options)
    check(read(tmp_path), samples=None, features=None)
    assert read(tmp_path).data.chunksize == (3, 4)
    check(read(tmp_path, variables="rows"), VALUES.T, None, None)


def test_opening_zarr_computes_nothing_and_imports_no_other_format(tmp_path):
    zarr.create_array(tmp_path / "a", data=VALUES)
    write_zarr(read(tmp_path / "a"), tmp_path / "b")
    code = (
        "import sys, dask.array\n"
        "before = set(sys.modules)  # older Dask releases import xarray themselves\n"
        "import bdsvd_dask\n"
        "with dask.config.set(scheduler=lambda *args, **options: sys.exit('computed')):\n"
        "    for name in 'ab': bdsvd_dask.read(name, transform='log1p')\n"
        "print({'anndata', 'h5py', 'openpyxl', 'xarray'} & set(sys.modules) - before)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"set()"


def test_absent_chunks(tmp_path):
    zarr.create_array(tmp_path, data=VALUES, chunks=(3, 4))
    (tmp_path / "c" / "1" / "1").unlink()
    assert "lacks 1 of its 9 chunks" in read(tmp_path).warnings[0]
    with pytest.raises(InputError, match="lacks 1 of its 9 chunks"):
        read(tmp_path, absent_chunks="refuse")


@pytest.mark.parametrize("kind", ["zarr", "hdf5"])
def test_groups(tmp_path, kind):
    path = tmp_path / "data"
    arrays = {"a/x": VALUES.T, "a/genes": np.array(NAMES, "S"), "a/samples": np.array(SAMPLES, "S")}

    def add(arrays):
        if kind == "hdf5":
            with h5py.File(path, "a") as file:
                file.update(arrays)
        for name, values in arrays.items() if kind == "zarr" else ():
            zarr.open_group(path).create_array(name, data=values)

    add(arrays)
    check(read(path), features=NAMES)
    add({"b": COUNTS})
    for key in (None, "c"):
        with pytest.raises(InputError, match=r"--key.*'a/x', 'b'"):
            read(path, key=key)
    check(read(path, key="a"), features=NAMES)
    check(read(path, key="/b"), COUNTS, None, None)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{}, {"dtype": "i4", "scale_factor": 1e-4, "_FillValue": 77}, {"_FillValue": -99.0}]
)
def test_xarray_store(tmp_path, version, encoding):
    values = VALUES.copy()
    values[2, 3] = np.nan
    array = xr.DataArray(values.T, {"gene": NAMES, "sample": SAMPLES}, name="expression")
    array.to_zarr(tmp_path, zarr_format=version, encoding={"expression": encoding})
    check(read(tmp_path), values, features=NAMES)


def test_xarray_dates_name_the_samples(tmp_path):
    days = pd.date_range("2024-01-01", periods=7)
    xr.DataArray(VALUES.T, {"stock": NAMES, "time": days}, name="returns").to_zarr(tmp_path)
    check(read(tmp_path), VALUES, list(days.astype(str)), NAMES)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("write", ["write_h5ad", "write_zarr"])
def test_anndata(tmp_path, form, write):
    adata = anndata.AnnData(form(VALUES), pd.DataFrame(index=SAMPLES), pd.DataFrame(index=GENES))
    adata.layers["counts"], adata.var["symbol"], adata.raw = form(COUNTS), NAMES, adata
    getattr(adata[:, :10].copy(), write)(path := tmp_path / "data")
    check(read(path), VALUES[:, :10], features=GENES[:10])
    counts = read(path, layer="counts", name_column="symbol")
    check(counts, COUNTS[:, :10], features=NAMES[:10])
    assert is_sparse(counts) == (form is not np.asarray)
    check(read(path, key="raw"))
    with pytest.raises(InputError, match=r"no layer 'count'.*'counts'"):
        read(path, layer="count")


def test_loom(tmp_path):
    with h5py.File(path := tmp_path / "cells.loom", "w") as file:
        file.create_dataset("matrix", data=VALUES.T, chunks=(2, 2))
        file.update(
            {"layers/spliced": COUNTS.T, "row_attrs/Gene": NAMES, "col_attrs/CellID": SAMPLES}
        )
    check(read(path), features=NAMES)
    check(read(path, layer="spliced"), COUNTS, features=NAMES)


def tenx_folder(folder, prefix="", types=("Gene Expression",) * 12):
    scipy.io.mmwrite(folder / "m.mtx", sparse.coo_array(COUNTS.T))
    features = "".join("\t".join(row) + "\n" for row in zip(GENES, NAMES, types, strict=True))
    matrix = (folder / "m.mtx").read_text()
    (folder / "m.mtx").unlink()
    files = {"matrix.mtx": matrix, "features.tsv": features, "barcodes.tsv": "\n".join(SAMPLES)}
    for name, text in files.items():
        (folder / f"{prefix}{name}.gz").write_bytes(gzip.compress(text.encode()))
    return matrix


def test_10x_folder(tmp_path):
    tenx_folder(tmp_path, "GSM1_", ["Gene Expression"] * 10 + ["Antibody Capture"] * 2)
    for path in (tmp_path, tmp_path / "GSM1_matrix.mtx.gz"):
        check(read(path), COUNTS[:, :10], features=GENES[:10])
    antibodies = read(tmp_path, key="Antibody Capture", name_column="name")
    check(antibodies, COUNTS[:, 10:], features=NAMES[10:])
    assert is_sparse(antibodies)


def test_10x_folder_of_version_2_and_a_bare_matrix(tmp_path):
    scipy.io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_array(VALUES.T))
    check(read(tmp_path / "matrix.mtx", variables="rows"), VALUES, None, None)
    (tmp_path / "genes.tsv").write_text("".join(f"{gene}\tNA\n" for gene in GENES))
    (tmp_path / "barcodes.tsv").write_text("\r\n".join(SAMPLES))
    check(read(tmp_path))
    (tmp_path / "barcodes.tsv").write_text("\n".join(SAMPLES[1:]))
    with pytest.raises(InputError, match="7 columns and 6 names"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("last", "message"),
    [("", "claims"), ("3 2", "line {}:"), ("13 1 1", "line {}:"), ("1 1 many", "line {}:")],
)
def test_a_damaged_10x_matrix(tmp_path, last, message):
    lines = tenx_folder(tmp_path).splitlines()
    (tmp_path / "matrix.mtx.gz").write_text("\n".join([*lines[:-1], last]))
    with pytest.raises(InputError, match=message.format(len(lines))):
        read(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_10x_hdf5(tmp_path, version):
    counts = sparse.csc_array(COUNTS.T)
    parts = {"data": counts.data, "indices": counts.indices, "indptr": counts.indptr}
    parts |= {"shape": counts.shape, "barcodes": np.array(SAMPLES, "S")}
    if version == 2:
        parts |= {"genes": GENES, "gene_names": NAMES}
    else:
        parts |= {"features/id": GENES, "features/name": NAMES}
        parts["features/feature_type"] = ["Gene Expression"] * 12
    with h5py.File(path := tmp_path / "cells.h5", "w") as file:
        file.create_group("mm10" if version == 2 else "matrix").update(parts)
    check(read(path), COUNTS)
    assert is_sparse(read(path))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged or truncated"):
        read(path)


@pytest.mark.parametrize("values", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f4")])
def test_numpy(tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    check(read(tmp_path / "a.npy"), samples=None, features=None)
    np.savez_compressed(tmp_path / "a.npz", X=values, features=NAMES, samples=SAMPLES, y=COUNTS)
    check(read(tmp_path / "a.npz"), features=NAMES)
    np.savez(tmp_path / "b.npz", values=values.T, genes=NAMES)
    check(read(tmp_path / "b.npz"), samples=None, features=NAMES)


def test_scipy_npz_stays_sparse(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csc_array(COUNTS))
    check(read(tmp_path / "a.npz"), COUNTS, None, None)
    assert is_sparse(read(tmp_path / "a.npz"))


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", X=VALUES, features=np.array(NAMES, object))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    "frame",
    [
        by_sample(),
        by_gene(),
        by_gene().assign(length=5, symbol="a").rename_axis("gene").reset_index(),
        by_sample().rename_axis("sample").reset_index().set_axis([9, 2, 4, 5, 7, 8, 11]),
        by_sample().assign(batch=[1, 2] * 3 + [1]).set_index("batch", append=True),
    ],
)
def test_parquet(tmp_path, frame):
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=5)
    check(read(tmp_path / "a.parquet"))


def test_parquet_folder_in_the_order_of_its_parts(tmp_path):
    for i in range(12):
        by_gene().astype("float32")[i : i + 1].to_parquet(tmp_path / f"part.{i}.parquet")
    (tmp_path / "_SUCCESS").touch()
    check(read(tmp_path))
    assert read(tmp_path).data.dtype == np.float32


def test_parquet_numbers_stored_as_text_are_no_annotation(tmp_path):
    by_gene().astype({"M7": str}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="'M7' is stored as"):
        read(tmp_path / "a.parquet")


def test_what_is_no_matrix(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "nothing")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)
    np.save(tmp_path / "a.npy", np.zeros((2, 2, 2)))
    with pytest.raises(InputError, match="two-dimensional"):
        read(tmp_path / "a.npy")


def test_anndata_within_mudata_and_without_x(tmp_path):
    adata = anndata.AnnData(VALUES, pd.DataFrame(index=SAMPLES), pd.DataFrame(index=GENES))
    adata.layers["counts"] = COUNTS
    with h5py.File(path := tmp_path / "a.h5mu", "w") as file:
        file.attrs["encoding-type"] = "MuData"
        anndata.io.write_elem(file, "mod/rna", adata)
    check(read(path))
    with h5py.File(path, "a") as file:
        del file["mod/rna/X"]
    with pytest.raises(InputError, match=r"has no X.*'counts'"):
        read(path)
    check(read(path, key="mod/rna", layer="counts"), COUNTS)


def test_netcdf_4(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        packed = file.create_dataset("x", data=np.round(VALUES.T * 1e4).astype("i4"))
        packed.attrs["scale_factor"] = [1e-4]
        for axis, name, labels in zip(packed.dims, ("probe", "obs"), (NAMES, SAMPLES), strict=True):
            file[name] = labels
            file[name].make_scale()
            axis.attach_scale(file[name])
    check(read(path), features=NAMES)
