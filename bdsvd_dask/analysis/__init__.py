"""What follows a partition: scores, traits, hubs, preservation, stability, gene sets, exports."""

from bdsvd_dask.analysis.hub_variables import hubs
from bdsvd_dask.analysis.scores import module_scores
from bdsvd_dask.analysis.traits import trait_associations

__all__ = ["hubs", "module_scores", "trait_associations"]
