"""A result with the tables that follow from it, checked to belong together."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from bdsvd_dask.analysis.gene_sets import weak_matches
from bdsvd_dask.analysis.origin import fingerprint, origin, program_fingerprint
from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.wording import counted, first_few
from bdsvd_dask.plot.trait_map import SIGNIFICANT_FDR, checked_traits, strongest_first
from bdsvd_dask.results.programs import Programs
from bdsvd_dask.results.result import Result, checked_result

_ENRICHMENT_COLUMNS = ("module", "gene_set", "overlap", "p_value", "fdr")
_DIFFERENTIAL_COLUMNS = ("module", "p_value", "q_value")
_SURVIVAL_COLUMNS = ("module", "n", "events", "hazard_ratio", "lower", "upper", "p_value", "fdr")
_COHERENCE = "coherence_"


class Findings(NamedTuple):
    """What a page shows."""

    result: Result
    traits: pd.DataFrame | None
    enrichment: pd.DataFrame | None
    differential: pd.DataFrame | None
    survival: pd.DataFrame | None = None
    #: If given, the tables are about these, and their column "module" has the programs' numbers.
    programs: Programs | None = None

    def checked(self) -> Findings:
        """Refuse tables of another kind, or of another result."""
        result, traits, enrichment, differential, survival, programs = self
        checked_result(result)
        kind, count, source = "module", result.n_modules, fingerprint(result)
        if programs is not None:
            kind, count, source = "program", programs.n_programs, program_fingerprint(programs)
        traits, enrichment, survival = (_of_kind(t, kind) for t in (traits, enrichment, survival))
        if traits is not None:
            traits = checked_traits(traits)
        _check_columns(enrichment, _ENRICHMENT_COLUMNS, "enrichment(result, gene_sets)")
        _check_columns(differential, _DIFFERENTIAL_COLUMNS, "differential(result, X, groups)")
        _check_columns(survival, _SURVIVAL_COLUMNS, "survival(scores, time, event)")
        if differential is not None and (
            len(self.groups()) < 2 or differential["module"].duplicated().any()
        ):
            raise InputError(
                "The differential table needs one row for each module, and a coherence column for "
                "each group. Pass what one call of analysis.differential returns."
            )
        return Findings(
            result,
            _numbered(traits, kind, count, source, "traits"),
            _numbered(enrichment, kind, count, source, "enrichment"),
            _numbered(differential, kind, count, source, "differences"),
            _numbered(survival, kind, count, source, "survival"),
            programs,
        )

    def significant_traits(self) -> pd.DataFrame | None:
        """Return the significant associations, the strongest first."""
        return None if self.traits is None else _significant(strongest_first(self.traits))

    def significant_gene_sets(self) -> pd.DataFrame | None:
        """Return the significant overlaps, the most significant first. `weak` marks weak labels."""
        if self.enrichment is None:
            return None
        ranked = _significant(self.enrichment.sort_values("p_value", kind="stable"))
        weak = weak_matches(ranked, self.programs or self.result)
        return ranked.assign(weak=weak & ~ranked["module"].duplicated())

    def significant_survival(self) -> pd.DataFrame | None:
        """Return the modules that go with survival, the most significant first, with their hubs."""
        if self.survival is None:
            return None
        ranked = _significant(self.survival.sort_values("p_value", kind="stable"))
        if self.programs is not None:
            return ranked
        return ranked.assign(hub=self.result.module_table()["hub"].to_numpy()[ranked["module"]])

    def groups(self) -> list[str]:
        """Return the groups of samples that were compared."""
        columns = map(str, getattr(self.differential, "columns", ()))
        return [name.removeprefix(_COHERENCE) for name in columns if name.startswith(_COHERENCE)]

    def differing_modules(self) -> list[int]:
        """Return the modules whose coherence differs between the groups, the clearest first."""
        if self.differential is None:
            return []
        ranked = self.differential.sort_values("p_value", kind="stable")
        return [int(module) for module in _significant(ranked, "q_value")["module"]]

    def between_groups(self) -> str:
        """Return words such as ``"between the “tissue” groups"``."""
        trait = origin(self.differential).get("trait")
        return "between the groups" if trait is None else f"between the “{trait}” groups"


def _check_columns(table: pd.DataFrame | None, needed: tuple[str, ...], call: str) -> None:
    if table is not None and set(needed) - set(getattr(table, "columns", ())):
        raise InputError(
            f"The {call.partition('(')[0]} table needs the columns {first_few(needed)}. Pass the "
            f"table that analysis.{call} returns."
        )


def _of_kind(table: pd.DataFrame | None, kind: str) -> pd.DataFrame | None:
    """Refuse a table about modules in place of one about programs, and the reverse."""
    if not isinstance(table, pd.DataFrame):
        return table
    if (other := "module" if kind == "program" else "program") in table and kind not in table:
        raise InputError(
            f"A table about {other}s was given for the {kind}s. Those about programs go to "
            "program_traits, program_enrichment and program_survival."
        )
    return table.rename(columns={kind: "module"})


def _numbered(
    table: pd.DataFrame | None, kind: str, count: int, source: str, role: str
) -> pd.DataFrame | None:
    """Return a table with its modules as numbers; scores.csv and `BDSVD` call 3 "module3"."""
    if table is None:
        return None
    numbers = {
        name: number for number in range(count) for name in (number, str(number), f"{kind}{number}")
    }
    if foreign := [name for name in table["module"].unique() if name not in numbers]:
        raise InputError(
            f"The table of {role} names the {kind}s {first_few(foreign)}, and the result has "
            f"{counted(count, kind)}. Make it from this result."
        )
    if (origin(table).get(f"{kind}s") or source) != source:
        raise InputError(
            f"The table of {role} comes from a result with other {kind}s. Make it from this result."
        )
    return table.assign(module=table["module"].map(numbers).astype(int))


def _significant(ranked: pd.DataFrame, rate: str = "fdr") -> pd.DataFrame:
    return ranked[ranked[rate] < SIGNIFICANT_FDR]
