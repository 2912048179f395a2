"""gcsfs against an imitation, on loopback, of the three requests that reading a bucket takes."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import fsspec
import numpy as np
import pytest

from bdsvd_dask import BdsvdError, bdsvd, read
from bdsvd_dask.storage import remote


class Bucket(BaseHTTPRequestHandler):
    def do_GET(self):
        address, root = urlsplit(self.path), self.server.root
        query, name = dict(parse_qsl(address.query)), unquote(address.path.partition("/o/")[2])
        if ("read" if name else "list") in self.server.forbidden:
            self.reply(403, {"error": {"code": 403, "message": "Access denied."}})
        elif not name:
            self.reply(200, self.listing(query.get("prefix", ""), query.get("delimiter")))
        elif not (root / name).is_file():
            self.reply(404, {"error": {"code": 404, "message": "No such object."}})
        elif query.get("alt") != "media":
            self.reply(200, self.entry(name))
        else:
            first, _, last = self.headers.get("Range", "bytes=0-")[6:].partition("-")
            self.reply(200, (root / name).read_bytes()[int(first) : int(last or 10**12) + 1])

    def listing(self, prefix, delimiter):
        root = self.server.root
        files = (path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file())
        below = sorted(name.removeprefix(prefix) for name in files if name.startswith(prefix))
        deeper = {rest for rest in below if delimiter and delimiter in rest}
        return {
            "items": [self.entry(prefix + rest) for rest in below if rest not in deeper],
            "prefixes": sorted({f"{prefix}{rest.partition('/')[0]}/" for rest in deeper}),
        }

    def entry(self, name):
        status = (self.server.root / name).stat()
        version = str(status.st_mtime_ns)
        return {"bucket": "b", "name": name, "size": str(status.st_size), "etag": version}

    def reply(self, status, content):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def bucket(tmp_path):
    from gcsfs.core import GCSFileSystem

    # The default subclass also asks for each bucket's layout over gRPC, which is not imitated.
    fsspec.register_implementation("gs", GCSFileSystem, clobber=True)
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        server.root, server.forbidden = tmp_path, ()
        # Anonymous, so that no credentials are looked for, on the disk or at a metadata server.
        server.options = {"token": "anon", "endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("forbidden", [(), ("list",)])
def test_a_store_is_read_even_if_it_cannot_be_listed(store, labels, bucket, forbidden):
    bucket.forbidden = forbidden
    matrix = read("gs://b/x.zarr", storage_options=bucket.options)
    assert (bdsvd(matrix).labels.tolist(), matrix.warnings) == (labels, ())


def test_an_absent_chunk_is_counted(store, bucket, tmp_path):
    (tmp_path / "x.zarr/c/1/1").unlink()
    assert "lacks 1 of its 8" in read("gs://b/x.zarr", storage_options=bucket.options).warnings[0]


def test_a_file_is_read_in_ranges(X, bucket, tmp_path):
    np.save(tmp_path / "x.npy", X)
    np.testing.assert_array_equal(read("gs://b/x.npy", storage_options=bucket.options).data, X)


def test_a_checkpoint_knows_the_store_without_reading_it(store, bucket, tmp_path):
    matrix = read("gs://b/x.zarr", storage_options=bucket.options)
    passes = [bdsvd(matrix, checkpoint=tmp_path / "saved").passes for _ in range(2)]
    assert passes == [1, 0]


def test_a_refusal_is_named_as_one(store, bucket):
    bucket.forbidden = ("list", "read")
    with pytest.raises(remote.RefusedError, match="token=anon"):
        read("gs://b/x.zarr", storage_options=bucket.options)
    bucket.forbidden = ()
    with pytest.raises(BdsvdError, match=r"y\.zarr"):
        read("gs://b/y.zarr", storage_options=bucket.options)
