"""The command that measures r."""

from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Apodize,
    Lensing,
    Quiet,
    RunFile,
    echo_table,
    launched_group,
    option,
    output_option,
    progress_for,
)

commands = typer.Typer()


@commands.command("fit-r")
def fit_r(
    run: RunFile,
    mask: Annotated[
        Path | None, option("FILE", "The sky to use, at any nside. Default: the run's mask.")
    ] = None,
    output: Annotated[
        Path | None,
        output_option("FILE", "Write the numbers here as JSON, and a page beside it."),
    ] = None,
    apodize: Apodize = None,
    lmin: Annotated[
        int | None, option("L", "The first multipole. Default: 10, or more on a patch.")
    ] = None,
    lmax: Annotated[
        int | None, option("L", "The last multipole. Default: 149, if the maps reach it.")
    ] = None,
    lensing: Lensing = None,
    sims: Annotated[int | None, option("N", "The number of simulations. Default: 128.")] = None,
    seed: Annotated[int | None, option("N", "The seed of the simulations. Default: 0.")] = None,
    quiet: Quiet = False,
) -> None:
    """Measure the tensor-to-scalar ratio r.

    The channels need `splits` and a `frequency`. The halves are cleaned, their BB is corrected for
    what the weights cancel and for the foregrounds that are left, and r is fitted to it. The run's
    own output is left alone.
    """
    from ..tensor.fitting import page_beside, write_fit

    keys = {"mask": mask, "apodize": apodize, "lmin": lmin, "lmax": lmax}
    keys |= {"lensing": lensing, "sims": sims, "seed": seed}
    with launched_group() as group:
        found = write_fit(run, keys, output, progress_for(quiet), group)
    if quiet and output:
        return
    typer.echo("\n".join([*found.headline(), ""]))
    echo_table(found.steps())
    checks = [
        f"{check.title}: {'passed' if check.passed else 'FAILED'}, {check.finding}"
        for check in found.checks.values()
    ]
    typer.echo("\n".join(["", *checks, "", *found.method]))
    if output:
        typer.echo(f"wrote {output} and {page_beside(output)}")
