import csv
import gzip

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from bdsvd_dask import read
from bdsvd_dask.io.samples.table import read_sample_table
from tests.io.samples import dense

NAME = st.text("abXY019 _-.,;#'\"=é基", max_size=6).map(lambda text: f"q{text}z")
WRITING = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t"),
        "decimal": st.sampled_from(".,"),
        "na_rep": st.sampled_from(["", "NA", "NaN", "null"]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
)
ENCODING = st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])


@st.composite
def frames(draw):
    rows, columns = (draw(st.lists(NAME, min_size=4, max_size=9, unique=True)) for _ in range(2))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    values = rng.normal(size=(len(rows), len(columns))) * 10.0 ** draw(st.integers(-20, 12))
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0.15]))] = np.nan
    return pd.DataFrame(values, rows, columns)


def saved(factory, text, encoding="utf-8", pack=False):
    path = factory.getbasetemp() / "round-trip"
    path.write_bytes(gzip.compress(text.encode(encoding)) if pack else text.encode(encoding))
    return path


def assert_is(matrix, frame):
    assert list(matrix.sample_names) == list(frame.index)
    assert list(matrix.feature_names) == list(frame.columns)
    np.testing.assert_array_equal(dense(matrix), frame.to_numpy())


@settings(max_examples=120)
@given(frames(), WRITING, ENCODING, st.sampled_from([None, "id", False]), st.booleans())
def test_wide(tmp_path_factory, frame, writing, encoding, corner, pack):
    text = frame.to_csv(index_label=corner, **writing)
    assert_is(read(saved(tmp_path_factory, text, encoding, pack)), frame)


@settings(max_examples=30)
@given(frames(), WRITING, ENCODING)
def test_long(tmp_path_factory, frame, writing, encoding):
    table = frame.rename_axis("sample").reset_index().melt("sample")
    text = table.to_csv(index=False, **writing)
    assert_is(read(saved(tmp_path_factory, text, encoding)), frame)


@settings(max_examples=40)
@given(frames(), st.sampled_from(["gct", "geo", "bed", "featureCounts"]), ENCODING)
def test_formats_with_variables_in_rows(tmp_path_factory, frame, kind, encoding):
    before, leading, after = {
        "gct": ("#1.2\n{}\t{}\n".format(*frame.shape), {"Name": None, "Description": "na"}, ""),
        "geo": ("!series_matrix_table_begin\n", {"ID_REF": None}, "!series_matrix_table_end"),
        "bed": ("", {"#chr": 1, "start": 4, "end": 5, "phenotype_id": None}, ""),
        "featureCounts": (
            "# Program\n",
            {"Geneid": None, "Chr": 1, "Start": 2, "End": 9, "Strand": "+", "Length": 8},
            "",
        ),
    }[kind]
    filled = {label: frame.index if cell is None else cell for label, cell in leading.items()}
    table = pd.concat([pd.DataFrame(filled, frame.index), frame], axis=1)
    text = before + table.to_csv(sep="\t", index=False, na_rep="NA") + after
    assert_is(read(saved(tmp_path_factory, text, encoding)), frame.T)


@settings(max_examples=40)
@given(frames(), WRITING, ENCODING)
def test_sample_table(tmp_path_factory, frame, writing, encoding):
    frame = frame.dropna(axis=1, how="all").assign(site=frame.index[::-1])
    table = read_sample_table(saved(tmp_path_factory, frame.to_csv(**writing), encoding))
    pd.testing.assert_frame_equal(
        table, frame, check_dtype=False, check_index_type=False, check_column_type=False
    )
