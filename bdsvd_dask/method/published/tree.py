"""The tree of splits, stored in space that grows with p even when the tree is p deep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Floats, Indices

if TYPE_CHECKING:
    import pandas as pd


class Node(NamedTuple):
    """A set that was searched. Its columns fill ``order[start : start + size]`` of the tree."""

    start: int
    size: int
    depth: int
    #: Columns in the first child; equal to `size` if the set is one block.
    support_size: int
    sizes: Indices
    scores: Floats


@dataclass(frozen=True, eq=False)
class SplitTree:
    """Every set of two or more variables that the published method searched.

    Nodes are numbered depth first from the root, 0, with a split's support before the rest.
    ``len(tree)`` is their number.
    """

    _order: Indices
    _nodes: Indices
    _curve_ends: Indices
    _curve_sizes: Indices
    _curve_scores: Floats

    def __len__(self) -> int:
        return len(self._nodes)

    def variables(self, node: int) -> Indices:
        """Return the ascending input positions of a node's variables, shape (size,)."""
        start, size, _, _ = self._nodes[node]
        return np.sort(self._order[start : start + size])

    def support(self, node: int) -> Indices:
        """Return the variables that a node split off; all of them if it is one block."""
        start, _, _, support_size = self._nodes[node]
        return np.sort(self._order[start : start + support_size])

    def curve(self, node: int) -> pd.Series:
        """Return a node's HBIC by falling support size, for the sizes that were scored."""
        node = range(len(self))[node]
        points = slice(self._curve_ends[node - 1] if node else 0, self._curve_ends[node])
        return curve_series(self._curve_sizes[points], self._curve_scores[points])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each node: parent (-1 for the root), depth, size, support_size."""
        import pandas as pd

        _, size, depth, support_size = self._nodes.T
        latest_at_depth = {-1: -1}
        parents = []
        for node, level in enumerate(depth.tolist()):
            parents.append(latest_at_depth[level - 1])
            latest_at_depth[level] = node
        columns = {"parent": parents, "depth": depth, "size": size, "support_size": support_size}
        return pd.DataFrame(columns).rename_axis("node")


def curve_series(sizes: Indices, scores: Floats) -> pd.Series:
    """Label scores with their support sizes."""
    import pandas as pd

    return pd.Series(scores, pd.Index(sizes, name="support_size"), name="hbic")


def build_tree(order: Indices, nodes: Sequence[Node]) -> SplitTree:
    """Assemble nodes that were finished in any order."""
    nodes = sorted(nodes, key=lambda node: (node.start, node.depth))
    return SplitTree(
        order,
        np.array([node[:4] for node in nodes], np.intp).reshape(-1, 4),
        np.cumsum([len(node.sizes) for node in nodes], dtype=np.intp),
        np.concatenate([np.empty(0, np.intp), *(node.sizes for node in nodes)]),
        np.concatenate([np.empty(0), *(node.scores for node in nodes)]),
    )


def nodes_of(tree: SplitTree) -> Iterator[Node]:
    """Take a tree apart again."""
    sizes = np.split(tree._curve_sizes, tree._curve_ends)
    scores = np.split(tree._curve_scores, tree._curve_ends)
    for number, (start, size, depth, support_size) in enumerate(tree._nodes.tolist()):
        yield Node(start, size, depth, support_size, sizes[number], scores[number])


def tree_to_arrays(tree: SplitTree) -> dict[str, np.ndarray]:
    """Return the named arrays that store a tree."""
    return {f"tree{field.name}": getattr(tree, field.name) for field in fields(tree)}


def tree_from_arrays(arrays: Mapping[str, Any]) -> SplitTree:
    """Undo `tree_to_arrays`."""
    return SplitTree(*(arrays[f"tree{field.name}"] for field in fields(SplitTree)))
