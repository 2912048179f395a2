"""A made-up study of 60 samples x 100 variables, with three modules of 20, in many layouts."""

import numpy as np

from bdsvd_dask import read
from tests.io.samples import check

_rng = np.random.default_rng(0)
FACTORS, Z = _rng.normal(size=(60, 3)), _rng.normal(size=(60, 100))
Z[:, :60] = 0.6**0.5 * FACTORS.repeat(20, axis=1) + 0.4**0.5 * Z[:, :60]
MODULES = [0] * 20 + [1] * 20 + [2] * 20 + [-1] * 40
BASE, COUNTS = (8 + Z).round(3), np.exp(6 + 0.5 * Z).round().astype(int)
AGE, STATUS = (55 + 10 * FACTORS[:, 0]).round().astype(int), 1 + (FACTORS[:, 1] > 0)
SAMPLES = [f"S{i + 1}" for i in range(60)]
GENES = [f"ENSG{i + 1:011d}" for i in range(100)]
SYMBOLS = [f"ZNF{i + 1}" for i in range(100)]
BARCODES = [f"TCGA-ZZ-{1000 + i}-01" for i in range(60)]


def tabbed(columns, header=True):
    """Return text for a dict of columns, or for pairs of a label and a column."""
    pairs = list(columns.items() if isinstance(columns, dict) else columns)
    height = max(np.size(values) for _, values in pairs)
    cells = [np.broadcast_to(values, height).tolist() for _, values in pairs]
    rows = [[label for label, _ in pairs]] * header + list(zip(*cells, strict=True))
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def genes_in_rows(values=BASE, samples=SAMPLES, **leading):
    return tabbed([*(leading or {"gene": GENES}).items(), *zip(samples, values, strict=True)])


def saved(folder, text, name="table.tsv"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def check_read(path, values=BASE, samples=SAMPLES, features=GENES, warning=None, **options):
    """Check the values and names, and that there is just the one warning, or none."""
    matrix = read(path, **options)
    check(matrix, values, samples, features)
    assert len(matrix.warnings) == (warning is not None), matrix.warnings
    assert warning is None or warning in matrix.warnings[0]
    return matrix
