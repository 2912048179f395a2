"""The variables of one matrix found among those of another, by name."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bdsvd_dask.base.protocols import Indices, Mask


def match_names(wanted: np.ndarray, given: np.ndarray) -> tuple[Indices, Mask]:
    """Return where each wanted name is among the given ones, or -1, and which are unclear.

    Namesakes can be told apart only by their order, and only if nothing else has moved. Otherwise
    they are unclear, and count as absent.
    """
    sides = pd.Series(wanted), pd.Series(given)
    columns = _numbered(sides[1]).get_indexer(_numbered(sides[0]))
    ours, theirs = (sides[0].map(names.value_counts()).to_numpy() for names in sides)
    unclear = (theirs > 0) & (ours != theirs)
    if (np.diff(columns[(columns >= 0) & ~unclear]) < 0).any():
        unclear |= theirs > 1
    return np.where(unclear, -1, columns), unclear


def _numbered(names: pd.Series) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([names, names.groupby(names, sort=False).cumcount()])
