"""The sky that all channels cover, and the part of it that informs the weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....core.errors import InputError
from ....core.streams import (
    Array,
    Bits,
    Combination,
    Computed,
    PackedFlags,
    Product,
    Source,
    Span,
    Store,
)
from ....core.workspace import Workspace
from ....io.hdf5 import Shape
from ....sphere.frames import frames_differ
from ....sphere.holes import Completed
from ....sphere.resample import SkyMap
from ....sphere.taper import TAPER_DEGREES, Taper, coarse_nside, find_taper
from ...job.channels import Grid
from ...job.job import Job
from ...job.scalar_maps import MaskWeight
from ...runtime.scratch import Checkpoint, digest, fingerprint
from ...runtime.session import Session, Step
from .unpacking import NativeMap, scalar_sky

# In degrees. A layer gives way to the next over as much again, so its taper is narrower.
_LAYER_TAPER = 3.0
_FEW_MODES = 16  # on a small patch, about this many lie below the knee of `fit_filter`


def grid_name(grid: Grid) -> str:
    return f"{grid[0].name}{grid[1] or ''}"


@dataclass
class Footprint:
    """Empty for a complete sky. Flags are packed bits in RING order, by grid."""

    flags: dict[Grid, Source] = field(default_factory=dict)
    tapers: dict[Grid, Source] = field(default_factory=dict)
    taper: Source | None = None  # on the result's grid, as is `hidden`
    hidden: Source | None = None
    sky_fraction: float = 1.0
    edge: Taper | None = None  # from which the tapers were made
    #: For each channel, the share of its own sky that others lack.
    dropped: Sequence[float] = ()
    key: str = ""  # the fingerprint of what it was made from
    observed: Sequence[Grid] = ()  # the channels' grids
    depths: dict[Grid, dict[Span, int]] = field(default_factory=dict)  # see `Completed`

    def completed(self, sky: Source, grid: Grid) -> Source:
        if grid not in self.flags and not self.tapers:
            return sky
        missing = Bits(self.flags[grid], sky.length) if grid in self.flags else None
        return Completed(
            sky, grid[0], missing, self.tapers.get(grid), self.depths.setdefault(grid, {})
        )

    def present(self, grid: Grid) -> Source | None:
        """1 on the pixels that all maps of this grid have, or None if that is all of them."""
        return _zeros_of(Bits(self.flags[grid], grid[0].size)) if grid in self.flags else None

    def fit_filter(self, whitening: Array | None, window: Array) -> Array | None:
        """What the a_lm are multiplied by when the weights for `window` are fitted.

        A patch holds few modes of its largest scales, where both the signal and the foregrounds
        are strongest. Weights fitted to those would cancel the signal by chance, so they fade out.
        """
        knee = np.sqrt(_FEW_MODES * (1 / self.sky_fraction - 1))
        if not window[: int(np.ceil(knee))].any():
            return whitening
        fade = np.minimum(np.arange(window.size) / knee, 1) ** 5
        return np.asarray(fade if whitening is None else whitening * fade)


def flag_missing(
    maps: Sequence[NativeMap], grid: Grid, flags: Store, workspace: Workspace
) -> tuple[bool, list[float]]:
    """Flag the pixels that any of the maps lacks.

    Returns whether there is any, and the share of the sky that each map has.
    """
    sources = [member.values for member in maps if not member.nested]
    nested, lacking = [member.values for member in maps if member.nested], list[float]()
    if nested:
        found, lacking = _flag(nested, grid, flags, workspace)
        if found:
            marks = marks_of(flags, grid, nested=True)
            sources.append(marks.in_ring_order("missing", workspace.storage, workspace).values)
    found, of_rings = _flag(sources, grid, flags, workspace)
    areas = {True: iter(lacking), False: iter(of_rings)}
    return found, [grid[0].sky_fraction - next(areas[m.nested]) / (4 * np.pi) for m in maps]


def _flag(
    sources: Sequence[Source], grid: Grid, flags: Store, workspace: Workspace
) -> tuple[bool, list[float]]:
    def of_span(span: Span) -> Array:
        missing, areas = np.zeros(span[1] - span[0], bool), np.zeros(len(sources) + 1)
        for k, source in enumerate(sources):
            values = source.read(*span)
            if np.isnan(values.max()):
                missing |= (own := np.asarray(np.isnan(values).any(axis=0)))
                areas[k], areas[-1] = grid[0].rings().integral(span[0], own), 1
        flags.write(span[0] // 8, np.packbits(missing)[None])
        return areas

    *areas, found = np.sum([*workspace.map(of_span, workspace.spans(grid[0].size, 64))], axis=0)
    return bool(found), [float(area) for area in areas]


def flag_shape(grid: Grid) -> Shape:
    return 1, (grid[0].size + 7) // 8, np.uint8


def missing_sky(packed: Source, grid: Grid) -> SkyMap:
    return SkyMap(Bits(packed, grid[0].size), grid[1], grid[0], outside=1)


def marks_of(packed: Source, grid: Grid, *, nested: bool = False) -> NativeMap:
    """Flags as a map that lacks those pixels."""
    flags = Bits(packed, grid[0].size)
    marks = Computed(1, flags.length, lambda *span: np.where(flags.read(*span), np.nan, 0))
    return NativeMap(marks, grid[0], nested, grid[1])


def _zeros_of(values: Source) -> Source:
    return Computed(1, values.length, lambda *span: values.read(*span) == 0)


def _find_edge(missing: Sequence[SkyMap], job: Job, checkpoint: Checkpoint) -> None:
    widest = _LAYER_TAPER if job.layered else TAPER_DEGREES
    if taper := find_taper(missing, job.geometry.frame, job.run.taper, widest):
        checkpoint["depth"].write(0, taper.depth[None])
        checkpoint.notes["width"] = taper.width


def make_footprint(
    scanned: Checkpoint, grids: Sequence[Grid], job: Job, session: Session
) -> Footprint:
    flags: dict[Grid, Source] = {
        g: scanned[grid_name(g)] for g in grids if scanned.notes[grid_name(g)]
    }
    partial = [grid for grid in grids if grid in flags or grid[0].sky_fraction < 1]
    if not partial:
        return Footprint()
    missing, result = [missing_sky(scanned[grid_name(g)], g) for g in partial], job.geometry.grid
    hidden = [m.on(*result, average=False) for m in missing]
    # Fields and simulations that lack the same pixels share the edge and its tapers.
    lacking = [(grid, digest(scanned[grid_name(grid)])) for grid in partial]
    key, footprint = (
        fingerprint(lacking, grids, result, job.run.taper, job.layered),
        Footprint(flags, observed=grids),
    )
    size = 12 * coarse_nside([grid[0] for grid in partial]) ** 2
    step = Step(f"survey-edge-{key[:12]}", "", key, {"depth": (1, size, np.float64)}, shared=True)
    edge = session.once(step, lambda checkpoint, _: _find_edge(missing, job, checkpoint))
    if edge.notes:
        depth = edge["depth"].read()[0]
        taper = Taper.of(depth, edge.notes["width"], result[1])
        footprint.sky_fraction = float(np.mean(depth > taper.width / 2))
        if not footprint.sky_fraction:
            raise InputError(
                "the channels have no sky in common that is wider than the taper"
                if (depth > 0).any()
                else "the channels have no sky in common: every pixel is missing in one or another"
                + '. With `footprints = "each"` they need none' * (job.run.footprints != "each")
            )
        for grid in dict.fromkeys([*grids, result]):
            own = f"survey-taper-{key[:12]}-{grid_name(grid)}"
            footprint.tapers[grid] = session.keep_shared(own, key, taper.on(*grid))
        footprint.taper, footprint.edge = footprint.tapers[result], taper
        hidden.append(_zeros_of(footprint.taper))
        shared = float(np.mean(depth > depth.min()))
        footprint.dropped = [1 - shared / max(own, shared) for own in scanned.notes["shares"]]
    footprint.hidden = hidden[0]
    if hidden[1:] or not isinstance(hidden[0], Bits):
        packed = PackedFlags(Combination([(1, source) for source in hidden]))
        kept = session.keep_shared(f"survey-hidden-{key[:12]}", key, packed)
        footprint.hidden = Bits(kept, result[0].size)
    return footprint


class UsableSky:
    """Maps on the result's grid, each made when it is first needed."""

    def __init__(self, job: Job, footprint: Footprint, session: Session) -> None:
        self.job, self.footprint, self.session = job, footprint, session

    @cached_property
    def mask(self) -> SkyMap | None:
        mask = self.job.inputs.mask
        if mask is None:
            return None
        sky, geometry = scalar_sky("mask", mask.stored, self.session), self.job.geometry
        weight = sky.holding(MaskWeight(sky.values, mask.peak))
        values = weight.on(*geometry.grid, average=True)
        same = values is weight.values
        return self.on_result(values if same else self.session.keep("mask-resampled", values))

    @cached_property
    def weight(self) -> SkyMap | None:
        """Each pixel's weight in the covariances, on the result's grid."""
        taper = self.footprint.taper
        if taper is None:
            return self.mask
        weight = Product(taper, taper)
        return self.on_result(Product(weight, self.mask.values) if self.mask else weight)

    def on(self, grid: Grid) -> Source | None:
        """The weight on a channel's grid. From another frame, a large map is slow to look up."""
        taper, (own, frame) = self.footprint.tapers.get(grid), self.job.geometry.grid
        holds_footprint = own.sky_fraction == 1 or (own, frame) in self.footprint.observed
        if taper is None or not (holds_footprint and frames_differ(frame, grid[1])):
            return self.weight.on(*grid, average=False) if self.weight else None
        weight = Product(taper, taper)
        return Product(weight, self.mask.on(*grid, average=False)) if self.mask else weight

    @property
    def of_pixels(self) -> Source | None:
        """The same times each pixel's area, for sums over the result's own pixels."""
        areas = self.job.rings.relative_areas()
        if self.weight is None or areas is None:
            return self.weight.values if self.weight else areas
        return Product(self.weight.values, areas)

    def on_result(self, values: Source) -> SkyMap:
        return SkyMap(values, self.job.geometry.frame, self.job.geometry.pixelization)

    @cached_property
    def fraction(self) -> float:
        """The share of the sky that informs the weights."""
        mask, workspace = self.job.inputs.mask, self.session.workspace
        whole = self.job.geometry.pixelization.sky_fraction == 1
        if self.weight is None or (whole and (mask is None or self.footprint.taper is None)):
            return mask.sky_fraction if mask else self.footprint.sky_fraction
        weight, grid = self.weight.values, self.job.rings

        def area(span: Span) -> float:
            return grid.integral(span[0], weight.read(*span)[0])

        share = sum(workspace.map(area, workspace.spans(weight.length, 48))) / (4 * np.pi)
        return share if mask or not share else self.footprint.sky_fraction
