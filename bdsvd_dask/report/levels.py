"""The cuts of the module tree that the page can move between."""

from __future__ import annotations

from bdsvd_dask.method.hierarchy.linkage import OWN_CUT
from bdsvd_dask.plot.dendrogram import cut_level
from bdsvd_dask.results.result import Result

#: Each cut takes time and room in proportion to the variables, so large results get fewer.
_RESOLUTIONS = (
    (15_000, (0.1, 0.2, 0.3, 0.4, OWN_CUT, 0.6, 0.7, 0.8, 0.9)),
    (70_000, (0.1, 0.3, OWN_CUT, 0.7)),
    (float("inf"), (0.25, OWN_CUT, 0.75)),
)


def levels_of(result: Result) -> list[Result]:
    """Return the result among its recuts, from coarse to fine; alone if it has no tree to cut."""
    if not has_tree(result):
        return [result]
    own = cut_level(result)
    wanted = next(levels for most, levels in _RESOLUTIONS if result.n_features <= most)
    cuts = {level: result.recut(resolution=level) for level in wanted if level != own}
    if own is None:  # cut by number: it goes before the first level that has as many modules
        own = next((at for at, cut in cuts.items() if cut.n_modules >= result.n_modules), 1) - 1e-9
    return [cut for _, cut in sorted((cuts | {own: result}).items())]


def has_tree(result: Result) -> bool:
    """Return whether a module tree joins any two variables."""
    return bool(result.hierarchy) and result.n_blocks < result.n_features


def is_estimated(result: Result) -> bool:
    """Return whether memberships come from the saved singular vectors, and not from the data."""
    return bool(result.hierarchy) and cut_level(result) != OWN_CUT
