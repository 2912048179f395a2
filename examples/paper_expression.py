"""The paper's expression analysis: filter the genes, find blocks, draw them before and after.

python examples/paper_expression.py --out expression [FILE]
"""

from pathlib import Path

import dask
import dask.array as da
import numpy as np
from paper_heat_maps import analyse, make_parser
from scipy import sparse

from bdsvd_dask import BdsvdError, read, structure

TISSUES = Path(__file__).parent / "data" / "tissue_189x500.npz"
PAPER = "217 blocks in 203 x 1,200 lung microarrays; 530, 104, and the rest of at most 3"


def as_floats(chunk):
    return (chunk.toarray() if sparse.issparse(chunk) else chunk).astype(np.float64)


def filter_genes(matrix, count):
    """Keep the `count` genes with the highest, and with the lowest, ratio of deviation to mean."""
    values = matrix.data.map_blocks(as_floats, meta=np.empty((0, 0)))
    spread, mean = dask.compute(da.nanstd(values, axis=0), da.nanmean(values, axis=0))
    varying = np.flatnonzero(spread > 0)
    with np.errstate(divide="ignore"):
        ranked = varying[np.argsort(spread[varying] / mean[varying], kind="stable")]
    kept = np.isin(np.arange(matrix.shape[1]), [ranked[:count], ranked[-count:]])
    return structure.submatrices(matrix, kept)[True] if kept.any() else matrix


def main(argv=None):
    parser = make_parser(__doc__, "the tissue matrix")
    parser.add_argument("--genes", type=int, default=600, help="to keep at each end (default: 600)")
    arguments = parser.parse_args(argv)
    if arguments.genes < 1:
        parser.error("--genes must be 1 or more")
    try:
        matrix = read(arguments.file or TISSUES, variables=arguments.variables)
        analyse(filter_genes(matrix, arguments.genes), arguments, PAPER)
    except BdsvdError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
