from dataclasses import replace

import numpy as np
import pytest
from formats.trace_files import line, read, segy

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.files import read_survey, write_survey

TABLE = """frequency,source_x,source_z,receiver_x,receiver_z,real,imag
2.5,1250.5,6,1100,9,0.125,-3e-05
2.5,1300,6,1150.25,9,1.5,2
4,1250.5,6,1100,9,-7,0.25
4,1300,6,1150.25,9,0,1
"""
HEADING, *ROWS = TABLE.splitlines()


def parse(folder, text, encoding="utf-8"):
    (folder / "traces").write_bytes(text.encode(encoding))
    return read_survey(folder / "traces")


def test_a_table_holds_the_live_traces_exactly(tmp_path):
    traces = line()
    traces[1][29] = 2
    survey = read(tmp_path, segy(traces))
    survey = replace(survey, sources=survey.sources / 3)
    write_survey(tmp_path / "a.csv", survey)
    heading, *rows = (tmp_path / "a.csv").read_text().splitlines()
    assert (heading, len(rows)) == (HEADING, 2 * 17)
    again = read_survey(tmp_path / "a.csv")
    for name in ("frequencies", "sources", "receivers", "data", "mask"):
        np.testing.assert_array_equal(getattr(again, name), getattr(survey, name))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE.replace(",", "\t").replace(".", ","), "utf-16"),
        ("Línea 7\r\r" + TABLE.replace(",", " ").replace("\n", "\r"), "cp1252"),
        ("\n".join(",".join(row.split(",")[::-1]) for row in TABLE.splitlines()), "utf-8"),
        (TABLE.replace("source_z", "Source Z (cm)").replace(",6,", ",600,"), "utf-8"),
        ("\n".join([HEADING, *ROWS[::2], *ROWS[1::2]]), "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    survey = parse(tmp_path, text, encoding)
    assert survey.frequencies.tolist() == [2.5, 4]
    assert survey.sources.tolist() == [[1250.5, 6], [1300, 6]]
    assert survey.receivers.tolist() == [[[1100, 9], [1150.25, 9]]]
    assert survey.data.tolist() == [[[0.125 - 3e-5j, 1.5 + 2j]], [[-7 + 0.25j, 1j]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n".join(ROWS), "one column headed frequency"),
        ("\n".join([HEADING, *ROWS[:-1]]), "1 traces lack some of the 2 frequencies"),
        (TABLE.replace("-7", "nan"), "real in row 3 is not a finite number"),
        (TABLE.replace("\n4,", "\n-4,"), "positive"),
        (TABLE.replace("0.125", "0,125"), "line 2"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, text)
