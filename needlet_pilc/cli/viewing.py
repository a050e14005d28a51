"""The commands that look at a result."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import InputError
from .common import (
    Apodize,
    Bins,
    Columns,
    Convention,
    DepthWeight,
    Extension,
    Frame,
    Lensing,
    Memory,
    Ordering,
    Quiet,
    RunFile,
    Sacc,
    ScratchFolder,
    Threads,
    Unit,
    column_list,
    echo_table,
    launched_group,
    option,
    output_option,
    progress_for,
    whole_numbers,
)

if TYPE_CHECKING:
    from ..core.streams import Array
    from ..power.bandpowers import Spectra
    from ..power.likelihood import TensorFit

commands = typer.Typer()


_TEMPLATE = "a result of `apply`, or a table of l and C_l of BB in uK^2."


@commands.command()
def spectra(
    result: Annotated[Path, typer.Argument(metavar="MAP", help="A result, or any map file.")],
    other: Annotated[
        Path | None,
        typer.Argument(
            metavar="OTHER",
            help="A second one, for cross-spectra, or the run file for --splits and --simulations.",
        ),
    ] = None,
    output: Annotated[
        Path | None, output_option("FILE", "Write the table here, not to the screen.")
    ] = None,
    mask: Annotated[
        Path | None, option("FILE", "A mask of the sky to use, at any resolution.")
    ] = None,
    apodize: Apodize = None,
    bins: Bins = None,
    lmin: Annotated[int | None, option("L", "The first multipole. Default: 2.")] = None,
    lmax: Annotated[
        int | None,
        option("L", "The last multipole. Default: 2 nside, or where the map or its beam ends."),
    ] = None,
    depth_weight: DepthWeight = True,
    splits: Annotated[
        bool,
        typer.Option("--splits", help="Give the mean cross-spectrum between a result's splits."),
    ] = False,
    simulations: Annotated[
        bool,
        typer.Option("--simulations", help="Undo the transfer and noise that simulations show."),
    ] = False,
    covariance: Annotated[
        Path | None, option("FILE", "Write the covariance of all bins and spectra here, as text.")
    ] = None,
    sacc: Sacc = None,
    fwhm: Annotated[
        float | None, option("ARCMIN", "The Gaussian beam of a map that is not a result.")
    ] = None,
    beam: Annotated[Path | None, option("FILE", "In place of --fwhm, a table of B_l.")] = None,
    other_fwhm: Annotated[
        float | None, option("ARCMIN", "The beam of OTHER, if it differs from that of MAP.")
    ] = None,
    other_beam: Annotated[
        Path | None, option("FILE", "In place of --other-fwhm, a table of B_l.")
    ] = None,
    pixel_window: Annotated[
        bool | None,
        typer.Option(
            "--pixel-window/--no-pixel-window",
            help="Whether the map is smoothed by its pixel window. By default it is.",
            show_default=False,
        ),
    ] = None,
    unit: Unit = None,
    frequency: Annotated[
        float | None, option("GHZ", "The frequency at which K_RJ or MJy/sr become uK_CMB.")
    ] = None,
    ordering: Ordering = None,
    frame: Frame = None,
    convention: Convention = None,
    extension: Extension = None,
    columns: Columns = None,
    zero_is_missing: Annotated[
        bool, typer.Option("--zero-is-missing", help="Treat pixels that are 0 as unobserved.")
    ] = False,
    fit_r: Annotated[bool, typer.Option("--fit-r", help="Fit r to BB in these bins.")] = False,
    noise: Annotated[
        Path | None, option("FILE", f"The noise that --fit-r allows for: {_TEMPLATE}")
    ] = None,
    foreground: Annotated[
        Path | None, option("FILE", f"Foregrounds whose amplitude is fitted with r: {_TEMPLATE}")
    ] = None,
    lensing: Lensing = None,
    memory: Memory = None,
    threads: Threads = None,
    workers: Annotated[
        int | None, option("N", "The processes that share out --simulations. Default: 1.")
    ] = None,
    scratch: ScratchFolder = None,
    quiet: Quiet = False,
) -> None:
    """Measure the spectra of a map, or between two.

    The spectra are binned, and the beam, the pixel window and the effect of the mask are removed.
    A result and its FITS copy describe themselves. For any other map, give its beam, and whatever
    else its header does not say. With --apodize 0, the mask is used as it is.
    """
    from ..io.files import check_text_output, replacing, writing
    from ..power.measuring import spectra as measure
    from ..power.sacc_file import check_sacc_output

    if not fit_r and (noise or foreground or lensing is not None):
        raise InputError("--noise, --foreground and --lensing are for --fit-r")
    taken = [path for path in (result, other, mask, noise, foreground, beam, other_beam) if path]
    for path in filter(None, (output, covariance)):
        check_text_output(path, taken)
        taken.append(path)
    if sacc:
        check_sacc_output(sacc, taken)
    second: Any = other
    run: Path | bool = True
    if other and other.suffix.lower() == ".toml":
        if not (splits or simulations):
            raise InputError(f"{other}: a run file is for --splits or --simulations")
        run, second = other, None
    if other_fwhm is not None or other_beam:
        if other is None:
            raise InputError("--other-fwhm and --other-beam describe a second map; give one")
        second = {"file": other, "fwhm": other_fwhm, "beam": other_beam}
    described: dict[str, Any] = {"fwhm": fwhm, "beam": beam, "pixel_window": pixel_window}
    described |= {"unit": unit, "frequency": frequency, "ordering": ordering, "frame": frame}
    described |= {"convention": convention, "extension": extension, "columns": column_list(columns)}
    described["zero_is_missing"] = zero_is_missing or None
    keys: dict[str, Any] = {"mask": mask, "apodize": apodize, "progress": progress_for(quiet)}
    keys |= {"memory": memory, "threads": threads, "scratch": scratch, "depth_weight": depth_weight}
    described |= {"splits": splits and run, "simulations": simulations and run}
    described |= {"bins": whole_numbers(bins), "lmin": lmin, "lmax": lmax}
    with launched_group() if simulations else nullcontext() as group:
        found = measure(result, second, workers=group or workers, **keys, **described)
    text = found.table()
    if fit_r:
        fit = found.fit_r(
            noise=_template(noise, found, keys),
            foreground=_template(foreground, found, keys),
            lensing=1.0 if lensing is None else lensing,
        )
        text += "".join(f"# {line}\n" for line in _fit_lines(fit))
        text += "".join(f"# warning: {' '.join(line.split())}\n" for line in fit.warnings)
    if sacc:
        found.to_sacc(sacc)
    if covariance:
        with replacing([covariance]) as (draft,), writing(covariance):
            draft.write_text(found.covariance_table(), encoding="utf-8", errors="replace")
    if output is None:
        typer.echo(text, nl=False)
        return
    with replacing([output]) as (draft,), writing(output):
        draft.write_text(text, encoding="utf-8", errors="replace")
    if not quiet:
        typer.echo("\n".join([*(_fit_lines(fit) if fit_r else ()), f"wrote {output}"]))


def _template(
    path: Path | None, found: "Spectra", keys: dict[str, Any]
) -> "Spectra | Array | None":
    from ..io.results import is_result
    from ..power.bandpowers import read_template
    from ..power.measuring import spectra as measure

    if path is None:
        return None
    if is_result(path):
        return measure(path, bins=found.edges, **keys)
    return read_template(path, found)


def _fit_lines(fit: "TensorFit") -> list[str]:
    lines = [f"r = {fit.r:.4g} +- {fit.sigma_r:.2g}"]
    if fit.sigma_amplitude:
        lines.append(f"foreground amplitude = {fit.amplitude:.4g} +- {fit.sigma_amplitude:.2g}")
    return [
        *lines,
        f"chi^2 = {fit.chi_squared:.1f} for {fit.degrees_of_freedom} degrees of freedom",
    ]


@commands.command()
def report(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result, or a study.")],
    output: Annotated[
        Path | None,
        output_option("FILE", "Where to write the page. Default: beside the result, as .html."),
    ] = None,
    memory: Memory = None,
    threads: Threads = None,
    scratch: ScratchFolder = None,
    quiet: Quiet = False,
) -> None:
    """Write an HTML page about a result or a study.

    It says whether the map can be trusted, and shows the maps, weights, spectra and settings.
    """
    from ..reporting.writing import report as write

    progress = progress_for(quiet)
    path = write(result, output, memory=memory, threads=threads, scratch=scratch, progress=progress)
    if not quiet:
        typer.echo(f"wrote {path}")


@commands.command()
def nulls(
    run: RunFile,
    mask: Annotated[
        Path | None, option("FILE", "The sky to use, at any nside. Default: the run's mask.")
    ] = None,
    output: Annotated[
        Path | None, output_option("FILE", "Write the numbers here as JSON, and a page beside it.")
    ] = None,
    lmin: Annotated[int | None, option("L", "The first multipole. Default: a bin's width.")] = None,
    lmax: Annotated[int | None, option("L", "The last multipole. Default: the run's.")] = None,
    quiet: Quiet = False,
) -> None:
    """Test that the splits differ by noise alone.

    For each way to halve the `splits`, the spectra of the difference are compared with those of
    noise, in the cleaned map and in each channel. A warning names splits that share an error.
    """
    from ..reporting.null_page import write_nulls

    keys = {"mask": mask, "lmin": lmin, "lmax": lmax}
    with launched_group() as group:
        found = write_nulls(run, keys, output, progress_for(quiet), group)
    if quiet and output:
        return
    echo_table(found.table())
    verdict = "passed" if found.passed else "FAILED"
    typer.echo(f"\n{verdict}, with a probability of {found.probability:.2g}: {found.finding}")
    if output:
        typer.echo(f"wrote {output} and {output.with_suffix('.html')}")
