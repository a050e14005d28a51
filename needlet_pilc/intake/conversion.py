"""Rewrites a map as plain RING or CAR, COSMO and float32, which runs then read in place."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path

from ..core.cautions import Caution
from ..core.errors import Findings, InputError
from ..core.streams import Stacked
from ..core.workspace import DEFAULT_BLOCK, Workspace
from ..engine.job.channels import Role, Slot, locations, spec_overrides
from ..engine.runtime.machine import available_memory, library_memory, return_free_memory
from ..engine.runtime.scratch import DiskStorage, Scratch
from ..engine.settings.description import Channel
from ..engine.settings.values import size_text
from ..engine.stages.prepare.unpacking import ring_ordered
from ..io.file_names import part_in_name
from ..io.files import check_new, check_output, check_unchanged, replacing
from ..io.maps.columns import AbsentStokesError, Column
from ..io.maps.opening import MapOpener, StoredMap, column_unit
from ..io.maps.writers import MapLabels, write_fits_maps, write_hdf5_map
from ..io.results import ResultFile, is_result
from ..io.units import parse_unit
from ..kernels.compiled import load_kernels

_FORMATS = {".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".fits": "fits", ".fit": "fits"}
_KEPT_CARDS = ("FREQ", "UNITFREQ", "FWHM", "FWHMUNIT")
# The batches of unpacking, a band of NESTED tiles and the writers' spans. None grows with the map.
_WORKING_BYTES = 64e6


def convert(
    spec: Channel, output: Path, memory: int | None = None, *, force: bool = False
) -> list[Caution]:
    """Write the map's T, Q and U in their own unit, and return the warnings."""
    findings, where = Findings(), locations(spec)[Slot(Role.FILE)]
    opener = MapOpener(findings, "the command")
    with findings.checking():
        maps, unit = _opened(spec, opener)
    with findings.checking():
        given = where.values() if isinstance(where, Mapping) else [where]
        check_output(output, [path for path in given if isinstance(path, Path)])
        if output.suffix.lower() not in _FORMATS:
            raise InputError(f"{output}: the name must end in .h5 for HDF5, or in .fits")
        if not force:
            check_new(output)
    findings.raise_problems()
    _check_memory([*maps.values()], memory)
    last = [*maps.values()][-1]
    if _is_tapered(spec.file, opener):
        findings.warn(
            "taper_not_copied",
            f"{last.origin}: its edge is tapered, and the copy does not record that. Measure "
            "spectra on the original, or on the FITS copy that the run's `fits` or `Result.save` "
            "writes",
        )
    frame = next((stored.frame for stored in maps.values() if stored.frame), None)
    labels = MapLabels("".join(maps), last.pixelization, unit, frame)
    found = last.columns[0][0].header.cards
    cards = {key: _printable(found[key]) for key in _KEPT_CARDS if key in found}
    with (
        Scratch(output.parent, output) as scratch,
        Workspace(1, DEFAULT_BLOCK, storage=DiskStorage(scratch.folder)) as workspace,
        replacing([output], scratch.tag) as (draft,),
    ):
        values = Stacked(
            [ring_ordered(stored, name, workspace).values for name, stored in maps.items()]
        )
        if _FORMATS[output.suffix.lower()] == "fits":
            write_fits_maps(draft, {"MAP": (values, labels)}, cards)
        else:
            write_hdf5_map(draft, values, labels, cards)
        check_unchanged(opener.seen)
    return findings.warnings


def _is_tapered(file: object, opener: MapOpener) -> bool:
    """Whether it is a result, or a FITS file of this program, that holds a taper."""
    if not isinstance(file, Path):
        return False
    if is_result(file):
        return any(name in ResultFile(file) for name in ("taper", "taper_temperature"))
    return any(table.header.name.startswith("TAPER") for table in opener.tables(file))


def _opened(spec: Channel, opener: MapOpener) -> tuple[dict[str, StoredMap], str]:
    """The maps by "T" and "QU", and the unit that they share."""
    stated, held, absent = spec_overrides(spec), {}, []
    for stokes in ("T", "QU"):
        if spec.columns is None or stokes[0] in spec.columns:
            try:
                held[stokes] = opener.columns(locations(spec)[Slot(Role.FILE)], stokes, stated)
            except AbsentStokesError as error:
                absent.append(error)
    if not held:
        raise absent[-1]
    columns = [column for found in held.values() for column in found]
    unit = _shared_unit(columns, spec.unit, opener)
    # The weights of U have no sign to change, whatever the header says of the maps' convention.
    signed = not isinstance(spec.file, Path) or part_in_name(spec.file.name).kind != "ivar"
    maps = {
        s: opener.scaled_map(found, [1.0] * len(s), stated, signed=signed)
        for s, found in held.items()
    }
    frames = {stored.frame for stored in maps.values()} - {None}
    if len({stored.pixelization for stored in maps.values()}) > 1 or len(frames) > 1:
        raise InputError(f"{maps['T'].origin}: T differs from Q and U in grid or frame")
    return maps, unit


def _shared_unit(columns: Sequence[Column], given: str | None, opener: MapOpener) -> str:
    for column in columns:
        opener.unit(column, given, raw=True)  # warns of an override
    texts = dict.fromkeys(given or column_unit(column) or "" for column in columns)
    names = {unit.name if (unit := parse_unit(text)) else _printable(text) for text in texts}
    if len(names) > 1:
        raise InputError(
            f"{columns[0][0].header.origin}: the Stokes parameters differ in unit "
            f"({', '.join(text or 'none' for text in texts)}); convert them apart with --columns"
        )
    return names.pop()


def _printable(text: str) -> str:
    """As much of a text as a FITS card can hold."""
    return "".join(letter if " " <= letter <= "~" else "?" for letter in text[:60])


def _check_memory(maps: Sequence[StoredMap], memory: int | None) -> None:
    load_kernels()
    import_module("astropy.io.fits")
    return_free_memory()
    needed = library_memory() + _WORKING_BYTES
    needed += max(stored.overhead for stored in maps)
    if needed > (budget := memory or available_memory()):
        raise InputError(
            f"{maps[0].origin}: {budget / 1e6:.0f}MB is too little memory to convert it: "
            f"--memory {size_text(needed + 5e6)} would do"
        )
