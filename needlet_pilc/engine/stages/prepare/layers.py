"""Channels that cover different skies, as layers that each have a footprint in common.

A layer is the set of channels that see some part of the sky. It is cleaned like any run, on all the
sky that those channels share. `blending` then lays the layers over one another.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....core.cautions import Caution
from ....core.errors import Findings, InputError
from ....core.streams import Array
from ....core.workspace import Workspace
from ....sphere.edges import grown
from ....sphere.taper import COARSE_NSIDE, coarse_nside, large_holes
from ...job.channels import OpenChannel
from ...job.input_filters import FilterDesigner
from ...job.job import FieldJob, Job
from ...job.preparation import make_field, members_of
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Session, Step
from ..costs import CostModel
from .channel_maps import ChannelMaps
from .cleaning import Cleaning
from .footprint import flag_missing, flag_shape, marks_of, missing_sky
from .survey import level_warnings

MOST_LAYERS = 8
# A layer is not made for a rim that is under this share of all the sky that its channels see.
_SLIVER = 0.02
_NOTABLE_DROP = 0.1

#: Notes in the findings why a layer cannot serve a command.
Check = Callable[[FieldJob, Findings], None]


def layers_of(
    job: Job, field: FieldJob, session: Session, check: Check | None = None
) -> list[Cleaning]:
    """One for each layer, the topmost first."""
    if job.saved and field.later_layers:
        fields = [field, *field.later_layers]
        return [_cleaning(job, own, session, n, n) for n, own in enumerate(fields)]
    if job.saved or job.run.footprints == "common":
        return [_with_all_channels(job, field, session)]
    sets = channel_sets(_coverage(ChannelMaps(job, field, session)))
    if len(sets) == 1 and sets[0].all():
        return [Cleaning(job, field, session)]
    cleanings, refusals = list[Cleaning](), list[Caution]()
    subsets = [[c for c, has in zip(field.channels, own, strict=True) if has] for own in sets]
    reaches = [
        _designer(job, field, own).best_reach() if _has_data(job, field, own) else 0
        for own in subsets
    ]
    for n in sorted(range(len(sets)), key=lambda n: (-reaches[n], -len(subsets[n]))):
        findings, names = Findings(), ", ".join(channel.name for channel in subsets[n])
        try:
            own = _layer_field(job, field, subsets[n], reaches[n], findings)
            if check:
                check(own, findings)
            findings.raise_problems()
            cleanings.append(_cleaning(job, own, session, len(cleanings), n))
        except InputError as error:
            refusals.append(
                Caution("layer_refused", f"the sky that only {names} see is left out: {error}")
            )
        else:
            cleanings[-1].session.warn(*findings.warnings)
    if not cleanings or cleanings[0].job.geometry.lmax < job.geometry.lmax:
        raise InputError(
            f"no part of the sky can be cleaned up to l = {job.geometry.lmax}", *refusals
        )
    if len(cleanings) == 1:  # `apply` will not know that others were tried
        cleanings = [Cleaning(job, cleanings[0].field, cleanings[0].session)]
    session.warn(*refusals)
    for channel in field.channels:
        if not any(channel in cleaning.field.channels for cleaning in cleanings):
            session.warn(
                Caution(
                    "no_layer", f"channel '{channel.name}' is in no layer, and is not used anywhere"
                )
            )
    return cleanings


def _with_all_channels(job: Job, field: FieldJob, session: Session) -> Cleaning:
    cleaning = Cleaning(job, field, session)
    dropped = cleaning.footprint.dropped
    if not job.saved and max(dropped, default=0) > _NOTABLE_DROP:
        session.warn(
            Caution(
                "sky_dropped",
                f"only the sky that all channels see is cleaned, which leaves out about "
                f"{max(dropped):.0%} of that of '{field.channels[int(np.argmax(dropped))].name}'. "
                "With "
                '`footprints = "each"`, every place is cleaned with the channels that see it',
            )
        )
    return cleaning


def _cleaning(job: Job, field: FieldJob, session: Session, number: int, name: int) -> Cleaning:
    geometry = replace(job.geometry, lmax=field.filters.beam.shape[1] - 1)
    own = replace(job, geometry=geometry, layered=True, saved=job.saved and job.saved.layer(number))
    label = f"layer {number} of {len(field.channels)} channel{'s' * (len(field.channels) > 1)}"
    return Cleaning(own, field, session.of_layer(name, label))


def _has_data(job: Job, field: FieldJob, channels: Sequence[OpenChannel]) -> bool:
    itf = field.method.templates and job.run.itf
    return not itf or itf.data in [channel.name for channel in channels]


def _designer(job: Job, field: FieldJob, channels: Sequence[OpenChannel]) -> FilterDesigner:
    """All layers have the beam that the whole run settled on."""
    beam = FilterDesigner(job.run, field.method, field.channels, job.geometry).target
    return FilterDesigner(job.run, field.method, channels, job.geometry, beam)


def _layer_field(
    job: Job, field: FieldJob, channels: list[OpenChannel], lmax: int, findings: Findings
) -> FieldJob:
    if field.method.templates:
        channels = members_of(job.run, field.method, channels)
    if lmax < 2:
        raise InputError("none of them can be brought to the result's beam")
    if lmax < job.geometry.lmax:
        findings.warn(
            "layer_stops", f"where only its channels see the sky, the result stops at l = {lmax}"
        )
    if len(channels) == 1:
        findings.warn(
            "lone_channel",
            f"where only '{channels[0].name}' sees the sky, the result is that channel with all "
            "its foregrounds; `Result.channel_count` shows where",
        )
    beam, geometry = _designer(job, field, channels).target, replace(job.geometry, lmax=lmax)
    return make_field(job.run, job.inputs, field.method, channels, geometry, findings, beam)


def _coverage(maps: ChannelMaps) -> Iterator[Array]:
    """For each channel, flags the pixels of a coarse map that it sees."""
    job, grids = maps.job, [pixelization for pixelization, _ in maps.grids]
    nside = coarse_nside([grid for grid in grids if grid.sky_fraction < 1] or grids)
    shapes = {"seen": (len(maps.grids), 12 * nside**2, np.uint8)}
    key = fingerprint(maps.identities, maps.grids, job.geometry.frame)
    step = Step(f"coverage-{maps.field.stokes}", "each channel's sky", key, shapes)
    maps.session.warn(*level_warnings(maps))
    title, work = job.title("Finding footprints", maps.field), partial(_cover, maps, nside)
    (checkpoint,) = maps.session.run_steps(title, [step], lambda: [work], here=True)
    return (checkpoint["seen"].rows(k, 1).read()[0] > 0 for k in range(len(maps.grids)))


def _cover(maps: ChannelMaps, nside: int, checkpoint: Checkpoint, workspace: Workspace) -> None:
    for k, grid in enumerate(maps.grids):
        natives = [native for key, native in maps.scanned.items() if key.channel == k]
        natives += [marks_of(maps.holes.on(grid).packed, grid)] if maps.holes else []
        flags = workspace.storage.temporary("flags", *flag_shape(grid))
        empty = np.zeros(12 * nside**2, bool)
        if flag_missing(natives, grid, flags, workspace)[0] or grid[0].sky_fraction < 1:
            empty = large_holes(
                missing_sky(flags, grid).coarse(nside, maps.job.geometry.frame) >= 0.5
            )
        checkpoint["seen"].rows(k, 1).write(0, ~empty[None])


def channel_sets(seen: Iterable[Array]) -> list[Array]:
    """The sets of channels that alone see some wide part of the sky, the widest parts first."""
    sets, places = np.zeros((1, 0), bool), np.zeros(1, np.uint8)
    for row in seen:
        # The numbers of the sets are kept in the fewest bytes, since the map may be a fine one.
        kind = np.min_scalar_type(2 * len(sets))
        places, occurs = 2 * places.astype(kind) + row, np.zeros(2 * len(sets), bool)
        occurs[places] = True
        codes, places = np.flatnonzero(occurs), (np.cumsum(occurs) - 1).astype(kind)[places]
        sets = np.column_stack([sets[codes // 2], codes % 2 > 0])
    sizes, found = np.bincount(places), list[Array]()
    for n in np.argsort(-sizes, kind="stable").tolist():
        shared = sizes[(sets >= sets[n]).all(axis=1)].sum()
        if sets[n].any() and sizes[n] >= _SLIVER * shared and len(found) < MOST_LAYERS:
            core = np.count_nonzero(~grown(grown(places != n)))
            found += [sets[n]] * bool(core >= _SLIVER * shared / 2)
    return found


def likely_layers(model: CostModel) -> int:
    """The footprints are not known before the maps are read, so the grids have to tell."""
    if model.job.saved or model.job.run.footprints == "common":
        return 1 + len(model.field.later_layers)
    patches = {m.pixelization for m in model.stored if m.pixelization.sky_fraction < 1}
    return min(max(len(patches), 1) + 1, MOST_LAYERS)


def taper_bytes(model: CostModel) -> int:
    """What the layers' tapers hold until the run ends. A small patch's finer one holds no more."""
    job, layers = model.job, 1 + len(model.field.later_layers)
    if not job.saved and job.run.footprints == "each":
        layers = min(2 ** len(model.field.channels) - 1, MOST_LAYERS)
    nside = min(max(m.pixelization.nside for m in model.stored), COARSE_NSIDE)
    return layers * job.transforms(model.field) * 9 * 12 * nside**2
