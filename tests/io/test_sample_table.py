import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import InputError
from bdsvd_dask.io.samples.table import read_sample_table
from bdsvd_dask.io.text.name_list import read_name_list

TABLE = pd.DataFrame(
    {"age": [31, 45, 52], "bmi": [21.5, np.nan, 30.25], "drug": ["None", np.nan, "dose 5 mg"]},
    index=pd.Index(["007", "NA", "Zoë"], name="sample"),
)


def loaded(tmp_path, text):
    (tmp_path / "table").write_text(text, encoding="utf-8")
    return read_sample_table(tmp_path / "table")


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(),
        TABLE.to_csv(sep=";", decimal=",", na_rep="NA"),
        f"\ufeffCohort B\n\n{TABLE.to_csv(sep=chr(9))}",
        TABLE.reset_index().to_csv(),
        TABLE.to_csv(sep="\t", index_label=False, na_rep="NA"),
    ],
)
def test_names_are_text_and_columns_keep_their_kind(tmp_path, text):
    table = loaded(tmp_path, text)
    assert table.index.tolist() == ["007", "NA", "Zoë"]
    assert table.fillna(-1).to_dict("list") == TABLE.fillna(-1).to_dict("list")


def test_workbook(tmp_path):
    TABLE.to_excel(tmp_path / "table.xlsx")
    assert read_sample_table(tmp_path / "table.xlsx").fillna(-1).equals(TABLE.fillna(-1))


@pytest.mark.parametrize("header", ["id,batch", ",batch", "batch"])
@pytest.mark.parametrize("cells", [["a", "b", "a"], [1, 2, 1], ["01.03.2024", "+", "-"]])
def test_a_single_column(tmp_path, header, cells):
    table = loaded(tmp_path, header + "".join(f"\ns{i},{cell}" for i, cell in enumerate(cells)))
    assert table.to_dict("list") == {"batch": cells}


def test_a_stray_word_does_not_turn_a_measurement_into_categories(tmp_path):
    rows = "".join(f"s{i},{20 + i}\n" for i in range(15))
    with pytest.raises(InputError, match="line 17, column 2: '90\\+' under 'age'"):
        loaded(tmp_path, f"sample,age\n{rows}s99,90+\n")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_sample_table(tmp_path / "nothing.csv")


def test_name_list(tmp_path):
    (tmp_path / "list").write_text('gene\r\n# ours\r\n"TP53"\r\n\r\n NA \r\nA b\r\n', "utf-16")
    assert read_name_list(tmp_path / "list") == ["TP53", "NA", "A b"]


@pytest.mark.parametrize(
    "text", ['"","x"\n"1","A"\n"2","B"\n"3","C"', ",0\n0,A\n1,B\n2,C", "A, B, C\n"]
)
def test_name_lists_from_r_from_pandas_and_on_one_line(tmp_path, text):
    (tmp_path / "list").write_text(text)
    assert read_name_list(tmp_path / "list") == ["A", "B", "C"]


@pytest.mark.parametrize("form", ["{} years", "{}y", "${}"])
def test_units_below_the_header_or_in_every_cell(tmp_path, form):
    rows = "".join(f"s{i},{form.format(20 + i)},{i % 3} mg,\uff11\uff12\n" for i in range(15))
    table = loaded(tmp_path, f"sample,age,dose,size\n,,,cm\n{rows}")
    assert table.iloc[-1].tolist() == [34, "2 mg", 12]


GEO = """!Series_title\t"A study"
!Sample_geo_accession\t"GSM1"\t"GSM2"\t"GSM3"
!Sample_characteristics_ch1\t"organ: liver"\t"organ: liver"\t"organ: liver"
!Sample_characteristics_ch1\t"age: 54"\t"time: 12:30"\t"age: 7.5"
!Sample_characteristics_ch1\t"time: 08:00"\t""\t"time: 08:00"
!series_matrix_table_begin
"ID_REF"\t"GSM1"\t"GSM2"\t"GSM3"
"1007_s_at"\t1.5\t2.5\t3.5
!series_matrix_table_end
"""


def test_a_geo_series_gives_the_characteristics_that_differ(tmp_path):
    (path := tmp_path / "series.txt").write_text(GEO)
    table = read_sample_table(path)
    assert (list(table.index), list(table)) == (["GSM1", "GSM2", "GSM3"], ["age", "time"])
    np.testing.assert_array_equal(table["age"], [54, np.nan, 7.5])
    assert table["time"].tolist() == ["08:00", "12:30", "08:00"]


def test_a_geo_series_without_characteristics(tmp_path):
    (path := tmp_path / "series.txt").write_text(GEO.replace("characteristics", "description"))
    with pytest.raises(ValueError, match="has no characteristics"):
        read_sample_table(path)


def test_geo_characteristics_that_are_out_of_step_are_refused(tmp_path):
    (path := tmp_path / "series.txt").write_text(GEO.replace('"age: 54"', "age:\t54"))
    with pytest.raises(ValueError, match="line 4: it has more cells than samples"):
        read_sample_table(path)
