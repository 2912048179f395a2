"""One small matrix, and the checks that it was read."""

import pickle

import numpy as np
import pandas as pd
from scipy import sparse

from bdsvd_dask import read

GENES = [f"ENSG{7 * i + 3:011d}" for i in range(12)]
SAMPLES = [f"M{i}" for i in range(1, 8)]
#: Samples x variables.
VALUES = (3 * np.random.default_rng(0).normal(size=(7, 12))).round(4)
COUNTS = np.random.default_rng(1).poisson(np.linspace(0.3, 40, 12), size=(7, 12))


def by_sample(values=VALUES):
    return pd.DataFrame(values, SAMPLES, GENES)


def by_gene(values=VALUES):
    return by_sample(values).T


def dense(matrix):
    """Compute the values as another process would."""
    values = pickle.loads(pickle.dumps(matrix.data)).compute(scheduler="sync")
    return values.toarray() if sparse.issparse(values) else values


def is_sparse(matrix):
    return sparse.issparse(matrix.data._meta)


def check(matrix, values=VALUES, samples=SAMPLES, features=GENES):
    np.testing.assert_allclose(dense(matrix), values, rtol=1e-6)
    assert matrix.shape == np.shape(values)
    assert (list(matrix.sample_names) if matrix.has_sample_names else None) == samples
    assert (list(matrix.feature_names) if matrix.has_feature_names else None) == features


def read_text(folder, content, **options):
    path = folder / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, **options)
