"""``dolfin-relax check``: validate a case and size it up."""

from pathlib import Path

import click

from dolfin_relax.cli.failure import world
from dolfin_relax.cli.options import case_argument, set_option


@click.command()
@case_argument
@set_option
def check(path: Path, overrides: tuple[str, ...]) -> None:
    """Read and validate a case; print its sizes, and estimates of memory and time.

    The estimates are for as many ranks as the check itself runs on.

    \b
    Example:
      mpirun -n 4 dolfin-relax check case.toml
    """
    comm = world()
    from dolfin_relax.seismic.case.case import read_case
    from dolfin_relax.seismic.inversion.forecast import forecast

    case, _ = read_case(path, overrides, comm)
    grid, survey, stages = case.model, case.survey, forecast(case, comm)
    (nz, nx), (dz, dx) = grid.values.shape, grid.spacing
    click.echo(
        f"Model: {nz} × {nx} samples at {dz:g} × {dx:g} m (depth × lateral), "
        f"{grid.values.min():.0f} to {grid.values.max():.0f} m/s\n"
        f"Survey: {len(survey.sources)} sources, {len(survey.receivers)} receivers, "
        f"{survey.mask.sum():,} pairs, offsets up to {survey.longest_offset:,.0f} m, "
        f"at {', '.join(f'{frequency:g}' for frequency in survey.frequencies)} Hz"
    )
    for number, item in enumerate(stages, start=1):
        click.echo(
            f"Stage {number}: {item.stage}; {item.stage.iterations} iterations, "
            f"{item.unknowns:,} unknowns"
        )
    largest = max(stages, key=lambda item: item.memory)
    gib, minutes = largest.memory / 2**30, sum(item.seconds for item in stages) / 60
    duration = f"{minutes:.2g} min" if minutes < 99 else f"{minutes / 60:.0f} h"
    click.echo(
        f"Ranks: {largest.layout}\n"
        f"Memory: about {gib:.2f} GiB on each rank, {gib * comm.size:.2f} GiB in all\n"
        f"Time: roughly {duration}"
    )
