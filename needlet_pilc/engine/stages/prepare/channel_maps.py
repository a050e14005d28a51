"""From a field's stored maps to calibrated streams, one for each channel and set of maps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....core.cautions import Caution
from ....core.streams import Array, Combination, Source
from ....core.workspace import Storage, Workspace
from ....sphere.dipole import WithDipole
from ...job.channels import Grid, MapSet, Role, Slot
from ...job.job import FieldJob, Job
from ...runtime.scratch import fingerprint
from ...runtime.session import Session
from .blanking import Blanked, Holes
from .coadding import Splits, matched
from .footprint import Footprint, grid_name
from .unpacking import NativeMap, scalar_sky, unpacked

# For each set, the first of these that a channel has.
_ROLES = {
    MapSet.DATA: (Role.FILE, Role.SPLIT),
    MapSet.FIT: (Role.FIT_FILE, Role.SPLIT, Role.FILE),
    MapSet.NOISE: (Role.NOISE, Role.SPLIT, Role.FILE),
}


class MapKey(NamedTuple):
    """Names one stored map of a run."""

    stokes: str
    channel: int
    slot: Slot

    def __str__(self) -> str:
        return f"{self.stokes}-{self.channel}-{self.slot.role}{self.slot.number}"


class Dipoles(NamedTuple):
    """For each set of T maps, the (channels, 4) amplitudes of 1, x, y and z in their own frames."""

    amplitudes: Mapping[MapSet, Array]
    spread: Array  # the covariance of x, y and z over the usable sky, in the result's frame
    key: str  # the fingerprint of what they were fitted to


class _Turned(Source):
    """Q + iU times exp(2i rate * map). A missing value of the map turns nothing."""

    def __init__(self, sky: Source, angle: Source, rate: float) -> None:
        super().__init__(2, sky.length)
        self.sky, self.angle, self.rate = sky, angle, rate

    def fill(self, start: int, out: Array) -> None:
        q, u = self.sky.read(start, start + out.shape[1])
        twice = np.nan_to_num(self.angle.read(start, start + out.shape[1])[0]) * (2 * self.rate)
        cosine, sine = np.cos(twice), np.sin(twice)
        out[0], out[1] = q * cosine - u * sine, q * sine + u * cosine


@dataclass(frozen=True)
class ChannelSky:
    """One channel's map in one set. It holds no open file, so a worker can be sent it."""

    native: NativeMap
    factor: complex
    grid: Grid
    faraday: tuple[Source, float] | None
    footprint: Footprint
    dipole: Array | None  # to take out

    def left_nested(self) -> "ChannelSky":
        """The same, except that `stream` keeps the pixels in the order that they have."""
        return replace(self, native=replace(self.native, nested=False))

    def stream(self, name: str, storage: Storage, workspace: Workspace) -> Source:
        """The map in RING order, ready to be combined."""
        sky = self.native.in_ring_order(name, storage, workspace).values
        sky = sky if self.factor == 1 else Combination([(self.factor, sky)])
        if self.faraday:
            sky = _Turned(sky, *self.faraday)
        if self.dipole is not None:
            sky = WithDipole(sky, self.grid[0].rings(), -self.dipole)
        return self.footprint.completed(sky, self.grid)


