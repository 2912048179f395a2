"""Containers give what their own libraries give."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bdsvd_dask import InputError, read
from tests.io.samples import GENES, SAMPLES, VALUES, by_sample, check, dense

pytestmark = pytest.mark.filterwarnings("ignore")
WIDE = by_sample().rename_axis("sample")
LONG = WIDE.reset_index().melt("sample", var_name="gene")


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (LONG, ["sample"]),
        (LONG, ["gene"]),
        (LONG, ["sample", "gene"]),
        (LONG.assign(year=2024), ["year"]),
        (WIDE.reset_index(), ["sample"]),
        (WIDE, ["sample"]),
        (WIDE.assign(batch=[1, 1, 1, 2, 2, 3, 3]), ["batch"]),
    ],
)
def test_partitioned_parquet(tmp_path, frame, keys):
    frame.to_parquet(tmp_path, partition_cols=keys)
    check(read(tmp_path))
    if "value" in frame:
        check(read(tmp_path, long_columns=("sample", "gene", "value")))


def test_names_in_folders_are_decoded(tmp_path):
    frame = WIDE.set_axis([f"a b/ü={i}" for i in range(7)]).reset_index(names="sample")
    frame.to_parquet(tmp_path, partition_cols=["sample"])
    check(read(tmp_path), samples=pd.read_parquet(tmp_path)["sample"].tolist())
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("index", "names"),
    [
        (pd.RangeIndex(1001, 1008, name="sample_id"), [str(i) for i in range(1001, 1008)]),
        (pd.RangeIndex(14, 0, -2), [str(i) for i in range(14, 0, -2)]),
        (pd.RangeIndex(7), None),
        (pd.CategoricalIndex(SAMPLES), SAMPLES),
        (pd.MultiIndex.from_arrays([[*"AAABBBB"], SAMPLES], names=["site", "sample"]), SAMPLES),
        (
            pd.MultiIndex.from_arrays([[*"AAABBBB"], [1, 2, 3, 1, 2, 3, 4]]),
            ["A_1", "A_2", "A_3", "B_1", "B_2", "B_3", "B_4"],
        ),
    ],
)
def test_the_index_of_pandas(tmp_path, index, names):
    WIDE.set_axis(index).to_parquet(tmp_path / "a.parquet", row_group_size=3)
    check(read(tmp_path / "a.parquet"), samples=names)


def store(path, values, rows, zarr_format=3, **attributes):
    data = {"X": ((rows[0], "gene"), values, attributes)}
    dataset = xr.Dataset(data, {rows[0]: rows, "gene": np.array(GENES, object)})
    dataset.to_zarr(path, zarr_format=zarr_format, consolidated=False)
    return path


BYTES = (128 + 15 * VALUES).round().astype("u1")
NAMED = "sample", np.array(SAMPLES, object)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (BYTES.view("i1"), {"_Unsigned": "true", "scale_factor": 0.1}),
        (BYTES.view("i1"), {"_Unsigned": "true", "_FillValue": BYTES.view("i1")[0, 0]}),
        (BYTES, {"_Unsigned": "false"}),
        (BYTES, {"missing_value": BYTES[0, :2].tolist(), "add_offset": 2.5}),
    ],
)
def test_packed_values_are_those_of_xarray(tmp_path, values, attributes, zarr_format):
    path = store(tmp_path, values, NAMED, zarr_format, **attributes)
    check(read(path), xr.open_zarr(path, consolidated=False)["X"].to_numpy())


def test_a_fill_value_as_text(tmp_path):
    metadata = store(tmp_path, VALUES, NAMED) / "X" / "zarr.json"
    text = metadata.read_text()
    for fill, values in (("NaN", VALUES), (VALUES[0, 0], np.r_[np.nan, VALUES.flat[1:]])):
        metadata.write_text(text.replace('"AAAAAAAA+H8="', f'"{fill}"'))
        np.testing.assert_array_equal(dense(read(tmp_path)).ravel(), values.ravel())


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard"])
def test_dates_follow_their_calendar(tmp_path, calendar):
    attributes = {"units": "days since 1850-01-01", "calendar": calendar}
    path = store(tmp_path, VALUES, ("time", 3600 + 360 * np.arange(7), attributes))
    dates = xr.open_zarr(path, consolidated=False)["time"].dt.strftime("%Y-%m-%d")
    check(read(path), samples=dates.to_numpy().tolist())


def test_anndata_of_the_oldest_layout(tmp_path):
    symbols = [f"ZNF{j}" for j in range(12)]
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["X"], file["raw.X"] = VALUES[:, :8], VALUES
        file["obs"] = np.array([(name,) for name in SAMPLES], [("index", "S8")])
        var = np.array([*zip(GENES, range(12), strict=True)], [("index", "S15"), ("sym", "i1")])
        file["var"], file["raw.var"] = var[:8], var
        file["uns/sym_categories"] = np.array(symbols, "S8")
    theirs = anndata.read_h5ad(path)
    check(read(path, key="raw"), theirs.raw.X, features=list(theirs.raw.var_names))
    check(read(path, name_column="sym"), theirs.X, features=list(theirs.var["sym"]))


def test_the_index_stands_in_for_absent_symbols(tmp_path):
    adata = anndata.AnnData(by_sample())
    adata.var["symbol"] = pd.Categorical([None, *"abcdefghijk"])
    adata.write_h5ad(tmp_path / "a.h5ad")
    check(read(tmp_path / "a.h5ad", name_column="symbol"), features=[GENES[0], *"abcdefghijk"])
