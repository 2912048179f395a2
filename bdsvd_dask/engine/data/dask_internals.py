"""All that we use of Dask beyond its documented interface: taking an array's graph apart.

``tests/resilience/test_internals.py`` fails when one of these moves.
"""

from __future__ import annotations

import math
from typing import Any

import dask
import dask.array as da
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph


def evaluate(graph: dict[Any, Any], key: Any) -> Any:
    """Run a small graph in this thread, without a scheduler's overhead or its callbacks."""
    return dask.core.get(graph, [key])[0]


def has_exchange(array: da.Array) -> bool:
    """Whether the graph shuffles data between workers, which can only run as a whole."""
    graph = array.__dask_graph__()
    names = graph.layers if isinstance(graph, HighLevelGraph) else ()
    return any("p2p" in name or "shuffle" in name for name in names)


def with_summaries_computed(array: da.Array, scheduler: str | None) -> da.Array:
    """Compute the small results that are broadcast over the matrix, as in ``X - X.mean(axis=0)``.

    Every chunk depends on them, so that each fetch would otherwise read the whole matrix.
    """
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return array

    def cells(name: str) -> float:
        return math.prod((graph.layers[name].collection_annotations or {}).get("shape", [math.nan]))

    summaries = [
        name
        for name in graph.layers
        if graph.dependencies[name]
        and cells(name) <= 64 * max(array.shape)
        and any(cells(user) >= 2 * cells(name) for user in graph.dependents[name])
    ]
    if not summaries:
        return array
    keys = [list(graph.layers[name].get_output_keys()) for name in summaries]
    compute = dask.base.get_scheduler(scheduler=scheduler, collections=[array])
    values = compute(graph.cull({key for part in keys for key in part}), keys)
    layers: dict[str, Any] = dict(graph.layers)
    dependencies = dict(graph.dependencies)
    for name, layer_keys, layer_values in zip(summaries, keys, values, strict=True):
        layers[name], dependencies[name] = dict(zip(layer_keys, layer_values, strict=True)), set()
    pinned = HighLevelGraph(layers, dependencies)
    return da.Array(pinned, array.name, array.chunks, meta=meta_from_array(array))
