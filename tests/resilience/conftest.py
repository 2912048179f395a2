import os
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from bdsvd_dask import bdsvd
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
def web(tmp_path):
    with WebServer(tmp_path) as server:
        yield server


@pytest.fixture
def launch(tmp_path_factory):
    """Start ``bdsvd detect`` as a program, in a process group of its own like a shell's job."""
    started, scratch = [], tmp_path_factory.mktemp("t")

    def start(*arguments):
        # A background job inherits an ignored SIGINT, which a terminal's job does not have.
        script = (
            "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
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
