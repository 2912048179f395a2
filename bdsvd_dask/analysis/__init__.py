"""What follows a partition: scores, traits, hubs, other cohorts and groups, gene sets, exports."""

from bdsvd_dask.analysis.cohorts.differences import differential
from bdsvd_dask.analysis.cohorts.replication import preservation
from bdsvd_dask.analysis.cohorts.resampling import Stability, stability
from bdsvd_dask.analysis.explanation import Explanation, explain
from bdsvd_dask.analysis.gene_sets import enrichment
from bdsvd_dask.analysis.gmt import read_gmt, write_gmt
from bdsvd_dask.analysis.graph import Network, network
from bdsvd_dask.analysis.hub_variables import hubs
from bdsvd_dask.analysis.samples.pseudobulk import pseudobulk
from bdsvd_dask.analysis.samples.survival import survival
from bdsvd_dask.analysis.samples.traits import trait_associations
from bdsvd_dask.analysis.scoring.scores import module_scores, program_scores

__all__ = [
    "Explanation",
    "Network",
    "Stability",
    "differential",
    "enrichment",
    "explain",
    "hubs",
    "module_scores",
    "network",
    "preservation",
    "program_scores",
    "pseudobulk",
    "read_gmt",
    "stability",
    "survival",
    "trait_associations",
    "write_gmt",
]
