"""From a run's splits and noise simulations to the products that null tests need.

The sky cancels in a difference, so it needs no filling, taper or pure B. Each is weighted on its
channel's own grid, and transformed once.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array, Combination, Computed, Product, Source, Span
from ..core.workspace import Workspace
from ..engine.job.channels import MapSet, OpenChannel, Role, open_channel
from ..engine.job.input_filters import holds_window
from ..engine.job.simulated import simulated_run, simulation_numbers
from ..engine.runtime.scratch import Checkpoint, fingerprint
from ..engine.runtime.session import Session, Step
from ..engine.stages.costs import CostModel, StageCost
from ..engine.stages.prepare.analysis import analysis_cost
from ..engine.stages.prepare.channel_maps import ChannelSky
from ..engine.stages.prepare.cleaning import Cleaning
from ..engine.stages.prepare.footprint import Footprint
from ..engine.stages.prepare.unpacking import ring_ordered
from ..ilc.quadratic import contrasts
from ..io.maps.opening import MapOpener, StoredMap
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.frames import frames_differ
from ..sphere.grids import RingGrid
from ..sphere.resample import SkyMap
from ..sphere.transforms import analyse, rotate
from .null_tests import CLEANED, NullTest, TestedMap, field_tests


@dataclass(frozen=True)
class _Differencer:
    """Makes the a_lm of one channel's contrasts. A worker can be sent it."""

    sky: ChannelSky  # for its calibration
    weight: Source
    rings: RingGrid
    frame: str | None  # that the a_lm are turned to
    factor: Array
    key: str  # the fingerprint of the weight and the calibration

    def alms(
        self, splits: Sequence[StoredMap], name: str, workspace: Workspace
    ) -> Iterator[Source]:
        maps = [ring_ordered(m, f"split-{n}", workspace).values for n, m in enumerate(splits)]
        layout, own_frame = AlmLayout(self.factor.shape[1] - 1), self.sky.grid[1]
        for n, shares in enumerate(contrasts(len(maps)).tolist()):
            contrast = Combination([term for term in zip(shares, maps, strict=True) if term[0]])
            native = replace(self.sky.native, values=_known(contrast), nested=False)
            values = replace(self.sky, native=native).stream("ring", workspace.storage, workspace)
            rows = values.components
            alm = workspace.storage.temporary(f"{name}-{n}", rows, layout.size(), np.complex64)
            weighted = Product(values, self.weight)
            analyse(weighted, self.rings, 2 * (rows - 1), layout.lmax, layout, alm, workspace)
            if self.frame and own_frame and frames_differ(self.frame, own_frame):
                rotate(alm, layout, layout.lmax, own_frame, self.frame, workspace)
            yield FilteredAlm(layout, [(alm, self.factor)])


def _known(values: Source) -> Source:
    return Computed(values.components, values.length, lambda *s: np.nan_to_num(values.read(*s)))


def _maps(channel: OpenChannel, stokes: str, role: Role) -> list[StoredMap]:
    return [stored for slot, stored in channel.maps[stokes].items() if slot.role is role]


