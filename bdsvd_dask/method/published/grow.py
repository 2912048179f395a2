"""Growing the tree of splits from a queue of sets, since it can be too deep for recursion."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.protocols import Indices, Operator
from bdsvd_dask.method.products import run, run_together
from bdsvd_dask.method.published.split import Hints, Split, SplitRule, best_split
from bdsvd_dask.method.published.tree import Node

#: Sets down to this depth get whole curves. A deeper tree means that variables come off one or two
#: at a time, and skipping the sizes that cannot win saves most of the work.
WHOLE_CURVES_TO_DEPTH = 16
_A_FEW = 8


class Branch(NamedTuple):
    """A set of columns that waits for its split."""

    columns: Indices
    start: int = 0
    depth: int = 0
    hints: Hints = Hints()


@dataclass
class Growth:
    """What some splits have produced."""

    nodes: list[Node] = field(default_factory=list)
    #: Finished blocks, each with its start in the tree's order.
    blocks: list[tuple[int, Indices]] = field(default_factory=list)
    waiting: list[Branch] = field(default_factory=list)
    #: The first eigenvalue of the whole matrix, once the root has been searched.
    root_eigenvalue: float = 0.0

    def add(self, other: Growth) -> None:
        """Take over what was produced elsewhere."""
        self.nodes += other.nodes
        self.blocks += other.blocks
        self.waiting += other.waiting
        self.root_eigenvalue = self.root_eigenvalue or other.root_eigenvalue

    def record(self, branch: Branch, split: Split) -> list[tuple[Indices, Branch]]:
        """Note a split. Returns the children that need one too, with their places in `branch`."""
        size, support_size = len(branch.columns), int(split.support.sum())
        node = Node(branch.start, size, branch.depth, support_size, split.sizes, split.scores)
        self.nodes.append(node)
        if branch.depth == 0:
            self.root_eigenvalue = split.eigenvalue
        children: list[tuple[Indices, Branch]] = []
        for side, offset in ((split.support, 0), (~split.support, support_size)):
            places, start = np.flatnonzero(side), branch.start + offset
            columns = branch.columns[places]
            if len(places) in (1, size):
                self.blocks.append((start, columns))
            elif len(places):
                deep, peeling = branch.depth >= WHOLE_CURVES_TO_DEPTH, size - len(places) <= _A_FEW
                hints = Hints(split.eigenvector[places], deep, peeling, split.ceiling)
                children.append((places, Branch(columns, start, branch.depth + 1, hints)))
        return children


def grow(
    operator: Operator,
    branch: Branch,
    rule: SplitRule,
    share_from: float = np.inf,
    most_splits: float = np.inf,
) -> Growth:
    """Split a branch, whose columns `operator` holds, and then its descendants.

    Hands back what is left as `waiting` as soon as two sets of at least `share_from` columns could
    be worked on side by side, or after `most_splits`.
    """
    growth = Growth()
    stack: list[tuple[Operator, Indices, Branch]] = [
        (operator, np.arange(len(branch.columns)), branch)
    ]
    while stack:
        operator, places, branch = stack.pop()
        operator = operator.subset(places)
        split = run(operator, best_split(operator, rule, branch.hints))
        children = sorted(growth.record(branch, split), key=lambda child: -len(child[0]))
        stack += [(operator, *child) for child in children]
        forked = len(children) == 2 and len(children[1][0]) >= share_from
        if forked or len(growth.nodes) >= most_splits:
            growth.waiting = [branch for _, _, branch in stack]
            break
    return growth


def split_together(operator: Operator, branches: list[Branch], rule: SplitRule) -> Growth:
    """Split several branches of `operator` once each, sharing every pass between them."""
    jobs = [(b.columns, best_split(operator.subset(b.columns), rule, b.hints)) for b in branches]
    growth = Growth()
    for branch, split in zip(branches, run_together(operator, jobs), strict=True):
        growth.waiting += [child for _, child in growth.record(branch, split)]
    return growth
