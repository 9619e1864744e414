"""Measured shear-wave lines in public repositories, and the cases that invert them."""

from dataclasses import dataclass
from pathlib import Path

from dolfin_relax.atomic import atomic_write
from dolfin_relax.formats.models.public import fetch_files

__all__ = ["PUBLIC_LINES", "PublicLine", "write_line_case"]


@dataclass(frozen=True)
class PublicLine:
    """A line of shot records in a public repository.

    Attributes:
        credit: Its owners and terms.
        folder: ``owner/repository/commit/folder``, where the records are.
        records: The names of the records' files.
        checksum: That of all the records together, as `fetch_files` defines it.
        texts: The case file and its tables, by name.
    """

    credit: str
    folder: str
    records: tuple[str, ...]
    checksum: str
    texts: dict[str, str]


_LOMA_BLANCA_CASE = """\
[model]
start = 300.0
depth = 25.0
spacing = 0.5
bounds = [100.0, 900.0]

# The positions in the headers are wrong, and the last four channels are not part of the spread.
# Each shot point has two records, struck from opposite sides, which the signs subtract.
[data.file]
file = "records/*.DAT"
channels = [1, 60]
sources = "shots.csv"
receivers = "geophones.csv"

[physics]
waves = "sh"
"""

_CEF_CASE = """\
[model]
start = 400.0
depth = 60.0
spacing = 1.0
bounds = [120.0, 2500.0]

[data]
file = "records/*.sgy"

# The owner describes S waves. This case assumes that they are polarised across the line.
[physics]
waves = "sh"
"""

_LOMA_BLANCA_SHOTS = [f"{x - 0.5},0,{sign}\n" for x in range(60) for sign in (1, -1)]
_CEF_SHOTS = sorted({*range(0, 231, 10), *range(0, 231, 15)})

PUBLIC_LINES = {
    "loma-blanca": PublicLine(
        credit=(
            "Shear-wave records from Loma Blanca, New Mexico, made by IRIS interns in May 2018\n"
            "with Juan Lorenzo and Michael Hubenthal, whom the recorder's log names.\n"
            "They come from https://github.com/gllore/App-SeismicUnixGui, which has the licence\n"
            "GPL-3.0 and gives no separate terms for its data.\n"
            "dolfin-relax wrote the tables of positions, which follow the survey's field notes."
        ),
        folder=(
            "gllore/App-SeismicUnixGui/51346c26bb65c248a242506a4ff6c0c82dee5165/"
            "demo_projects/Servilleta_demos/seismics/data/loma_blanca/053018/H/1/seg2/gom"
        ),
        records=tuple(f"{number}.DAT" for number in range(1, 121)),
        checksum="ac93abffd80ca3efb562c3c601af7bd32095630fec83bd62d3b995880dc5b8d9",
        texts={
            "shots.csv": "x,z,sign\n" + "".join(_LOMA_BLANCA_SHOTS),
            "geophones.csv": "x,z\n" + "".join(f"{x},0\n" for x in range(60)),
            "case.toml": _LOMA_BLANCA_CASE,
        },
    ),
    "cef": PublicLine(
        credit=(
            "Shear-wave records of the line CEF, from March 2021, which Brady Flinchum published.\n"
            "They come from https://github.com/bflinchum/first-arrival-picker, which has the\n"
            "CSIRO Open Source Software Licence (copyright 2019 CSIRO) and gives no separate\n"
            "terms for its data."
        ),
        folder=(
            "bflinchum/first-arrival-picker/200ef38b3fff08182f3444102485084a1f13287f/ExampleFiles"
        ),
        records=tuple(f"stacked_{x}.0m.sgy" for x in _CEF_SHOTS),
        checksum="518f94c2ce77fca42500b75b1931a7f497dc03f2d21fd5fb1fd0c6e8bae21575",
        texts={"case.toml": _CEF_CASE},
    ),
}


def write_line_case(folder: Path, line: PublicLine) -> None:
    """Download the records that ``folder/records`` lacks, and write the case and its tables."""
    fetch_files(line.folder, line.records, line.checksum, folder / "records")
    for name, text in line.texts.items():
        with atomic_write(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