def null_tests_of(
    cleaning: Cleaning,
    weight: Source | None,
    edges: Array,
    ilc: Array,
    simulations: int | None = None,
    kept: Session | None = None,
) -> list[NullTest]:
    """Of each channel that has splits, and of their sum under `ilc`, which is (bins, channels).

    `weight` is on the result's grid. At most so many `simulations` of the noise are used. If there
    is a session in which they are `kept`, that is done for each l, so that they serve any bins.
    """
    job, field, session = cleaning.job, cleaning.field, cleaning.session
    split = {k: c for k, c in enumerate(field.channels) if c.spec.splits}
    sets = {"data": {k: _maps(c, field.stokes, Role.SPLIT) for k, c in split.items()}}
    if simulations != 0 and any(c.spec.simulated_noise for c in split.values()):
        numbers = simulation_numbers(job.run)[:simulations]
        sets |= {str(number): _simulated(cleaning, split, number) for number in numbers}
    tools = {k: _differencer(cleaning, k, weight, int(edges[-1]) - 1) for k in split}
    maps = _tested_maps(cleaning, split, edges, ilc)
    fine = np.arange(2, edges[-1] + 1) if kept and len(sets) > 1 else edges
    shape = fine.size - 1, *2 * maps[0].rows.shape[2:]
    shared = fine, [(t.key, t.factor, t.frame, t.rings.windowed) for t in tools.values()]
    counts = {k: len(splits) for k, splits in sets["data"].items()}

    def measured(names: Sequence[str], session: Session, title: str) -> list[Checkpoint]:
        steps = [
            Step(
                f"nulls-{field.stokes}-{name}",
                name if name == "data" else f"simulation {name}",
                fingerprint(
                    shared, counts, [m.identity() for own in sets[name].values() for m in own]
                ),
                {"products": (1, int(np.prod(shape)), np.complex64)},
            )
            for name in names
        ]
        works = [partial(_measure, tools, counts, sets[name], fine) for name in names]
        return session.run_steps(job.title(title, field), steps, lambda: works) if names else []

    def binned(checkpoint: Checkpoint) -> Array:
        sums = checkpoint["products"].read().reshape(shape) * np.diff(fine**2)[:, None, None]
        sums = np.add.reduceat(sums, np.searchsorted(fine, edges[:-1]))
        return np.asarray(sums / np.diff(edges**2)[:, None, None])

    (data,) = measured(["data"], session, "Differencing splits")
    simulated = measured([*sets][1:], kept or session, "Differencing simulations")
    return [*field_tests(maps, binned(data), map(binned, simulated), edges)]


def _simulated(
    cleaning: Cleaning, split: Mapping[int, OpenChannel], number: int
) -> dict[int, list[StoredMap]]:
    findings, stokes, found = Findings(), cleaning.field.stokes, {}
    specs = {spec.name: spec for spec in simulated_run(cleaning.job.run, number, None).channel}
    for k, channel in split.items():
        if spec := specs.get(channel.name):
            plain = spec.model_copy(update={"ivar": None, "beam": None})
            own = open_channel(channel.name, plain, [stokes], MapOpener(findings))
            findings.raise_problems()
            found[k], (grid, frame) = _maps(own, stokes, Role.SPLIT), cleaning.maps.grids[k]
            if own.grid(stokes)[0] != grid or frames_differ(own.grid(stokes)[1], frame):
                raise InputError(f"{found[k][0].origin}: is not on the grid of '{channel.name}'")
    return found


def _differencer(cleaning: Cleaning, k: int, weight: Source | None, lmax: int) -> _Differencer:
    job, field, session = cleaning.job, cleaning.field, cleaning.session
    channel, grid, workspace = field.channels[k], cleaning.maps.grids[k], session.workspace
    ivars = _maps(channel, field.stokes, Role.IVAR)
    depths = [ring_ordered(m, f"ivar-{n}", workspace).values for n, m in enumerate(ivars)]
    splits = _maps(channel, field.stokes, Role.SPLIT)
    maps = [ring_ordered(m, f"split-{n}", workspace).values for n, m in enumerate(splits)]
    own = weight and SkyMap(weight, *job.geometry.grid[::-1]).on(*grid, average=False)
    factors = [*filter(None, (own, cleaning.footprint.present(grid)))]
    kept = session.lasting.temporary(f"null-weight-{k}", 1, grid[0].size, np.float32)

    def weigh(span: Span) -> tuple[float, str]:
        """By the inverse variance of a difference, where every split has the pixel."""
        values = np.ones(span[1] - span[0])
        for factor in factors:
            values *= factor.read(*span)[0]
        for sky in maps:
            values *= ~np.isnan(sky.read(*span)).any(axis=0)
        if depths:
            with np.errstate(divide="ignore"):
                values /= sum(1 / _known(d).read(*span).astype(float).mean(axis=0) for d in depths)
        kept.write(span[0], values[None].astype(np.float32))
        return float(values**2 @ grid[0].rings().areas(*span)) / (4 * np.pi), fingerprint(values)

    squares, keys = zip(*workspace.map(weigh, workspace.spans(kept.length, 96)), strict=True)
    mean_square = sum(squares)
    transfer = field.filters.beam[:, : lmax + 1]
    if job.run.pixel_window:
        transfer = transfer * job.geometry.pixelization.window(lmax, field.stokes_spin)
    factor = field.filters.factors[k][:, : lmax + 1] / np.maximum(transfer, 1e-30)
    sky = cleaning.maps.calibrated(MapSet.DATA, k, Footprint())
    sky = replace(sky, factor=sky.factor * (mean_square and mean_square**-0.5))
    rings = grid[0].rings(windowed=holds_window(job.run, channel))
    key = fingerprint(keys, sky.factor, cleaning.maps.identity(MapSet.DATA, k)[1:])
    return _Differencer(sky, kept, rings, job.geometry.frame, factor, key)


