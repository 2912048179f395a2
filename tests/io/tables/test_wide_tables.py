import bz2
import csv
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError, read
from tests.io.samples import COUNTS, GENES, SAMPLES, VALUES, by_gene, by_sample, check, read_text

CLEAN = by_gene().to_csv(index_label="gene", lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)

SAME = {
    "clean": CLEAN,
    "samples in rows": by_sample().to_csv(),
    "tabs": by_gene().to_csv(sep="\t"),
    "write.csv": by_gene().to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "write.csv with row numbers": by_gene().rename_axis("gene").reset_index().to_csv(),
    "write.csv2": by_gene().to_csv(sep=";", decimal=","),
    "write.table": by_gene().to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "write.table with tabs": by_sample().to_csv(sep="\t", index_label=False),
    "quoted decimal commas": by_gene().to_csv(decimal=","),
    "all quoted": by_gene().to_csv(quoting=csv.QUOTE_ALL),
    "aligned with spaces": by_gene().to_string(),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "title": f"Liver, second run\n\n{CLEAN}",
    "padded title": f"Results,2024,,,,,,\n,,,,,,,\n{CLEAN}",
    "comments": f'# a "quote, 1, 2\n# more\n{HEADER}# here too\n{BODY}',
    "commented header": f"# made by hand\n#{CLEAN}",
    "excel's sep line": f"sep=,\n{CLEAN}",
    "empty rows": f"{HEADER}\n,,,,,,,\n{BODY}\n  \n",
    "ruled line": f"{HEADER}{'-,' * 7}-\n{BODY}",
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "leading column": "".join(f",{line}" for line in (HEADER, *ROWS)),
    "footnote": f"{CLEAN}\nSource: our own data\n",
    "spaces": CLEAN.replace(",", " , "),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "exponents": by_gene().to_csv(float_format="%.6E"),
    "text annotations": by_gene().assign(note="a, b\nc").to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_files_read_like_the_clean_one(tmp_path, form):
    matrix = read_text(tmp_path, SAME[form])
    check(matrix)
    assert matrix.warnings == ()


def test_zip_and_zstandard(tmp_path):
    import pyarrow as pa

    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", CLEAN)
    check(read(tmp_path / "a.zip"))
    check(read_text(tmp_path, pa.compress(CLEAN.encode(), "zstd", asbytes=True)))


@pytest.mark.parametrize("mark", ["", "NA", "na", "N/A", "#N/A", "NaN", "null", "None", ".", "-"])
def test_spellings_of_missing(tmp_path, mark):
    values = VALUES.copy()
    values[[0, 6, 6], [0, 0, 11]] = np.nan
    check(read_text(tmp_path, by_gene(values).to_csv(na_rep=mark)), values)


def test_names_stay_text(tmp_path):
    names = ["NA", "007", "1e3", "null", "=1+1", 'a "b", c', "#4", "Gène", "NaN", "1.50", "-", "x"]
    for table, axis in ((by_gene().set_axis(names), "rows"), (by_gene().set_axis(names).T, "auto")):
        check(read_text(tmp_path, table.to_csv(), variables=axis), features=names)


def test_legacy_code_pages_are_read_with_a_warning_or_as_told(tmp_path):
    western = read_text(tmp_path, CLEAN.replace("M1", "Müller").encode("cp1252"))
    assert western.sample_names[0] == "Müller"
    assert "--encoding" in western.warnings[0]
    cyrillic = read_text(tmp_path, CLEAN.replace("M1", "Ждый1").encode("cp1251"), encoding="cp1251")
    assert (cyrillic.sample_names[0], cyrillic.warnings) == ("Ждый1", ())


@pytest.mark.parametrize("values", [VALUES, COUNTS])
def test_integer_names(tmp_path, values):
    numbers = [str(i) for i in range(12)]
    frame = pd.DataFrame(values)
    check(read_text(tmp_path, frame.to_csv()), values, numbers[:7], numbers)
    check(read_text(tmp_path, frame.to_csv(index=False)), values, None, numbers)
    entrez = ["7157", "1", "672", "20", "3845", "9", "100", "55", "4609", "12", "88", "31"]
    table = by_gene(values).set_axis(entrez).to_csv(index_label="EntrezID")
    check(read_text(tmp_path, table), values, features=entrez)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_savetxt(tmp_path, delimiter):
    np.savetxt(tmp_path / "a", VALUES, delimiter=delimiter)
    check(read(tmp_path / "a"), samples=None, features=None)
    np.savetxt(tmp_path / "b", VALUES, delimiter=delimiter, header=delimiter.join(GENES))
    check(read(tmp_path / "b"), samples=None)


def test_a_first_row_that_could_be_names_or_values_needs_the_option(tmp_path):
    text = "9051,4007,7113,8642\n" + "1,0,0,2\n0,3,0,1\n" * 4
    with pytest.raises(InputError, match=r"line 1.*--header.*--no-header"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, header=True).shape == (8, 4)
    assert read_text(tmp_path, text, header=False).shape == (9, 4)


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (";", ["1.234,5", "-12,25", "1.000"], [1234.5, -12.25, 1000]),
        ("\t", ["1,234.5", "0.5", "1,000"], [1234.5, 0.5, 1000]),
        (";", ["1 234,5", "7,5", "2\u00a0000"], [1234.5, 7.5, 2000]),
        (";", ["1'234.5", "Inf", "1E-3"], [1234.5, np.inf, 0.001]),
    ],
)
def test_thousands(tmp_path, separator, cells, expected):
    text = "\n".join(separator.join(row) for row in (["a", "b", "c"], cells, cells))
    check(read_text(tmp_path, text), [expected] * 2, None, ["a", "b", "c"])


