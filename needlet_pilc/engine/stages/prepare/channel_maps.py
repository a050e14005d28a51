"""From a field's stored maps to calibrated streams, one for each channel and set of maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....core.streams import Array, Combination, Source
from ....core.workspace import Storage, Workspace
from ....sphere.dipole import WithDipole
from ...job.channels import Grid, MapSet, Role, Slot
from ...job.job import FieldJob, Job
from ...runtime.scratch import fingerprint
from ...runtime.session import Session
from .blanking import Blanked, source_holes
from .coadding import Coadded, even_shares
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

    terms: Sequence[tuple[complex, NativeMap]]
    grid: Grid
    faraday: tuple[Source, float] | None
    footprint: Footprint
    dipole: Array | None  # to take out

    def left_nested(self) -> "ChannelSky":
        """The same, except that `stream` keeps the pixels in the order that they have."""
        return replace(self, terms=[(f, replace(native, nested=False)) for f, native in self.terms])

    def stream(self, name: str, storage: Storage, workspace: Workspace) -> Source:
        """The map in RING order, ready to be combined."""
        ordered = [
            (factor, native.in_ring_order(f"{name}-{index}", storage, workspace).values)
            for index, (factor, native) in enumerate(self.terms)
        ]
        sky = ordered[0][1] if [factor for factor, _ in ordered] == [1] else Combination(ordered)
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
        self._rotation: dict[Grid, Source] = {}

    @cached_property
    def natives(self) -> dict[MapKey, NativeMap]:
        """The maps that `terms` names, with their holes."""
        stored, fill = unpacked(self.stored, self.session), self.job.inputs.fill
        natives, holes = {}, dict[tuple[Grid, bool], Source]()
        for k, grid in enumerate(self.grids):
            own = {key.slot: native for key, native in stored.items() if key.channel == k}
            for slot, native in _weighted(own, self.job.pairs_halves).items():
                values, place = native.values, (grid, native.nested)
                if fill:
                    holes[place] = holes.get(place) or source_holes(fill, *place, self.session)
                    values = Blanked(values, holes[place])
                natives[MapKey(self.field.stokes, k, slot)] = replace(native, values=values)
        return natives

    @property
    def scanned(self) -> dict[MapKey, NativeMap]:
        """Those that show all the missing pixels."""
        return {
            key: native for key, native in self.natives.items() if key.slot.role is not Role.NULL
        }

    @cached_property
    def identities(self) -> list[str]:
        """For each channel, the fingerprint of all that is read for it."""
        fill, stokes = self.job.inputs.fill and self.job.inputs.fill.identity(), self.field.stokes
        return [
            fingerprint([(slot, m.identity()) for slot, m in channel.maps[stokes].items()], fill)
            for channel in self.field.channels
        ]

    def terms(self, map_set: MapSet, k: int) -> list[tuple[complex, MapKey]]:
        """The stored maps that make up a channel in a set, each with its factor."""
        channel, stokes = self.field.channels[k], self.field.stokes
        shares = self._shares(map_set, k)
        factor: complex = 1 / channel.spec.gain
        if stokes == "QU":
            angle, measure = np.radians(channel.spec.angle), self.job.run.rotation_measure
            if isinstance(measure, float):
                angle -= measure * self._wavelength_squared(k)  # COSMO angles run against the IAU's
            factor *= complex(np.exp(-2j * angle))
        return [(share * factor, MapKey(stokes, k, slot)) for slot, share in shares.items()]

    def _shares(self, map_set: MapSet, k: int) -> dict[Slot, float]:
        channel, null = self.field.channels[k], map_set is MapSet.NOISE
        role = next(r for r in _ROLES[map_set] if Slot(r) in channel.maps[self.field.stokes])
        if role is not Role.SPLIT:
            return {Slot(role): 0.0 if null and role is Role.FILE else 1.0}
        if channel.weighs_splits:
            return {Slot(Role.NULL if null else Role.COADD): 1.0}
        shares = even_shares(
            len(channel.spec.splits or ()), null=null, paired=self.job.pairs_halves
        )
        return {Slot(role, number): share for number, share in enumerate(shares)}

    def identity(self, map_set: MapSet, k: int) -> Any:
        """Changes when the values of `calibrated` would, its footprint aside."""
        terms = self.terms(map_set, k), self.identities[k]
        measure = self.job.inputs.rotation_measure
        return terms, self.grids[k], self._wavelength_squared(k), measure and measure.identity()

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
        terms = [(factor, self.natives[key]) for factor, key in self.terms(map_set, k)]
        dipole = dipoles.amplitudes[map_set][k] if dipoles else None
        return ChannelSky(terms, grid, faraday, replace(footprint, hidden=None), dipole)

    def _wavelength_squared(self, k: int) -> float:
        channel = self.field.channels[k]
        return (
            channel.passband.wavelength_squared
            if channel.passband and not channel.spec.external
            else 0.0
        )


def _weighted(own: Mapping[Slot, NativeMap], paired: bool) -> dict[Slot, NativeMap]:
    """One channel's maps, with its inverse variances worked into the others."""
    splits, ivars = (
        [m.values for s, m in own.items() if s.role is r] for r in (Role.SPLIT, Role.IVAR)
    )
    maps = {slot: native for slot, native in own.items() if slot.role is not Role.IVAR}
    if len(ivars) == 1:
        return {
            s: replace(m, values=Blanked(m.values, ivars[0], inverted=True))
            for s, m in maps.items()
        }
    if not ivars:
        return maps
    return {slot: native for slot, native in maps.items() if slot.role is not Role.SPLIT} | {
        Slot(role): replace(
            own[Slot(Role.SPLIT)], values=Coadded(splits, ivars, null=null, paired=paired)
        )
        for role, null in ((Role.COADD, False), (Role.NULL, True))
    }
