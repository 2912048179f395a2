"""The verified method up to its blocks: search, confirm, check all pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import Floats, Indices, Operator, RowStatistics
from bdsvd_dask.method.groups import NONE, by_size, components, members
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.scores import ModuleFit, describe_all, first_components
from bdsvd_dask.method.verified.confirm import Assignment, confirm
from bdsvd_dask.method.verified.giant import giant_component
from bdsvd_dask.method.verified.modules import BATCH_ENTRIES, Modules
from bdsvd_dask.method.verified.pairs import PairCheck
from bdsvd_dask.method.verified.sample import rare_columns
from bdsvd_dask.method.verified.search import Search
from bdsvd_dask.method.verified.significance import LinkThresholds

#: Linked variables up to this many make one module without a search among them.
_TOO_FEW_TO_SPLIT = 3


class Blocks(NamedTuple):
    """The blocks of p columns, and what was learnt on the way to them; see `Partition`."""

    labels: Indices
    #: The broad modules, and the summaries already made, by the bytes of their members.
    modules: list[Indices]
    fits: dict[bytes, ModuleFit]
    first_eigenvalue: float
    strongest_left: Pairs
    attached: Indices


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

    def find_blocks(self, check_pairs: bool, all_modules: bool) -> Blocks:
        """Return the blocks. Without `all_modules`, a giant one is not searched for its own."""
        p = len(self.search.diagonal)
        giant = None
        if not all_modules:
            giant = giant_component(self.search, self.rows, self.heavy, self.thresholds)
        linked, found = giant or (np.zeros(p, bool), [])
        first_eigenvalue = 0.0
        passed_over = linked
        if check_pairs and not all_modules:  # the scores or the pairs will link these
            passed_over = linked | rare_columns(self.rows.fourths, self.rows.operator.n_samples)
        if len(light := np.setdiff1d(np.flatnonzero(~passed_over), self.heavy)) > 1:
            more, first_eigenvalue = self._find_modules(self.search.subset(light), light)
            found = found + more
        assignment, fits = self._confirm(Modules.of(found, p))
        unplaced = self.heavy[assignment.labels[self.heavy] == NONE]
        if len(unplaced) > 1:  # their own modules show only on all rows
            more, _ = self._find_modules(self.rows.operator_of(unplaced), unplaced)
            if more:
                assignment, fits = self._confirm(Modules.of(found + more, p))
        # The giant component is one more node, after the modules, so that nothing attaches it.
        node = p + assignment.n_modules
        ends = np.stack([np.flatnonzero(linked), np.full(linked.sum(), node)])
        links = np.hstack([assignment.links, ends])
        check = PairCheck(self.rows, self.thresholds, components(node + 1, *links))
        if check_pairs:
            self._check_pairs(check)
        blocks, module_labels, attached = _attach(check.labels, assignment)
        searched = ~np.isin(blocks, blocks[linked])
        groups = members(np.where(searched, module_labels, NONE))
        groups += self._modules_among(searched & (module_labels == NONE), check.links)
        return Blocks(
            blocks, groups, fits, first_eigenvalue, check.strongest_left(blocks), attached
        )

    def with_broad_modules(self, blocks: Blocks, min_module_size: int) -> Partition:
        """Return the blocks with the modules of the search itself."""
        groups = [group for group in blocks.modules if len(group) >= min_module_size]
        return Partition(
            blocks.labels,
            list(zip(groups, self.describe(groups, blocks.fits), strict=True)),
            blocks.first_eigenvalue / len(blocks.labels),
            blocks.strongest_left,
            blocks.attached,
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

    def _check_pairs(self, check: PairCheck) -> None:
        n = self.rows.operator.n_samples
        threshold = self.thresholds.smallest_link(n, len(self.search.diagonal))
        margin = self.thresholds.sampling_margin(self.search.n_samples, n)
        check.check(self.search.strong_pairs, self.search.n_samples, threshold - margin)
        if len(self.heavy):
            check.check(partial(self.rows.strong_pairs_of, self.heavy), n, threshold)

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

    def describe(self, groups: Sequence[Indices], known: dict[bytes, ModuleFit]) -> list[ModuleFit]:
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


def _attach(labels: Indices, assignment: Assignment) -> tuple[Indices, Indices, Indices]:
    """Let weaker memberships attach what is linked to no module. They never join two modules.

    Returns the blocks, each variable's module within its block, and the attached variables.
    """
    p = len(assignment.labels)
    blocks, homes = labels[:p], np.append(labels[p:], NONE)[assignment.labels]
    adrift = np.flatnonzero((assignment.labels != NONE) & ~np.isin(blocks, labels[p:]))
    adrift = adrift[np.argsort(-assignment.chi2[adrift], kind="stable")]
    drifting, strongest = np.unique(blocks[adrift], return_index=True)
    destination = np.arange(len(labels))
    destination[drifting] = homes[adrift[strongest]]
    attached = np.flatnonzero(np.isin(blocks, drifting))
    blocks = destination[blocks]
    module_labels = by_size(np.where(homes == blocks, assignment.labels, NONE), smallest=2)
    return by_size(blocks), module_labels, attached
