"""``dolfin-relax fetch``: a public model and a case for it."""

from pathlib import Path

import click

from dolfin_relax.errors import InputError


@click.command()
@click.argument("name")
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Case folder. [default: NAME]"
)
@click.option("--overwrite", is_flag=True, help="Replace the files of an existing case.")
def fetch(name: str, out: Path | None, overwrite: bool) -> None:
    """Download a public model and write a case for it.

    \b
    NAME is one of:
      marmousi       the paper's window of Marmousi2, 11 × 3 km
      marmousi-full  all of Marmousi2, 17 × 3.5 km
      overthrust     a section of the SEG/EAGE Overthrust model, 10 × 3 km
      salt           a section of the SEG/EAGE salt model, 13.5 × 4.2 km
      bp-gas         a gas reservoir after a BP model, 10 × 3.8 km

    \b
    Example:
      dolfin-relax fetch marmousi
      dolfin-relax simulate marmousi/case.toml --out marmousi/survey.h5
      dolfin-relax invert marmousi/case.toml --out results
    """
    from dolfin_relax.atomic import atomic_write
    from dolfin_relax.formats.models.public import PUBLIC_MODELS, fetch_model
    from dolfin_relax.seismic.examples.cases import FILES, write_general_case, write_paper_case

    if name not in PUBLIC_MODELS:
        raise InputError(f"there is no model {name!r}; choose from {', '.join(PUBLIC_MODELS)}")
    model, folder = PUBLIC_MODELS[name], out or Path(name)
    for file in (*FILES, "CREDIT.txt"):
        if (folder / file).exists() and not overwrite:
            raise InputError(f"{folder / file} exists; give --overwrite, or another --out")

    truth = fetch_model(model, folder / "download")
    credit = model.credit
    if name == "marmousi":
        credit += "\ntruth.npy is a window of it, with velocities raised to at least 1500 m/s."
    with atomic_write(folder / "CREDIT.txt") as temporary:
        temporary.write_text(f"{credit}\n", encoding="utf-8")
    (write_paper_case if name == "marmousi" else write_general_case)(folder, truth)
    click.echo(
        f"{credit}\n\nWrote {folder / 'case.toml'}. Next:\n"
        f"  dolfin-relax simulate {folder / 'case.toml'} --out {folder / 'survey.h5'}\n"
        f"  dolfin-relax invert {folder / 'case.toml'} --out {folder / 'results'}"
    )
