"""GCT, GEO, featureCounts, HTSeq, BED and long tables."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, read
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, check, read_text

#: Names that say nothing, so that only the format can give the orientation.
NAMES = [str(number) for number in range(20, 44, 2)]
CLOSING = ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"]


def tabbed(values=VALUES, header=True, quoting=csv.QUOTE_MINIMAL, **leading):
    table = pd.concat([pd.DataFrame(leading), pd.DataFrame(values.T, columns=SAMPLES)], axis=1)
    return table.to_csv(sep="\t", index=False, header=header, quoting=quoting, lineterminator="\n")


def long(sample="sample", variable="gene", value="value"):
    columns = {sample: np.repeat(SAMPLES, 12), variable: GENES * 7, value: VALUES.ravel()}
    return pd.DataFrame(columns)


GCT = "#1.2\n12\t7\n" + tabbed(NAME=NAMES, Description=5)
GEO = (
    '!Series_title\t"5" ends, in short"\n!Sample_title' + '\t"a"' * 7 + "\n"
    f"!series_matrix_table_begin\n{tabbed(quoting=csv.QUOTE_NONNUMERIC, ID_REF=NAMES)}"
    "!series_matrix_table_end\n"
)


def test_gct(tmp_path):
    check(read_text(tmp_path, GCT), features=NAMES)
    header, body = tabbed(id=NAMES, symbol="a", entrez=-666).split("\n", 1)
    doses = "dose\tna\tna" + "\t10" * 7
    check(read_text(tmp_path, f"#1.3\t\t\n12\t7\t2\t1\n{header}\n{doses}\n{body}"), features=NAMES)


def test_geo(tmp_path):
    check(read_text(tmp_path, gzip.compress(GEO.encode())), features=NAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GCT.replace("12\t7", "13\t7"), "12 rows of values, and line 2 claims 13"),
        (GCT.replace("12\t7", f"12\t{10**12}"), "line 3: the header has 9 cells"),
        (GCT.replace("12\t7\n", ""), "line 2: GCT needs"),
        (GEO.removesuffix("!series_matrix_table_end\n"), "line 16: the file ends before"),
        (GEO + GEO, "another table"),
        (GEO[: GEO.index('"20"')] + "!series_matrix_table_end", "supplementary files"),
    ],
)
def test_claims_are_checked(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


@pytest.mark.parametrize("comment", ["", '# Program:featureCounts v2; Command:"featureCounts"\n'])
def test_feature_counts(tmp_path, comment):
    text = tabbed(COUNTS, Geneid=NAMES, Chr="1;1", Start="5;9", End="7;20", Strand="+;+", Length=15)
    matrix = read_text(tmp_path, comment + text)
    check(matrix, COUNTS, features=NAMES)
    assert matrix.notes[0] == "format: featureCounts"


@pytest.mark.parametrize("prefix", ["__", ""])
@pytest.mark.parametrize("header", [True, False])
def test_htseq(tmp_path, prefix, header):
    names = [f"Q{i}" for i in range(12)]
    closing = "".join(f"{prefix}{name}" + "\t9" * 7 + "\n" for name in CLOSING)
    matrix = read_text(tmp_path, tabbed(COUNTS, header, key=names) + closing)
    check(matrix, COUNTS, SAMPLES if header else None, names)


def test_htseq_folder(tmp_path):
    for sample, counts in zip(SAMPLES, COUNTS, strict=True):
        rows = [*zip(GENES, counts, strict=True), *((f"__{name}", 9) for name in CLOSING)]
        (tmp_path / f"{sample}.counts.txt").write_text("".join(f"{g}\t{c}\n" for g, c in rows))
    check(read(tmp_path), COUNTS)
    (tmp_path / "M9.counts.txt").write_text("a\t1\nb\t2\n")
    with pytest.raises(InputError, match=r"M9\.counts\.txt does not list the same"):
        read(tmp_path)


@pytest.mark.parametrize("more", [{}, {"length": 50}, {"gid": 7, "strd": ["+", "-"] * 6}])
def test_phenotype_bed(tmp_path, more):
    text = tabbed(**{"#Chr": 1, "start": range(12), "end": range(1, 13), "pid": NAMES}, **more)
    members = b"".join(gzip.compress(part.encode()) for part in (text[:99], text[99:]))
    check(read_text(tmp_path, members), features=NAMES)


@pytest.mark.parametrize("names", [("sample", "gene", "value"), ("who", "what", "level")])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_long_table(tmp_path, names, options):
    check(read_text(tmp_path, long(*names).to_csv(**options)))


def test_an_absent_pair_is_missing_and_a_repeated_one_an_error(tmp_path):
    values = VALUES.copy()
    values[6, 11] = np.nan
    check(read_text(tmp_path, long()[:-1].to_csv(index=False)), values)
    with pytest.raises(InputError, match=f"'M1' has more than one value for '{GENES[0]}'"):
        read_text(tmp_path, pd.concat([long(), long()[:1]]).to_csv(index=False))


def test_unclear_long_columns_need_the_option(tmp_path):
    text = long("a", "b", "c").replace("ENSG", "q", regex=True).to_csv(index=False)
    with pytest.raises(InputError, match="--long-columns"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, long_columns=("b", "a", "c")).shape == (12, 7)


def test_olink_without_its_controls(tmp_path):
    table = long("SampleID", "OlinkID", "NPX").assign(SampleType="SAMPLE", Count=5, LOD=0.1)
    table.insert(1, "Assay", "IL6")
    table = pd.concat([table, *[table[:12].assign(SampleID="C", SampleType="PLATE_CONTROL")] * 2])
    check(read_text(tmp_path, table.to_csv(index=False, sep=";")))
    table.to_parquet(tmp_path / "npx.parquet", index=False)
    check(read(tmp_path / "npx.parquet"))


def test_a_long_table_with_two_measurements_is_not_read_as_wide(tmp_path):
    text = long(value="level").assign(error=0.1).to_csv(index=False)
    with pytest.raises(InputError, match=r"--long-columns.*'level', 'error'"):
        read_text(tmp_path, text)
    check(read_text(tmp_path, text, long_columns=("sample", "gene", "level")))
