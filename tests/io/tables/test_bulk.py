"""Rows that Arrow parses in bulk give the values, notes and errors of rows that are read singly."""

import gzip
import random

import numpy as np
import pytest

from bdsvd_dask import InputError
from bdsvd_dask.io.text import bulk, lines, sheet
from tests.io.samples import dense, read_text

CELLS = [
    *("", "NA", "nA", " 1 ", "-", "nan", "-nan", "nan(1)", "inf", "+2", "1e400", "1e-320", ".5"),
    *("5.", "0x1", "1_0", "1e", "1d3", "1 000", "1,5", "1.5", "\u22121", "\uff11", "x", '"3"'),
    *('"3', '3"', '""', '"a""b"', '"a, b; c"', '"a\nb"', "\ufeff1", "\0", "\udce9", "\x1a"),
]
LINES = ["", "# remark", "Our own data", "---", "{0}{0}{0}", "#x{0}{0}{0}", "a b{0}{0}{0}", "g{0}1"]
FRAMES = ["{0}", "!Series_title{1}a\n!series_matrix_table_begin\n{0}!series_matrix_table_end\n"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sheet, "_HEAD_ROWS", 8)
    monkeypatch.setattr(sheet, "_FEWEST_ROWS", 2)
    monkeypatch.setattr(sheet, "_MOST_CELLS", 1000)
    monkeypatch.setattr(lines, "_BULK_CHARACTERS", 150)


def outcome(folder, content):
    try:
        matrix = read_text(folder, content)
    except InputError as error:
        return str(error)
    return dense(matrix).tobytes(), list(matrix.feature_names), matrix.notes, matrix.warnings


def table(rng, decimal):
    rows = [["gene", "A", "B", "C"]]
    for i in range(40):
        numbers = (rng.gauss(0, 1), round(rng.gauss(0, 9), 2), rng.random() * 1e-30)
        rows.append([f"ENSG{i:011d}", *(str(v).replace(".", decimal) for v in numbers)])
    return rows


@pytest.mark.parametrize(
    ("separator", "decimal"), [(",", "."), ("\t", "."), (" ", "."), (";", ",")]
)
def test_any_oddity_has_the_same_outcome(tmp_path, monkeypatch, separator, decimal):
    rng = random.Random(separator)
    for oddity in [*CELLS, *LINES, None]:
        rows = table(rng, decimal)
        if oddity in CELLS:
            rows[rng.randrange(20, 41)][rng.randrange(4)] = oddity
        elif oddity is not None:
            rows.insert(rng.choice([30, 41]), [rng.choice(["", "\n"]) + oddity.format(separator)])
        text = "".join(separator.join(row) + "\n" for row in rows)
        content = rng.choice(FRAMES).format(text, separator).encode(errors="surrogateescape")
        content = rng.choice([content, content[:-24], gzip.compress(content)[:-60], content])
        in_bulk = outcome(tmp_path, content)
        with monkeypatch.context() as patch:
            patch.setattr(bulk, "pa", None)
            assert in_bulk == outcome(tmp_path, content), oddity


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (" ", "."), (";", ",")])
def test_clean_rows_do_go_in_bulk(tmp_path, monkeypatch, separator, decimal):
    rows = table(random.Random(0), decimal)
    rows[30][:2] = f'"a{separator}b"', "NA"
    parse, parsed = bulk.BulkParser.parse, []
    monkeypatch.setattr(
        bulk.BulkParser, "parse", lambda *given: parsed.append(parse(*given)) or parsed[-1]
    )
    matrix = read_text(tmp_path, "\n".join(map(separator.join, rows)))
    assert sum(len(batch.values) for batch in parsed) > 30
    assert matrix.feature_names[29] == f"a{separator}b"
    expected = [
        [float(c.replace(",", ".").replace("NA", "nan")) for c in row[1:]] for row in rows[1:]
    ]
    np.testing.assert_array_equal(dense(matrix).T, expected)
