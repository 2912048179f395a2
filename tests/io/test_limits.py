import gzip

import numpy as np
import pytest
import zarr

from bdsvd_dask import InputError, read
from bdsvd_dask.chunked import limits
from tests.io.samples import read_text


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("LONGEST_LINE", "a,b\n1," + "2" * 2000, "line 2: the line is longer"),
        ("MOST_COLUMNS", "1," * 2000, "more columns than the limit"),
        ("MOST_SKIPPED_LINES", "a,b\n1,2\n" + "\n" * 2000, "more empty lines"),
        ("FREE_BYTES", gzip.compress(b"0,0\n" * 2_000_000), "unpack it first"),
    ],
    ids=["line", "columns", "empty lines", "expansion"],
)
def test_text(tmp_path, monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 1000)
    monkeypatch.setattr(limits, "MOST_EXPANSION", 10)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, content)


def test_an_archive_is_judged_by_its_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    np.savez_compressed(tmp_path / "a.npz", X=np.zeros((1000, 1000)))
    with pytest.raises(InputError, match="unpack it first"):
        read(tmp_path / "a.npz")


def test_headers_that_claim_too_much(tmp_path):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    with pytest.raises(InputError, match="claims the shape"):
        read_text(tmp_path, f"{banner}{10**12} 5 1\n1 1 1\n")
    with pytest.raises(InputError, match="claims 1,000,000,000,000"):
        read_text(tmp_path, f"{banner}{10**8} {10**8} {10**12}\n1 1 1\n")
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.npy")
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6, 10**6), chunks=(10, 10), dtype="f4")
    with pytest.raises(InputError, match="larger chunks"):
        read(tmp_path / "a.zarr")
