import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest

from bdsvd_dask import bdsvd
from bdsvd_dask.cli import worker_template
from bdsvd_dask.cli.local_cluster import local_cluster
from benchmarks.real import ECOLI, resampled
from tests.resilience.bucket import Bucket
from tests.resilience.deaths import Dies
from tests.resilience.webserver import WebServer
from tests.support import planted, to_zarr


@pytest.fixture(scope="session")
def X():
    """Too large for a memory limit of 300 kB, which its Gram matrix fits."""
    values, _ = planted(600, (24, 20, 16), alone=4)
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def labels(X):
    return bdsvd(X).labels.tolist()


@pytest.fixture
def store(X, tmp_path):
    """The path of X as eight chunks, served as /x.zarr by `web`."""
    return to_zarr(tmp_path / "x.zarr", X, (150, 32))


@pytest.fixture
def real_store(tmp_path):
    """Eight chunks with the correlations of real genes, whose borders are close calls."""
    with np.load(ECOLI) as data:
        (values,) = resampled(data["X"][:, :64], 600)
    return to_zarr(tmp_path / "real.zarr", values.astype(float), (150, 32))


@pytest.fixture
def web(tmp_path):
    with WebServer(tmp_path) as server:
        yield server


@pytest.fixture(scope="session")
def _no_aws_account():
    """Keeps the S3 client, here and in workers, from looking for credentials anywhere."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture(scope="session")
def _bucket(_no_aws_account):
    bucket = Bucket()
    yield bucket
    bucket.server.shutdown()


@pytest.fixture
def bucket(_bucket):
    _bucket.refuses, _bucket.delay, _bucket.most_at_once = lambda *_: False, 0, 0
    return _bucket


@pytest.fixture(scope="module")
def _template(_no_aws_account):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worker_template, "start_method", worker_template.start_method)
        worker_template.start()
        yield


@pytest.fixture(scope="module")
def _client(_template):
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def client(_client):
    """The current client of two worker processes. Those that a test kills are replaced."""
    _client.wait_for_workers(2)
    with _client.as_current():
        yield _client


@pytest.fixture
def deaths(client, tmp_path):
    """``deaths(word, most)`` kills workers on tasks of that name, and returns a count of them."""

    def arrange(word, most=1):
        client.register_plugin(Dies(f"bdsvd-{word}", tmp_path, most))
        return lambda: len(list(tmp_path.glob("grave-*")))

    yield arrange
    (tmp_path / "spared").touch()


@pytest.fixture
def launch(tmp_path_factory):
    """Start ``bdsvd detect`` as a program, in a process group of its own like a shell's job."""
    started, scratch = [], tmp_path_factory.mktemp("t")

    def start(*arguments, nohup=False):
        # A background job can inherit ignored signals, which a terminal's job does not have.
        script = (
            "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
            f"signal.signal(signal.SIGHUP, signal.SIG_{'IGN' if nohup else 'DFL'}); "
            "from bdsvd_dask.cli import main; sys.exit(main())"
        )
        program = psutil.Popen(
            [sys.executable, "-c", script, "detect", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch)},
        )
        started.append(program)
        return program

    start.scratch = scratch
    yield start
    for program in started:
        if program.poll() is None:
            for process in [*program.children(recursive=True), program]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            program.communicate()
