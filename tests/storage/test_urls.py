import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import pytest
import zarr

from bdsvd_dask import InputError, read
from tests.io.samples import VALUES, by_gene, check


@pytest.fixture
def url(tmp_path):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_files(tmp_path, url):
    by_gene().to_csv(tmp_path / "a.csv.gz")
    by_gene().to_parquet(tmp_path / "a.parquet")
    by_gene().to_excel(tmp_path / "a.xlsx")
    for name in ("a.csv.gz", "a.parquet", "a.xlsx"):
        check(read(f"{url}/{name}"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = VALUES
    check(read(f"{url}/a.h5"), samples=None, features=None)


def test_a_group_that_cannot_be_listed_needs_the_key(tmp_path, url):
    zarr.open_group(tmp_path / "a.zarr").create_array("x", data=VALUES)
    with pytest.raises(InputError, match="--key"):
        read(f"{url}/a.zarr")
    check(read(f"{url}/a.zarr", key="x"), samples=None, features=None)
