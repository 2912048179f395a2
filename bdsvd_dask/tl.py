"""Tools that annotate an AnnData object in place, in scanpy's manner."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bdsvd_dask import detect
from bdsvd_dask.analysis.scoring.scores import module_and_program_scores
from bdsvd_dask.base.errors import InputError, require, warn
from bdsvd_dask.base.files import PathLike
from bdsvd_dask.base.protocols import Indices
from bdsvd_dask.base.wording import first_few
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.containers.features import (
    ALL_TYPES,
    feature_types,
    gene_type,
    mixed_types_warnings,
)
from bdsvd_dask.io.formats.source import Source
from bdsvd_dask.io.matrix import Matrix
from bdsvd_dask.io.read import read
from bdsvd_dask.io.request import Request
from bdsvd_dask.io.steps.selection import keep_positions
from bdsvd_dask.method.groups import NONE
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job
from bdsvd_dask.pipeline.restore import restored
from bdsvd_dask.results.result import Result, with_n_programs
from bdsvd_dask.results.result import load as load_file
from bdsvd_dask.results.storage import RESULT_FILE
from bdsvd_dask.storage.location import Location

if TYPE_CHECKING:
    from anndata import AnnData

__all__ = ["bdsvd", "load"]

#: 2 adds "result": the bytes of the file that `Result.save` writes.
_FORMAT_VERSION = 2


def bdsvd(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: Any = None,
    covariates: str | Sequence[str] | None = None,
    n_programs: int | None = None,
    key_added: str = "bdsvd",
    copy: bool = False,
    return_result: bool = False,
    **options: Any,
) -> AnnData | Result | None:
    """Find blocks and modules of genes, and store them in `adata`.

    Parameters
    ----------
    adata : AnnData of shape (n_obs, n_vars)
        Dense, sparse, backed or holding a Dask array.
    layer : str, optional
        The layer to use instead of ``.X``.
    mask_var : str or array of bool, shape (n_vars,), optional
        The genes to use, or a column of ``.var`` that marks them, such as "highly_variable". By
        default all, but for antibodies and other assays that ``.var["feature_types"]`` marks.
    covariates : str or list of str, optional
        Columns of ``.obs`` to regress out.
    n_programs : int, optional
        As in `Result.programs`.
    key_added : str
        Takes the place of "bdsvd" in the keys below.
    copy : bool
        Annotate and return a copy.
    return_result : bool
        Also return the whole `Result`, which plots, the report and `analysis` take.
    **options
        Any other option of `bdsvd_dask.bdsvd`.

    Returns
    -------
    AnnData, Result or None
        None unless `copy` or `return_result`. Sets ``.var["bdsvd_block"]``,
        ``.var["bdsvd_module"]`` (each -1 for none), ``.var["bdsvd_membership"]``, the module scores
        ``.obsm["X_bdsvd"]``, and ``.uns["bdsvd"]`` with the options under "params" and all that
        `load` needs. The programs' loadings are ``.varm["bdsvd_programs"]``, and their scores
        ``.obsm["X_bdsvd_programs"]``. A call that fails changes nothing.

    Examples
    --------
    >>> from anndata import AnnData
    >>> from bdsvd_dask import study, tl
    >>> X, _ = study.simulate("c", n=300, p=30, n_blocks=3, shuffle=False)
    >>> adata = AnnData(X)
    >>> tl.bdsvd(adata)  # for raw counts, add counts=True
    >>> adata.obsm["X_bdsvd"].shape
    (300, 3)
    """
    if not all(hasattr(adata, part) for part in ("obs", "var", "obsm", "uns")):
        raise InputError(
            f"tl.bdsvd needs an AnnData object and got {type(adata).__name__}. For other data, "
            "call bdsvd_dask.bdsvd."
        )
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise InputError(f'key_added is {key_added!r}; use a name without "/", as h5ad requires.')
    if copy and return_result:
        raise InputError("Only one of a copy and the result can be returned. Pass adata.copy().")
    if copy and adata.isbacked:
        raise InputError(
            "A backed AnnData cannot be copied. Use copy=False, or .to_memory() first."
        )
    matrix, genes = _fitted_matrix(adata, layer, mask_var)
    table = None if covariates is None else _obs_columns(adata, covariates)
    result = detect.bdsvd(matrix, covariates=table, **options)
    result = with_n_programs(result, n_programs)
    scores, activity = module_and_program_scores(result, matrix, table, options.get("memory_limit"))
    record = _record(result, layer, mask_var if isinstance(mask_var, str) else None)
    for message in result.warnings:
        warn(message)

    adata = adata.copy() if copy else adata
    for name, values, outside in (
        ("block", result.labels, NONE),
        ("module", result.modules, NONE),
        ("membership", result.membership, np.nan),
    ):
        column = np.full(adata.n_vars, outside)
        column[genes] = values
        adata.var[f"{key_added}_{name}"] = column
    adata.obsm[f"X_{key_added}"] = scores.to_numpy(copy=True)
    adata.varm.pop(name := f"{key_added}_programs", None)
    adata.obsm.pop(f"X_{name}", None)
    if activity is not None:
        loadings = np.zeros((adata.n_vars, activity.shape[1]), np.float32)
        loadings[genes] = result.programs().loadings.toarray()
        adata.varm[name], adata.obsm[f"X_{name}"] = loadings, activity.to_numpy(copy=True)
    adata.uns[key_added] = record
    if return_result:
        return result
    return adata if copy else None


def load(adata: AnnData | PathLike, *, key: str = "bdsvd") -> Result:
    """Return the `Result` that `tl.bdsvd` stored, to recut, plot or score with.

    Reads no values, unless release 0.3.0 or an earlier one made the record. That has only labels,
    so their weights are measured again, and there is no tree.

    Parameters
    ----------
    adata : AnnData, or the path of an h5ad file or Zarr store
    key : str
        The `key_added` of that call.

    Returns
    -------
    Result
    """
    record = _stored_record(adata, key)
    if not isinstance(record, Mapping) or "format_version" not in record:
        raise InputError(f"There is no result in .uns[{key!r}]. Run tl.bdsvd, or set key.")
    if (version := record["format_version"]) > _FORMAT_VERSION:
        raise InputError(
            f".uns[{key!r}] has format version {version}, and this release reads up to "
            f"{_FORMAT_VERSION}. Upgrade bdsvd-dask."
        )
    if "result" not in record:
        return _from_format_1(adata, key, record)
    with TemporaryDirectory(prefix="bdsvd-") as folder:
        (path := Path(folder, RESULT_FILE)).write_bytes(np.asarray(record["result"]).tobytes())
        try:
            return load_file(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), f".uns[{key!r}]")) from None


def _from_format_1(adata: Any, key: str, record: Mapping[str, Any]) -> Result:
    """Measure the modules of ``.var`` again, and check them against what the record has."""
    params = {name: np.asarray(value).tolist() for name, value in record["params"].items()}
    layer = params.get("layer")
    matrix = (
        as_matrix(adata, layer=layer)
        if hasattr(adata, "uns")
        else read(adata, key=ALL_TYPES, layer=layer)
    )
    labels = matrix._annotations.variables.read([f"{key}_block", f"{key}_module"]).to_numpy(np.intp)
    if len(genes := np.flatnonzero(labels[:, 0] != NONE)) < len(labels):
        matrix = keep_positions(matrix, "variable", genes)
    table = matrix.sample_table(params["covariates"]) if "covariates" in params else None
    options = Options(**{f.name: params[f.name] for f in fields(Options) if f.name in params})
    with running() as runtime:
        job = make_job(matrix, options, runtime.workers, table)
        result = restored(job, runtime, *labels[genes].T)
    shares = result.variance_explained, record["variance_explained"]
    if not np.array_equal(result.modules, labels[genes, 1]) or not np.allclose(*shares, atol=0.05):
        raise InputError(
            f"Release {record['version']} kept only the labels of its modules, and the data has "
            "changed since, so their weights are lost. Run tl.bdsvd again; with another key_added, "
            "the earlier labels stay."
        )
    return replace(result, version=str(record["version"]), warnings=tuple(record["warnings"]))


def _stored_record(adata: Any, key: str) -> Any:
    if hasattr(adata, "uns"):
        return adata.uns.get(key)
    if not isinstance(adata, str | os.PathLike):
        raise InputError(f"tl.load needs AnnData or its path, and got {type(adata).__name__}.")
    with Source(Location(adata), Request()) as source:
        node = source.tree and source.tree.get(f"uns/{key}")
        if node is None:
            return None
        return require("anndata", "formats", "Reading .uns").io.read_elem(node)


def _fitted_matrix(adata: AnnData, layer: str | None, mask_var: Any) -> tuple[Matrix, Indices]:
    """Return the genes to fit, and their places in ``.var``."""
    matrix = as_matrix(adata, layer=layer)
    types = feature_types(matrix._annotations.variables)
    if mask_var is not None:
        genes = _chosen_genes(adata, mask_var)
    elif types is not None and (types != gene_type(types)).any():
        genes = np.flatnonzero(types == gene_type(types))
    else:
        return matrix, np.arange(adata.n_vars)
    matrix = keep_positions(matrix, "variable", genes)
    if mask_var is None:  # leaving out other assays is no selection of genes
        matrix = matrix._with(_provenance=replace(matrix._provenance, selections=()))
    return matrix._with(warnings=mixed_types_warnings(matrix._annotations.variables)), genes


def _chosen_genes(adata: AnnData, mask_var: Any) -> Indices:
    if isinstance(mask_var, str):
        if mask_var not in adata.var.columns:
            raise InputError(
                f".var has no column {mask_var!r}. Make it first, or leave mask_var out."
            )
        mask_var = adata.var[mask_var]
    elif isinstance(mask_var, pd.Series) and not mask_var.index.equals(adata.var_names):
        raise InputError("mask_var is not in the order of .var_names. Reindex it.")
    mask = np.asarray(mask_var)
    if mask.dtype != bool or mask.shape != (adata.n_vars,) or not mask.any():
        raise InputError(
            f"mask_var must be True or False for each of the {adata.n_vars:,} genes, and True for "
            "some. Pass such an array, or the name of such a column of .var."
        )
    return np.flatnonzero(mask)


def _obs_columns(adata: AnnData, covariates: str | Sequence[str]) -> pd.DataFrame | None:
    if not isinstance(covariates, str | list | tuple | pd.Index):
        raise InputError("covariates must name columns of .obs. Put the values there first.")
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if absent := [name for name in names if name not in adata.obs.columns]:
        raise InputError(
            f".obs has no column {first_few(absent)}. It has "
            f"{first_few(adata.obs.columns, 10) or 'none'}."
        )
    table = adata.obs[names]
    table = table.to_memory() if hasattr(table, "to_memory") else table
    return table if names else None


def _record(result: Result, layer: str | None, mask_var: str | None) -> dict[str, Any]:
    """Return the entry for ``.uns``, without None, which older readers of h5ad refuse."""
    covariates = result.preprocessing.covariates or None
    params = result.options | {"layer": layer, "mask_var": mask_var, "covariates": covariates}
    with TemporaryDirectory(prefix="bdsvd-") as folder:
        result.save(path := Path(folder, RESULT_FILE))
        saved = np.fromfile(path, np.uint8)
    return {
        "format_version": _FORMAT_VERSION,
        "version": result.version,
        "params": {name: value for name, value in params.items() if value is not None},
        "variance_explained": result.variance_explained,
        "warnings": np.array(result.warnings, object),
        "result": saved,
    }
