"""The compiled loops equal their plain forms, and neither Numba nor its cache can stop a run."""

import errno
import runpy
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from bdsvd_dask.engine.compiled import Kernel
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.passes.moments import moments_of
from bdsvd_dask.engine.passes.scores import MemberSums
from bdsvd_dask.engine.passes.sweep import sweep
from bdsvd_dask.engine.sparse import kernels, numba_internals
from bdsvd_dask.engine.sparse.slab import arrays_of, as_band

LANES = kernels.LANES
LOOP = "def add_one(out):\n    out[0] += 1\n"


@pytest.mark.parametrize("name", ["scatter", "gather", "cross"])
def test_the_vector_form_still_compiles_and_equals_the_plain_one(name):
    assert numba_internals.LANES == LANES
    rng = np.random.default_rng(0)
    band = as_band(sparse.csc_array(rng.poisson(0.3, (50, 90))), np.dtype(float))
    some, others = np.arange(5, 45), np.arange(40, 90)
    arguments, shape = {
        "scatter": ((some, rng.normal(size=(40, LANES))), (50, LANES)),
        "gather": ((some, rng.normal(size=(50, LANES))), (40, LANES)),
        "cross": ((some, others, np.array([0, 7]), np.zeros((64, LANES))), (2, 50, LANES)),
    }[name]
    kernel, (found, expected) = getattr(kernels, name), np.ones((2, *shape))
    kernel(*arrays_of(band), *arguments, found)
    assert kernel.forms[0] is not kernel.plain
    kernel.plain(*arrays_of(band), *arguments, expected)
    assert (expected != 1).any()
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("deepness", [0, 1e-6, 0.02, 0.95])
def test_counts_are_scaled_alike_by_the_compiled_loop(deepness):
    rng = np.random.default_rng(0)
    depth, share = rng.lognormal(10, 2, 50) * (np.arange(50) > 0), rng.lognormal(-9, 3, 300)
    counts = rng.poisson(np.outer(depth, share) * rng.lognormal(0, 2, (50, 300)))
    scaling = CountScaling(depth, share, deepness, 2e4)
    scaling.apply(expected := counts.astype(np.float64))
    for compiled in (False, True):
        scaling.apply(found := counts.astype(np.float32), compiled)
        np.testing.assert_allclose(found, expected, rtol=2e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_moments_are_alike_by_the_compiled_loop(dtype):
    values = np.random.default_rng(0).lognormal(size=(1300, 40)).astype(dtype) + 100
    values[::7, 3], values[5, 4], values[:, 5] = np.nan, np.inf, 2
    expected, found = (moments_of(values.copy(), compiled)[0] for compiled in (False, True))
    np.testing.assert_allclose(found, expected, rtol=300 * np.finfo(dtype).eps)
    np.testing.assert_allclose(found.squares[3], np.nanvar(values[:, 3]) * found.present[3], 1e-5)


@pytest.mark.parametrize("n_modules", [3, 70])
def test_members_are_measured_alike_by_the_compiled_loops(monkeypatch, n_modules):
    rng = np.random.default_rng(0)
    Z, weights = rng.normal(size=(1100, 300)), rng.normal(size=300)
    labels = np.r_[:n_modules, rng.integers(-1, n_modules, 300 - n_modules)]
    variables, modules = np.sort(rng.integers(300, size=200)), rng.integers(n_modules, size=200)
    scores = (Z * weights @ (labels[:, None] == np.arange(n_modules)))[:, modules]
    z, own = Z[:, variables], weights[variables] * (labels[variables] == modules)
    expected = (z * scores).sum(axis=0), ((z * (scores - own * z)) ** 2).sum(axis=0)
    for compiled in (False, True):
        monkeypatch.setattr(Dataset, "compiled", compiled)
        with running() as runtime:
            data = Dataset.over(
                ChunkSource(da.from_array(Z, (600, 110))), runtime, 1 << 28, Z.dtype
            )
            (sums,) = sweep(data, [MemberSums(data, labels, weights, variables, modules)], "")
        np.testing.assert_allclose(sums["sums"], expected, atol=1e-9)


def test_a_loop_that_does_not_compile_gives_way_to_its_plain_form(caplog):
    kernel, out = Kernel(lambda out: Path(), lambda out: out.fill(1)), np.zeros(1)
    kernel(out)
    assert out[0] == 1
    assert "will be slow" in caplog.text


@pytest.mark.parametrize("mishap", ["emptied", "full disk"])
def test_a_broken_cache_is_done_without(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (source := tmp_path / "loop.py").write_text(LOOP)
    out = np.zeros(1)

    def run():
        Kernel(runpy.run_path(str(source))["add_one"])(out)

    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run()
    (index,) = tmp_path.rglob("*.nbi")
    if mishap == "emptied":
        index.write_bytes(b"")
    else:
        index.unlink()
        monkeypatch.setattr("os.replace", no_room)
    run()
    assert out[0] == 2
    assert mishap == "full disk" or index.stat().st_size
