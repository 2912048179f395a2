"""The cells of the module-trait map, for the plot and for the report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.base.wording import first_few

SIGNIFICANT_FDR = 0.05
_NEEDED = ("module", "trait", "level", "correlation", "p_value", "fdr")
_MOST_MODULES, _MOST_TRAITS = 40, 30


class TraitMap(NamedTuple):
    """m modules by t traits, where each level of a categorical trait counts as one."""

    modules: Indices
    #: For each column its trait, and its level or an empty string.
    columns: list[tuple[str, str]]
    #: (m, t), NaN where nothing could be tested.
    correlation: Floats
    fdr: Floats
    #: How many there were to choose from.
    n_modules: int
    n_columns: int


def checked_traits(associations: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that a map can show, with traits and levels as text.

    Programs take the place of modules.
    """
    if isinstance(associations, pd.DataFrame):
        associations = associations.rename(columns={"program": "module"})
    absent = [name for name in _NEEDED if name not in getattr(associations, "columns", ())]
    if absent:
        raise InputError(
            f"The associations lack the columns {first_few(absent, len(absent))}. Pass the table "
            "that analysis.trait_associations(scores, traits) returns."
        )
    table = associations.reset_index(drop=True)
    if "test" in table:  # the test of all of a trait's levels at once has no correlation
        table = table[table["test"] != "overall"]
    levels = table["level"].astype(object).where(table["level"].notna(), "")
    table = table.assign(trait=table["trait"].astype(str), level=levels.astype(str))
    if table.duplicated(["module", "trait", "level"]).any():
        raise InputError("The associations pair a module and a trait twice. Keep one row for each.")
    return table


def strongest_first(associations: pd.DataFrame) -> pd.DataFrame:
    """Sort by p-value, and by absolute correlation where p-values have run down to 0.

    The two levels of a binary trait tie but for rounding errors, and the positive one goes first.
    """
    correlation, p_value = (
        associations[name].to_numpy(float) for name in ("correlation", "p_value")
    )
    with np.errstate(divide="ignore"):
        keys = correlation < 0, -np.abs(correlation).round(4), np.log10(p_value).round(2)
    return associations.iloc[np.lexsort(keys)]


def trait_map(associations: pd.DataFrame) -> TraitMap:
    """Lay out checked associations. Of too many modules, each column keeps its strongest."""
    table = associations.assign(
        column=associations.groupby(["trait", "level"], sort=False).ngroup()
    )
    ranked = strongest_first(table)
    modules, columns = ranked["module"].unique(), ranked["column"].unique()
    rows, kept = np.sort(modules), np.sort(columns[:_MOST_TRAITS])
    if len(modules) > _MOST_MODULES:
        rows = _leading_modules(ranked[ranked["column"].isin(kept)])
    named = table.drop_duplicates("column").set_index("column").loc[kept]
    cells = table.set_index(["module", "column"]).reindex(pd.MultiIndex.from_product([rows, kept]))
    correlation, fdr = (
        cells[name].to_numpy(float).reshape(len(rows), len(kept)) for name in ("correlation", "fdr")
    )
    labels = list(zip(named["trait"], named["level"], strict=True))
    return TraitMap(rows, labels, correlation, fdr, len(modules), len(columns))


def _leading_modules(ranked: pd.DataFrame) -> Indices:
    """Let the columns take turns to name a module, so that one strong trait cannot fill the map.

    The modules come by their strongest column, which puts the darkest cells on a diagonal.
    """
    significant = ranked["fdr"] < SIGNIFICANT_FDR
    turn = ranked.groupby("column").cumcount().where(significant, len(ranked))
    named = ranked["module"].iloc[np.argsort(turn.to_numpy(), kind="stable")].unique()
    strongest = ranked[ranked["module"].isin(named[:_MOST_MODULES])].drop_duplicates("module")
    return strongest.sort_values("column", kind="stable")["module"].to_numpy()


def trait_label(trait: str, level: str) -> str:
    """Return ``"age"`` or ``"tissue: liver"``."""
    return f"{trait}: {level}" if level else trait
