"""From the stored maps of one part to calibrated, complete maps and their a_lm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array, Combination, InMemory, Product, Source
from ..core.workspace import Storage, Workspace
from ..io.maps import StoredMap
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.frames import frames_differ
from ..sphere.grids import healpix_grid
from ..sphere.resample import SkyMap
from ..sphere.transforms import analyse, rotate
from .channels import Grid
from .footprint import Footprint, grid_name, make_footprint, marks_of, scan_for_missing
from .job import Job, Part
from .levels import check_levels
from .scalar_maps import MaskWeight
from .scratch import Piece, fingerprint
from .session import Session, Step, Work
from .unpacking import NativeMap, unpacked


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
        return self.footprint.completed(sky, self.grid)


def _analyse_channel(
    sky: ChannelSky,
    spin: int,
    lmax: int,
    layout: AlmLayout,
    iterations: int,
    frame: str | None,
    piece: Piece,
    workspace: Workspace,
) -> None:
    values = sky.stream("ring", workspace.storage, workspace)
    analyse(
        values, healpix_grid(sky.grid[0]), spin, lmax, layout, piece["alm"], workspace, iterations
    )
    if frame and sky.grid[1] and frames_differ(frame, sky.grid[1]):
        rotate(piece["alm"], layout, lmax, sky.grid[1], frame, workspace)


def scalar_sky(name: str, stored: StoredMap, session: Session) -> SkyMap:
    native = unpacked({name: stored}, session)[name]
    return native.in_ring_order(name, session.lasting, session.workspace)


class Skies:
    """The maps of one part. Each is prepared when it is first needed, and not if it never is."""

    def __init__(self, job: Job, part: Part, session: Session) -> None:
        self.job, self.part, self.session = job, part, session
        self.grids = [
            (c.grid(part.stokes)[0], c.grid(part.stokes)[1] or job.geometry.frame)
            for c in part.channels
        ]
        self.stored = {
            f"{part.stokes}-{k}-{role}": stored
            for k, channel in enumerate(part.channels)
            for role, stored in channel.maps[part.stokes].items()
        }
        self.footprint = Footprint()
        self._footprint_key = ""
        self._alms: dict[str, list[Source]] = {}
        self._rotation: dict[Grid, Source] = {}

    @cached_property
    def natives(self) -> dict[str, NativeMap]:
        return unpacked(self.stored, self.session)

    @cached_property
    def identities(self) -> dict[str, str]:
        return {name: fingerprint(stored.identity()) for name, stored in self.stored.items()}

    def survey(self) -> None:
        """Look at the values, and find the footprint if there will be transforms."""
        if not self.job.transforms(self.part):
            self.session.warn(*self._level_warnings())
            return
        grids, stokes = list(dict.fromkeys(self.grids)), self.part.stokes
        saved = self.job.saved and self.job.saved.attributes("/")["id"]
        shapes = {grid_name(grid): (1, (12 * grid[0] ** 2 + 7) // 8, np.uint8) for grid in grids}
        step = Step(
            f"survey-{stokes}", "missing pixels", fingerprint(self.identities, grids, saved), shapes
        )
        (piece,) = self.session.pieces(self.title("Checking maps"), [step], self._scan, here=True)
        self.session.warn(*piece.notes["warnings"])
        self.footprint = make_footprint(
            f"taper-{stokes}", piece, grids, self.job.geometry, self.job.run.taper, self.session
        )
        if self.footprint.flags:
            self._footprint_key = fingerprint(step.key, self.job.run.taper, self.job.geometry)
        if not self.sky_fraction:
            raise InputError("no pixel is both kept by the mask and present in every channel")

    def title(self, stage: str) -> str:
        return f"{stage} ({self.part.stokes})" if len(self.job.parts) > 1 else stage

    def _scan(self) -> list[Work]:
        warnings, saved = self._level_warnings(), self.job.saved
        members: dict[Grid, list[NativeMap]] = {grid: [] for grid in self.grids}
        for name, native in self.natives.items():
            members[self.grids[int(name.split("-")[1])]].append(native)
        for grid, natives in members.items():
            if saved and (flags := f"recipe/{self.part.stokes}/missing/{grid_name(grid)}") in saved:
                packed = self.session.keep(f"saved-{grid_name(grid)}", InMemory(saved.array(flags)))
                natives.append(marks_of(packed, grid))

        def scan(piece: Piece, workspace: Workspace) -> None:
            scan_for_missing(members, piece, workspace)
            piece.notes["warnings"] = warnings

        return [scan]

    def _level_warnings(self) -> list[str]:
        findings = Findings()
        if self.job.saved is None:
            fitted = [self._terms(self.part.fitted_on, k) for k in range(len(self.grids))]
            maps = [self.natives[terms[0][1]].values for terms in fitted]
            check_levels(self.part.channels, self.part.stokes, maps, findings)
        findings.raise_problems()
        return findings.warnings

    def _terms(self, map_set: str, k: int) -> list[tuple[complex, str]]:
        """The stored maps that make up a channel in a set, each with its factor."""
        channel, stokes = self.part.channels[k], self.part.stokes
        mean: dict[str, float] = {"split_a": 0.5, "split_b": 0.5}
        choices: dict[str, list[dict[str, float]]] = {
            "data": [{"file": 1}, mean],
            "fit": [{"fit_file": 1}, mean, {"file": 1}],
            "noise": [{"noise": 1}, {"split_a": 0.5, "split_b": -0.5}, {"file": 0}],
        }
        shares = next(c for c in choices[map_set] if c.keys() <= channel.maps[stokes].keys())
        factor: complex = 1 / channel.spec.gain
        if stokes == "QU":
            angle, measure = np.radians(channel.spec.angle), self.job.run.rotation_measure
            if isinstance(measure, float):
                angle -= measure * self._wavelength_squared(k)  # COSMO angles run against the IAU's
            factor *= complex(np.exp(-2j * angle))
        return [(share * factor, f"{stokes}-{k}-{role}") for role, share in shares.items()]

    def _wavelength_squared(self, k: int) -> float:
        channel = self.part.channels[k]
        return (
            channel.passband.wavelength_squared
            if channel.passband and not channel.spec.external
            else 0.0
        )

    def channel_sky(self, map_set: str, k: int) -> ChannelSky:
        grid, faraday, measure = self.grids[k], None, self.job.inputs.rotation_measure
        if measure is not None and self.part.stokes == "QU":
            if grid not in self._rotation:
                resampled = scalar_sky("rotation", measure, self.session).at_nside(
                    *grid, average=True
                )
                self._rotation[grid] = self.session.keep(f"rotation-{grid_name(grid)}", resampled)
            faraday = self._rotation[grid], self._wavelength_squared(k)
        terms = [(factor, self.natives[name]) for factor, name in self._terms(map_set, k)]
        return ChannelSky(terms, grid, faraday, replace(self.footprint, hidden=None))

    @cached_property
    def _alm_steps(self) -> dict[tuple[str, int], Step]:
        job, part, steps = self.job, self.part, {}
        measure = job.inputs.rotation_measure
        shared = (
            job.geometry.lmax,
            job.geometry.frame,
            self._footprint_key,
            measure and measure.identity(),
        )
        for map_set in part.map_sets:
            for k, channel in enumerate(part.channels):
                lmax = int(part.mixing.channel_lmax[k])
                terms = [
                    (factor, self.identities[name]) for factor, name in self._terms(map_set, k)
                ]
                own = (
                    lmax,
                    job.iterations(self.grids[k][0], lmax),
                    self.grids[k],
                    self._wavelength_squared(k),
                )
                steps[map_set, k] = Step(
                    f"alm-{part.stokes}-{map_set}-{k}",
                    channel.name if map_set == "data" else f"{channel.name} ({map_set})",
                    fingerprint(shared, own, terms),
                    {"alm": (part.method.components, job.layout.size(lmax), np.complex64)},
                )
        return steps

    @cached_property
    def key(self) -> str:
        """The fingerprint of everything that cleaned bands depend on."""
        job, inputs, mixing = self.job, self.job.inputs, self.part.mixing
        elsewhere = {"output", "fits", "memory", "threads", "workers", "scratch"}
        return fingerprint(
            [step.key for step in self._alm_steps.values()],
            job.run.model_dump(mode="json", exclude=elsewhere),
            [
                stored and stored.identity()
                for stored in (inputs.mask and inputs.mask.stored, inputs.regions)
            ],
            (mixing.terms, mixing.filters, self.part.grouping.active, self.part.grouping.edges),
            [band.window for band in self.part.grouping.bands],
            [estimator.responses for estimator in self.part.grouping.estimators],
            job.saved and job.saved.attributes("/")["id"],
        )

    def inputs(self, map_set: str) -> list[FilteredAlm]:
        """The a_lm of what is combined: channels at the result's beam, or data and templates."""
        if not self._alms:
            self._transform()
        mixing, alms = self.part.mixing, self._alms[map_set]
        terms = list(zip(mixing.terms.tolist(), mixing.filters, strict=True))
        return [
            FilteredAlm(
                self.job.layout, [(alms[k], factor) for (owner, k), factor in terms if owner == row]
            )
            for row in range(len(mixing.names))
        ]

    def _transform(self) -> None:
        job, steps = self.job, self._alm_steps

        def work(map_set: str, k: int) -> Work:
            lmax = int(self.part.mixing.channel_lmax[k])
            iterations, sky = job.iterations(self.grids[k][0], lmax), self.channel_sky(map_set, k)
            spin, frame = self.part.stokes_spin, job.geometry.frame
            return partial(_analyse_channel, sky, spin, lmax, job.layout, iterations, frame)

        title = self.title("Transforming channels")
        pieces = self.session.pieces(
            title, [*steps.values()], lambda: [work(*key) for key in steps]
        )
        for (map_set, _), piece in zip(steps, pieces, strict=True):
            self._alms.setdefault(map_set, []).append(piece["alm"])
        if not self.part.mixing.direct.any():
            self.discard("unpacked")

    def discard(self, *kinds: str) -> None:
        for kind in kinds:
            self.session.shelf.discard(f"{kind}-{self.part.stokes}-*")

    @cached_property
    def mask(self) -> SkyMap | None:
        mask = self.job.inputs.mask
        if mask is None:
            return None
        sky, geometry = scalar_sky("mask", mask.stored, self.session), self.job.geometry
        weight = SkyMap(MaskWeight(sky.values, mask.peak), sky.frame)
        values = weight.at_nside(geometry.nside, geometry.frame, average=True)
        same = values is weight.values
        return SkyMap(
            values if same else self.session.keep("mask-resampled", values), geometry.frame
        )

    @cached_property
    def usable(self) -> SkyMap | None:
        """Each pixel's weight in the covariances, on the result's grid."""
        taper = self.footprint.taper
        if taper is None:
            return self.mask
        weight = Product(taper, taper)
        return SkyMap(
            Product(weight, self.mask.values) if self.mask else weight, self.job.geometry.frame
        )

    @cached_property
    def sky_fraction(self) -> float:
        """The share of the sky that informs the weights."""
        mask, workspace = self.job.inputs.mask, self.session.workspace
        if mask is None or self.usable is None or self.footprint.taper is None:
            return mask.sky_fraction if mask else self.footprint.sky_fraction
        weight = self.usable.values
        sums = workspace.map(
            lambda span: weight.read(*span).sum(), workspace.spans(weight.length, 32)
        )
        return float(sum(sums)) / weight.length
