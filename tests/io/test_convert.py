"""Writing Zarr, and the commands convert and info."""

import argparse
import gc
import tempfile
import tracemalloc
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import sparse

from bdsvd_dask import InputError, bdsvd, read
from bdsvd_dask.chunked import lazy, spill
from bdsvd_dask.cli import main
from bdsvd_dask.cli.inputs import storage_options
from bdsvd_dask.io import write
from bdsvd_dask.io.matrix import labelled
from bdsvd_dask.io.text import lines, sheet, table
from bdsvd_dask.io.write import write_zarr
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, by_gene, check, dense, is_sparse
from tests.support import planted


@pytest.fixture
def little_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "MEMORY_BYTES", 100)
    monkeypatch.setattr(write, "_SPARSE_BAND_CELLS", 40)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("chunks", [(1, 12), (7, 1), (4, 5)])
def test_any_chunks_are_written_as_a_store_that_anndata_opens(tmp_path, form, chunks):
    names = ["=1", "NA", "é", "é", *GENES[4:]]
    matrix = labelled(da.from_array(COUNTS, chunks).map_blocks(form), names, SAMPLES)
    write_zarr(matrix, path := tmp_path / "a.zarr", chunks=(3, 7) if form is np.asarray else None)
    check(read(path), COUNTS, features=names)
    assert is_sparse(read(path)) == is_sparse(matrix)
    with pytest.warns(UserWarning, match="not unique"):
        adata = anndata.read_zarr(path)
    assert list(adata.var_names) == names
    np.testing.assert_array_equal(sparse.csr_array(adata.X).toarray(), COUNTS)
    assert not list(tmp_path.rglob("*.tmp"))


def test_a_failed_write_keeps_the_old_store(tmp_path):
    write_zarr(labelled(da.from_array(VALUES)), path := tmp_path / "a.zarr")
    failing = da.from_array(COUNTS, 3).map_blocks(lambda chunk: chunk.nothing, meta=COUNTS[:0])
    with pytest.raises(AttributeError, match="nothing"):
        write_zarr(labelled(failing), path, overwrite=True)
    check(read(path), samples=None, features=None)
    assert list(tmp_path.iterdir()) == [path]


def test_a_later_format_version_is_refused(tmp_path):
    write_zarr(labelled(da.from_array(VALUES)), tmp_path)
    zarr.open_group(tmp_path).attrs["bdsvd"] = {"format_version": 2}
    with pytest.raises(InputError, match="Upgrade"):
        read(tmp_path)


def test_convert_and_info(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    by_gene(COUNTS).to_csv("counts.csv")
    (tmp_path / "keep.txt").write_text("M2\nM3\nM5\n")
    assert main(["info", "counts.csv"]) == 0
    shown = capsys.readouterr().out
    for part in ("7 samples x 12 variables", "variables in rows", "'M1'", "--counts"):
        assert part in shown
    command = ["convert", "counts.csv", "a.zarr", "--transform=log1p", "--keep-samples=keep.txt"]
    assert main(command) == 0
    check(read("a.zarr"), np.log1p(COUNTS[[1, 2, 4]]), ["M2", "M3", "M5"])
    assert read("a.zarr").transform == "log1p"
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--chunks", "2", "5"]) == 0
    assert read("a.zarr").data.chunksize == (2, 5)
    for source, target in (("a.zarr", "a.zarr"), ("a.zarr", "keep.txt"), ("counts.csv", ".")):
        assert main(["convert", source, target, "--overwrite"]) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "counts.csv", "keep.txt"]


@pytest.mark.usefixtures("little_memory")
def test_text_is_converted_in_less_memory_than_its_values(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "STORED_CHUNK_BYTES", 100_000)
    monkeypatch.setattr(lazy, "_WIDEST_CHUNK", 100)
    monkeypatch.setattr(sheet, "_HEAD_CELLS", 1000)
    monkeypatch.setattr(table, "_CELLS_AT_ONCE", 1000)
    monkeypatch.setattr(lines, "_BULK_CHARACTERS", 5000)
    counts = np.random.default_rng(0).integers(0, 9, (1500, 400))
    np.savetxt(tmp_path / "a.txt", counts, "%d")
    np.savetxt(tmp_path / "first.txt", counts[:9], "%d")
    assert main(["-q", "convert", str(tmp_path / "first.txt"), str(tmp_path / "imports")]) == 0
    tracemalloc.start()
    write_zarr(read(tmp_path / "a.txt", variables="rows"), tmp_path / "a.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < counts.size * 8 / 2
    np.testing.assert_array_equal(dense(read(tmp_path / "a.zarr")), counts.T)


@pytest.mark.usefixtures("little_memory", "client")
def test_worker_processes_read_the_scratch_file_which_goes_with_the_matrix(tmp_path):
    X, truth = planted()
    np.savetxt(tmp_path / "a.txt", X)
    matrix = read(tmp_path / "a.txt")
    np.testing.assert_array_equal(bdsvd(matrix).labels, truth)
    assert len(list(tmp_path.glob("bdsvd-*"))) == 1
    del matrix
    gc.collect()
    assert not list(tmp_path.glob("bdsvd-*"))


def test_storage_options_are_parsed_and_never_shown():
    def parsed(*pairs):
        return storage_options(argparse.Namespace(storage_option=pairs))

    options = parsed("anon=True", 'client_kwargs={"a": 1}', "secret=0123=4", "timeout=5")
    assert options == {"anon": True, "client_kwargs": {"a": 1}, "secret": "0123=4", "timeout": 5}
    for pair in ("hunter2", "token={hunter2"):
        with pytest.raises(InputError) as caught:
            parsed(pair)
        assert "hunter2" not in str(caught.value)


def test_stores_of_format_version_1_still_open():
    folder = Path(__file__).parents[1] / "data" / "converted-v1"
    matrix = read(folder / "dense.zarr")
    values = np.log1p(np.arange(12).reshape(4, 3).T)
    check(matrix, values, ["S1", "S2", "S3"], ["TP53", "MYC", "NA", "Zürich"])
    assert matrix.transform == "log1p"
    check(matrix := read(folder / "sparse.zarr"), [[0, 1, 0], [2, 0, 3]], None, None)
    assert is_sparse(matrix)
