import numpy as np
import pytest

from dolfin_relax.errors import InputError
from dolfin_relax.formats.surveys.positions import PositionFile, read_positions
from dolfin_relax.formats.table import read_table
from dolfin_relax.formats.text import read_text

POSITIONS = [[1250.5, 20.0], [1300.0, 22.25], [1350.0, 25.0]]


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "table.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_newlines_give_the_same_text(save, encoding, newline):
    text = '[model]\nstart = "modèle.npy"\n'
    assert read_text(save(text.replace("\n", newline), encoding)) == text


@pytest.mark.parametrize(
    "text",
    [
        "1250.5 20\n1300 22.25\n1350 25",
        "1250.5,20,\n\n1300, 22.25,\n,,\n1350,25,\n",
        "1250,5;20\n1300;22,25\n1350;25\n",
        "1.250,5;20\n1.300;22,25\n1.350;25\n",
        "1250,5\t20\n1300\t22,25\n1350\t25\n",
        "1250,5 20,0\n1300,0 22,25\n1350,0 25,0\n",
        '"1,250.5","20"\n"1,300","22.25"\n"1,350","25"\n',
        "1.2505D+03 2.0d1\n1.3D3 22.25\n1350. .25E2\n",
        "Line 7, shot in 2021\n# metres\nx z\n1250.5 20 # first\n% gap\n1300 22.25\n1350 25\n",
        "3\n1250.5 20\n1300 22.25\n1350 25\n",
        "depth (m),x (m)\n20,1250.5\n22.25,1300\n25,1350\n",
        "z,x\n(m),(km)\n20,1.2505\n22.25,1.3\n25,1.35\n",
        "# z x\n20 1250.5\n22.25 1300\n25 1350\n",
        "id,x_km,y_km,z_m\n1,1.2505,0,20\n2,1.3,0,22.25\n3,1.35,0,25\n",
        "R1,1250.5,20\nR2,1300,22.25\nR3,1350,25\nTotal,3900.5,67.25\n",
        "1.250,5\t20\n1.300,0\t22,25\n1.350\t25\n",
        "R1 1250.5 20\nR2 1300 22.25\nR3 1350 25\n",
    ],
)
def test_positions_as_people_save_them(save, text):
    np.testing.assert_allclose(read_positions(PositionFile(file=save(text))), POSITIONS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("x z\n", "no table of numbers"),
        ("1 2\n3\n5 6\n", "line 2 has 1 columns"),
        ("1 2\n3 4x\n5 6\n", "line 2, column 2: '4x' is not a number"),
        ("1 2O\n3 4\n5 6\n", "line 1, column 2"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2"),
        ("1\t2\t3\n4\t\t6\n7\t8\t9\n", "line 2"),
        ("#DIV/0!\t2\n3\t4\n5\t6\n", "line 1, column 1"),
        ("5\n1 2\n3 4\n", "announces 5 rows, but 2 follow"),
        ("1,250\t20\n1,300\t20\n", "decimals or thousands"),
        ("1,5;2.25\n3,5;4\n", "'2.25' is not a number"),
        ("1 nan\n3 4\n", "position 1 is not"),
        ("1 0 2\n3 0 4\n", "set `columns`"),
        ("x,y,z\n1,5,2\n3,6,2\n", "the `y` column varies"),
        ("x,y\n1,5e6\n3,6e6\n", "but no depths"),
        ("n x z\nkm m\n1 2 3\n", "give a unit"),
        ("x,elevation,height\n1,2,3\n", "only one of elevations"),
        ("station,offset,elevation\n1,2,3\n", "one column headed x"),
        ("x,sign\n1,1\n", "needs the columns x and z"),
    ],
)
def test_unclear_tables_are_refused_with_the_cause(save, text, message):
    with pytest.raises(InputError, match=message):
        read_positions(PositionFile(file=save(text)))


def test_columns_count_from_one(save):
    path = save("1 2 3\n4 5 6\n")
    assert read_positions(PositionFile(file=path, columns=(3, 1))).tolist() == [[3, 1], [6, 4]]
    with pytest.raises(InputError, match="has 3 columns"):
        read_positions(PositionFile(file=path, columns=(1, 4)))


def test_binary_is_not_text(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(3))
    with pytest.raises(InputError, match="not a text file"):
        read_table(tmp_path / "a.npy")


def test_sample_tables(samples):
    sources = read_positions(PositionFile(file=samples / "source_OVER.dat", columns=(1, 3)))
    receivers = read_positions(PositionFile(file=samples / "receiver_OVER.dat"))
    assert sources.tolist() == [[x, 50] for x in range(550, 19451, 100)]
    assert receivers.tolist() == [[x, 50] for x in range(550, 19701, 50)]
