"""Module scores as a Dask array, for callers that go on building a graph."""

from __future__ import annotations

import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from bdsvd_dask.analysis.scoring.score_map import ScoreMap
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.chunked.lazy import spans, to_numpy_or_csr
from bdsvd_dask.engine.data.regressors import Basis
from bdsvd_dask.engine.passes.counts import score_band
from bdsvd_dask.engine.passes.projection import score_slab
from bdsvd_dask.engine.passes.ranks import rank_in_place
from bdsvd_dask.pipeline.value_checks import check_fractions
from bdsvd_dask.results.preprocessing import DROPPED
from bdsvd_dask.results.result import Result

_SLAB_CELLS = 1 << 20


def lazy_scores(
    result: Result, data: da.Array, basis: Basis | None, weights: sparse.csr_array
) -> da.Array:
    """Return the scores for weights of shape (n_features, k), computing nothing."""
    (p, k), policy = weights.shape, result.options["missing"]
    if not k:
        first = data.blocks[:, 0]
        return first.map_blocks(_no_columns, chunks=(data.chunks[0], (0,)), meta=np.empty((0, 0)))
    mapping = ScoreMap.of(result, np.arange(p), weights)
    shared = dask.delayed(mapping, traverse=False)
    bases = None if basis is None else _in_chunks(basis, data.chunks[0])
    if mapping.counts:
        counted = np.flatnonzero(result.notes != DROPPED)
        return da.blockwise(
            _count_scores,
            "ik",
            *(data, "ij"),
            *(bases, None if bases is None else "i"),
            mapping=shared,
            counted=counted,
            new_axes={"k": k},
            meta=np.empty((0, 0)),
        )
    incomplete = None
    if policy == "drop-samples":
        data = data.map_blocks(_dense, meta=np.empty((0, 0)))
        incomplete = (~da.isfinite(data) & (result.notes != DROPPED)).any(axis=1, keepdims=True)
        if basis is not None:
            incomplete |= np.isnan(basis.terms.dense).any(axis=1, keepdims=True)
    if result.options["correlation"] == "spearman":
        data = _fitted_ranks(result, data, incomplete)
    parts = da.blockwise(
        _product,
        "ijk",
        *(data, "ij"),
        *(da.arange(p, chunks=data.chunks[1:]), "j"),
        mapping=shared,
        refuse_gaps=policy == "raise",
        new_axes={"k": mapping.weights.shape[1]},
        adjust_chunks={"j": 1},
        meta=np.empty((0, 0, 0)),
    )
    scores = da.blockwise(
        _finished,
        "ik",
        *(shared, None),
        *(parts.sum(axis=1), "ik"),
        *(bases, None if bases is None else "i"),
        adjust_chunks={"k": k},
        meta=np.empty((0, 0)),
    )
    return scores if incomplete is None else da.where(incomplete, np.nan, scores)


def _finished(mapping: ScoreMap, product: Floats, basis: Basis | None) -> Floats:
    return mapping.finish(product.copy(), basis)


def _in_chunks(basis: Basis, heights: tuple[int, ...]) -> da.Array:
    """Return an array whose chunks are the bases of the data's chunks."""
    name = f"basis-{uuid.uuid4().hex}"
    graph = {(name, i): basis[rows] for i, rows in enumerate(spans(heights))}
    return da.Array(graph, name, (heights,), meta=np.empty(0))


def _count_scores(
    blocks: list[Any], basis: Basis | None, mapping: ScoreMap, counted: Indices
) -> Floats:
    """Score whole rows, since a depth needs them."""
    assert mapping.counts
    counts = sparse.hstack([sparse.csc_array(to_numpy_or_csr(b)) for b in blocks], format="csc")
    counts = counts[:, counted].astype(np.float64)
    with np.errstate(all="ignore"):
        scaling = mapping.counts.depths(counted).of(slice(None), counts)
        found = score_band(counts, scaling, mapping.weights_of(counted))
    if found.invalid.any():
        raise InputError("The fit was of raw counts, and this data has negative or missing values.")
    check_fractions(found.kinds)
    return mapping.finish_counts(found, basis)


def _fitted_ranks(result: Result, data: da.Array, incomplete: da.Array | None) -> da.Array:
    values = data.map_blocks(_dense, meta=np.empty((0, 0)))
    if incomplete is not None:
        values = da.where(incomplete, np.nan, values)
    if np.isnan(values.shape[0]):
        values = values.compute_chunk_sizes()
    fitted = result.preprocessing
    shares = values.rechunk({0: -1, 1: "auto"}).map_blocks(_centred_ranks, meta=np.empty((0, 0)))
    ranks = shares * (result.n_samples - fitted.imputed) + fitted.mean
    return ranks.rechunk(values.chunks)


def _centred_ranks(block: Floats) -> Floats:
    """Return ranks as shares between -1/2 and 1/2."""
    columns = block.T.copy()
    rank_in_place(columns)
    present = np.maximum(np.isfinite(columns).sum(axis=1), 1)
    return (columns.T - (present + 1) / 2) / present


def _no_columns(block: Any) -> Floats:
    return np.empty((block.shape[0], 0))


def _dense(block: Any) -> Floats:
    block = to_numpy_or_csr(block)
    return np.asarray(block.toarray() if sparse.issparse(block) else block, np.float64)


def _product(block: Any, positions: Indices, mapping: ScoreMap, refuse_gaps: bool) -> Floats:
    wanted = np.flatnonzero(np.isin(mapping.columns, positions))
    block = to_numpy_or_csr(block)[:, np.searchsorted(positions, mapping.columns[wanted])]
    mean, weights = mapping.mean[wanted], mapping.weights[wanted]
    product = np.empty((block.shape[0], 1, weights.shape[1]))
    step = max(1, _SLAB_CELLS // max(len(wanted), 1))
    for top in range(0, block.shape[0], step):
        found = score_slab(_dense(block[top : top + step]) - mean, weights)
        if refuse_gaps and found.gaps.any():
            raise InputError(
                'The data has NaN or infinite values. Fill them in, or fit with missing="mean".'
            )
        product[top : top + step, 0] = found.scores
    return product
