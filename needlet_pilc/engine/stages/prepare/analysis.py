"""The transform of each channel to a_lm in the result's frame."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ....core.streams import Source, Store
from ....core.workspace import Workspace
from ....sphere.alm import AlmLayout, FilteredAlm
from ....sphere.frames import frames_differ
from ....sphere.grids import RingGrid
from ....sphere.holes import deepest_fill, fill_margin
from ....sphere.pixelization import Car
from ....sphere.transforms import analyse, rotate, rotation_bytes
from ...job.channels import MapSet
from ...job.input_filters import holds_window
from ...job.job import FieldJob
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Step, Work
from ..costs import CostModel, StageCost
from .channel_maps import ChannelMaps, ChannelSky, Dipoles
from .footprint import Footprint


class Transform(NamedTuple):
    """From maps on some rings to a_lm in a `frame`, which they are turned to up to `used`."""

    rings: RingGrid
    layout: AlmLayout
    lmax: int
    iterations: int
    used: int
    frame: str | None

    def apply(self, sky: Source, frame: str | None, out: Store, workspace: Workspace) -> None:
        spin = 2 * (sky.components - 1)
        analyse(sky, self.rings, spin, self.lmax, self.layout, out, workspace, self.iterations)
        if frame and self.frame and frames_differ(frame, self.frame):
            rotate(out, self.layout, self.used, frame, self.frame, workspace)


class ChannelAlms:
    """The a_lm of one field. Work that is found in scratch may never ask for them."""

    def __init__(self, maps: ChannelMaps, footprint: Footprint, dipoles: Dipoles | None) -> None:
        self.maps, self.footprint, self.dipoles = maps, footprint, dipoles
        self.job, self.field, self.session = maps.job, maps.field, maps.session

    @cached_property
    def steps(self) -> dict[tuple[MapSet, int], Step]:
        job, field, steps = self.job, self.field, {}
        shared = (
            job.geometry.lmax,
            job.geometry.frame,
            self.footprint.key,
            self.dipoles and self.dipoles.key,
        )
        for map_set in field.map_sets:
            for k, channel in enumerate(field.channels):
                lmax, iterations, used = self._precision(k)
                steps[map_set, k] = Step(
                    f"alm-{field.stokes}-{map_set}-{k}",
                    channel.name if map_set is MapSet.DATA else f"{channel.name} ({map_set})",
                    fingerprint(
                        shared,
                        lmax,
                        iterations,
                        used,
                        holds_window(job.run, channel),
                        self.maps.identity(map_set, k),
                    ),
                    {"alm": (field.method.components, job.layout.size(lmax), np.complex64)},
                )
        return steps

    def inputs(self, map_set: MapSet) -> list[FilteredAlm]:
        """The a_lm of what is combined: channels at the result's beam, or data and templates."""
        filters, alms = self.field.filters, self._alms
        terms = list(zip(filters.terms.tolist(), filters.factors, strict=True))
        return [
            FilteredAlm(
                self.job.layout,
                [(alms[map_set, k], factor) for (owner, k), factor in terms if owner == row],
            )
            for row in range(len(filters.names))
        ]

    def transform(self, k: int) -> Transform:
        """That of a channel, for any map on its grid."""
        job, channel = self.job, self.field.channels[k]
        rings = self.maps.grids[k][0].rings(windowed=holds_window(job.run, channel))
        return Transform(rings, job.layout, *self._precision(k), job.geometry.frame)

    def _precision(self, k: int) -> tuple[int, int, int]:
        """A channel's lmax, the iterations of its transform, and the last l that is used."""
        lmax = int(self.field.filters.channel_lmax[k])
        return lmax, self.job.iterations(self.maps.grids[k][0], lmax), _last_used(self.field, k)

    @cached_property
    def _alms(self) -> dict[tuple[MapSet, int], Source]:
        job, field, steps = self.job, self.field, self.steps

        def work(map_set: MapSet, k: int) -> Work:
            sky = self.maps.calibrated(map_set, k, self.footprint, self.dipoles)
            return partial(_analyse_channel, sky, self.transform(k))

        title = job.title("Transforming channels", field)
        checkpoints = self.session.run_steps(
            title, [*steps.values()], lambda: [work(*key) for key in steps]
        )
        if not field.filters.direct.any():
            self.session.store.discard(f"unpacked-{field.stokes}-*")
        return {key: checkpoint["alm"] for key, checkpoint in zip(steps, checkpoints, strict=True)}


def _last_used(field: FieldJob, k: int) -> int:
    """Turning a_lm to another frame takes as long as l^3, so it stops there."""
    factors = field.filters.factors[field.filters.terms[:, 1] == k]
    return int(np.flatnonzero(factors.any(axis=(0, 1))).max(initial=2))


def _analyse_channel(
    sky: ChannelSky, transform: Transform, checkpoint: Checkpoint, workspace: Workspace
) -> None:
    values = sky.stream("ring", workspace.storage, workspace)
    transform.apply(values, sky.grid[1], checkpoint["alm"], workspace)


def analysis_cost(model: CostModel) -> StageCost:
    job, field = model.job, model.field
    stage, temporary = StageCost("Transforming channels"), 0
    for channel, lmax in zip(field.channels, field.filters.channel_lmax.tolist(), strict=True):
        (grid, frame), maps = channel.grid(field.stokes), channel.maps[field.stokes]
        nside, rings = grid.nside, grid.rings()
        iterations, nested = job.iterations(grid, lmax), sum(m.nested for m in maps.values())
        model.add_transforms(stage, rings, lmax, len(field.map_sets) * (1 + 2 * iterations))
        # Filling holes reads so many pixels besides a block, which is then at least as long.
        margin = 2 * rings.longest_ring * fill_margin(grid, deepest_fill(nside))
        block = min(max(model.block / (16 * model.components), margin), grid.size)
        as_read = (
            4 * model.components * (1 + isinstance(grid, Car)) + 6 + 14 * bool(channel.spec.ivar)
        )
        held = block * 8 * model.components + min(block + margin, grid.size) * as_read
        stage.needs(held + 8e6 * bool(channel.spec.splits))
        # Flipping a CAR image, and blanking it by its `ivar`, take several passes.
        stage.seconds += isinstance(grid, Car) * len(maps) * model.components * grid.size * 1e-8
        if nested:
            model.add_reordering(stage, nside, model.components)
        if frames_differ(frame, job.geometry.frame):
            stage.instead_of_table = max(stage.instead_of_table, rotation_bytes(lmax))
            stage.seconds += len(field.map_sets) * model.components * 2e-10 * lmax**3
        temporary = max(
            temporary, 4 * model.components * grid.size * (min(nested, 2) + bool(iterations))
        )
    stage.scratch = model.unpacked + model.all_alms + model.workers * temporary
    return stage
