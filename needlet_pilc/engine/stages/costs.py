"""The terms in which each stage states what it takes: memory, scratch space and time."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...domains.masked import SMALL_LMAX, is_large
from ...domains.needlet import Band
from ...domains.sums import sample_bytes
from ...ilc.methods import moment_count
from ...sphere.cells import ARC_BYTES
from ...sphere.grids import RingGrid, band_grid
from ...sphere.ordering import tile_side
from ...sphere.thinning import thinned_rings
from ...sphere.transforms import table_bytes
from ..job.job import FieldJob, Job

# Core seconds on a 2023 server: for one ring and (l, m) of one component, and for one byte.
_LEGENDRE_SECONDS = 8e-11
BYTE_SECONDS = 5e-10
#: What a usual sky has: bright modes as whole sets of a_lm, and directions in a band.
USUAL_MODES, USUAL_DIRECTIONS = 1, 1


@dataclass
class StageCost:
    """Sizes are in bytes. `block` bytes of data are what a thread takes at a time."""

    name: str
    per_thread: float = 0.0
    shared: float = 0.0
    #: The size of each transform's table, which goes to scratch if memory is short.
    tables: list[int] = dataclasses.field(default_factory=list)
    #: Memory that is needed instead of a table, not beside it.
    instead_of_table: int = 0
    scratch: float = 0.0  # all that is on disk during the stage
    seconds: float = 0.0  # of one core

    def needs(self, per_thread: float) -> None:
        self.per_thread = max(self.per_thread, per_thread)


@dataclass(frozen=True)
class FieldCost:
    """The stages of one field, the bytes of its weights, and the scratch that it leaves."""

    stages: list[StageCost]
    weights: int
    kept: float  # until the result is written


class CostModel:
    """The sizes in one field, and the costs that stages share, for a block size and workers."""

    def __init__(self, job: Job, field: FieldJob, block: int, workers: int) -> None:
        self.job, self.field, self.block, self.workers = job, field, block, workers
        self.components, self.inputs = field.method.components, len(field.filters.names)
        self.stored = [m for channel in field.channels for m in channel.maps[field.stokes].values()]
        self.pixels: int = job.geometry.pixelization.size
        self.map_bytes = 4 * self.components * self.pixels
        self.alm_bytes = 8 * self.components * job.layout.size()
        unfolded = any(estimator.unfolded for estimator in field.scales.estimators)
        self.fitted_inputs = self.inputs * (1 + unfolded)
        self.moment_bytes = 8 * moment_count(self.fitted_inputs * self.components)
        self.fitted_sets = 0 if job.saved else len(field.outputs)
        self.unpacked = sum(4 * m.components * m.length for m in self.stored if m.sequential)
        faded = job.fades(field) * (USUAL_MODES if is_large(job.geometry.lmax) else self.inputs)
        own = sum(map(job.layout.size, field.filters.channel_lmax.tolist())) / job.layout.size()
        self.all_alms = len(field.map_sets) * (own + faded) * self.alm_bytes

    def weight_bytes(self, cells: int) -> int:
        return 16 * self.field.method.sets * self.inputs * cells

    def add_transforms(self, stage: StageCost, grid: RingGrid, lmax: int, count: float) -> None:
        rings = grid.rings
        table = table_bytes(self.components, rings, lmax)
        m_bytes = 8 * self.components * max(rings, lmax + 1)
        ms = min(max(8, min(self.block // 2 // m_bytes, 64)), lmax + 1)
        alm_block = 8 * self.components * ms * (self.job.geometry.lmax + 1)
        stage.needs(2 * ms * m_bytes + 3.5 * alm_block)
        stage.tables.append(table)
        summed = min(rings, thinned_rings(grid, lmax))
        stage.seconds += count * (
            self.components * summed * lmax**2 / 2 * _LEGENDRE_SECONDS + 4 * table * BYTE_SECONDS
        )

    def add_reordering(self, stage: StageCost, nside: int, components: int) -> None:
        side = tile_side(nside, components, self.block)
        stage.needs(1.7 * 32 * side * nside * components)

    def add_passes(self, stage: StageCost, samples: int, count: float) -> None:
        """`count` passes over so many samples of all inputs."""
        item = sample_bytes(self.inputs, self.components)
        stage.needs(1.15 * min(max(self.block, 1024 * item), samples * item) + 4e6)
        stage.seconds += count * samples * item * BYTE_SECONDS * (0.5 + self.inputs / 30)

    def add_cells(
        self, stage: StageCost, band: Band, count: int, share: float | None = None
    ) -> float:
        """Adds the work on the cells of `count` maps, and returns the band's temporary scratch.

        Weights are fitted on this `share` of an arc at a time, or else on a whole row.
        """
        row_cells = int(band.cells.counts.max())
        record = 8 * moment_count(count * self.components)
        maps = 4 * band.grid.pixels * (self.components * count + 1)
        if not self.fitted_sets:
            return maps
        arc = min(row_cells * record, max(ARC_BYTES, record))
        fitted = min(row_cells, max(share * ARC_BYTES / record, 1)) if share else row_cells
        matrices = fitted * count**2 * 16 * self.field.method.sets
        ring = band.grid.longest_ring * sample_bytes(count, self.components)
        stage.needs(
            min(max(self.block, ring), ring * band.grid.rings / band.cells.rows) + 4 * arc + 2e6
        )
        stage.needs(2 * arc + 4 * fitted * record + matrices * (3 if self.fitted_sets == 1 else 12))
        stage.seconds += (
            self.fitted_sets * band.cells.count * (30 * record * BYTE_SECONDS / 2 + 1e-5)
        )
        return maps + 1.5 * self.fitted_sets * band.cells.count * record

    def binning(
        self, name: str, bins: int, fitted: int, outputs: int, *, masked: bool = True
    ) -> StageCost:
        """A stage that sums `fitted` sets of a_lm in bins of l, and combines `outputs` sets."""
        job = self.job
        stage = StageCost(name, scratch=self.all_alms + outputs * self.alm_bytes)
        inputs = self.fitted_inputs if outputs else self.inputs
        record = 8 * moment_count(inputs * self.components)
        self.add_passes(stage, 2 * job.layout.size(), 3 * (fitted + outputs))
        stage.needs(2 * (job.geometry.lmax + 1) * sample_bytes(inputs, self.components))
        stage.per_thread += bins * record
        stage.shared = 3 * bins * record
        if job.inputs.mask and fitted and masked:
            lmax = SMALL_LMAX if is_large(job.geometry.lmax) and not outputs else job.geometry.lmax
            grid = band_grid(lmax).within(job.geometry.pixelization.extent)
            self.add_transforms(stage, grid, lmax, 2 * fitted * inputs)
            stage.scratch += (inputs + 4) * self.alm_bytes * (lmax / job.geometry.lmax) ** 2
        return stage


class Workload(NamedTuple):
    """What a command does with a field once its maps are prepared, as the planner needs it."""

    costs: Callable[[CostModel], FieldCost]
    maps: Callable[[FieldJob], int]  # how many it writes
