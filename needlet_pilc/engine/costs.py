"""A model of what each stage of a job takes: memory, scratch space and time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..domains.needlet import Band
from ..domains.pixel import blend_sigma
from ..domains.sums import sample_bytes
from ..domains.whitening import narrow_edges
from ..ilc.methods import moment_count
from ..sphere.cells import CellGrid
from ..sphere.frames import frames_differ
from ..sphere.grids import healpix_grid
from ..sphere.holes import deepest_fill
from ..sphere.ordering import tile_side
from ..sphere.transforms import rotation_bytes, table_bytes
from .job import Job, Part
from .pixel_run import stays_nested

# Core seconds on a 2023 server: for one ring and (l, m) of one component, and for one byte.
_LEGENDRE_SECONDS = 8e-11
_BYTE_SECONDS = 5e-10
_UNZIP_SECONDS = 1e-8


@dataclass
class StageCost:
    """Sizes are in bytes. `block` bytes of data are what a thread takes at a time."""

    name: str
    per_thread: float = 0.0
    shared: float = 0.0
    #: The size of each transform's table, which goes to scratch if memory is short.
    tables: list[int] = field(default_factory=list)
    #: Memory that is needed instead of a table, not beside it.
    instead_of_table: int = 0
    scratch: float = 0.0  # all that is on disk during the stage
    seconds: float = 0.0  # of one core

    def needs(self, per_thread: float) -> None:
        self.per_thread = max(self.per_thread, per_thread)


class PartCosts:
    """The stages of one part, for a given block size and number of workers."""

    def __init__(self, job: Job, part: Part, block: int, workers: int) -> None:
        self.job, self.part, self.block, self.workers = job, part, block, workers
        self.components, self.inputs = part.method.components, len(part.mixing.names)
        self.stored = [m for channel in part.channels for m in channel.maps[part.stokes].values()]
        self.pixels: int = 12 * job.geometry.nside**2
        self.map_bytes = 4 * self.components * self.pixels
        self.alm_bytes = 8 * self.components * job.layout.size()
        unfolded = any(estimator.unfolded for estimator in part.grouping.estimators)
        self.fitted_inputs = self.inputs * (1 + unfolded)
        self.moment_bytes = 8 * moment_count(self.fitted_inputs * self.components)
        self.fitted_sets = 0 if job.saved else len(part.outputs)
        self.unpacked = sum(4 * m.components * m.length for m in self.stored if m.sequential)
        self.all_alms = len(part.map_sets) * len(part.channels) * self.alm_bytes

    def stages(self) -> Iterator[StageCost]:
        if self.unpacked:
            shared = 30e6 + max(m.overhead for m in self.stored)
            yield StageCost(
                "Unpacking",
                0,
                shared,
                scratch=self.unpacked,
                seconds=self.unpacked * _UNZIP_SECONDS,
            )
        if self.job.transforms(self.part):
            yield self._checking()
            yield self._transforming()
        if self.job.whitens:
            yield self._binning("Whitening", narrow_edges(self.job.geometry.lmax, 1).size, 1, 0)
        if self.job.run.domain == "pixel":
            yield from self._pixel()
            return
        if self.job.run.domain == "needlet":
            yield self._bands()
        else:
            bins, outputs = len(self.part.grouping.active), len(self.part.outputs)
            yield self._binning("Cleaning bins", bins, self.fitted_sets, outputs)
        stage = StageCost("Synthesizing the map", scratch=self.lasting())
        self._transform(
            stage, self.job.geometry.nside, self.job.geometry.lmax, len(self.part.outputs)
        )
        yield stage

    def lasting(self) -> float:
        """The scratch that stays until the result is written."""
        job, grouping, outputs = self.job, self.part.grouping, len(self.part.outputs)
        if job.run.domain == "pixel":
            return self.weight_bytes()
        alms = [job.layout.size(band.lmax) for band in grouping.bands] or [job.layout.size()]
        return 8 * self.components * outputs * sum(alms) + self.weight_bytes()

    def weight_bytes(self) -> int:
        cells = sum(band.cells.count for band in self.part.grouping.bands)
        if blended := self._blend_cells():
            cells = blended.count
        return 16 * self.part.method.sets * self.inputs * cells

    def _blend_cells(self) -> CellGrid | None:
        blend, grid = self.job.run.pixel.blend, healpix_grid(self.job.geometry.nside)
        return (
            CellGrid.for_window(blend_sigma(blend, grid))
            if blend and self.job.inputs.regions
            else None
        )

    def _transform(self, stage: StageCost, nside: int | None, lmax: int, count: float) -> None:
        """`count` transforms on a HEALPix grid, or on a band's if there is no nside."""
        rings = 4 * nside - 1 if nside else lmax + 1
        table = table_bytes(self.components, rings, lmax)
        m_bytes = 8 * self.components * max(rings, lmax + 1)
        ms = min(max(8, min(self.block // 2 // m_bytes, 64)), lmax + 1)
        alm_block = 8 * self.components * ms * (self.job.geometry.lmax + 1)
        stage.needs(2 * ms * m_bytes + 3.5 * alm_block)
        stage.tables.append(table)
        stage.seconds += count * (
            self.components * rings * lmax**2 / 2 * _LEGENDRE_SECONDS + 4 * table * _BYTE_SECONDS
        )

    def _reordering(self, stage: StageCost, nside: int, components: int) -> None:
        side = tile_side(nside, components, self.block)
        stage.needs(1.7 * 32 * side * nside * components)

    def _checking(self) -> StageCost:
        """Whether the sky is complete is not known yet, so there is room for a taper."""
        finest = max(m.nside for m in self.stored)
        size = sum(4 * m.components * m.length for m in self.stored)
        stage = StageCost("Checking maps", self.block, 12e6, scratch=self.unpacked + 48 * finest**2)
        stage.seconds = size * _BYTE_SECONDS / 2
        return stage

    def _transforming(self) -> StageCost:
        job, part = self.job, self.part
        stage, temporary = StageCost("Transforming channels"), 0
        for channel, lmax in zip(part.channels, part.mixing.channel_lmax.tolist(), strict=True):
            (nside, frame), maps = channel.grid(part.stokes), channel.maps[part.stokes]
            iterations, nested = job.iterations(nside, lmax), sum(m.nested for m in maps.values())
            self._transform(stage, nside, lmax, len(part.map_sets) * (1 + 2 * iterations))
            margin = 16 * nside * deepest_fill(nside)  # pixels that filling holes reads besides
            held = min(self.block / (16 * self.components) + margin, 12 * nside**2)
            stage.needs(held * (8 * self.components + 10))
            if nested:
                self._reordering(stage, nside, self.components)
            if frames_differ(frame, job.geometry.frame):
                stage.instead_of_table = max(stage.instead_of_table, rotation_bytes(lmax))
                stage.seconds += len(part.map_sets) * self.components * 2e-10 * lmax**3
            temporary = max(
                temporary, 48 * self.components * nside**2 * (min(nested, 2) + bool(iterations))
            )
        stage.scratch = self.unpacked + self.all_alms + self.workers * temporary
        return stage

    def _pass(self, stage: StageCost, samples: int, count: float) -> None:
        """`count` passes over so many samples of all inputs."""
        item = sample_bytes(self.inputs, self.components)
        stage.needs(1.15 * min(max(self.block, 1024 * item), samples * item) + 4e6)
        stage.seconds += count * samples * item * _BYTE_SECONDS * (0.5 + self.inputs / 30)

    def _binning(self, name: str, bins: int, fitted: int, outputs: int) -> StageCost:
        job = self.job
        stage = StageCost(name, scratch=self.all_alms + outputs * self.alm_bytes)
        inputs = self.fitted_inputs if outputs else self.inputs
        record = 8 * moment_count(inputs * self.components)
        self._pass(stage, 2 * job.layout.size(), 3 * (fitted + outputs))
        stage.needs(2 * (job.geometry.lmax + 1) * sample_bytes(inputs, self.components))
        stage.per_thread += bins * record
        stage.shared = 3 * bins * record
        if job.inputs.mask and fitted:
            self._transform(stage, None, job.geometry.lmax, 2 * fitted * inputs)
            stage.scratch += (inputs + 4) * self.alm_bytes
        return stage

    def _bands(self) -> StageCost:
        stage, temporary = StageCost("Cleaning bands"), 0.0
        outputs = len(self.part.outputs)
        reused = not self.job.whitens and self.part.fitted_on == "data" and not self.job.saved
        grouping = self.part.grouping
        for j, band in enumerate(grouping.bands):
            count = int(grouping.active[j].sum())
            fitted = count * (1 + (bool(self.fitted_sets) and grouping.estimators[j].unfolded))
            made = fitted * self.fitted_sets + count * (outputs - reused)
            self._transform(stage, None, band.lmax, made + outputs)
            self._pass(stage, band.grid.pixels, self.fitted_sets + outputs)
            temporary = max(temporary, self._cells(stage, band, fitted))
        stage.scratch = self.all_alms + self.lasting() + self.workers * temporary
        return stage

    def _cells(self, stage: StageCost, band: Band, count: int) -> float:
        """Adds the work on the cells of `count` maps, and returns the band's temporary scratch."""
        row_cells = int(band.cells.counts.max())
        record = 8 * moment_count(count * self.components)
        maps = 4 * band.grid.pixels * (self.components * (count + 1) + 1)
        if not self.fitted_sets:
            return maps
        row, matrices = row_cells * record, row_cells * count**2 * 16 * self.part.method.sets
        ring = band.grid.longest_ring * sample_bytes(count, self.components)
        stage.needs(
            min(max(self.block, ring), ring * band.grid.rings / band.cells.rows) + 3 * row + 2e6
        )
        stage.needs(4 * row + matrices * (3 if self.fitted_sets == 1 else 12))
        stage.seconds += (
            self.fitted_sets * band.cells.count * (30 * record * _BYTE_SECONDS / 2 + 1e-5)
        )
        return maps + 1.5 * self.fitted_sets * band.cells.count * record

    def _pixel(self) -> Iterator[StageCost]:
        job, part, geometry = self.job, self.part, self.job.geometry
        sets = part.outputs if job.whitens else part.map_sets
        made = int((~part.mixing.direct).sum()) * len(sets)
        made += job.whitens * self.fitted_sets * self.fitted_inputs
        if made:
            stage = StageCost(
                "Synthesizing inputs", scratch=self.unpacked + self.all_alms + made * self.map_bytes
            )
            self._transform(stage, geometry.nside, geometry.lmax, made)
            yield stage
        nested = sum(m.nested for m in self.stored) if part.mixing.direct.any() else 0
        reordered = 1 if stays_nested(job, part) else nested * min(2, len(part.map_sets))
        scratch = self.unpacked + (made + reordered) * self.map_bytes
        regions = 1 if job.inputs.labels is None else job.inputs.labels.size + 1
        names = ["Summing covariances"] * bool(self.fitted_sets) + ["Applying weights"]
        moments = regions * self.moment_bytes
        stages = [
            StageCost(n, shared=(self.fitted_sets + 1) * moments, scratch=scratch) for n in names
        ]
        for stage in stages:
            self._pass(stage, self.pixels, len(part.outputs))
            stage.per_thread += moments + (regions > 1) * self.block * 8 / self.inputs
            if nested:
                self._reordering(stage, geometry.nside, self.components)
        if cells := self._blend_cells():
            stages[-1].scratch += 2.2 * self.weight_bytes()
            stages[-1].per_thread += 4 * self.weight_bytes() / cells.count * int(cells.counts.max())
        if part.method.fields == "EB":
            self._transform(stages[-1], geometry.nside, geometry.lmax, 2 * len(part.outputs))
            stages[-1].scratch += 2 * self.map_bytes + self.alm_bytes
        yield from stages
