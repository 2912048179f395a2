"""Orientation, and annotation columns."""

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, by_gene, by_sample, check, read_text

UNKNOWN = [f"q{letter}" for letter in "abcdefghijkl"]
SYMBOLS = ["TP53", "RPL13", "ZNF217", "COL1A1", "Actb", "Slc2a1", *UNKNOWN[:6]]
LENGTHS = np.arange(12) ** 2 + 500


def with_leading(values=VALUES, **columns):
    return pd.concat([pd.DataFrame(columns, GENES), by_gene(values)], axis=1).to_csv()


@pytest.mark.parametrize(
    "names",
    [
        SYMBOLS,
        [f"{1000 + i}_s_at" for i in range(12)],
        [f"ILMN_{165100 + i}" for i in range(12)],
        [f"cg{i:08d}" for i in range(12)],
        [f"ENSMUSG{i:011d}.4" for i in range(12)],
        [f"hsa-miR-{i}-5p" for i in range(12)],
    ],
)
def test_gene_names_decide_either_way_round(tmp_path, names):
    table = by_gene().set_axis(names)
    for frame, axis in ((table, "rows"), (table.T, "columns")):
        matrix = read_text(tmp_path, frame.to_csv())
        check(matrix, features=names)
        assert f"variables in {axis} (" in matrix.notes[1]


@pytest.mark.parametrize("shape", [(300, 4), (4, 300)])
def test_the_shape_never_decides(tmp_path, shape):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape))
    matrix = read_text(tmp_path, frame.add_prefix("c").add_prefix("r", axis=0).to_csv())
    assert matrix.shape == shape
    assert "--variables rows" in matrix.notes[1]


def test_a_label_or_sample_names_decide_and_the_option_overrides(tmp_path):
    table = by_gene().set_axis(UNKNOWN)
    check(read_text(tmp_path, table.to_csv(index_label="Probe Set ID")), features=UNKNOWN)
    accessions = [f"GSM10{i}0" for i in range(7)]
    check(
        read_text(tmp_path, table.set_axis(accessions, axis=1).to_csv()),
        VALUES,
        accessions,
        UNKNOWN,
    )
    check(read_text(tmp_path, by_gene().to_csv(), variables="columns"), VALUES.T, GENES, SAMPLES)


@pytest.mark.parametrize("values", [VALUES, COUNTS])
def test_known_annotations_are_no_samples(tmp_path, values):
    chromosomes = [*range(1, 12), "X"]
    text = with_leading(
        values, Symbol=UNKNOWN, entrez_id=LENGTHS, CHR=chromosomes, gene_length=LENGTHS, GC=0.41
    )
    matrix = read_text(tmp_path, text)
    check(matrix, values)
    assert "'Symbol', 'entrez_id', 'CHR', 'gene_length', 'GC'" in matrix.notes[-1]
    check(read_text(tmp_path, text, name_column="symbol"), values, features=UNKNOWN)


@pytest.mark.parametrize("columns", [{"rank": LENGTHS}, {"rank": LENGTHS / 7, "kind": "coding"}])
def test_doubtful_columns_are_named_with_the_options_that_settle_them(tmp_path, columns):
    text = with_leading(**columns)
    with pytest.raises(InputError, match=r"'rank'.*--annotation-columns.*--value-columns"):
        read_text(tmp_path, text)
    check(read_text(tmp_path, text, annotation_columns=["rank"]))
    kept = read_text(tmp_path, text, value_columns=["rank"])
    assert (kept.sample_names[0], kept.warnings) == ("rank", ())


def test_weaker_signs_give_a_warning(tmp_path):
    assert "'size'" in read_text(tmp_path, with_leading(COUNTS, size=LENGTHS)).warnings[0]
    table = by_gene().assign(group="a", age=LENGTHS).reset_index(drop=True)
    warnings = read_text(tmp_path, table.to_csv(index=False)).warnings
    assert "'group'" in warnings[0]
    assert "'age'" in warnings[1]


def test_with_samples_in_rows_a_variable_may_be_called_length(tmp_path):
    names = ["length", "width", "start", *UNKNOWN[3:]]
    table = by_sample().set_axis(names, axis=1).assign(tissue="liver")
    check(read_text(tmp_path, table.to_csv()), features=names)


def test_an_unknown_column_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no column 'Len'.*'M1'"):
        read_text(tmp_path, with_leading(), annotation_columns=["Len"])


def test_counts_under_ordinary_words_are_values(tmp_path):
    names = ["BID", "target", "name", "cell", "protein", "lipid", *UNKNOWN[6:]]
    table = by_sample(COUNTS).set_axis(names, axis=1)
    check(read_text(tmp_path, table.to_csv(index=False)), COUNTS, None, names)


def test_numbers_under_an_id_are_names(tmp_path):
    numbers = ["31", "7", "502", "9", "11", "4", "60"]
    check(
        read_text(tmp_path, by_sample().set_axis(numbers).to_csv(index_label="PTID")),
        VALUES,
        numbers,
    )


def test_coordinates_put_the_variables_in_rows(tmp_path):
    peaks = pd.DataFrame({"chr": "chr1", "start": LENGTHS, "end": LENGTHS + 9}, GENES)
    text = pd.concat([peaks, by_gene(COUNTS)], axis=1).to_csv(index=False)
    check(read_text(tmp_path, text), COUNTS, features=None)
