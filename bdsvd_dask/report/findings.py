"""A result with the tables that follow from it, checked to belong together."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from bdsvd_dask.analysis.origin import fingerprint, origin
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few, module_name
from bdsvd_dask.plot.trait_map import SIGNIFICANT_FDR, checked_traits, strongest_first
from bdsvd_dask.results.result import Result, checked_result

_ENRICHMENT_COLUMNS = ("module", "gene_set", "overlap", "p_value", "fdr")


class Findings(NamedTuple):
    """What a page shows."""

    result: Result
    traits: pd.DataFrame | None
    enrichment: pd.DataFrame | None

    @classmethod
    def checked(
        cls, result: Result, traits: pd.DataFrame | None, enrichment: pd.DataFrame | None
    ) -> Findings:
        """Refuse tables of another kind, or of another result."""
        checked_result(result)
        if traits is not None:
            traits = checked_traits(traits)
        if enrichment is not None and set(_ENRICHMENT_COLUMNS) - set(
            getattr(enrichment, "columns", ())
        ):
            raise InputError(
                f"The enrichment needs the columns {first_few(_ENRICHMENT_COLUMNS)}. Pass the "
                "table that analysis.enrichment(result, gene_sets) returns."
            )
        return cls(
            result,
            _of_result(result, traits, "traits"),
            _of_result(result, enrichment, "enrichment"),
        )

    def best_traits(self) -> pd.DataFrame | None:
        """Return each module's strongest significant association, the strongest first."""
        return None if self.traits is None else _best(strongest_first(self.traits))

    def best_gene_sets(self) -> pd.DataFrame | None:
        """Return each module's most significant gene set, the most significant first."""
        if self.enrichment is None:
            return None
        return _best(self.enrichment.sort_values("p_value", kind="stable"))


def _of_result(result: Result, table: pd.DataFrame | None, role: str) -> pd.DataFrame | None:
    """Return a table with its modules as numbers; scores.csv and `BDSVD` call 3 "module3"."""
    if table is None:
        return None
    numbers = {
        name: number
        for number in range(result.n_modules)
        for name in (number, str(number), module_name(number))
    }
    if foreign := [name for name in table["module"].unique() if name not in numbers]:
        raise InputError(
            f"The table of {role} names the modules {first_few(foreign)}, and the result has "
            f"{counted(result.n_modules, 'module')}. Make it from this result."
        )
    if (source := origin(table).get("modules")) and source != fingerprint(result):
        raise InputError(
            f"The table of {role} comes from a result with other modules. Make it from this result."
        )
    return table.assign(module=table["module"].map(numbers).astype(int))


def _best(ranked: pd.DataFrame) -> pd.DataFrame:
    return ranked[ranked["fdr"] < SIGNIFICANT_FDR].drop_duplicates("module")
