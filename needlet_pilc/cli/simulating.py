"""The commands that simulate skies and study many of them."""

# ruff: noqa: ARG001 - options reach their keys through the context
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import InputError, PilcError
from .common import (
    Force,
    Memory,
    Quiet,
    ScratchFolder,
    Threads,
    echo_table,
    launched_group,
    option,
    output_option,
    progress_for,
)

commands = typer.Typer()

Instrument = Annotated[
    str | None,
    typer.Option(help="core (the default), planck, litebird, litebird_2022, so_sat, or a table."),
]
Nside = Annotated[int | None, typer.Option(help="The HEALPix resolution. Default: 64.")]
Lmax = Annotated[int | None, typer.Option(help="The highest multipole. Default: 2 nside.")]
Fwhm = Annotated[float | None, typer.Option(help="Bring all channels to this beam, in arcmin.")]
Seed = Annotated[
    int | None, typer.Option(help="The random seed of the CMB and the noise. Default: 0.")
]
Ratio = Annotated[float | None, typer.Option("--r", help="The tensor-to-scalar ratio. Default: 0.")]
R45 = Annotated[
    float | None,
    typer.Option(help="Turn the foregrounds' polarization by R45 (45 GHz / frequency)^2 degrees."),
]
Foregrounds = Annotated[
    str | None,
    typer.Option(help="The foregrounds: any of dust,synchrotron,sources, or none. Default: all."),
]
Patch = Annotated[
    str | None,
    typer.Option(
        metavar="[LON,LAT,]RADIUS",
        help="Observe only a disc, given in Galactic degrees. With a radius alone, it is centred "
        "on the south Galactic pole.",
    ),
]


def _given(context: typer.Context) -> dict[str, Any]:
    """The options that were set, which have the names of their keys."""
    others = ("settings", "quiet", "force")
    return {k: v for k, v in context.params.items() if v is not None and k not in others}


@commands.command()
def demo(
    folder: Annotated[Path, output_option("FOLDER", "Where the files go.", "--folder")] = Path(
        "needlet-pilc-demo"
    ),
    quiet: Quiet = False,
) -> None:
    """Simulate a small sky, clean it, and compare the result with the true CMB."""
    from .demo import demonstrate

    progress = progress_for(quiet)
    with launched_group():
        shown = demonstrate(folder, progress)
    errors = {
        "the true CMB": shown.cmb,
        f"error of the best channel, {shown.best_channel}": shown.best_channel_error,
        "error of the cleaned map": shown.cleaned_error,
    }
    if not quiet:
        typer.echo("rms of |Q + iU| outside the Galactic cut, in uK_CMB")
        echo_table([[name, f"{value:.3f}"] for name, value in errors.items()])
    page = shown.write_report(folder / "report.html", progress)
    if not quiet:
        typer.echo(f"wrote {shown.result.path}; open {page} in a browser")
        typer.echo(f"next, edit {folder / 'run.toml'} and give it to `needlet-pilc clean`")


@commands.command()
def simulate(
    context: typer.Context,
    settings: Annotated[
        Path | None,
        typer.Argument(metavar="SKY.toml", help="A file of settings, which options override."),
    ] = None,
    output: Annotated[
        Path | None,
        output_option("FOLDER", "The folder to write. Give it here or in the file."),
    ] = None,
    instrument: Instrument = None,
    nside: Nside = None,
    lmax: Lmax = None,
    fwhm: Fwhm = None,
    seed: Seed = None,
    index: Annotated[
        int | None,
        typer.Option(help="Write the sky that has this index in a study with the same seed."),
    ] = None,
    r: Ratio = None,
    r45: R45 = None,
    foregrounds: Foregrounds = None,
    patch: Patch = None,
    components: Annotated[
        str | None,
        typer.Option(
            help="The components that get maps of their own: any of cmb,foregrounds,noise,dust,"
            "synchrotron,sources, or none. Default: the first three."
        ),
    ] = None,
    splits: Annotated[
        bool | None,
        typer.Option(help="Also write two versions of each map with independent noise."),
    ] = None,
    split_count: Annotated[
        int | None, option("N", "Write this many splits, in place of two.")
    ] = None,
    uneven: Annotated[
        float | None,
        option("RATIO", "The noise's variance at the patch's edge over that at its centre."),
    ] = None,
    knee: Annotated[
        str | None,
        option("L[,L...]", "Add 1/f noise below this multipole, or one for each channel."),
    ] = None,
    filter: Annotated[  # noqa: A002
        str | None,
        option("M[,M...]", "Take |m| up to M from each ring, or give an M for each channel."),
    ] = None,
    shared_error: Annotated[
        float | None, option("R", "Add an error like the B modes of this r to splits 0 and 1.")
    ] = None,
    simulations: Annotated[
        int | None, option("N", "Also observe this many simulations of signal and of noise.")
    ] = None,
    temperature: Annotated[
        bool | None, typer.Option(help="Write T as well as Q and U. Default: yes.")
    ] = None,
    memory: Memory = None,
    threads: Threads = None,
    scratch: ScratchFolder = None,
    quiet: Quiet = False,
) -> None:
    """Simulate a sky.

    Writes the channels, their components, and a run file that cleans them.
    """
    from ..sky.simulation import SkySimulator

    keys = _given(context)
    if "split_count" in keys:
        keys["splits"] = keys.pop("split_count")
    with launched_group():
        simulator = SkySimulator(settings, keys)
        if simulator.spec.output is None:
            raise InputError("the key 'output' is missing; name the folder to write with --output")
        run = simulator.write(simulator.spec.output, progress_for(quiet))
    if not quiet:
        typer.echo(f"wrote {run.parent}; clean it with `needlet-pilc clean {run}`")


