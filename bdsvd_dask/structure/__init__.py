"""Single steps of the method, and what can be estimated once the blocks are known."""

from bdsvd_dask.structure.arrange import reorder, submatrices
from bdsvd_dask.structure.covariance import BlockDiagonal, block_covariance, block_precision
from bdsvd_dask.structure.from_matrix import detect_from_covariance
from bdsvd_dask.structure.loadings import SparseLoadings, single_split, sparse_loadings
from bdsvd_dask.structure.pca import BlockPCA, block_pca
from bdsvd_dask.structure.principal import principal_blocks
from bdsvd_dask.structure.supports import blocks_from_covariance, blocks_from_loadings

__all__ = [
    "BlockDiagonal",
    "BlockPCA",
    "SparseLoadings",
    "block_covariance",
    "block_pca",
    "block_precision",
    "blocks_from_covariance",
    "blocks_from_loadings",
    "detect_from_covariance",
    "principal_blocks",
    "reorder",
    "single_split",
    "sparse_loadings",
    "submatrices",
]
