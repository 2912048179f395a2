"""The default method from end to end: the tree, the blocks that it links, and its modules."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from bdsvd_dask.base.pairs import Pairs
from bdsvd_dask.base.protocols import (
    Covariance,
    Floats,
    Indices,
    Mask,
    Operator,
    Progress,
    no_progress,
)
from bdsvd_dask.method.eigen import solver_bytes
from bdsvd_dask.method.fitting.decomposition import (
    SAMPLE_STEPS,
    STEPS,
    Decomposition,
    decompose,
    refined,
)
from bdsvd_dask.method.fitting.grow import JUST, Growth
from bdsvd_dask.method.fitting.links import ScoreLinks, measure
from bdsvd_dask.method.fitting.scoring import Scored, scored
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.groups import NONE, blocks_of_several, by_size, members
from bdsvd_dask.method.hierarchy.embedding import Spectrum
from bdsvd_dask.method.hierarchy.evidence import Evidence
from bdsvd_dask.method.hierarchy.linkage import OWN_CUT, Joins
from bdsvd_dask.method.hierarchy.tree import Hierarchy, modules_at
from bdsvd_dask.method.panels import AMPLE, Room
from bdsvd_dask.method.partition import Partition
from bdsvd_dask.method.programs.basis import ProgramBasis
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.pairs import PairCheck
from bdsvd_dask.method.verified.verify import Verification

#: Up to this many variables, all their correlations on all rows cost at most three times as much as
#: refining the vectors of a sample, and take no more memory than the solver.
FEW_VARIABLES = 5000
#: The vectors, a working copy, and the means of the branches, all in float32.
_COPIES = 2.3
#: The broad components, and each variable's neighbours and joins.
_VARIABLE_BYTES = 1200


class Blocks(NamedTuple):
    """The blocks of p columns; see `Partition`."""

    labels: Indices
    strongest_left: Pairs
    attached: Indices
    all_pairs: bool


@dataclass(frozen=True)
class Tree:
    """The tree of p standardized variables."""

    #: Their correlations on the rows that it was grown from.
    search: Covariance
    #: For all rows.
    evidence: Evidence
    components: Decomposition
    joins: Joins
    tight: Mask
    progress: Progress

    @classmethod
    def grow(
        cls,
        search: Covariance,
        whole: Covariance,
        fourths: Floats,
        evidence: Evidence,
        settings: TreeSettings,
        progress: Progress = no_progress,
        room: Room = AMPLE,
    ) -> Tree:
        """Grow it from the correlations of the searched rows, and of all.

        A sample of the rows is enough where each variable follows one clear factor. Elsewhere the
        borders of modules would move with the sample.
        """
        sampled = search.n_samples < whole.n_samples
        p, itemsize = len(fourths), whole.dtype.itemsize
        solve = partial(decompose, fourths=fourths, settings=settings, progress=progress)
        components = solve(search, steps=SAMPLE_STEPS if sampled else STEPS, room=room)
        if sampled and not components.is_clear_cut():
            if p > FEW_VARIABLES:
                components = refined(components, whole, room)
            else:
                del components
                search, room = whole.to_gram(), room._replace(size=room.size - p * p * itemsize)
                components = solve(search, steps=STEPS, room=room)
            half = max(settings.tall_half_weight, settings.half_weight * components.noise)
            settings = replace(settings, half_weight=half)
        joins, tight = Growth(components, evidence, settings, progress).tree()
        return cls(search, evidence, components, joins, tight, progress)

    @staticmethod
    def bytes_for(n: int, p: int, itemsize: int, settings: TreeSettings) -> tuple[int, int]:
        """Return the least memory in which it grows and is used, and the most it would take."""
        count = settings.vectors(n, p)
        growing = int(p * (_COPIES * count * 4 + _VARIABLE_BYTES))
        least, most = solver_bytes(n, p, count, itemsize)
        return max(growing, least), max(growing, most)

    def candidates(self) -> Scored:
        """Return the modules that the own cut suggests, before any block is known."""
        return self._scored(self.joins.cut(self.evidence.p, OWN_CUT))

    def within(self, blocks: Indices, modules: Modules) -> tuple[Joins, Modules, Scored]:
        """Return the tree with each block on its own, and what is left of the modules in them.

        A block that has no two modules is one module, since nothing tells its variables apart.
        Last come those modules that had to be scored again.
        """
        p, (labels, weights) = len(blocks), modules
        parts = by_size(np.where(labels == NONE, NONE, labels * p + blocks), smallest=2)
        firsts = np.unique(parts, return_index=True)[1][int(NONE in parts) :]
        whole = np.bincount(blocks[firsts], minlength=p)[blocks] < 2
        joins = self.joins.within(blocks)
        # The order in which noise joined the members of such a block's branches means nothing.
        branches = np.where(whole, joins.cut(p, OWN_CUT + 2 * JUST), NONE)
        flat = (
            (branches, 1 - JUST),
            (np.where(whole, blocks, NONE), OWN_CUT + JUST / 4),
            (blocks, JUST),
        )
        joins = Joins.concatenate([joins, *(Joins.among_all(*level) for level in flat)])

        parts = by_size(np.where(whole, p + blocks, parts), smallest=2)
        kept, changed = [], np.full(p, NONE)
        sizes = np.append(modules.totals(), 0)
        for group in members(parts):
            if sizes[labels[group[0]]] == len(group) and not np.ptp(labels[group]):
                kept.append((group, weights[group]))
            else:
                changed[group] = group[0]
        fresh = self._scored(changed, linked=whole)
        return joins.spanning(p), Modules.of(kept + fresh.modules.groups(), p), fresh

    def spectra(self, blocks: Indices) -> list[Spectrum]:
        """Return the components of the blocks, in the order of a `Hierarchy`."""
        rank, groups = max(self.components.rank, 1), blocks_of_several(blocks)
        return [Spectrum.of(self.components.loadings(rank, group)) for group in groups]

    @property
    def leading_share(self) -> float:
        """The first principal component's share of all variance."""
        return float(self.components.broad.values[0]) / self.evidence.p

    def _scored(self, labels: Indices, linked: Mask | None = None) -> Scored:
        """Return the modules among labelled variables that are stronger than noise would give.

        Once blocks are known, `linked` marks those whose links have shown that already.
        """
        evidence, groups = self.evidence, members(by_size(labels, smallest=2))
        least_link = evidence.smallest_link(len(groups)) if linked is None else 0.0
        shown = self.tight if linked is None else self.tight | linked
        found = scored(self.search, groups, evidence, least_link, self.tight, self.progress)
        holds = evidence.holds(found.modules, found.cross, np.ones(evidence.p, bool), shown)
        return found._replace(modules=found.modules.only(holds))


