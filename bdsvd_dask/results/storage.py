"""The saved result: a zip of NumPy arrays and one JSON document, with no pickle anywhere."""

from __future__ import annotations

import json
import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.files import PathLike, replacing
from bdsvd_dask.base.transaction import is_mid_exchange
from bdsvd_dask.io.matrix import as_names
from bdsvd_dask.io.provenance import Provenance, Selection
from bdsvd_dask.method.programs.basis import ProgramBasis
from bdsvd_dask.method.published.tree import tree_from_arrays, tree_to_arrays
from bdsvd_dask.results.cohort import CohortRecord
from bdsvd_dask.results.counts import CountModel
from bdsvd_dask.results.design import Design
from bdsvd_dask.results.hierarchy_arrays import hierarchy_from_arrays, hierarchy_to_arrays
from bdsvd_dask.results.preprocessing import Preprocessing
from bdsvd_dask.results.record import Overview, Record, StrongestPair

R = TypeVar("R", bound=Record)

#: 2 adds the module tree, suspect samples, counts, cohorts, and fields for 1's notes. 3 adds
#: groups among the covariates, the counts' scale for scores, the vectors for programs, and ids.
FORMAT_VERSION = 3
#: The name of the saved result in an output folder.
RESULT_FILE = "result.npz"

_ARRAYS = ("labels", "modules", "membership", "weights", "variance_explained")
_VALUES = (
    "has_feature_names",
    "leading_share",
    "detectable_correlation",
    "strategy",
    "passes",
    "version",
)
_OWN_VALUES = ("n_samples", "n_searched", "options")
_BASIS_ARRAYS = ("variables", "values", "vectors")
_BASIS_VALUES = ("noise", "n_samples", "rank", "n_vectors")
_FITTED = ("mean", "scale", "coefficients", "component_weights", "imputed", "dropped_samples")


def write(result: Record, path: PathLike) -> None:
    """Write a result to exactly this path."""
    own, arrays = _own_parts(result)
    document = {"format": "bdsvd-result", "format_version": FORMAT_VERSION, **own, "cohorts": []}
    document |= {
        name: getattr(result, name) for name in (*_VALUES, "strongest_between", "warnings")
    }
    document |= {
        "feature_names": result.feature_names.tolist(),
        "feature_ids": None if result._feature_ids is None else result._feature_ids.tolist(),
        "suspect_samples": result._suspects,
        "n_programs": result._n_programs,
        "program_carriers": result._program_carriers,
    }
    arrays |= {name: getattr(result, name) for name in _ARRAYS}
    arrays |= {f"overview_{name}": value for name, value in result._overview._asdict().items()}
    for number, cohort in enumerate(result._cohorts):
        own, more = _own_parts(cohort)
        own |= {"name": cohort.name, "unshared": cohort.unshared, "samples": cohort.samples}
        document["cohorts"].append(own)
        arrays |= {f"cohort{number}_{name}": array for name, array in more.items()}
    if result.tree is not None:
        arrays |= tree_to_arrays(result.tree)
    if result.hierarchy is not None:
        arrays |= hierarchy_to_arrays(result.hierarchy)
    if basis := result._program_basis:
        document["programs"] = {name: getattr(basis, name) for name in _BASIS_VALUES}
        arrays |= {f"programs_{name}": getattr(basis, name) for name in _BASIS_ARRAYS}
    arrays["document"] = np.frombuffer(json.dumps(document).encode(), np.uint8)
    # As numpy.savez_compressed writes it, at a level that is several times faster.
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: PathLike, kind: type[R]) -> R:
    """Open a file of any format version, or the one in an output folder."""
    path = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        advice = "Check the path."
        if is_mid_exchange(path.parent):
            advice = (
                "A run was killed while it replaced the files there. Nothing is lost: they are put "
                "back when the folder's owner opens the folder, with the right to write in it."
            )
        raise InputError(f"Cannot open {path}: {error.strerror or error}. {advice}") from None
    try:
        with file, np.lib.npyio.NpzFile(file) as arrays:
            _check_members(arrays.zip)
            document = json.loads(arrays["document"].tobytes())
            if document["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {document['format_version']}, and this release "
                    f"reads up to {FORMAT_VERSION}. Upgrade bdsvd-dask."
                )
            return kind(**_fields(document, arrays))
    except (InputError, MemoryError):
        raise
    except Exception:  # a changed byte can upset any layer of the format
        raise InputError(
            f"{path} is not a saved result, or is damaged. Pass a file that Result.save wrote, or "
            "the output folder of bdsvd detect."
        ) from None


