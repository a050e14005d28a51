"""The first look at a field's maps: whether their values are plausible, and what they lack."""

import numpy as np

from ....core.cautions import Caution
from ....core.errors import Findings
from ....core.streams import InMemory, Source, spans
from ....core.workspace import Workspace
from ....io import datasets
from ....sphere.pixelization import Healpix
from ....sphere.taper import coarse_nside
from ...job.channels import Grid, MapSet
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Step, Work
from ..costs import BYTE_SECONDS, CostModel, StageCost
from .channel_maps import ChannelMaps
from .footprint import Footprint, flag_missing, flag_shape, grid_name, make_footprint, marks_of
from .levels import check_levels, known_share, sample
from .unpacking import NativeMap

_SAMPLES = 100
_TAPER_SECONDS = 1.5e-7  # of one core, for each pixel of the result


def survey(maps: ChannelMaps) -> Footprint:
    """Check the values, and find the footprint if there will be transforms."""
    job, field, session = maps.job, maps.field, maps.session
    if not job.transforms(field):
        session.warn(*level_warnings(maps))
        return Footprint(dropped=_sampled_drops(maps))
    grids = list(dict.fromkeys(maps.grids))
    shapes = {grid_name(grid): flag_shape(grid) for grid in grids}
    key = fingerprint(maps.identities, grids, job.saved_key)
    step = Step(f"survey-{field.stokes}", "missing pixels", key, shapes)
    (checkpoint,) = session.run_steps(
        job.title("Checking maps", field), [step], lambda: [_scan(maps)], here=True
    )
    session.warn(*(Caution(*record) for record in checkpoint.notes["warnings"]))
    footprint = make_footprint(checkpoint, grids, job, session)
    if footprint.hidden:
        footprint.key = fingerprint(key, job.run.taper, job.layered, job.geometry)
    return footprint


def _sampled_drops(maps: ChannelMaps) -> list[float]:
    """Without a transform no pass finds the footprint, so a sample of the pixels stands for it."""
    natives = [maps.native(MapSet.DATA, k) for k in range(len(maps.grids))]
    # Steps of the golden ratio fall evenly along the rings and across them.
    nested = (np.arange(1, _SAMPLES + 1) * 0.6180339887 % 1 * natives[0].values.length).astype(int)
    ring = nested
    if any(native.nested for native in natives):
        ring = Healpix(natives[0].pixelization.nside).ring_of_nested(nested)
    seen = ~np.isnan(
        [
            [n.values.read(p, p + 1)[0, 0] for p in (nested if n.nested else ring).tolist()]
            for n in natives
        ]
    )
    return [1 - seen.all(axis=0).sum() / max(own.sum(), 1) for own in seen]


def _scan(maps: ChannelMaps) -> Work:
    warnings, saved = level_warnings(maps), maps.job.saved
    members: dict[Grid, list[NativeMap]] = {grid: [] for grid in maps.grids}
    owners: dict[Grid, list[int]] = {grid: [] for grid in maps.grids}
    known = dict.fromkeys(maps.grids, 0)  # the pixels that a saved result lacks
    for key, native in maps.scanned.items():
        members[maps.grids[key.channel]].append(native)
        owners[maps.grids[key.channel]].append(key.channel)
    for grid, natives in members.items():
        if saved and (flags := datasets.missing(maps.field.stokes, grid_name(grid))) in saved:
            packed = maps.session.keep(f"saved-{grid_name(grid)}", InMemory(saved.array(flags)))
            natives.append(marks_of(packed, grid))
            known[grid] = _count(packed)
        elif maps.holes:  # a saved result's flags hold its holes
            natives.append(marks_of(maps.holes.on(grid).packed, grid))

    def scan(checkpoint: Checkpoint, workspace: Workspace) -> None:
        shares = [1.0] * len(maps.grids)
        for grid, natives in members.items():
            name = grid_name(grid)
            checkpoint.notes[name], seen = flag_missing(natives, grid, checkpoint[name], workspace)
            if saved and (more := _count(checkpoint[name]) - known[grid]):
                message = (
                    f"these maps lack {more} pixels at {grid[0]} that the result's own had, so "
                    "they are not filled and tapered quite as those were"
                )
                warnings.append(Caution("more_missing", message))
            # No channel has what `fill` takes.
            spared = seen[-1] if maps.holes and not saved else 1.0
            for k, share in zip(owners[grid], seen, strict=False):
                shares[k] = min(shares[k], share, spared)
        checkpoint.notes |= {"warnings": [own.record for own in warnings], "shares": shares}

    return scan


def _count(packed: Source) -> int:
    return sum(int(np.bitwise_count(packed.read(*s)).sum()) for s in spans(packed.length, 1 << 20))


def level_warnings(maps: ChannelMaps) -> list[Caution]:
    findings, field = Findings(), maps.field
    natives = [maps.uncut[maps.source(field.fitted_on, k)[1]] for k in range(len(field.channels))]
    findings.add(*maps.warnings)
    if maps.job.saved is None:
        check_levels(field.channels, field.stokes, [m.values for m in natives], findings)
        for k, channel in enumerate(field.channels if field.has_noise_maps else ()):
            if channel.spec.splits and not sample(maps.native(MapSet.NOISE, k).values).any():
                findings.warn(
                    "same_splits",
                    f"channel '{channel.name}': its `splits` are the same map, so the noise map "
                    "lacks its noise",
                )
        findings.raise_problems()
        if maps.holes and not maps.job.layered:
            # One channel stands for the sky that is cleaned.
            skies = [known_share(m.values) * m.pixelization.sky_fraction for m in natives]
            k = int(np.argmax(skies) if maps.job.run.footprints == "each" else np.argmin(skies))
            fwhm = max(channel.width(field.stokes) for channel in field.channels)
            maps.holes.report(natives[k], maps.grids[k], fwhm, findings)
    return findings.warnings


def survey_cost(model: CostModel) -> StageCost:
    """Whether the sky is complete is not known yet, so there is room for a taper."""
    finest = max(m.length for m in model.stored)
    # The coarse map's distances and flags, and a map twice as fine if it has to be turned.
    edges = 12 * coarse_nside([m.pixelization for m in model.stored]) ** 2
    stage = StageCost(
        "Checking maps",
        model.block,
        12e6 + edges * (20 + 8 * model.job.changes_frames),
        scratch=model.unpacked + 4 * finest,
    )
    stage.seconds = sum(4 * m.components * m.length for m in model.stored) * BYTE_SECONDS / 2
    if any(m.pixelization.sky_fraction < 1 for m in model.stored):
        stage.seconds += _TAPER_SECONDS * model.pixels
    return stage