@pytest.mark.parametrize(("mark", "decimal"), [(",", "."), (".", ",")])
def test_counts_with_thousands_are_not_guessed(tmp_path, mark, decimal):
    table = by_gene(COUNTS * 101).map(lambda count: f"{count:,}".replace(",", mark))
    with pytest.raises(InputError, match=r"line \d+, column \d.*--decimal"):
        read_text(tmp_path, table.to_csv(sep="\t"))
    check(read_text(tmp_path, table.to_csv(sep="\t"), decimal=decimal), COUNTS * 101)


@pytest.mark.parametrize("word", ["high", "1_000", "#DIV/0!", "1.2.3", '"1,5"', "<0.1"])
@pytest.mark.parametrize("row", [0, 11])
def test_a_stray_word_is_located(tmp_path, word, row):
    cells = ROWS[row].split(",")
    rows = [*ROWS[:row], ",".join([*cells[:3], word, *cells[4:]]), *ROWS[row + 1 :]]
    with pytest.raises(InputError, match=rf"line {row + 3}, column 4: .* under 'M3'"):
        read_text(tmp_path, "".join(["# comment\n", HEADER, *rows]))


def test_a_sample_that_is_mostly_words_is_a_fault_and_no_annotation(tmp_path):
    table = by_gene().astype(object)
    table.iloc[2:, 0] = "<LOD"
    with pytest.raises(InputError, match="line 4, column 2: '<LOD'"):
        read_text(tmp_path, table.to_csv())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "g,1,2\n" + ROWS[0], "line 14, column 4: the row has 3 cells"),
        (CLEAN + ROWS[0].rstrip() + ",5\n", "line 14, column 9: the row has 9 cells"),
        (CLEAN[:-20], r"line 13, column \d.*truncated"),
        (gzip.compress(CLEAN.encode())[:-30], r"line 1\d.*truncated"),
        (f'{HEADER}"{BODY}', "line 2: a quotation mark"),
        (HEADER + '"' + ROWS[0] + ROWS[1].replace(",", '",', 1), "line 2: a quotation mark"),
        (CLEAN + CLEAN, "line 14, column 2: 'M1'"),
        ("", "is empty"),
        (HEADER, "no rows below its header"),
        ("a\n1\n2\n", "only one column"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        (b"\x00\x01\x02" * 9, "binary"),
        ("<!DOCTYPE html><html>", "web page"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "R data file"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, content)


def test_rows_of_labels_and_totals_are_left_out_with_a_warning(tmp_path):
    matrix = read_text(tmp_path, f"{HEADER}group{',wt' * 7}\n{BODY}Total{',9' * 7}\n")
    check(matrix)
    assert "Line 2" in matrix.warnings[0]
    assert "'Total'" in matrix.warnings[1]


def test_genes_that_became_dates_are_pointed_out(tmp_path):
    assert "'2-Sep'" in read_text(tmp_path, CLEAN.replace(GENES[5], "2-Sep")).warnings[0]


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="About")
        by_gene().to_excel(book, sheet_name="Liver", startrow=2, startcol=1)
    check(read(path))
    with pd.ExcelWriter(path, mode="a") as book:
        by_sample(COUNTS).to_excel(book, sheet_name="Counts")
    with pytest.raises(InputError, match=r"--key.*'Liver', 'Counts'"):
        read(path)
    check(read(path, key="Counts"), COUNTS)


def test_options_that_would_be_ignored_are_refused(tmp_path):
    for options in ({"layer": "a"}, {"key": "a"}):
        with pytest.raises(InputError, match="does not apply"):
            read_text(tmp_path, CLEAN, **options)
    assert read_text(tmp_path, CLEAN).sample_names.tolist() == SAMPLES


@pytest.mark.parametrize("names", [[0.5, 0.2, 1.5, 3, 9, 8, 4], [1, 1, 2, 2, 3, 3, 4]])
@pytest.mark.parametrize("corner", [None, False])
@pytest.mark.parametrize("values", [VALUES, COUNTS])
def test_any_numbers_over_row_names_are_a_header(tmp_path, names, corner, values):
    samples = [str(name) for name in names]
    text = by_gene(values).set_axis(samples, axis=1).to_csv(index_label=corner)
    check(read_text(tmp_path, text), values, samples)


@pytest.mark.parametrize(("gaps", "mark"), [(7, "NA"), (6, "NA"), (6, "")])
def test_a_first_row_of_gaps_is_neither_header_nor_title(tmp_path, gaps, mark):
    values = VALUES.copy()
    values[-gaps:, 0] = np.nan
    check(read_text(tmp_path, by_gene(values).to_csv(header=False, na_rep=mark)), values, None)
