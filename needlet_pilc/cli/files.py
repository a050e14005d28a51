"""The commands that look at maps and rewrite them."""

from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Columns,
    Convention,
    Extension,
    Force,
    Frame,
    Memory,
    Ordering,
    Quiet,
    Unit,
    column_list,
    output_option,
    progress_for,
)

commands = typer.Typer()


@commands.command()
def inspect(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="The files to describe.")],
    frequency: Annotated[
        float | None,
        typer.Option(
            min=1e-3,
            help="The rough centre in GHz of a bandpass whose table does not state its unit.",
        ),
    ] = None,
    extension: Extension = None,
) -> None:
    """Show what needlet-pilc understands of a file.

    Use it to check a map's unit, nside and coordinates before you clean it. It also describes
    masks, beams, bandpasses and results, and lists the tables of a file that holds many.
    """
    from ..core.errors import Findings
    from ..intake.inspection import describe
    from ..io.files import user_path

    findings = Findings()
    for path in files:
        with findings.checking():
            facts = describe(user_path(path), frequency, extension)
            typer.echo(typer.format_filename(path))
            for key, text in facts:
                typer.echo(f"  {key:<12}{text}")
    findings.raise_problems()


@commands.command()
def init(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE",
            help="The maps at each frequency. You may add a mask, beams and bandpasses. Those "
            "that lie beside the maps are found without being named.",
        ),
    ],
    output: Annotated[
        Path, output_option("FILE", "The run file to write, or - to print it.")
    ] = Path("run.toml"),
    force: Force = False,
) -> None:
    """Write a first run file for your maps.

    The frequencies, beams and units come from the files' headers and names. In the run file, TODO
    marks what you must fill in, and CHECK marks what was guessed.
    """
    from ..intake.drafting import draft_run, write_draft
    from ..io.files import user_path

    paths = [user_path(path) for path in files]
    if str(output) == "-":
        typer.echo(draft_run(paths, user_path("run.toml")), nl=False)
        return
    marked = write_draft(paths, user_path(output), force=force)
    typer.echo(f"wrote {output}")
    for line in marked:
        if "# TODO:" in line:
            typer.echo(f"  {line}")
    if marked:
        typer.echo(f"look at its {len(marked)} lines marked TODO or CHECK before you run it")
    typer.echo(f"next: needlet-pilc clean {output}")


@commands.command()
def convert(
    source: Annotated[
        Path, typer.Argument(metavar="MAP", help="The map to read. With --u-file, the map of Q.")
    ],
    output: Annotated[
        Path, typer.Argument(metavar="OUTPUT", help="The file to write, ending in .h5 or .fits.")
    ],
    u_file: Annotated[
        Path | None, typer.Option(help="The map of U, if it is in a file of its own.")
    ] = None,
    t_file: Annotated[
        Path | None, typer.Option(help="The map of T, if Q and U are in separate files too.")
    ] = None,
    unit: Unit = None,
    ordering: Ordering = None,
    frame: Frame = None,
    convention: Convention = None,
    extension: Extension = None,
    columns: Columns = None,
    zero_is_missing: Annotated[
        bool | None,
        typer.Option(
            "--zero-is-missing/--zero-is-data",
            help="Whether pixels that are exactly 0 are unobserved. By default they are only in "
            "CAR maps and in HDF5 files like TOAST's.",
        ),
    ] = None,
    memory: Memory = None,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Rewrite a map as HDF5 or FITS that is quick to read.

    Use it for a compressed map that you will clean many times, since each run would have to unpack
    it again. The new file is in RING order and the COSMO convention, and keeps the map's unit and
    coordinates. The options describe MAP, and override what its header says.
    """
    from ..core.errors import InputError
    from ..engine.settings.description import Channel
    from ..engine.settings.run_file import validated
    from ..engine.settings.values import parse_size
    from ..intake import conversion
    from ..io.files import user_path

    if t_file and not u_file:
        raise InputError("--t-file needs --u-file: give the map of Q as MAP, and that of U there")
    try:
        budget = None if memory is None else parse_size(memory)
    except ValueError as error:
        raise InputError(f"--memory: {error}") from None
    keys = {
        "file": [path for path in (t_file, source, u_file) if path] if u_file else source,
        "columns": column_list(columns),
        "unit": unit,
        "ordering": ordering,
        "frame": frame,
        "convention": convention,
        "extension": extension,
        "zero_is_missing": zero_is_missing,
    }
    spec = validated(Channel, keys, None)
    for message in conversion.convert(spec, user_path(output), budget, force=force):
        progress_for(quiet=True).warn(message)
    if not quiet:
        typer.echo(f"wrote {output}")