class Fit:
    """The default method on one matrix, as far as its blocks."""

    def __init__(
        self,
        data: Verification,
        settings: TreeSettings,
        check_pairs: bool,
        progress: Progress = no_progress,
        room: Room = AMPLE,
    ) -> None:
        rows = self._rows = data.rows
        evidence = Evidence(data.thresholds, rows.operator.n_samples, len(rows.max_abs))
        self._tree = tree = Tree.grow(
            data.search, rows.operator, rows.fourths, evidence, settings, progress, room
        )
        self._modules, _, composite = tree.candidates()
        linking = self._modules.totals(composite) == 0
        links = ScoreLinks(rows, self._modules, linking, tree.components.loadings(), evidence)
        all_pairs, self._sampled = True, data.search.n_samples < evidence.n
        search, heavy = data.search, data.heavy
        self._on_all_rows = self._sampled and tree.search.n_samples == evidence.n
        if self._on_all_rows:
            search, heavy = cast(Operator, tree.search), heavy[:0]
        if self._sampled and check_pairs:  # one pass over storage must serve modules and pairs
            check = PairCheck(rows, data.thresholds, links.expected())
            listed = check.shortlist(search)
            self._measured = links.test(listed, repeat=False)
            sums = self._measured.pair_sums
            all_pairs = check.check_shortlist(search, heavy, listed, sums, links.labels)
        else:
            self._measured = links.test(None, repeat=not self._sampled)
            check = PairCheck(rows, data.thresholds, links.labels)
            if check_pairs:
                check.check_all(search, heavy)
        labels, _, attached = links.assignment().attach(check.labels)
        self.blocks = Blocks(labels, check.strongest_left(labels), attached, all_pairs)

    def partition(self, min_module_size: int) -> Partition:
        """Return the blocks with their tree, and the modules of its own cut."""
        blocks, tree, before = self.blocks, self._tree, self._modules
        evidence, (cross, robust, *_) = tree.evidence, self._measured
        holding = before.only(evidence.holds(before, cross, robust, tree.tight))
        joins, modules, fresh = tree.within(blocks.labels, holding)
        is_fresh = fresh.modules.labels != NONE
        cross = np.where(is_fresh, fresh.cross, cross)
        if tree.search.n_samples < evidence.n and blocks.all_pairs and is_fresh.any():
            cross = np.where(is_fresh, measure(self._rows, fresh.modules).cross, cross)
        robust = robust | (is_fresh & (holding.labels == NONE))  # their links have shown that
        modules = modules.only(evidence.holds(modules, cross, robust, tree.tight | is_fresh))
        hierarchy = Hierarchy(joins, tree.spectra(blocks.labels), modules, cross, robust, evidence)
        return Partition(
            blocks.labels,
            modules_at(hierarchy, OWN_CUT, min_module_size),
            tree.leading_share,
            blocks.strongest_left,
            blocks.attached,
            hierarchy=hierarchy,
            programs=ProgramBasis.of(tree.components, tree.search.n_samples),
            all_pairs=blocks.all_pairs,
            on_all_rows=self._on_all_rows,
        )
