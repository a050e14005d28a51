"""Opens the files of each channel: its maps, its beam and its bandpass."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import Findings, InputError
from ...core.streams import Array
from ...ilc.passband import Passband
from ...io.file_names import HFI_TOP_HATS
from ...io.maps.columns import AbsentStokesError
from ...io.maps.opening import Location, MapOpener, Stated, StoredMap
from ...io.tables.bandpasses import read_bandpass
from ...io.tables.beams import read_beam
from ...io.tables.curves import Curve
from ...io.units import Unit
from ...sphere.beams import log_gaussian_beam
from ...sphere.pixelization import Pixelization
from ..settings.description import BandpassFile, Channel, CurveFile, IvarFile, RecordedBandpass

Grid = tuple[Pixelization, str | None]  # with its frame


class Role(StrEnum):
    """What one of a channel's maps is for."""

    FILE = "file"
    FIT_FILE = "fit_file"
    NOISE = "noise"
    SPLIT = "split"
    IVAR = "ivar"
    # Made from the splits.
    COADD = "coadd"
    NULL = "null"


class Slot(NamedTuple):
    """A role, and which of the channel's maps of that role."""

    role: Role
    number: int = 0


class MapSet(StrEnum):
    """A map for each channel: what is cleaned, what weights are fitted on, or the noise."""

    DATA = "data"
    FIT = "fit"
    NOISE = "noise"


@dataclass(eq=False)
class OpenChannel:
    """A channel whose headers and tables have been read."""

    name: str
    spec: Channel
    passband: Passband | None
    beam_table: Array | None
    maps: dict[str, dict[Slot, StoredMap]]  # first by "T" or "QU"
    absent: dict[str, str]  # why it has no such map
    responses: dict[str, float] = field(default_factory=dict)  # to the user's own components

    @property
    def has_beam(self) -> bool:
        return self.spec.fwhm is not None or self.beam_table is not None

    def grid(self, stokes: str) -> Grid:
        maps = self.maps[stokes].values()
        return next(iter(maps)).pixelization, next((m.frame for m in maps if m.frame), None)

    def log_beam(self, stokes: str, lmax: int) -> Array:
        """ln B_l of T, or of E and B. It is NaN from where a table ends or reaches zero."""
        if self.beam_table is None:
            return gaussian_log_beam(self.spec.fwhm or 0.0, stokes, lmax)
        beam = self.beam_table[slice(0, 1) if stokes == "T" else slice(1, 3), : lmax + 1].copy()
        beam[:, :2] = np.where(beam[:, :2] > 0, beam[:, :2], 1)
        usable = np.cumprod((beam > 0).all(axis=0)).sum()
        logarithm = np.full((len(beam), lmax + 1), np.nan)
        logarithm[:, :usable] = np.log(beam[:, :usable])
        return logarithm

    def width(self, stokes: str) -> float:
        """The beam's FWHM in arcmin. A table is matched with a Gaussian where it has halved."""
        if self.beam_table is None:
            return self.spec.fwhm or 0.0
        beam = self.beam_table[int(stokes == "QU"), 2:]
        last = max(int(np.cumprod(beam > beam[0] / 2).sum()) - 1, 0)
        return float(
            np.sqrt(max(np.log(beam[last] / beam[0]) / log_gaussian_beam(1, last + 2, 0)[-1], 0))
        )


def gaussian_log_beam(fwhm: float, stokes: str, lmax: int) -> Array:
    return np.tile(log_gaussian_beam(fwhm, lmax, 0 if stokes == "T" else 2), (len(stokes), 1))


def locations(spec: Channel) -> dict[Slot, Location]:
    """The channel's maps of the sky."""
    roles = {Role.FILE: spec.file, Role.FIT_FILE: spec.fit_file, Role.NOISE: spec.noise}
    single = {Slot(role): where for role, where in roles.items() if where is not None}
    return single | {Slot(Role.SPLIT, n): where for n, where in enumerate(spec.splits or ())}


def spec_overrides(spec: Channel) -> Stated:
    return Stated(**{key: getattr(spec, key) for key in Stated.__dataclass_fields__})


def channel_names(specs: Sequence[Channel]) -> list[str]:
    """The given names, else the files' stems, numbered where they would clash."""
    stems = [spec.name or _stem(spec) or f"channel{i + 1}" for i, spec in enumerate(specs)]
    given = Counter(spec.name for spec in specs if spec.name)
    if clashes := [name for name, count in given.items() if count > 1]:
        raise InputError(*(f"two channels have the name '{name}'" for name in clashes))
    return [
        stem if spec.name or stems.count(stem) == 1 else f"{stem}#{i + 1}"
        for i, (spec, stem) in enumerate(zip(specs, stems, strict=True))
    ]


def _stem(spec: Channel) -> str | None:
    where = next(iter(locations(spec).values()))
    where = next(iter(where.values())) if isinstance(where, Mapping) else where
    return Path(where.name.removesuffix(".gz")).stem if isinstance(where, Path) else None


def curve_of(given: CurveFile | Path | Array) -> Curve:
    if isinstance(given, CurveFile):
        return Curve(given.file, given.extension, given.column)
    return Curve(given)


