"""The singular vectors that a result keeps for its programs, and how many of them are programs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bdsvd_dask.base.protocols import Floats, Indices
from bdsvd_dask.method.fitting.decomposition import Decomposition
from bdsvd_dask.method.hierarchy.embedding import KEPT_COMPONENTS, Spectrum
from bdsvd_dask.method.hierarchy.tree import Hierarchy
from bdsvd_dask.method.programs.sparse_vectors import SparseVectors, sparse_vectors
from bdsvd_dask.method.verified.significance import noise_edge

#: In bulk tissue hundreds of components are above the noise, but the later ones are ill determined.
_SAMPLES_PER_PROGRAM = 10
#: Those count all the same that pass the edge of pure noise by this factor.
_CLEARLY = 1.25
#: No pair of variables has a larger eigenvalue, and a pair is no program.
_PAIR = 2


@dataclass(frozen=True, eq=False)
class ProgramBasis:
    """k leading components of the correlations of m variables."""

    #: (m,): their ascending positions.
    variables: Indices
    #: (k,) and (m, k). Half precision is far finer than the vectors' sampling error.
    values: Floats
    vectors: NDArray[np.float16]
    #: The variance that they leave of a typical variable.
    noise: float
    n_samples: int
    #: How many are above the noise edge of the variance that the earlier ones leave.
    rank: int
    #: How many vectors the tree was grown from, or 0 if that was not recorded.
    n_vectors: int = 0

    @classmethod
    def of(cls, components: Decomposition, n: int) -> ProgramBasis:
        """Keep the leading components of n samples, also some under the noise edge."""
        rank = components.rank
        values, vectors, _, noise = (
            components.broad
            if rank >= KEPT_COMPONENTS
            else Spectrum.of(components.loadings(KEPT_COMPONENTS))
        )
        kept, count = vectors.astype(np.float16), len(components.values)
        return cls(np.arange(len(kept)), values, kept, noise, n, rank, count)

    @classmethod
    def of_blocks(cls, tree: Hierarchy, variables: Indices) -> ProgramBasis:
        """Put it together from each block's components, which are all that format 2 has."""
        each = [
            (value, group, vector)
            for group, spectrum in tree._each_block()
            for value, vector in zip(spectrum.values, spectrum.vectors.T, strict=True)
        ]
        each = sorted(each, key=lambda component: -component[0])[:KEPT_COMPONENTS]
        m, n, values = len(variables), tree._evidence.n, np.array([c[0] for c in each])
        vectors = np.zeros((m, len(each)), np.float16)
        for column, (_, group, vector) in enumerate(each):
            vectors[np.searchsorted(variables, group), column] = vector
        noise = max(m - values.sum(), 0) / max(m - len(values), 1)
        rank = int(np.count_nonzero(values > noise * noise_edge(n, m)))
        return cls(variables, values, vectors, float(noise), n, rank)

    @cached_property
    def natural_count(self) -> int:
        """The number of programs that the data bears out."""
        count = min(self._above_noise, max(self._clear, self.n_samples // _SAMPLES_PER_PROGRAM))
        while count and (doubtful := self.programs(count).doubtful).any():
            count -= int(doubtful.sum())
        return 0 if self.programs(count).diffuse.all() else count

    @property
    def cap(self) -> str:
        """The limit that decided `natural_count`, in words; empty if the data did."""
        by_samples = self.n_samples // _SAMPLES_PER_PROGRAM
        if self._clear <= by_samples < self._above_noise:
            return "at most one for every ten samples"
        is_full = min(self._above_noise, max(self._clear, by_samples)) >= KEPT_COMPONENTS
        return f"at most {KEPT_COMPONENTS}" * is_full

    def programs(self, count: int) -> SparseVectors:
        """Return the sparse vectors in the span of the first `count` components."""
        if count not in self._found:
            vectors = self.vectors[:, :count].astype(np.float32)
            leading = Spectrum(self.values[:count], vectors, self.noise, self.noise)
            self._found[count] = sparse_vectors(leading, self.n_samples)
        return self._found[count]

    @property
    def _above_noise(self) -> int:
        return min(self.rank, int(np.sum(self.values > _PAIR)))

    @property
    def _clear(self) -> int:
        edge = _CLEARLY * noise_edge(self.n_samples, len(self.variables))
        return int(np.sum(self.values > max(edge, _PAIR)))

    @cached_property
    def _found(self) -> dict[int, SparseVectors]:
        return {}
