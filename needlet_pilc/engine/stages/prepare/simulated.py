"""Takes a run's own simulations to a_lm, through the stages that the data went through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from ....core.errors import Findings, InputError
from ....core.progress import Silent
from ....core.streams import Computed, Store
from ....core.workspace import Workspace
from ....io.files import identity
from ....io.hdf5 import Shape
from ....io.maps.opening import MapOpener, StoredMap
from ....sphere.frames import frames_differ
from ...job.channels import Grid, MapSet, OpenChannel, Role, open_channel
from ...job.job import FieldJob, Job
from ...job.simulated import open_truth, simulated_paths, simulated_run, truths
from ...runtime.executors import InProcess
from ...runtime.limits import ProcessLimits
from ...runtime.scratch import Checkpoint, CheckpointFolder, digest, fingerprint
from ...runtime.session import Session, Step
from ...settings.description import Channel
from ...settings.numbered import numbered
from ..costs import BYTE_SECONDS, CostModel, StageCost
from .analysis import Transform, analysis_cost
from .channel_maps import ChannelMaps
from .cleaning import Cleaning
from .footprint import Footprint
from .unpacking import UNZIP_SECONDS, ring_ordered

#: How far `fit-r` transforms them unless it is asked for more.
USUAL_BAND_LIMIT = 224
_OPENING_SECONDS = 0.02  # of a file


class SimulatedMap(NamedTuple):
    """One map of a simulation. A sky that went in has no `channel`, and noise has no `truth`."""

    channel: int | None
    truth: int | None
    map_set: MapSet = MapSet.DATA

    def __str__(self) -> str:
        return f"{self.channel}-{self.truth}-{self.map_set}"


def simulated_maps(job: Job, field: FieldJob) -> list[SimulatedMap]:
    """The noise of splits is their mean and, as `MapSet.NOISE`, half the halves' difference."""
    owners = [None, *range(len(field.channels))]
    maps = [SimulatedMap(k, truth) for truth in range(truths(job.run)) for k in owners]
    for k, spec in enumerate(channel.spec for channel in field.channels):
        sets = [MapSet.DATA, MapSet.NOISE][: len(spec.simulated_noise or ())]
        maps += [SimulatedMap(k, None, map_set) for map_set in sets]
    return maps


class SimulatedAlms:
    """The a_lm of each simulation, at each channel's own beam, as checkpoints in `session`."""

    def __init__(self, cleaning: Cleaning, numbers: Sequence[int], session: Session) -> None:
        self.cleaning, self.numbers, self.session = cleaning, numbers, session
        job, field, maps = cleaning.job, cleaning.field, cleaning.maps
        self.maps = simulated_maps(job, field)
        self._transforms = [cleaning.alms.transform(k) for k in range(len(field.channels))]
        # Only what bears on the simulations is in the key, so that other data can share them.
        shared = fingerprint(
            [_settings_of(channel) for channel in field.channels],
            [maps.identity(MapSet.DATA, k)[1:] for k in range(len(field.channels))],
            [own[2:] for own in self._transforms],
            [digest(flags) for flags in cleaning.footprint.flags.values()],
            job.run.model_dump(mode="json", include={"taper", "pixel_window", "rotation_measure"}),
            job.run.simulations
            and job.run.simulations.model_dump(mode="json", exclude={"numbers"}),
            job.geometry,
        )
        shapes: dict[str, Shape] = {
            str(own): (2, job.layout.size(), np.complex64) for own in self.maps
        }
        self.steps = []
        for number in numbers:
            files = {path: identity(path) for path in numbered(simulated_paths(job.run), number)}
            key = fingerprint(shared, [*files.values()])
            self.steps.append(Step(f"alm-{number}", f"number {number}", key, shapes))
            job.inputs.files |= files

    def checkpoints(self) -> list[Checkpoint]:
        """Each has an array for each of `maps`, under its name."""
        cleaning, field = self.cleaning, self.cleaning.field
        # The data's maps may be arrays, which a worker does not need.
        channels = [replace(c, maps={}, spec=_without_data(c)) for c in field.channels]
        run = cleaning.job.run.model_copy(
            update={"channel": [c.spec for c in channels], "mask": None}
        )
        inputs = replace(cleaning.job.inputs, channels=[], files={}, mask=None, fill=None)
        job = replace(
            cleaning.job, run=run, inputs=inputs, fields=[replace(field, channels=channels)]
        )
        footprint = replace(cleaning.footprint, hidden=None, edge=None)
        reader = _Reader(job, cleaning.maps.grids, footprint, self._transforms, self.session.limits)
        return self.session.run_steps(
            "Reading simulations", self.steps, lambda: [partial(reader, n) for n in self.numbers]
        )


def _without_data(channel: OpenChannel) -> Channel:
    splits = channel.spec.splits and channel.spec.simulated_noise
    keys = {"file": None, "noise": None, "fit_file": None, "splits": splits, "name": channel.name}
    return channel.spec.model_copy(update=keys)


def _settings_of(channel: OpenChannel) -> object:
    weights = [m.identity() for slot, m in channel.maps["QU"].items() if slot.role is Role.IVAR]
    band = channel.passband and (channel.passband.ghz, channel.passband.shares)
    return _without_data(channel).model_dump_json(exclude={"name"}), band, weights