def open_beam(given: CurveFile | Path | Array, findings: Findings) -> Array:
    return read_beam(curve_of(given), findings)


def open_passband(
    given: BandpassFile | list[float] | Path | Array, nominal: float | None, findings: Findings
) -> Passband:
    if isinstance(given, RecordedBandpass):
        return Passband.sampled(nominal, *given.file)
    if isinstance(given, list):
        if nominal is not None and not given[0] <= nominal <= given[1]:
            raise InputError(f"`frequency` lies outside the band's edges, {given} GHz")
        return Passband.tabulated(nominal, np.array(given), np.ones(2))
    weighting = given.weighting if isinstance(given, BandpassFile) else None
    return read_bandpass(curve_of(given), nominal, findings, weighting)


def _check_planck_units(channel: OpenChannel, findings: Findings) -> None:
    """The CMB falls so steeply across HFI's last bands that one frequency cannot stand for them."""
    spec = channel.spec
    edges = HFI_TOP_HATS.get(spec.frequency or 0)
    if edges is None or spec.bandpass is not None or spec.external:
        return
    taken = Unit("flux", 1e6).to_microkelvin(channel.passband)
    # Arrays are left alone: simulators return them, at one frequency.
    files = [m for maps in channel.maps.values() for m in maps.values() if m.columns[0][0].path]
    if any(stored.scales[0] == taken for stored in files):
        right = Unit("flux", 1e6).to_microkelvin(open_passband(edges, spec.frequency, findings))
        findings.warn(
            "planck_band",
            f"channel '{channel.name}': MJy/sr are converted at one frequency, which for Planck's "
            f"band is {100 * abs(taken / right - 1):.0f} % off; give its `bandpass`, or {edges}",
        )


def _check_alike(maps: Sequence[StoredMap], *, ordering: bool) -> None:
    origins = ", ".join(m.origin for m in maps)
    if len({m.pixelization for m in maps}) > 1 or len({m.frame for m in maps} - {None}) > 1:
        raise InputError(f"its maps differ in nside or frame, or in their CAR grid: {origins}")
    if ordering and len({m.nested for m in maps}) > 1:
        raise InputError(f"with `ivar`, its maps must be all RING or all NESTED: {origins}")


def _open_weights(
    channel: OpenChannel, stokes: str, skies: Sequence[StoredMap], opener: MapOpener
) -> dict[Slot, StoredMap]:
    spec, maps = channel.spec, []
    for given in spec.ivar or ():
        own = given if isinstance(given, IvarFile) else IvarFile(file=given)
        stated = Stated(own.extension, own.column, ordering=spec.ordering, frame=spec.frame)
        maps.append(weights := opener.weight_map(own.file, stokes, stated, channel.passband))
        if any(set(sky.columns) & set(weights.columns) for sky in skies):
            raise InputError(f"{weights.origin}: holds no weights beside the sky itself")
    if len({weights.measure for weights in maps}) > 1:
        each = "; ".join(f"{weights.origin} has {weights.measure}" for weights in maps)
        raise InputError(f"the weights of the splits cannot be compared: {each}")
    return {Slot(Role.IVAR, number): weights for number, weights in enumerate(maps)}


def open_channel(name: str, spec: Channel, wanted: Sequence[str], opener: MapOpener) -> OpenChannel:
    """Problems go to the opener's findings, and leave the channel incomplete."""
    findings, prefix = opener.findings, f"channel '{name}': "
    passband = None if spec.frequency is None else Passband.at(spec.frequency)
    channel = OpenChannel(name, spec, passband, None, {}, {})
    remarks = Findings()
    if spec.bandpass is not None:
        with findings.checking(prefix):
            channel.passband = open_passband(spec.bandpass, spec.frequency, remarks)
    if spec.beam is not None:
        with findings.checking(prefix):
            channel.beam_table = open_beam(spec.beam, remarks)
    findings.add(*(remark.after(prefix) for remark in remarks.warnings))
    stated = spec_overrides(spec)
    if spec.columns and not spec.columns.keys() & set("".join(wanted)):
        findings.problem(
            f"{prefix}`columns` names only {' and '.join(spec.columns)}, "
            f"and the method needs {' and '.join(wanted[0])}"
        )
    for stokes in wanted:
        maps: dict[Slot, StoredMap] = {}
        for slot, where in locations(spec).items():
            with findings.checking(prefix):
                try:
                    maps[slot] = opener.stokes_map(
                        where, stokes, stated, channel.passband, raw=spec.external
                    )
                except AbsentStokesError as error:
                    if len(wanted) == 1 or maps:
                        raise
                    channel.absent[stokes] = str(error)
                    break
        if maps and spec.ivar:
            with findings.checking(f"{prefix}ivar: "):
                maps |= _open_weights(channel, stokes, [*maps.values()], opener)
        with findings.checking(prefix):
            _check_alike([*maps.values()], ordering=bool(spec.ivar))
        if maps:
            channel.maps[stokes] = maps
    if len(channel.absent) == len(wanted):
        findings.problem(prefix + channel.absent[wanted[-1]])
    _check_planck_units(channel, findings)
    return channel
