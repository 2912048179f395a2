"""Tables with several columns for each sample."""

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, read
from tests.io import study
from tests.io.study import saved, tabbed

SAMPLES, BARCODES, GENES = study.SAMPLES[:12], study.BARCODES[:12], study.GENES[:20]
BASE, COUNTS = study.BASE[:12, :20], study.COUNTS[:12, :20]
P_VALUES = np.random.default_rng(1).uniform(0, 0.05, BASE.shape).round(4)
CALLS = np.where(P_VALUES < 0.03, "P", "A")
TPM = (COUNTS / 37).round(3)


def check_read(path, values=BASE, samples=SAMPLES, **options):
    return study.check_read(path, values, samples, GENES, **options)


def table(measures, samples=SAMPLES, blocks=False, **more):
    """`measures` maps a pattern for the headers, with the sample and its number, to values."""
    cells = [(pattern, i) for i in range(12) for pattern in measures]
    cells = sorted(cells, key=lambda cell: list(measures).index(cell[0])) if blocks else cells
    columns = [(pattern.format(samples[i], i), measures[pattern][i]) for pattern, i in cells]
    return tabbed([("ID_REF", GENES), *more.items(), *columns])


@pytest.mark.parametrize(
    "measures",
    [
        {"{}": BASE, "Detection Pval": P_VALUES},
        {"Detection Pval": P_VALUES, "{}": BASE},
        {"{}": BASE, "Detection.Pval...{1}": P_VALUES},
        {"{}": BASE, "{}_pval": P_VALUES},
        {"{}": BASE, "ABS_CALL": CALLS, "DETECTION P-VALUE": P_VALUES},
        {"{}.AVG_Signal": BASE, "{}.Detection Pval": P_VALUES},
        {"AVG_Signal-{}": BASE, "BEAD_STDEV-{}": BASE / 9, "Avg_NBEADS-{}": COUNTS},
        {"{} (signal)": BASE, "{} (call)": CALLS},
        {"{}:mean": BASE, "{}:SD": P_VALUES},
    ],
    ids=lambda measures: " ".join(measures),
)
def test_a_measure_beside_its_quality_is_read(tmp_path, measures):
    matrix = check_read(saved(tmp_path, table(measures)))
    assert "the values are the 12 columns" in "".join(matrix.notes)


def test_headers_that_pandas_numbered_and_a_sample_without_its_p_value(tmp_path):
    frame = pd.read_table(saved(tmp_path, table({"{}": BASE, "Detection Pval": P_VALUES})))
    check_read(saved(tmp_path, frame.to_csv(index=False)))
    check_read(saved(tmp_path, frame.drop(columns="Detection Pval.7").to_csv(index=False)))
    frame.to_parquet(tmp_path / "table.parquet")
    check_read(tmp_path / "table.parquet")


def test_columns_outside_the_pattern_are_named(tmp_path):
    path = saved(tmp_path, table({"{}.Signal": BASE, "{}.Pval": P_VALUES}, extra=BASE[0]))
    check_read(path, warning="left out: 'extra'")


def test_listing_a_repeated_header_lists_all_its_columns(tmp_path):
    path = saved(tmp_path, table({"{}": BASE, "Detection Pval": P_VALUES}))
    check_read(path, annotation_columns=["Detection Pval"])


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize(
    ("wanted", "measures"),
    [
        ("count", {"{}_count": COUNTS, "{}_TPM": TPM}),
        ("unlabelled", {"{}": COUNTS, "{}.FPKM": TPM}),
        ("Intensity", {"{} Intensity": COUNTS, "{} MaxLFQ Intensity": 2 * COUNTS}),
        ("Methylated Signal", {"{} Unmethylated Signal": TPM, "{} Methylated Signal": COUNTS}),
        (
            "LFQ intensity",
            {
                "Peptides {}": COUNTS % 20,
                "Identification type {}": CALLS,
                "Intensity {}": 2 * COUNTS,
                "LFQ intensity {}": COUNTS,
            },
        ),
    ],
)
def test_rival_measures_are_named_and_one_option_chooses(tmp_path, wanted, measures, blocks):
    path = saved(tmp_path, table(measures, blocks=blocks, Peptides=COUNTS[0]))
    with pytest.raises(InputError, match=f"'{wanted}'.*--measure"):
        read(path)
    check_read(path, COUNTS, measure=wanted)


def test_value_columns_choose_a_measure_too(tmp_path):
    path = saved(tmp_path, table({"Intensity {}": 2 * COUNTS, "LFQ intensity {}": COUNTS}))
    check_read(path, COUNTS, value_columns=[f"LFQ intensity {name}" for name in SAMPLES])
    assert read(path, measure="all").shape == (24, 20)
    with pytest.raises(InputError, match="measure 'iBAQ'; the table has 'Intensity', 'LFQ"):
        read(path, measure="iBAQ")


@pytest.mark.parametrize("layout", ["repeated", "merged", "measure above", "pandas"])
def test_a_header_of_two_rows(tmp_path, layout):
    text = table({"raw_count": COUNTS, "scaled_estimate": TPM / 1e4, "transcript_id": CALLS})
    measures, body = text.split("\n", 1)
    samples = [name * (layout != "merged" or not k) for name in BARCODES for k in range(3)]
    rows = ["\t".join(["Hybridization REF", *samples]), measures]
    rows = rows[::-1] if layout == "measure above" else rows
    rows += ["gene" + "\t" * 36] * (layout == "pandas")
    path = saved(tmp_path, "\n".join([*rows, body]))
    with pytest.raises(InputError, match="'raw_count', 'scaled_estimate'"):
        read(path)
    check_read(path, COUNTS, BARCODES, measure="raw_count")


def test_unknown_words_over_unlike_values_give_a_warning(tmp_path):
    path = saved(tmp_path, table({"{}_Wert": BASE, "{}_Güte": P_VALUES}))
    assert "('Wert', 'Güte')" in read(path).warnings[0]
    check_read(path, measure="wert")


@pytest.mark.parametrize(
    "patterns",
    [
        ("{}_tumour", "{}_normal"),
        ("WT_{1}.counts", "KO_{1}.counts"),
        ("SD{1}", "Ctrl{1}"),
        ("CoV_{1}", "Mock_{1}"),
        ("High intensity {1}", "Low intensity {1}"),
        ("{}", "{}.1"),
    ],
)
def test_groups_and_replicates_stay_samples(tmp_path, patterns):
    path = saved(tmp_path, table(dict(zip(patterns, (COUNTS, 3 * COUNTS[::-1]), strict=True))))
    matrix = read(path)
    assert (matrix.shape, matrix.warnings) == ((24, 20), ())


def test_one_word_is_enough_for_a_warning_and_so_are_the_names_of_rows(tmp_path):
    path = saved(tmp_path, table({"numCs{1}": COUNTS, "coverage{1}": 2 * COUNTS}))
    assert "('numCs', 'coverage')" in read(path).warnings[0]
    frame = pd.read_table(saved(tmp_path, table({"{}_signal": BASE, "{}_pval": P_VALUES})))
    path = saved(tmp_path, frame.set_index("ID_REF").T.to_csv())
    assert "as 'signal', 'pval'" in read(path).warnings[0]
    check_read(path, samples=[f"{name}_signal" for name in SAMPLES], drop_samples=["*_pval"])


def test_the_measure_of_a_long_table(tmp_path):
    keys = {"sample": np.repeat(SAMPLES, 20), "gene": GENES * 12}
    path = saved(tmp_path, tabbed(keys | {"count": COUNTS.ravel(), "TPM": TPM.ravel()}))
    check_read(path, TPM, measure="tpm")