def _check_members(archive: Any) -> None:
    """Notice damage that would otherwise drop an optional array, or part of one, in silence."""
    # A wrong length in the zip's directory makes a comment of the entries that follow.
    if archive.testzip() or any(member.comment for member in archive.infolist()):
        raise zipfile.BadZipFile


def _fields(document: dict[str, Any], arrays: Any) -> dict[str, Any]:
    pair, cohorts = document["strongest_between"], enumerate(document.get("cohorts", ()))
    return dict(
        **{name: arrays[name] for name in _ARRAYS},
        **{name: document[name] for name in _VALUES},
        **_own_fields(document, arrays),
        feature_names=as_names(document["feature_names"]),
        _feature_ids=as_names(ids) if (ids := document.get("feature_ids")) else None,
        strongest_between=pair and StrongestPair(*pair),
        _overview=Overview(*(arrays[f"overview_{name}"] for name in Overview._fields)),
        warnings=tuple(document["warnings"]),
        _suspects=tuple(map(tuple, document.get("suspect_samples", ()))),
        tree=tree_from_arrays(arrays) if "tree_nodes" in arrays else None,
        hierarchy=hierarchy_from_arrays(arrays) if "hierarchy_level" in arrays else None,
        _cohorts=tuple(_cohort(own, arrays, f"cohort{number}_") for number, own in cohorts),
        _program_basis=_program_basis(document, arrays),
        _n_programs=document.get("n_programs"),
        _program_carriers=tuple(map(tuple, document.get("program_carriers", ()))),
    )


def _program_basis(document: dict[str, Any], arrays: Any) -> ProgramBasis | None:
    if "programs" not in document:
        return None
    stored = {name: arrays[f"programs_{name}"] for name in _BASIS_ARRAYS}
    return ProgramBasis(**stored, **document["programs"])


def _cohort(document: dict[str, Any], arrays: Any, prefix: str) -> CohortRecord:
    own = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    return CohortRecord(
        name=document["name"],
        unshared=tuple(document["unshared"]),
        samples=document["samples"],
        **_own_fields(document, own),
    )


def _own_parts(source: Record | CohortRecord) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the JSON values and the arrays of `OWN_FIELDS`, which describe one matrix."""
    fitted, design = source.preprocessing, source.preprocessing._design
    document = {name: getattr(source, name) for name in (*_OWN_VALUES, "reading")}
    document |= {"notes": source.notes.tolist(), "provenance": asdict(source._provenance)}
    document |= {"transform": fitted.transform, "covariate_levels": design and design.levels}
    arrays = {name: getattr(fitted, name) for name in _FITTED}
    if design:
        arrays |= {"covariate_centre": design.centre, "covariate_basis": design.to_basis}
    return document, arrays | (fitted._counts.to_arrays() if fitted._counts else {})


def _own_fields(document: dict[str, Any], arrays: Any) -> dict[str, Any]:
    """Undo `_own_parts`."""
    design, ranked = None, document["options"]["correlation"] == "spearman"
    if (levels := document["covariate_levels"]) is not None:
        design = Design(levels, arrays["covariate_centre"], arrays["covariate_basis"], ranked)
    fitted = {name: arrays[name] for name in _FITTED}
    fitted["_counts"] = CountModel.from_arrays(arrays) if "counts_share" in arrays else None
    return dict(
        **{name: document[name] for name in _OWN_VALUES},
        notes=as_names(document["notes"]),
        reading=tuple(document["reading"]),
        _provenance=_provenance(document),
        preprocessing=Preprocessing(**fitted, transform=document["transform"], _design=design),
    )


def _provenance(document: dict[str, Any]) -> Provenance:
    if saved := document.get("provenance"):
        return Provenance(saved["part"], tuple(Selection(*row) for row in saved["selections"]))
    # Format 1 has these facts only in its notes, whose wording is fixed by the files that exist.
    part, selections = None, []
    for note in document["reading"]:
        if note.startswith("the matrix is "):
            part = note.removeprefix("the matrix is ")
        elif found := re.match(
            r"kept (?:the )?(\d+) (?:of (\d+) )?(sample|variable)", note.replace(",", "")
        ):
            kept, total, kind = found.groups()
            by = "position" if total is None else "name" if "by name" in note else "variance"
            selections.append(Selection(kind, by, int(kept), int(total) if total else None))
    return Provenance(part, tuple(selections))
