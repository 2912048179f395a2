"""Broad modules and their blocks: search, confirm, check all pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator, RowStatistics
from bdsvd_dask.method.groups import NONE, by_size, components, members
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.scores import ModuleFit, describe_all, first_components
from bdsvd_dask.method.verified.confirm import Assignment, confirm
from bdsvd_dask.method.verified.modules import BATCH_ENTRIES, Modules
from bdsvd_dask.method.verified.pairs import PairCheck
from bdsvd_dask.method.verified.search import Search
from bdsvd_dask.method.verified.significance import LinkThresholds

#: Linked variables up to this many make one module without a search among them.
_TOO_FEW_TO_SPLIT = 3


@dataclass(frozen=True)
class Verification:
    """The verified method on p standardized columns."""

    #: Correlations on the rows that are searched: all of them, or a sample.
    search: Operator
    rows: RowStatistics
    #: Columns that the sample cannot speak for; none if all rows are searched.
    heavy: Indices
    thresholds: LinkThresholds
    seed: int = 0
    batch_entries: int = BATCH_ENTRIES

    def broad_partition(self, check_pairs: bool, min_module_size: int) -> Partition:
        """Return the modules of the search, and the blocks that their links make."""
        p, first_eigenvalue = len(self.search.diagonal), 0.0
        found: list[tuple[Indices, Floats]] = []
        if len(light := np.setdiff1d(np.arange(p), self.heavy)) > 1:
            found, first_eigenvalue = self._find_modules(self.search.subset(light), light)
        assignment, fits = self._confirm(Modules.of(found, p))
        unplaced = self.heavy[assignment.labels[self.heavy] == NONE]
        if len(unplaced) > 1:  # their own modules show only on all rows
            more, _ = self._find_modules(self.rows.operator_of(unplaced), unplaced)
            if more:
                assignment, fits = self._confirm(Modules.of(found + more, p))
        linked = components(p + assignment.n_modules, *assignment.links)
        check = PairCheck(self.rows, self.thresholds, linked)
        if check_pairs:
            check.check_all(self.search, self.heavy)
        blocks, module_labels, attached = assignment.attach(check.labels)
        groups = members(module_labels) + self._modules_among(module_labels == NONE, check.links)
        groups = [group for group in groups if len(group) >= min_module_size]
        return Partition(
            blocks,
            list(zip(groups, self._describe(groups, fits), strict=True)),
            first_eigenvalue / p,
            check.strongest_left(blocks),
            attached,
        )

    def _search(self, operator: Operator, max_abs: Floats) -> Search:
        return Search(operator, max_abs, self.thresholds, self.seed, self.batch_entries)

    def _confirm(self, modules: Modules) -> tuple[Assignment, dict[bytes, ModuleFit]]:
        return confirm(self.rows, modules, self.thresholds, self.batch_entries)

    def _find_modules(
        self, operator: Operator, columns: Indices
    ) -> tuple[list[tuple[Indices, Floats]], float]:
        """Return the modules among some columns, with their weights, and the first eigenvalue."""
        found, first_eigenvalue = self._search(operator, self.rows.max_abs[columns]).find()
        groups = [group for group, _ in found.groups()]
        weights = first_components(operator, groups, self.seed, [w for _, w in found.groups()])
        return [(columns[g], w) for g, w in zip(groups, weights, strict=True)], first_eigenvalue

    def _modules_among(self, loose: np.ndarray, links: Pairs) -> list[Indices]:
        """Make modules of linked variables that were too few to rise above the noise edge."""
        links = links.select(loose[links.first] & loose[links.second])
        groups = members(by_size(components(len(loose), links.first, links.second), smallest=2))
        whole: list[Indices] = []
        divisible: list[Indices] = []
        for group in groups:
            small = len(group) <= _TOO_FEW_TO_SPLIT or self._has_heavy(group)
            (whole if small else divisible).append(group)
        parts = self._search(self.search, self.rows.max_abs).split_recursively(divisible)
        return whole + [part.columns for part in parts]

    def _describe(
        self, groups: Sequence[Indices], known: dict[bytes, ModuleFit]
    ) -> list[ModuleFit]:
        """Summarise groups on all rows, but for those that are `known`."""
        new = [group for group in groups if group.tobytes() not in known]
        light = [group for group in new if not self._has_heavy(group)]
        heavy = [group for group in new if self._has_heavy(group)]
        weights: list[Floats] = first_components(self.search, light, self.seed)
        if heavy:
            columns = np.sort(np.concatenate(heavy))
            places = [np.searchsorted(columns, group) for group in heavy]
            weights += first_components(self.rows.operator_of(columns), places, self.seed)
        fits = describe_all(self.rows.operator, light + heavy, weights)
        known = known | {
            group.tobytes(): fit for group, fit in zip(light + heavy, fits, strict=True)
        }
        return [known[group.tobytes()] for group in groups]

    def _has_heavy(self, group: Indices) -> bool:
        return bool(len(self.heavy) and np.isin(group, self.heavy).any())