class ChannelMaps:
    """The maps of one field. They are unpacked when they are first read, and not before."""

    def __init__(self, job: Job, field: FieldJob, session: Session) -> None:
        self.job, self.field, self.session = job, field, session
        own = [channel.grid(field.stokes) for channel in field.channels]
        self.grids = [(pixelization, frame or job.geometry.frame) for pixelization, frame in own]
        self.stored = {
            MapKey(field.stokes, k, slot): stored
            for k, channel in enumerate(field.channels)
            for slot, stored in channel.maps[field.stokes].items()
        }
        self.holes = Holes(job.inputs.fill, session) if job.inputs.fill else None
        self.warnings = list[Caution]()  # about the splits, once they have been read
        self.ivars = dict[int, list[Source]]()  # by channel, likewise
        self._rotation: dict[Grid, Source] = {}

    @cached_property
    def uncut(self) -> dict[MapKey, NativeMap]:
        """The maps that `source` names, before `fill` has made its holes."""
        stored, found = unpacked(self.stored, self.session), dict[MapKey, NativeMap]()
        for k in range(len(self.grids)):
            own = {key.slot: native for key, native in stored.items() if key.channel == k}
            found |= {MapKey(self.field.stokes, k, s): m for s, m in self._coadded(k, own).items()}
        return found

    @cached_property
    def natives(self) -> dict[MapKey, NativeMap]:
        """The same with the holes. Before a transform, the footprint makes those instead."""
        if self.holes is None or self.job.transforms(self.field):
            return self.uncut
        return {
            key: replace(
                m, values=Blanked(m.values, self.holes.on(self.grids[key.channel], m.nested))
            )
            for key, m in self.uncut.items()
        }

    def _coadded(self, k: int, own: dict[Slot, NativeMap]) -> dict[Slot, NativeMap]:
        """One channel's maps, with its splits and inverse variances worked into the others."""
        channel, session, has_noise = (
            self.field.channels[k],
            self.session,
            self.field.has_noise_maps,
        )
        if Slot(Role.SPLIT) in own and len({native.nested for native in own.values()}) > 1:
            for slot, native in own.items():
                name = f"ordered-{MapKey(self.field.stokes, k, slot)}"
                ordered = native.in_ring_order(name, session.lasting, session.workspace)
                own[slot] = replace(native, values=ordered.values, nested=False)
        parts, ivars = (
            [m.values for s, m in own.items() if s.role is r] for r in (Role.SPLIT, Role.IVAR)
        )
        self.ivars[k] = ivars
        maps = {slot: m for slot, m in own.items() if slot.role not in (Role.SPLIT, Role.IVAR)}
        file = maps.get(Slot(Role.FILE))
        if parts and (has_noise or file is None):
            splits = Splits(parts, ivars * (len(ivars) > 1), 1 + has_noise, self.job.pairs_halves)
            if has_noise:
                splits, warnings = matched(splits, file.values if file else None, channel.name)
                self.warnings += warnings
            for role in (Role.COADD, Role.NULL)[: 1 + has_noise]:
                values = splits.stream(null=role is Role.NULL)
                maps[Slot(role)] = replace(own[Slot(Role.SPLIT)], values=values)
        if len(ivars) != 1:
            return maps
        return {
            slot: replace(m, values=Blanked(m.values, ivars[0], inverted=True))
            for slot, m in maps.items()
        }

    @property
    def scanned(self) -> dict[MapKey, NativeMap]:
        """Those that show all the missing pixels."""
        return {key: m for key, m in self.uncut.items() if key.slot.role is not Role.NULL}

    @cached_property
    def identities(self) -> list[str]:
        """For each channel, the fingerprint of all that is read for it."""
        fill, stokes = self.job.inputs.fill and self.job.inputs.fill.identity(), self.field.stokes
        shared = fill, self.field.has_noise_maps, self.job.pairs_halves
        return [
            fingerprint([(slot, m.identity()) for slot, m in channel.maps[stokes].items()], shared)
            for channel in self.field.channels
        ]

    def source(self, map_set: MapSet, k: int) -> tuple[complex, MapKey]:
        """The map that stands for a channel in a set, and the factor that calibrates it."""
        channel, stokes, null = self.field.channels[k], self.field.stokes, map_set is MapSet.NOISE
        role = next(r for r in _ROLES[map_set] if Slot(r) in channel.maps[stokes])
        factor: complex = 0.0 if null and role is Role.FILE else 1 / channel.spec.gain
        if role is Role.SPLIT:
            role = Role.NULL if null else Role.COADD
        if stokes == "QU":
            angle, measure = np.radians(channel.spec.angle), self.job.run.rotation_measure
            if isinstance(measure, float):
                angle -= measure * self._wavelength_squared(k)  # COSMO angles run against the IAU's
            factor *= complex(np.exp(-2j * angle))
        return factor, MapKey(stokes, k, Slot(role))

    def native(self, map_set: MapSet, k: int) -> NativeMap:
        """That map as it is stored."""
        return self.natives[self.source(map_set, k)[1]]

    def identity(self, map_set: MapSet, k: int) -> Any:
        """Changes when the values of `calibrated` would, its footprint aside."""
        read = self.source(map_set, k), self.identities[k]
        measure = self.job.inputs.rotation_measure
        return read, self.grids[k], self._wavelength_squared(k), measure and measure.identity()

    def calibrated(
        self, map_set: MapSet, k: int, footprint: Footprint, dipoles: Dipoles | None = None
    ) -> ChannelSky:
        """With the channel's gain, angle and Faraday rotation undone."""
        grid, faraday, measure = self.grids[k], None, self.job.inputs.rotation_measure
        if measure is not None and self.field.stokes == "QU":
            if grid not in self._rotation:
                sky = scalar_sky("rotation", measure, self.session)
                resampled = sky.on(*grid, average=True)
                self._rotation[grid] = self.session.keep(f"rotation-{grid_name(grid)}", resampled)
            faraday = self._rotation[grid], self._wavelength_squared(k)
        factor, native = self.source(map_set, k)[0], self.native(map_set, k)
        dipole = dipoles.amplitudes[map_set][k] if dipoles else None
        return ChannelSky(native, factor, grid, faraday, replace(footprint, hidden=None), dipole)

    def _wavelength_squared(self, k: int) -> float:
        channel = self.field.channels[k]
        return (
            channel.passband.wavelength_squared
            if channel.passband and not channel.spec.external
            else 0.0
        )
