"""The commands that take a run file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError, PilcError
from .common import (
    Quiet,
    RunFile,
    echo_table,
    launched_group,
    option,
    output_option,
    progress_for,
)

if TYPE_CHECKING:
    from ..engine.result import Result
    from ..engine.settings.description import Run

commands = typer.Typer()


@commands.command()
def clean(run: RunFile, quiet: Quiet = False) -> None:
    """Remove the foregrounds from the maps that a run file lists.

    `needlet-pilc init` writes a first run file, and docs/run-file.md lists its keys. The run
    must name an `output` or a `fits` file. If it is interrupted, the same command continues it.
    """
    from ..engine.job.preparation import prepare
    from ..engine.runner import execute
    from ..engine.settings.run_file import load_run

    with launched_group() as group:
        given, path = load_run(run)
        _need_output(given, run)
        result = execute(prepare(given, path), progress_for(quiet), group)
    if not quiet:
        _echo_weights(result)
        _echo_outputs(result)


@commands.command()
def apply(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="The result whose weights are used.")
    ],
    other: Annotated[
        Path,
        typer.Argument(
            metavar="OTHER.toml", help="A run file that gives the other maps and an `output`."
        ),
    ],
    sims: Annotated[
        str | None,
        option("NUMBERS", "Simulations such as 0-99, each of which takes the place of {sim}."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Put other maps through a result's weights.

    Nothing is fitted: the weights, beams, masks and bands are those of the result. Channels are
    matched by name if they have the result's names, and otherwise by position. With --sims,
    finished outputs are skipped, and a simulation that fails does not stop the others.
    """
    from ..engine.applying import apply_to_simulations
    from ..engine.replay import prepare_replay
    from ..engine.runner import execute
    from ..engine.settings.numbered import index_ranges, read_numbers
    from ..io.files import user_path

    if sims is not None:
        with launched_group() as group:
            numbers, progress = read_numbers(sims), progress_for(quiet)
            done = apply_to_simulations(user_path(result), other, numbers, progress, group)
        if not quiet:
            typer.echo(
                f"wrote {len(done.outputs) - len(done.kept)} simulations, and kept {len(done.kept)}"
            )
        if done.failures:
            raise PilcError(f"these simulations failed: {index_ranges(done.failures)}")
        return
    with launched_group() as group:
        job = prepare_replay(user_path(result), other)
        _need_output(job.run, other)
        applied = execute(job, progress_for(quiet), group)
    if not quiet:
        _echo_outputs(applied)


@commands.command()
def foregrounds(
    run: RunFile,
    output: Annotated[Path, output_option("FOLDER", "Where the maps are written.")],
    channel: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Write only this channel. Repeat it for several."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Map the foregrounds at each channel, without the CMB.

    Writes NAME.fits for each channel, in uK_CMB at the run's beam, and modes.fits. Every channel
    needs `splits`, `noise` or `depth`, so that foregrounds can be told from noise. The run file
    needs no `output`, and its own is left alone.
    """
    from ..engine.foreground_maps import write_foregrounds

    with launched_group() as group:
        written = write_foregrounds(run, output, channel or None, progress_for(quiet), group)
    if not quiet:
        names = ", ".join(path.name for path in (*written.files.values(), written.modes))
        typer.echo(f"wrote {names} in {written.modes.parent}")


@commands.command()
def plan(run: RunFile) -> None:
    """Check a run, and say what it will take.

    Prints its stages, peak memory, scratch space and rough time, without running it.
    """
    from ..engine.planner import plan as make_plan
    from ..engine.settings.values import size_text

    planned = make_plan(run)
    for message in planned.warnings:
        progress_for(quiet=True).warn(message)
    rows = [
        [stage.name, size_text(stage.memory), size_text(stage.scratch), _duration(stage.seconds)]
        for stage in planned.stages
    ]
    echo_table([["stage", "memory", "scratch", "time"], *rows])
    typer.echo(f"\npeak memory: {planned.memory / 1e6:.0f} MB")
    typer.echo(f"budget: {size_text(planned.budget)}")
    typer.echo(
        f"scratch space: {size_text(planned.scratch)}, and {size_text(planned.output)} of output"
    )
    typer.echo(f"time: roughly {_duration(planned.seconds)} on {planned.threads} threads")
    if own := planned.simulations:
        typer.echo(
            f"simulations: {len(own.numbers)}, whose {own.files} files are all there and hold "
            f"{size_text(own.size)}. `clean` ignores them. `fit-r` reads them once, in roughly "
            f"{_duration(own.seconds)}, and keeps {size_text(own.kept)}"
        )


@commands.command()
def rotation(run: RunFile, quiet: Quiet = False) -> None:
    """Estimate the rotation of the foregrounds.

    It fits the angle R45, taking their polarization to be turned by R45 (45 GHz / frequency)^2, as
    Faraday rotation does. The run's channels, beam and mask are used, and nothing is written.
    """
    from ..engine.rotation import estimate_rotation

    found = estimate_rotation(run, progress=progress_for(quiet))
    typer.echo(f"R45 = {found.r45:.3f} +- {found.error:.3f} degrees")


def _need_output(run: "Run", path: Path) -> None:
    """A command ends with its process, so an unsaved result would be lost."""
    if not run.outputs:
        raise InputError(
            f"{path}: the key 'output' is missing, so the result would be lost; add "
            'output = "cleaned.h5" at the top of the file, or fits = "cleaned.fits" for the map '
            "alone"
        )


def _duration(seconds: float) -> str:
    return (
        f"{seconds / 60:.0f} min"
        if seconds > 180
        else f"{seconds:.0f} s"
        if seconds > 1
        else "<1 s"
    )


def _echo_outputs(result: "Result") -> None:
    typer.echo(
        "wrote " + " and ".join(result.run[key] for key in ("output", "fits") if key in result.run)
    )


def _echo_weights(result: "Result") -> None:
    """Global weights are few enough to print."""
    import numpy as np

    if result.run["domain"] != "pixel" or result.labels.size:
        return
    for field in dict.fromkeys("T" if c == "T" else "QU" for c in result.components):
        tables = [("weight", result.channels(field), result.weights(field=field))]
        if result.templates(field):
            tables.insert(0, ("alpha", result.templates(field), result.alphas(field=field)))
        for title, names, values in tables:
            sets = np.atleast_2d(values if values.imag.any() else values.real)
            rows = [
                [name, "  ".join(f"{w:+.5f}" for w in own)]
                for name, own in zip(names, sets.T, strict=True)
            ]
            echo_table([[field, title], *rows])