def open_simulated(
    job: Job, field: FieldJob, grids: Sequence[Grid], number: int, opener: MapOpener
) -> tuple[dict[tuple[int, int | None], OpenChannel], list[StoredMap]]:
    """One simulation's channels, by their place and their truth, and the skies that went in."""
    findings, places = opener.findings, {c.name: k for k, c in enumerate(field.channels)}
    channels, skies = {}, []
    for truth in (*range(truths(job.run)), None):
        for spec in simulated_run(job.run, number, truth).channel:
            if (k := places.get(spec.name or "")) is None:
                continue
            channels[k, truth] = channel = open_channel(
                str(spec.name), spec, [field.stokes], opener
            )
            for stored in channel.maps.get(field.stokes, {}).values():
                if stored.pixelization != grids[k][0] or frames_differ(stored.frame, grids[k][1]):
                    findings.problem(
                        f"{stored.origin}: a simulation must have the grid and the frame of its "
                        f"channel's data, and '{spec.name}' has {grids[k][0]}"
                    )
                stored.frame = grids[k][1]
        if truth is not None:
            with findings.checking("simulations: truth: "):
                skies.append(open_truth(job.run, number, truth, field.stokes, opener))
    findings.raise_problems()
    return channels, skies


@dataclass(frozen=True)
class _Reader:
    """All that a worker needs. It opens the files of a simulation itself."""

    job: Job
    grids: Sequence[Grid]
    footprint: Footprint
    transforms: Sequence[Transform]
    limits: ProcessLimits

    def __call__(self, number: int, checkpoint: Checkpoint, workspace: Workspace) -> None:
        job, field, findings = self.job, self.job.fields[0], Findings()
        channels, skies = open_simulated(job, field, self.grids, number, MapOpener(findings))
        for truth, stored in enumerate(skies):
            self._truth(stored, checkpoint[str(SimulatedMap(None, truth))], workspace)
        for (k, kind), channel in channels.items():
            own = replace(field, channels=[channel], has_noise_maps=bool(channel.spec.splits))
            with TemporaryDirectory(dir=checkpoint.path.parent, prefix="temporary-") as folder:
                store = CheckpointFolder(Path(folder))
                session = Session(store, store, "", self.limits, workspace, InProcess(), Silent())
                maps = ChannelMaps(job, own, session)
                for map_set in own.outputs:
                    sky, out = (
                        maps.calibrated(map_set, 0, self.footprint),
                        checkpoint[str(SimulatedMap(k, kind, map_set))],
                    )
                    values = sky.stream("ring", workspace.storage, workspace)
                    self.transforms[k].apply(values, sky.grid[1], out, workspace)
                    if not np.isfinite(out.read(0, job.layout.size(0))).all():
                        origins = [
                            m.origin
                            for s, m in channel.maps["QU"].items()
                            if s.role is not Role.IVAR
                        ]
                        raise InputError(
                            f"{', '.join(origins)}: the simulation lacks pixels that the data have"
                        )

    def _truth(self, stored: StoredMap, out: Store, workspace: Workspace) -> None:
        job, grid = self.job, stored.pixelization
        if job.geometry.lmax >= 3 * grid.nside:
            raise InputError(f"{stored.origin}: {grid} does not reach l = {job.geometry.lmax}")
        sky, lmax = ring_ordered(stored, "ring", workspace).values, job.geometry.lmax
        known = Computed(2, sky.length, lambda *span: np.nan_to_num(sky.read(*span)))
        transform = Transform(
            grid.rings(), job.layout, lmax, job.iterations(grid, lmax), lmax, job.geometry.frame
        )
        frames = [frame for _, frame in self.grids if frame]
        transform.apply(known, stored.frame or next(iter(frames), None), out, workspace)


def simulations_cost(model: CostModel, numbers: Sequence[int], lmax: int) -> StageCost:
    """Of reading them all up to `lmax`. Its scratch is what is kept. The first one is opened."""
    job, field = model.job, model.field
    grids = [channel.grid(field.stokes) for channel in field.channels]
    channels, skies = open_simulated(job, field, grids, numbers[0], MapOpener(Findings()))
    stored = skies + [
        m for channel in channels.values() for m in channel.maps[field.stokes].values()
    ]
    stage = replace(analysis_cost(model), name="Reading simulations", seconds=0.0)
    for own in stored:
        size, grid = 4 * own.components * own.length, own.pixelization
        reach = min(lmax, 3 * grid.nside - 1)
        model.add_transforms(
            stage, grid.rings(), reach, len(numbers) * (1 + job.iterations(grid, reach))
        )
        stage.seconds += len(numbers) * (_OPENING_SECONDS + size * 10 * BYTE_SECONDS)
        if own.nested:
            model.add_reordering(stage, grid.nside, own.components)
        if own.sequential:
            stage.shared = max(stage.shared, 30e6 + own.overhead)
            stage.seconds += len(numbers) * size * UNZIP_SECONDS
    # The modes under each of two masks take half as much room as the a_lm.
    stage.scratch = 2 * len(numbers) * len(simulated_maps(job, field)) * 8 * (lmax + 1) ** 2
    return stage
