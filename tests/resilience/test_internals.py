"""What we use of Dask and distributed beyond their documented interfaces is still there."""

import ast
import inspect
import re
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from distributed import LocalCluster, Nanny

from bdsvd_dask.engine.data import dask_internals

PACKAGE = Path(__file__).parents[2] / "bdsvd_dask"
SUSPECT = re.compile(r"zarr|\bdask\b|distributed|\._meta\b")
PRIVATE = re.compile(
    r"zarr\.core|dask\.(core|base\.get_scheduler)|distributed\.(?!comm\b)[a-z_]+\.\w"
    r"|\._meta$|\.collection_annotations$"
)


def test_no_other_module_reaches_into_these_libraries():
    def names(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Attribute | ast.alias):
                yield ast.unparse(node)

    users = [path for path in PACKAGE.rglob("*.py") if SUSPECT.search(path.read_text())]
    found = {path.name for path in users if any(map(PRIVATE.search, names(path)))}
    assert found - {"distributed_internals.py"} == {"dask_internals.py"}


def test_a_summary_is_found_by_the_shapes_that_layers_note():
    X = np.arange(12_000.0).reshape(200, 60)
    lazy = da.from_array(X, (50, 60))
    pinned = dask_internals.with_summaries_computed(lazy - lazy.mean(axis=0), None)
    graph, _ = dask.optimization.cull(dict(pinned.dask), [key := (pinned.name, 1, 0)])
    assert len(graph) == 3  # the chunk, the means and their difference
    np.testing.assert_array_equal(dask_internals.evaluate(graph, key), (X - X.mean(axis=0))[50:100])


def test_an_exchange_is_found_by_the_name_of_its_layer():
    lazy = da.ones((40, 40), chunks=(5, 40))
    assert dask_internals.has_exchange(lazy.rechunk((40, 5), method="p2p"))
    assert not dask_internals.has_exchange(lazy.rechunk((40, 5), method="tasks"))


def test_the_nanny_and_the_cluster_still_have_what_ours_override():
    assert all(map(inspect.iscoroutinefunction, [Nanny.instantiate, Nanny.kill]))
    assert callable(LocalCluster._update_worker_status)
