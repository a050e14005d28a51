"""The command that measures r."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import InputError
from .common import (
    Apodize,
    Bins,
    DepthWeight,
    Quiet,
    RunFile,
    Sacc,
    echo_table,
    launched_group,
    option,
    output_option,
    progress_for,
    whole_numbers,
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
    bins: Bins = None,
    depth_weight: DepthWeight = True,
    lensing: Annotated[
        str | None,
        option(
            "SHARE", "The share of the lensing BB in the maps: 0.6, 0.6+-0.1 or free. Default: 1."
        ),
    ] = None,
    lensing_spectrum: Annotated[
        Path | None, option("FILE", "Your own lensing BB, as CAMB or CLASS writes it.")
    ] = None,
    tensor_spectrum: Annotated[Path | None, option("FILE", "Your own tensor BB.")] = None,
    tensor_r: Annotated[float | None, option("R", "The r of that file, if it is not 1.")] = None,
    spectrum_form: Annotated[
        str | None, option("WORD", "C_l or D_l, if the files do not say.")
    ] = None,
    spectrum_unit: Annotated[
        str | None, option("UNIT", "uK^2, K^2 or dimensionless, if the files do not say.")
    ] = None,
    spectrum_column: Annotated[
        int | None, option("N", "The column of BB, counted from 0, if the files do not say.")
    ] = None,
    sacc: Sacc = None,
    sims: Annotated[int | None, option("N", "The number of simulations. Default: 128.")] = None,
    seed: Annotated[int | None, option("N", "The seed of the simulations. Default: 0.")] = None,
    quiet: Quiet = False,
) -> None:
    """Measure the tensor-to-scalar ratio r.

    The channels need a `frequency`, and `splits` or `simulated_noise`. Their cleaned BB is
    corrected for what the weights cancel, for the foregrounds that are left and for what the run's
    simulations show of the map-maker, and r is fitted to it. The run's own output is left alone.
    """
    from ..io.page_files import page_beside
    from ..tensor.fitting import write_fit

    keys: dict[str, Any] = {"mask": mask, "apodize": apodize, "lmin": lmin, "lmax": lmax}
    keys |= {"lensing": lensing, "sims": sims, "seed": seed, "bins": whole_numbers(bins)}
    keys["depth_weight"] = depth_weight
    stated = {"form": spectrum_form, "unit": spectrum_unit, "column": spectrum_column}
    if lensing_spectrum:
        keys["lensing_spectrum"] = {"file": lensing_spectrum} | stated
    if tensor_spectrum:
        keys["tensor_spectrum"] = {"file": tensor_spectrum, "r": tensor_r} | stated
    elif tensor_r is not None or (not lensing_spectrum and {*stated.values()} != {None}):
        raise InputError(
            "--tensor-r and --spectrum-... describe --tensor-spectrum or --lensing-spectrum"
        )
    with launched_group() as group:
        found = write_fit(run, keys, output, progress_for(quiet), group, sacc)
    if quiet and (output or sacc):
        return
    typer.echo("\n".join([*found.headline(), *found.others(), ""]))
    echo_table(found.steps())
    checks = [
        f"{check.title}: {'passed' if check.passed else 'FAILED'}, {check.finding}"
        for check in found.checks.values()
    ]
    typer.echo("\n".join(["", *checks, "", *found.method]))
    if output:
        typer.echo(f"wrote {output} and {page_beside(output)}")
    if sacc:
        typer.echo(f"wrote {sacc}")
