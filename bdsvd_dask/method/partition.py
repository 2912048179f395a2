"""What either method finds, in terms of the columns that it was given."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.method.hierarchy.tree import Hierarchy
from bdsvd_dask.method.programs.basis import ProgramBasis
from bdsvd_dask.method.published.tree import SplitTree
from bdsvd_dask.method.scores import ModuleFit


@dataclass(frozen=True)
class Partition:
    """Blocks and modules of p columns, not yet numbered by size."""

    blocks: Indices
    modules: list[tuple[Indices, ModuleFit]]
    #: The first principal component's share of all variance.
    leading_share: float
    #: The most correlated pair of columns in different blocks; empty if unchecked or none.
    strongest_left: Pairs = field(default_factory=lambda: Pairs.join([]))
    #: Columns that joined their block on weaker evidence than a confirmed link.
    attached: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    #: False if there were too many borderline pairs to test them all on all rows.
    all_pairs: bool = True
    #: True if the search went on to all rows, though a sample of them had been planned.
    on_all_rows: bool = False
    tree: SplitTree | None = None
    hierarchy: Hierarchy | None = None
    programs: ProgramBasis | None = None
