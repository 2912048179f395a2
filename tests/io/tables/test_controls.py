"""Labels and controls that could be taken for data, and names that are blank or repeated."""

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, bdsvd, read
from tests.io.study import (
    AGE,
    BASE,
    GENES,
    SAMPLES,
    STATUS,
    SYMBOLS,
    Z,
    check_read,
    genes_in_rows,
    saved,
    tabbed,
)

PEAKS = [f"peak {j}" for j in range(100)]
WITH_CONTROLS = np.vstack([BASE, BASE[:3] - 6])


def samples_in_rows(names=GENES, values=BASE, **leading):
    return tabbed([*leading.items(), *zip(names, values.T, strict=True)])


@pytest.mark.parametrize("family", [SAMPLES, 0])
@pytest.mark.parametrize("pattern", ["rs{}000_A", "1:{}_G"])
def test_plink_s_pedigree_is_no_data(tmp_path, family, pattern):
    names, dosages = [*map(pattern.format, range(100))], np.digitize(Z, [-0.6, 0.6])
    people = {"FID": family, "IID": SAMPLES, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": STATUS}
    text = samples_in_rows(names, dosages, **people).replace("\t", " ")
    check_read(saved(tmp_path, text), dosages, features=names)


def test_facts_about_samples_beside_genes_are_left_out(tmp_path):
    path = saved(tmp_path, samples_in_rows(sample=SAMPLES, batch=STATUS, age=AGE + 0.5))
    check_read(path, warning="left out: 'batch', 'age'")
    assert read(path, value_columns=["age"]).feature_names[0] == "age"


@pytest.mark.parametrize(("names", "fact"), [(PEAKS, "Class"), (GENES, "tumour purity")])
def test_elsewhere_they_are_named(tmp_path, names, fact):
    frame = pd.DataFrame(BASE, SAMPLES, names).assign(**{fact: STATUS + 0.5})
    frame = frame.T.rename_axis("feature") if names is GENES else frame
    path = saved(tmp_path, frame.to_csv())
    assert f"variables: {fact!r}" in read(path).warnings[0]
    check_read(path, features=names, drop_variables=[fact])


@pytest.mark.parametrize("pattern", ["CONTROL_SAMPLE_AS {}", "QC{}", "Blank_{}", "neg-ctrl.{}"])
def test_control_samples_are_named(tmp_path, pattern):
    samples = [*SAMPLES, *map(pattern.format, (1, 2, 3))]
    columns = {"SampleID": np.repeat(samples, 100), "OlinkID": GENES * 63}
    path = saved(tmp_path, tabbed(columns | {"NPX": WITH_CONTROLS.ravel()}))
    assert f"3 control samples: {samples[60]!r}" in read(path).warnings[0]
    check_read(path, drop_samples=[pattern.format("*")])
    with pytest.raises(InputError, match=r"no sample 'S0'.*--drop-samples"):
        read(path, drop_samples=["S0"])


def test_untreated_samples_are_no_such_controls(tmp_path):
    samples = [*SAMPLES[:56], "Control_1", "ctrl2", "Control sample 3", "Liverpool 4"]
    check_read(saved(tmp_path, genes_in_rows(samples=samples)), samples=samples)


def test_spike_ins_are_named_if_they_join_modules(tmp_path):
    spikes = ["ERCC-00002", "ERCC-00003"]
    assert not bdsvd(pd.DataFrame(BASE, columns=GENES[2:] + spikes)).warnings
    path = saved(tmp_path, genes_in_rows(gene=spikes + GENES[2:]))
    assert "controls of the assay: 'ERCC-00002'" in bdsvd(path).warnings[0]
    check_read(path, BASE[:, 2:], features=GENES[2:], drop_variables=["ERCC-*"])


KINDS = ["Sample"] * 60 + ["Buffer", "Calibrator", "QC"]


def test_rows_that_a_column_marks_as_controls_are_left_out(tmp_path):
    leading = {"sample": [*SAMPLES, "a", "b", "c"], "Sample type": KINDS}
    path = saved(tmp_path, samples_in_rows(values=WITH_CONTROLS, **leading))
    check_read(path, warning="3 rows of controls")
    pd.read_table(path).to_parquet(tmp_path / "table.parquet")
    check_read(tmp_path / "table.parquet", warning="3 rows of controls")


def test_adat(tmp_path):
    ids = [f"{10000 + j}-1" for j in range(100)]
    rows = [["", "", "", "SeqId", *ids], ["", "", "", "Target", *SYMBOLS]]
    rows += [["", "", "", "Dilution", *["20"] * 100], ["RowScale", "SampleId", "SampleType"]]
    for name, kind, values in zip([*SAMPLES, 7, 8, 9], KINDS, WITH_CONTROLS, strict=True):
        rows.append([1.02, name, kind, "", *values])
    text = "^HEADER\n!Version\t1.2\n^COL_DATA\n!Name\tSeqId\tTarget\n^ROW_DATA\n^TABLE_BEGIN\n"
    path = saved(tmp_path, text + "".join("\t".join(map(str, row)) + "\n" for row in rows))
    check_read(path, features=ids, warning="3 rows of controls")
    check_read(path, features=SYMBOLS, warning="3 rows of controls", name_column="Target")
    with pytest.raises(InputError, match="lacks the table"):
        read(saved(tmp_path, text))


@pytest.mark.parametrize(("step", "blank"), [(25, ""), (1, ""), (25, "NA")])
def test_blank_names_are_filled_from_other_ids(tmp_path, step, blank):
    symbols, entrez = np.array(SYMBOLS, object), np.arange(7000, 7100).astype(str)
    symbols[::step] = blank
    path = saved(tmp_path, genes_in_rows(Hugo_Symbol=symbols, Entrez_Gene_Id=entrez))
    names = np.where(symbols == blank, entrez, symbols).tolist()
    check_read(path, features=names, warning="named from 'Entrez_Gene_Id'")


def test_an_empty_column_of_names_does_not_transpose_in_silence(tmp_path):
    check_read(saved(tmp_path, genes_in_rows(gene="")), features=None, warning="no name in 100")
    for label in ("", "ID", "Description"):
        assert "set variables" in read(saved(tmp_path, genes_in_rows(**{label: ""}))).warnings[0]


def test_a_repeated_sample_is_named(tmp_path):
    samples = ["S1", "S1", *SAMPLES[2:]]
    path = saved(tmp_path, genes_in_rows(samples=samples))
    check_read(path, samples=samples, warning="same name: 'S1'")
