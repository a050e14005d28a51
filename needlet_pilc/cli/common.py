"""What several commands share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import InputError
from ..core.progress import Progress, WarningsOnly, choose_progress

if TYPE_CHECKING:
    from ..engine.runtime.executors import ProcessGroup


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def output_option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option("--output", "-o", *names, metavar=metavar, help=text)


RunFile = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="The peak resident memory, such as 600MB.")
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", help="Default: the cores that this process may use.")
]
ScratchFolder = Annotated[
    Path | None,
    typer.Option(metavar="FOLDER", help="For intermediate files. Default: beside the data."),
]
Bins = Annotated[
    str | None, option("WIDTH|EDGES", "The width of the bins, or their edges, such as 2,30,60.")
]
Lensing = Annotated[
    float | None, option("SHARE", "The share of the lensing BB that is in the maps. Default: 1.")
]
Apodize = Annotated[
    float | None,
    option("DEGREES", "The width over which the mask's edges are softened. Default: 5."),
]
DepthWeight = Annotated[
    bool,
    typer.Option(
        "--depth-weight/--no-depth-weight",
        help="Whether to weight the sky by the channels' `ivar`. By default it is.",
        show_default=False,
    ),
]
Sacc = Annotated[
    Path | None, option("FILE", "Also write the spectra, windows and covariance as SACC.", "--sacc")
]
# What a map's header says, or should have said.
Unit = Annotated[
    str | None, option("UNIT", "The map's unit, such as K_CMB. It overrides the header.", "--unit")
]
Ordering = Annotated[str | None, option("WORD", "RING or NESTED. It overrides the header.")]
Frame = Annotated[
    str | None, option("WORD", "galactic, equatorial or ecliptic. It overrides the header.")
]
Convention = Annotated[
    str | None, option("WORD", "The sign of U: COSMO or IAU. It overrides the header.")
]
Extension = Annotated[
    str | None, option("NAME", "The FITS extension or HDF5 dataset to read, if there are several.")
]
Columns = Annotated[
    str | None, option("NAMES", "The columns of T, of Q,U or of T,Q,U, by name or counted from 0.")
]


def whole_numbers(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--bins: '{text}' is not a width, or edges such as 2,30,60") from None


def column_list(text: str | None) -> list[int | str] | None:
    words = [word.strip() for word in text.split(",")] if text else []
    return [int(word) if word.isdecimal() else word for word in words] or None


def progress_for(quiet: bool) -> Progress:
    return WarningsOnly() if quiet else choose_progress(True)


@contextmanager
def launched_group() -> Iterator["ProcessGroup | None"]:
    """The MPI ranks, if the command was started on several. All but rank 0 end here."""
    from ..engine.runtime.executors import mpi_group, started_by_mpi

    if not started_by_mpi():
        yield None
        return
    with mpi_group() as group:
        if group is None:
            raise typer.Exit
        yield group


def echo_table(rows: Sequence[Sequence[str]]) -> None:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        typer.echo("  ".join(cells).rstrip())
