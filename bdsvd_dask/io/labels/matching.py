"""The variables of one matrix found among those of another, by name."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bdsvd_dask.base.protocols import Indices, Mask

#: Of Ensembl and RefSeq. In other names, such as AL627309.1, the number tells genes apart.
_VERSION = re.compile(r"^(ENS[A-Z]*\d{10,11}|[NX][MRP]_\d+)\.\d+(?=(?:_\d+)?(?:_PAR_Y)?$)")


def without_versions(names: Iterable[str]) -> np.ndarray:
    """Return the names, with ``ENSG00000141510.18`` as ``ENSG00000141510``."""
    bare = (_VERSION.sub(r"\1", name) if "." in name else name for name in names)
    return np.fromiter(bare, object)


def are_row_numbers(names: np.ndarray) -> bool:
    """Whether the names only count the variables, from 0, from 1, or from V1 as in R."""
    if len(names) < 2 or (first := str(names[0])) not in ("0", "1", "V1"):
        return False
    return all(name == f"{first[:-1]}{k}" for k, name in enumerate(names, int(first[-1])))


def match_names(wanted: np.ndarray, given: np.ndarray) -> tuple[Indices, Mask]:
    """Return where each wanted name is among the given ones, or -1, and which are unclear.

    The versions of gene ids do not count, unless one side has several of a gene.
    Namesakes can be told apart only by their order, and only if nothing else has moved. Otherwise
    they are unclear, and count as absent.
    """
    full = pd.Series(wanted), pd.Series(given)
    bare = [pd.Series(without_versions(names)) for names in full]
    several = pd.concat(
        [b[b.duplicated() & ~f.duplicated()] for b, f in zip(bare, full, strict=True)]
    )
    sides = [b.mask(b.isin(several), f) for b, f in zip(bare, full, strict=True)]
    columns = _numbered(sides[1]).get_indexer(_numbered(sides[0]))
    ours, theirs = (sides[0].map(names.value_counts()).to_numpy() for names in sides)
    unclear = (theirs > 0) & (ours != theirs)
    if (np.diff(columns[(columns >= 0) & ~unclear]) < 0).any():
        unclear |= theirs > 1
    return np.where(unclear, -1, columns), unclear


def _numbered(names: pd.Series) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([names, names.groupby(names, sort=False).cumcount()])
