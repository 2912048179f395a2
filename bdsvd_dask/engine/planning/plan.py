"""The choice of strategy and the estimate of memory, made in one place before anything is read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bdsvd_dask.base.errors import BudgetError
from bdsvd_dask.base.wording import byte_size, counted
from bdsvd_dask.engine.data.stream import FLOAT32_ROWS
from bdsvd_dask.engine.planning.layout import (
    TILE_ENTRY_BYTES,
    TILE_WIDTH,
    Layout,
    lay_out,
    least_task_bytes,
)
from bdsvd_dask.engine.sparse.slab import BAND_ROWS

Holding = Literal["gram", "memory", "chunks"]

#: Like the interpreter itself, this much working memory is outside the budget.
UNCOUNTED_BYTES = 32 << 20
#: What is held needs this much again for copies of its subsets.
_SUBSET_SHARE = 0.25
#: A Gram matrix that costs more multiplications than this is the cluster's job, not the driver's.
_DRIVER_GRAM_WORK = 1e12
#: The same for the search of pairs, which costs a cluster several passes.
_DRIVER_PAIR_WORK = 1e13
#: Two float64 sums: three times on the driver; in a task, with their terms and a waiting result.
_TABLE_ENTRY_BYTES = 48, 40
#: The rest of the budget is left for what the allocator keeps.
_USABLE = 0.9
#: More dense rows than this, about two samples' worth, are never copied to disk.
_MOST_COPIED_ROWS = 1 << 16
_OVER_CHUNKS = ", so products run over the chunks"


@dataclass(frozen=True)
class Workload:
    """Everything that the plan depends on."""

    shape: tuple[int, int]
    chunk_shape: tuple[int, int]
    #: Bytes per stored cell once read, and per cell in the precision of products.
    cell_bytes: float
    itemsize: int
    #: Rows that the search looks at: all, or a sample.
    search_rows: int
    #: Bytes of vectors, covariates and the like that the driver needs whatever the strategy.
    working_bytes: int
    #: Bytes that may be held on one machine.
    budget: int
    slots: int
    slots_per_machine: int
    on_cluster: bool
    strategy: str = "auto"
    #: Bytes that go with the number of rows and that no plan can shrink. They are estimated, but
    #: are outside the budget.
    row_bytes: int = 0
    #: The share of cells that are nonzero, if products keep to those.
    density: float | None = None
    #: Free bytes on the driver's disk.
    disk_bytes: int = 0
    #: The method's part of `working_bytes`, and what it would take with memory to spare.
    vector_bytes: tuple[int, int] = (0, 0)
    #: Whether the values are so dear to compute that all rows had better be kept on disk, if they
    #: are too few for a sample.
    worth_copying: bool = False

    @property
    def holds_sparse(self) -> bool:
        """Whether the search rows would be kept sparse. A row sample is always dense."""
        return self.density is not None and self.search_rows == self.shape[0]

    @property
    def search_bytes(self) -> int:
        """The size of the search rows in memory."""
        cells = self.search_rows * self.shape[1]
        if self.density is None or not self.holds_sparse:
            return cells * self.itemsize
        return int(cells * (self.density * (self.itemsize + 4) + 4 / BAND_ROWS))


@dataclass(frozen=True)
class Plan:
    """How a job will run."""

    workload: Workload
    #: The form in which the search sees the data.
    holding: Holding
    #: Whether the first pass keeps the search rows in memory.
    keeps_rows: bool
    reason: str
    #: Bytes for all tasks on one machine, and for copies of subsets on the driver.
    task_budget: int
    spare_bytes: int
    #: Bytes that the method's vectors may take, with the tasks' sums of their products.
    vector_room: int
    layout: Layout
    #: The most bytes that one machine is expected to hold, beyond the interpreters.
    peak_bytes: int
    #: Whether a group of columns may be held as its Gram matrix.
    allow_gram: bool
    #: Whether the first pass keeps the search rows on the driver's disk, as they do not fit.
    on_disk: bool = False

    @property
    def strategy(self) -> str:
        """The public name of the strategy: "gram" or "matvec"."""
        return "gram" if self.holding == "gram" else "matvec"

    @property
    def table_entries(self) -> int:
        """The most entries of a table of sums, of which every task and the driver hold copies."""
        on_driver, in_task = _TABLE_ENTRY_BYTES
        return self.spare_bytes // (on_driver + in_task * self.layout.per_machine)

    @property
    def product_passes(self) -> int:
        """How often a product over chunks reads them: twice if no task can hold whole rows."""
        return 1 + (self.layout.panel_width < self.workload.shape[1])

    @property
    def tile_passes(self) -> int:
        """The passes in which a Gram matrix is formed over chunks."""
        work, p = self.workload, self.workload.shape[1]
        alone = lay_out(work.shape, work.chunk_shape, work.cell_bytes, self.task_budget, 1, 1)
        if alone.holds_gram(p) and not work.on_cluster:
            return 1
        return self._tile_passes(self.layout.tile_width(p))

    @property
    def gram_passes(self) -> int:
        """The passes that forming the Gram matrix of the search rows adds."""
        return self.tile_passes * (self.holding == "gram" and not (self.keeps_rows or self.on_disk))

    @property
    def shares_out_pairs(self) -> bool:
        """Whether a cluster reads the data again for all pairs, though the driver keeps it."""
        work, p = self.workload, self.workload.shape[1]
        is_kept = self.on_disk or (self.keeps_rows and work.holds_sparse)
        return work.on_cluster and is_kept and work.search_rows * p * p > _DRIVER_PAIR_WORK

    @property
    def pair_passes(self) -> int:
        """The passes that a search of all pairs over chunks takes."""
        return self._tile_passes(self.layout.pair_width(self.workload.shape[1]))

    def check_room(self, need: int) -> None:
        """Raise `BudgetError` if the vectors turn out to need more bytes than were planned."""
        if (lack := need - self.vector_room) > UNCOUNTED_BYTES:
            budget = self.workload.budget
            raise BudgetError(
                f"The memory limit of {byte_size(budget)} is too small: the module tree of this "
                f"data takes {byte_size(need)}, which is more than was planned. Raise memory_limit "
                f"(--memory-limit) to {byte_size(budget + 2 * lack)} or more."
            )

    def _tile_passes(self, width: int) -> int:
        p, chunk_width = self.workload.shape[1], self.workload.chunk_shape[1]
        panels, share = math.ceil(p / width), min(1, 2 * max(width, chunk_width) / p)
        return math.ceil(panels * (panels + 1) / 2 * share)


def make_plan(workload: Workload) -> Plan:
    """Choose the cheapest strategy that fits, or raise `BudgetError`."""
    n, p = workload.shape
    chunk_bytes = int(workload.chunk_shape[0] * workload.chunk_shape[1] * workload.cell_bytes)
    working = max(workload.working_bytes - UNCOUNTED_BYTES, 0)
    reading = least_task_bytes(chunk_bytes)
    if working + reading > workload.budget:
        also = f", and the vectors of {counted(p, 'variable')} {byte_size(working)}" * bool(working)
        way_out = (
            "use fewer variables" if working > reading else "store the matrix in smaller chunks"
        )
        raise BudgetError(
            f"The memory limit of {byte_size(workload.budget)} is too small: reading one chunk of "
            f"{byte_size(chunk_bytes)} takes {byte_size(reading)}{also}. Raise memory_limit "
            f"(--memory-limit) to {byte_size((working + reading) * 1.01)} or more, or {way_out}."
        )
    room = workload.budget * _USABLE - working
    rows, gram = workload.search_bytes, p * p * workload.itemsize

    def fits(held: float, searched: float) -> bool:
        return held + max(reading, searched * _SUBSET_SHARE) <= room

    if workload.strategy == "gram" and not fits(gram, gram):
        need = (gram + max(reading, gram * _SUBSET_SHARE) + working) / _USABLE * 1.01
        raise BudgetError(
            f"{counted(p, 'variable')} need a Gram matrix of {byte_size(gram)}, and "
            f"{byte_size(need)} in all, but the memory limit is {byte_size(workload.budget)}. Use "
            'strategy="matvec" (--strategy matvec), or raise the limit.'
        )
    geometry = workload.shape, workload.chunk_shape, workload.cell_bytes

    def layout_for(budget: float) -> Layout:
        return lay_out(*geometry, int(budget), workload.slots, workload.slots_per_machine)

    def holds_whole_rows(budget: float) -> bool:
        return layout_for(max(budget, reading)).panel_width == p

    sampled = workload.search_rows < n
    may_copy = sampled or (workload.worth_copying and n <= _MOST_COPIED_ROWS)
    may_copy = not workload.on_cluster if workload.holds_sparse else may_copy
    may_copy &= rows < _USABLE * workload.disk_bytes
    # Rows are cheap to read from disk. In memory they could leave too little for the largest
    # vectors, or for a task to hold whole rows, without which each pass reads storage twice.
    least, most = workload.vector_bytes
    crowds = rows + most - UNCOUNTED_BYTES > room + working
    crowds |= sampled and holds_whole_rows(room) and not holds_whole_rows(room - rows)
    rows_fit = fits(rows, rows) and not (may_copy and crowds)
    holding, reason = _choose_holding(workload, rows_fit, fits(gram, gram), rows, gram)
    keeps_rows = holding == "memory" or (
        holding == "gram" and rows_fit and _gram_from_rows(workload, fits, rows)
    )
    # A cluster's Gram matrix is worth the workers' reading; products would read it all many times.
    on_disk = may_copy and not keeps_rows and not (workload.on_cluster and holding == "gram")
    if on_disk:
        kept = "sample" if sampled else "data"
        reason = f"{reason.removesuffix(_OVER_CHUNKS)}, so the {kept} is kept on local disk"
    held = rows * keeps_rows + gram * (holding == "gram")
    task_budget = int(max(room - held, reading))
    # Products over chunks run as tasks, beside the vectors that they multiply.
    in_tasks = holding == "chunks" or workload.holds_sparse
    vectors = most * in_tasks
    smaller = int(max(task_budget - max(vectors - UNCOUNTED_BYTES - working, 0), reading))
    if 2 * smaller > task_budget and holds_whole_rows(smaller) == holds_whole_rows(task_budget):
        task_budget = smaller
    layout = layout_for(task_budget)
    tasks: float = layout.per_machine * layout.stream_bytes
    vector_room = least + int(max(room - held - tasks * (in_tasks or sampled), 0))
    if workload.holds_sparse or not keeps_rows:
        width = min(layout.tile_width(p), TILE_WIDTH if keeps_rows else p)
        tasks += layout.per_machine * width**2 * TILE_ENTRY_BYTES
    copies = min(task_budget / 2, {"gram": gram, "memory": rows, "chunks": 2 * rows}[holding] / 2)
    beyond_least = min(most, vector_room) - least
    peak = max(max(tasks, copies) + beyond_least * in_tasks, beyond_least)
    peak = held + min(peak, max(room - held, reading)) + workload.working_bytes + workload.row_bytes
    return Plan(
        workload,
        holding,
        keeps_rows,
        reason,
        task_budget,
        spare_bytes=task_budget // 2,
        vector_room=vector_room,
        layout=layout,
        peak_bytes=int(peak),
        allow_gram=workload.strategy != "matvec",
        on_disk=on_disk,
    )


def _choose_holding(
    workload: Workload, rows_fit: bool, gram_fits: bool, rows: int, gram: int
) -> tuple[Holding, str]:
    data = "the row sample" if workload.search_rows < workload.shape[0] else "the data"
    data = "the sparse data" if workload.holds_sparse else data
    data, matrix = f"{data} ({byte_size(rows)})", f"the Gram matrix ({byte_size(gram)})"
    if workload.strategy == "gram":
        return "gram", f"as asked; {matrix} fits"
    if workload.strategy == "matvec":
        if rows_fit:
            return "memory", f"as asked; {data} fits in memory"
        return "chunks", f"as asked; {data} does not fit{_OVER_CHUNKS}"
    if gram_fits and gram <= rows:
        return "gram", f"{matrix} fits and is no larger than {data}"
    if rows_fit:
        return "memory", f"{data} fits in memory and is smaller than {matrix}"
    return "chunks", f"neither {data} nor {matrix} fits{_OVER_CHUNKS}"


def _gram_from_rows(workload: Workload, fits: Callable[[float, float], bool], rows: int) -> bool:
    """Whether to form the Gram matrix from kept rows, which saves a pass, or on the workers."""
    p = workload.shape[1]
    gram = p * p * workload.itemsize
    if workload.on_cluster and workload.search_rows * p * p > _DRIVER_GRAM_WORK:
        return False
    summed_in_parts = workload.search_rows > FLOAT32_ROWS and not workload.holds_sparse
    return fits(rows + gram, 3 * gram / _SUBSET_SHARE if summed_in_parts else gram)
