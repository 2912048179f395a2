"""The programs of a result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask.base.errors import InputError
from bdsvd_dask.base.protocols import Floats, Indices, Mask
from bdsvd_dask.base.wording import counted
from bdsvd_dask.io.matrix import Names, as_names
from bdsvd_dask.method.consensus.cohorts import cohort_judge
from bdsvd_dask.method.programs.basis import ProgramBasis
from bdsvd_dask.options import whole_number
from bdsvd_dask.results.record import Record

#: A program is flagged if one sample has more than this share of its score's variance.
ONE_SAMPLE = 0.5
_TOP = 8


@dataclass(frozen=True, eq=False, repr=False)
class Programs:
    """Broad patterns, such as a cell type or a response. A variable may be in any number of them.

    `Result.programs` makes these. Program 0 is the strongest.

    Attributes
    ----------
    loadings : scipy.sparse.csr_array of shape (n_features, n_programs)
        By how many standard deviations a variable changes when the program rises by one; 0 unless
        it is a member. The stronger side is positive, and negative members go against the program.
    feature_names : ndarray of str, shape (n_features,)
    variance_explained : ndarray of shape (n_programs,)
        Each program's share of the variance of all usable variables.
    notes : ndarray of str, shape (n_programs,)
        Why a program is in doubt, such as the name of a sample that makes most of it; else empty.
    """

    loadings: sparse.csr_array
    feature_names: Names
    variance_explained: Floats
    notes: Names
    #: (n_features,): the variables that could have been members.
    _analysed: Mask
    #: For each cohort of a consensus, shape (n_programs,).
    _coherence: dict[str, Floats]
    _feature_ids: Names | None
    #: The setting that decided their number, in words; empty if the data did.
    _setting: str

    @property
    def n_programs(self) -> int:
        """The number of programs."""
        return int(self.loadings.shape[1])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each member: feature, program and loading, by falling loading."""
        variables, programs, loadings = self._entries
        return pd.DataFrame(
            {"feature": self.feature_names[variables], "program": programs, "loading": loadings}
        )

    def table(self) -> pd.DataFrame:
        """Return a row for each program: size, against, variance_explained, top and note.

        ``size`` counts the members that rise with it, and ``against`` those that fall. A consensus
        adds ``coherence_NAME`` for each cohort: an estimate of the members' mean correlation there.
        """
        columns = {
            "size": (self.loadings > 0).sum(axis=0),
            "against": (self.loadings < 0).sum(axis=0),
            "variance_explained": self.variance_explained,
            "top": as_names("; ".join(self.feature_names[own[:_TOP]]) for own in self._rising),
            "note": self.notes,
        }
        columns |= {f"coherence_{name}": values for name, values in self._coherence.items()}
        return pd.DataFrame(columns).rename_axis("program")

    def __repr__(self) -> str:
        variables = counted(len(self.feature_names), "variable")
        return f"<{counted(self.n_programs, 'program')} of {variables}>"

    @cached_property
    def _entries(self) -> tuple[Indices, Indices, Floats]:
        """Variables, programs and loadings, in the order of `to_frame`."""
        entries = self.loadings.tocoo()
        order = np.lexsort((-entries.data, entries.col))
        return entries.row[order], entries.col[order].astype(np.intp), entries.data[order]

    @cached_property
    def _rising(self) -> list[Indices]:
        """Each program's positive members, the strongest first."""
        variables, programs, loadings = self._entries
        return [variables[(programs == k) & (loadings > 0)] for k in range(self.n_programs)]

    @cached_property
    def _weights(self) -> sparse.csr_array:
        """The weights of the scores: the loadings, with columns of unit length."""
        lengths = np.sqrt(self.loadings.power(2).sum(axis=0))
        return self.loadings.multiply(1 / lengths).tocsr()


def has_programs(result: Record) -> bool:
    """Return whether a result has the vectors from which programs are made."""
    return bool(result._program_basis or result.hierarchy)


def programs_of(result: Record, n_programs: int | None = None) -> Programs:
    """See `Result.programs`."""
    basis = _basis(result)
    count = result._n_programs if n_programs is None else whole_number("n_programs", n_programs, 1)
    if count and count > (most := len(basis.values)):
        raise InputError(
            f"The saved singular vectors give {counted(most, 'program')} at most, not {count:,}. "
            + (f"Ask for {most:,} or fewer." if most else "Leave n_programs out.")
        )
    found = basis.programs(count or basis.natural_count)
    entries, k = found.loadings.tocoo(), len(found.variances)
    places = basis.variables[entries.col], entries.row
    loadings = sparse.csr_array((entries.data, places), (result.n_features, k))
    notes = as_names(np.where(found.doubtful, "no variable stands out from noise", ""))
    for number, sample, share in result._program_carriers:
        # The samples were examined along the programs that the data bears out.
        carried = basis.programs(basis.natural_count).directions[number, :k]
        along = found.directions[:, : len(carried)] @ carried
        notes[share * along**2 > ONE_SAMPLE] = f"rests on one sample, {sample}"
    return Programs(
        loadings,
        result.feature_names,
        found.variances / len(basis.variables),
        notes,
        result.preprocessing.scale > 0,
        _coherence(result, loadings),
        result._feature_ids,
        "as asked for" if count else basis.cap,
    )


def _basis(result: Record) -> ProgramBasis:
    if result._program_basis:
        return result._program_basis
    if result.hierarchy:
        return ProgramBasis.of_blocks(result.hierarchy, np.flatnonzero(result.preprocessing.scale))
    raise InputError(f"This result has no programs, since {result._why_no_vectors()}.")


def _coherence(result: Record, loadings: sparse.csr_array) -> dict[str, Floats]:
    if not result._cohorts:
        return {}
    each = cohort_judge(result.hierarchy).coherence_of_sets(loadings.sign())
    return {cohort.name: row for cohort, row in zip(result._cohorts, each, strict=True)}