@commands.command()
def montecarlo(
    context: typer.Context,
    settings: Annotated[
        Path | None,
        typer.Argument(metavar="STUDY.toml", help="A file of settings, which options override."),
    ] = None,
    output: Annotated[
        Path | None,
        output_option("FILE", "The HDF5 study. Give it here or in the file."),
    ] = None,
    sims: Annotated[
        int | None, typer.Option(help="The number of skies. Give it here or in the file.")
    ] = None,
    first: Annotated[
        int | None, typer.Option(help="The index of the first sky. Default: 0.")
    ] = None,
    force: Force = False,
    methods: Annotated[
        str | None,
        typer.Option(
            help="The methods to compare. Default: pilc,prilc,quilc, without quilc in the "
            "harmonic domain, or ilc for temperature."
        ),
    ] = None,
    temperature: Annotated[
        bool | None, typer.Option(help="Study T instead of Q and U. Default: as the methods imply.")
    ] = None,
    covariances: Annotated[
        str | None,
        typer.Option(
            help="Fit the weights on maps with the CMB (real), or without it (ideal). "
            "Default: real,ideal."
        ),
    ] = None,
    domain: Annotated[
        str | None, typer.Option(help="pixel (the default), harmonic or needlet.")
    ] = None,
    adaptive: Annotated[
        bool | None,
        typer.Option(
            help="Let the data decide how far the weights vary with place and scale. Use it with "
            "--domain needlet or harmonic."
        ),
    ] = None,
    whiten: Annotated[
        bool | None, typer.Option(help="Flatten the signal's spectrum before fitting the weights.")
    ] = None,
    weights: Annotated[
        Path | None, typer.Option(help="Apply this result's weights to every sky, and fit none.")
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(help="A mask to use in place of the Galactic cut.")
    ] = None,
    spectra: Annotated[
        str | None,
        typer.Option(
            help="The cleaned maps whose spectra are measured: any of total,foregrounds,noise, "
            "or none. Default: all."
        ),
    ] = None,
    instrument: Instrument = None,
    nside: Nside = None,
    lmax: Lmax = None,
    fwhm: Fwhm = None,
    seed: Seed = None,
    r: Ratio = None,
    r45: R45 = None,
    foregrounds: Foregrounds = None,
    patch: Patch = None,
    workers: Annotated[
        int | None, typer.Option(help="The number of processes on this machine. Default: 1.")
    ] = None,
    memory: Memory = None,
    threads: Threads = None,
    scratch: ScratchFolder = None,
    quiet: Quiet = False,
) -> None:
    """Clean many skies by several methods.

    If the output is a study with the same settings, only the simulations that it lacks are
    computed, and they are added to it. An interrupted study goes on where it stopped.
    docs/studies.md lists the keys.
    """
    from ..engine.settings.numbered import index_ranges
    from ..studies.monte_carlo import run_study

    with launched_group() as group:
        done = run_study(settings, _given(context), progress_for(quiet), group, force=force)
    if not quiet:
        _show_study(done.path)
        if done.computed:
            typer.echo(f"wrote {done.path}; the new simulations are {index_ranges(done.computed)}")
        elif not done.failed:
            typer.echo(f"nothing was computed, because {done.path} has these simulations already")
    if done.failed:
        raise PilcError(
            f"{len(done.failed)} of the simulations failed ({index_ranges(done.failed)}). "
            f"{done.path} holds the others, and running again without --force repeats only those "
            "that failed"
        )


@commands.command()
def merge(
    studies: Annotated[
        list[Path], typer.Argument(metavar="STUDY.h5...", help="Studies with the same settings.")
    ],
    output: Annotated[Path, output_option("FILE", "The study to write or add to.")],
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Join the studies of separate jobs into one.

    A simulation that is in several of them is counted once. An output that exists is added to,
    unless you give --force.
    """
    from ..studies.merging import merge as merge_studies

    with launched_group():
        study = merge_studies(studies, output, force=force, progress=progress_for(quiet))
    if not quiet:
        _show_study(study.path)
        typer.echo(f"wrote {study.path}")


def _show_study(path: Path) -> None:
    from ..studies.growing import steadily
    from ..studies.study import Study, contents, summary_table

    table, held = steadily(path, lambda: (summary_table(study := Study(path)), contents(study)))
    echo_table(table)
    typer.echo(held)
