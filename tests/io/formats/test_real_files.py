import json

import numpy as np
import pytest

from bdsvd_dask import read
from bdsvd_dask.cli import main
from tests.io.samples import dense

TENX = ((1107, 507), "ENSG00000279493", "AAACCCAAGGAGAGTA-1", 0, 0)
#: Shape, first variable, first sample, first value and number of gaps.
FILES = {
    "leukemia_v1.2_first200.gct": ((48, 200), "AFFX-MurIL2_at", "ALL_1", -161.8, 0),
    "p100_v1.3.gct": (
        (96, 96),
        "10011_DYRK_Y321_IYQY[+80]IQSR",
        "PM7-27493-001A01-3",
        0.918157217057044,
        1,
    ),
    "GSE19161_series_matrix.txt.gz": ((61, 658), "121_at", "GSM475065", 10.03559303, 0),
    "GSE51280_series_matrix.txt.gz": ((24, 123), "20", "GSM1241791", -3.879630853, 29),
    "featureCounts.txt": ((6, 1378), "U2", "HBR_1.bam", 0, 0),
    "phenotypes.bed.gz": ((373, 364), "ENSG00000237438.1", "HG00096", -0.380649691780917, 0),
    "10x_chr21": TENX,
    "filtered_feature_bc_matrix.h5": TENX,
    "LiverMale3600_first300.csv": ((124, 300), "MMT00000044", "F2_4", -0.0444, 245),
}


@pytest.mark.parametrize("name", FILES)
def test_read_and_detect(shared_data, tmp_path, name):
    path, (shape, variable, sample, value, gaps) = shared_data / "formats" / name, FILES[name]
    matrix = read(path)
    values = dense(matrix)
    assert (matrix.shape, matrix.feature_names[0], matrix.warnings) == (shape, variable, ())
    assert matrix.sample_names[0].rpartition("/")[2] == sample
    assert (values[0, 0], np.isnan(values).sum()) == (value, gaps)
    assert (
        main(["-q", "detect", str(path), "-o", str(tmp_path), "--missing=mean", "--no-report"]) == 0
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["n_samples"], summary["n_features"]) == shape


def test_counts(shared_data):
    names = "10x_chr21", "filtered_feature_bc_matrix.h5", "featureCounts.txt"
    folder, hdf5, table = (read(shared_data / "formats" / name) for name in names)
    np.testing.assert_array_equal(dense(folder), dense(hdf5))
    assert dense(folder).sum() == 41_549
    cell = folder.sample_names == "ATGGGAGCACTCCGGA-1", folder.feature_names == "ENSG00000280071"
    assert dense(folder)[cell] == 1
    assert dense(table)[3, table.feature_names == "LA16c-60D12.1"] == 3