def _measure(
    tools: Mapping[int, _Differencer],
    counts: Mapping[int, int],
    maps: Mapping[int, Sequence[StoredMap]],
    edges: Array,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    """The mean of conj(a) b over each bin's l and m >= 0. Channels without `maps` get zeros."""
    alms = [alm for k, own in maps.items() for alm in tools[k].alms(own, f"null-{k}", workspace)]
    held = np.repeat(
        [k in maps for k in counts], [alms[0].components * (n - 1) for n in counts.values()]
    )
    layout = AlmLayout(int(edges[-1]) - 1)
    sums = np.zeros((edges.size - 1, held.size, held.size), complex)
    for ms in layout.m_spans(workspace.block // (32 * held.size)):
        values = np.concatenate([alm.read(*layout.index_span(ms)) for alm in alms])
        values[:, : layout.first(1) * (ms[0] == 0)] *= 0.5**0.5
        bins = np.digitize(np.concatenate([np.arange(m, edges[-1]) for m in range(*ms)]), edges) - 1
        for b in np.unique(bins[bins >= 0]):
            part = values[:, bins == b].astype(complex)
            sums[b][np.ix_(held, held)] += part.conj() @ part.T
    sums *= 2 / np.diff(edges**2)[:, None, None]
    checkpoint["products"].write(0, sums.astype(np.complex64).reshape(1, -1))


def _tested_maps(
    cleaning: Cleaning, split: Mapping[int, OpenChannel], edges: Array, ilc: Array
) -> list[TestedMap]:
    fields = cleaning.field.stokes.replace("QU", "EB")
    counts = {k: len(channel.spec.splits or ()) for k, channel in split.items()}
    owners = np.repeat([*counts], [len(fields) * (count - 1) for count in counts.values()])
    active = cleaning.field.filters.usable(edges[:-1], edges[1:] - 1)

    def summed(name: str, members: Sequence[int], weights: Array) -> TestedMap:
        rows = sum(weights[:, k, None, None] * np.eye(owners.size)[owners == k] for k in members)
        simulated = all(split[k].spec.simulated_noise for k in members)
        return TestedMap(name, fields, np.asarray(rows), simulated)

    groups = {n: [k for k in counts if counts[k] == n] for n in counts.values()}
    cleaned = [
        summed(CLEANED + f" (channels with {n} splits)" * (len(groups) > 1), members, ilc)
        for n, members in groups.items()
    ]
    return [*cleaned, *(summed(channel.name, [k], active) for k, channel in split.items())]


def null_cost(model: CostModel, bins: int) -> StageCost:
    """As the transform of the channels, for each difference. The weights and a_lm stay on disk."""
    counts = [len(channel.spec.splits or [0]) for channel in model.field.channels]
    stage, rows = analysis_cost(model), model.components * sum(count - 1 for count in counts)
    stage.name, largest = "Differencing splits", max(m.components * m.length for m in model.stored)
    stage.shared += 96 * bins * rows**2 + 2 * model.block
    stage.scratch += 4 * largest * (len(counts) + 2 * max(counts)) + rows * model.alm_bytes
    stage.seconds *= max(counts) / 2
    return stage
