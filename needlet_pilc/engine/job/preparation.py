"""Makes a job of a run: opens its files, checks them and settles the defaults."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from ...core.errors import Findings, InputError
from ...core.limits import MAX_LMAX
from ...core.streams import Array
from ...domains.needlet import masked_usable_share
from ...ilc.methods import METHODS, Method
from ...io.files import check_folder, check_output, same_file
from ...io.maps.opening import MapOpener
from ...io.results import check_no_study
from ...sphere.frames import FRAME_NAMES
from ...sphere.pixelization import Car
from ..settings.description import Run, ScalarMap
from ..settings.rules import check_settings
from .channels import Grid, OpenChannel, channel_names, open_channel
from .constraints import kept_response, open_components
from .input_filters import FilterDesigner, Geometry, template_channels, usable_templates
from .job import FieldJob, Inputs, Job
from .result_grid import named_grid, result_grid, shared_extent
from .scalar_maps import open_fill, open_mask, open_scalar, region_labels
from .scales import make_scales


def methods_of(run: Run) -> list[Method]:
    """Temperature first, as in the result's map."""
    return sorted((METHODS[name] for name in run.method), key=lambda method: method.components)


def open_inputs(run: Run, other_inputs: Sequence[Path], findings: Findings) -> Inputs:
    """Open every file, and refuse the run with all the problems that they have."""
    opener, wanted = MapOpener(findings), list(dict.fromkeys(m.stokes for m in methods_of(run)))
    inputs = Inputs([], {})
    with findings.checking():
        for name, spec in zip(channel_names(run.channel), run.channel, strict=True):
            inputs.channels.append(open_channel(name, spec, wanted, opener))
    if not findings.problems:
        inputs.spectra = open_components(run, inputs.channels, findings)
    if run.mask:
        with findings.checking("mask: "):
            inputs.mask = open_mask(run.mask, opener)
    if run.pixel.regions and run.domain == "pixel":
        with findings.checking("regions: "):
            inputs.regions = open_scalar(run.pixel.regions, opener)
            inputs.labels = region_labels(inputs.regions)
    if isinstance(run.rotation_measure, ScalarMap):
        with findings.checking("rotation_measure: "):
            inputs.rotation_measure = open_scalar(run.rotation_measure, opener)
    if run.fill:
        with findings.checking("fill: "):
            inputs.fill = open_fill(run.fill, opener)
    if run.grid:
        with findings.checking("grid: "):
            inputs.grid = named_grid(run.grid, opener)
    read = [
        *other_inputs,
        *opener.seen,  # with the files that HDF5 links lead to
        *paths_in(run.model_copy(update=dict.fromkeys(("output", "fits", "scratch")))),
    ]
    for path in run.outputs:
        with findings.checking():
            check_output(path, read)
            check_no_study(path)
    if run.fits and run.output and same_file(run.fits, run.output):
        findings.problem(f"{run.fits}: `output` and `fits` are the same file")
    with findings.checking("scratch: "):
        check_folder(run.scratch_parent)
    findings.raise_problems()
    inputs.files, inputs.protected = opener.seen, read
    return inputs


def prepare(run: Run, run_file: Path | None = None, *, highest_lmax: int = MAX_LMAX) -> Job:
    """Check everything that can be checked without reading the maps.

    `highest_lmax` is for callers that need only the largest scales.
    """
    findings = Findings()
    check_settings(run, findings)
    inputs = open_inputs(run, [run_file] if run_file else [], findings)
    methods = methods_of(run)
    if any(method.templates for method in methods):
        template_channels(run, inputs.channels)
    members = [members_of(run, method, inputs.channels) for method in methods]
    for channel in inputs.channels:
        if not any(channel in channels for channels in members):
            findings.warn(
                "idle_channel", f"channel '{channel.name}' is neither the data nor in a template"
            )
        for stokes in channel.absent:
            findings.warn(
                "missing_stokes",
                f"channel '{channel.name}' has no {' and '.join(stokes)}, and counts for the rest",
            )
    _check_headers(inputs.channels, findings)
    geometry = _geometry(run, inputs.grid, methods, members, highest_lmax, findings)
    _settle_frames(inputs, geometry, findings)
    if inputs.mask and inputs.mask.stored.pixelization.sky_fraction < 1:
        # What a mask's own rectangle leaves out counts as masked.
        outside = inputs.mask.stored.pixelization != geometry.pixelization
        inputs.mask = replace(inputs.mask, has_zeros=inputs.mask.has_zeros or outside)
    fields = []
    for method, channels in zip(methods, members, strict=True):
        with findings.checking():
            fields.append(make_field(run, inputs, method, channels, geometry, findings))
    findings.raise_problems()
    job = Job(run, inputs, geometry, fields, ())
    if run.lmax is not None and not any(map(job.transforms, fields)):
        findings.warn(
            "idle_lmax", "`lmax` has no effect: these maps are combined without a transform"
        )
    if not np.allclose(fields[0].filters.beam[0, 2:], fields[-1].filters.beam[0, 2:], atol=0.05):
        findings.warn(
            "two_beams", "T and Q, U each have their widest channel's beam; `fwhm` gives both one"
        )
    return job.with_warnings(*findings.warnings)


def make_field(
    run: Run,
    inputs: Inputs,
    method: Method,
    channels: list[OpenChannel],
    geometry: Geometry,
    findings: Findings,
    log_beam: Array | None = None,
) -> FieldJob:
    designer, mask = FilterDesigner(run, method, channels, geometry, log_beam), inputs.mask
    filters = designer.filters(kept_response(run, channels), findings)
    scales = make_scales(run, method, channels, filters, mask.sky_fraction if mask else 1, findings)
    if mask and mask.has_zeros:
        scales = scales.with_bands(usable_share=masked_usable_share(mask.sky_fraction))
    return confined(FieldJob(method, channels, filters, scales, run.has_noise_maps), geometry)


def confined(field: FieldJob, geometry: Geometry) -> FieldJob:
    """With bands that are made only at the latitudes of its CAR grids."""
    grids = [geometry.grid, *(channel.grid(field.stokes) for channel in field.channels)]
    scales = field.scales.with_bands(extent=shared_extent(grids, geometry.frame))
    return replace(field, scales=scales)


def _check_headers(channels: Sequence[OpenChannel], findings: Findings) -> None:
    """Maps without beams are taken to share one, which their headers may belie."""
    maps = [m for c in channels if not c.has_beam for own in c.maps.values() for m in own.values()]
    if len({m.columns[0][0].header.cards.get("FWHM") for m in maps} - {None}) > 1:
        findings.warn(
            "unequal_headers",
            "the maps' headers give different FWHMs, but no channel has a `fwhm` or `beam`, "
            "so they are combined as if they shared one",
        )


def _settle_frames(inputs: Inputs, geometry: Geometry, findings: Findings) -> None:
    """A map that states no frame comes from where the channels do, wherever the result goes."""
    stated = Counter(c.grid(stokes)[1] for c in inputs.channels for stokes in c.maps)
    frames = [frame for frame, _ in stated.most_common() if frame]
    has_car = any(isinstance(c.grid(s)[0], Car) for c in inputs.channels for s in c.maps)
    given = inputs.scalars | ({"fill": inputs.fill} if inputs.fill else {})
    if inputs.fill and inputs.fill.frame and not frames:
        findings.warn(
            "fill_frame",
            f"fill: {inputs.fill.origin} is {FRAME_NAMES[inputs.fill.frame]}, and the channels, "
            "which state no frame, are taken to be so too",
        )
    for key, stored in given.items():
        if stored.frame is None and frames:
            stored.frame = frames[0]
            # HEALPix maps are mostly Galactic, and CAR maps equatorial.
            foreign = has_car and not isinstance(getattr(stored, "pixelization", None), Car | None)
            if foreign or len({*frames, geometry.frame}) > 1:
                findings.warn(
                    "map_frame",
                    f"{key}: {stored.origin} states no frame, and is taken to be "
                    f"{FRAME_NAMES[frames[0]]}, like {'most of the' if frames[1:] else 'the'} "
                    f"channels; `{key} = {{file = ..., frame = ...}}` says otherwise",
                )


def members_of(run: Run, method: Method, channels: Sequence[OpenChannel]) -> list[OpenChannel]:
    """The channels that a method uses."""
    able = [channel for channel in channels if method.stokes in channel.maps]
    needed = " and ".join(method.stokes)
    if not method.templates:
        able = [channel for channel in able if not channel.spec.external]
        if len(able) < 2:
            raise InputError(f"{method.name} needs at least two channels with {needed}")
        return able
    assert run.itf
    templates = usable_templates(run, able)
    if not templates or run.itf.data not in [channel.name for channel in able]:
        raise InputError(f"{method.name} needs {needed} in the data and in at least one template")
    names = {run.itf.data, *(name for template in templates for name in template.channels)}
    return [channel for channel in able if channel.name in names]


def _geometry(
    run: Run,
    named: Grid | None,
    methods: Sequence[Method],
    members: Sequence[Sequence[OpenChannel]],
    highest_lmax: int,
    findings: Findings,
) -> Geometry:
    pairs = [
        (m, channel) for m, channels in zip(methods, members, strict=True) for channel in channels
    ]
    leading = [(m, c) for m, c in pairs if not (m.templates and run.itf) or c.name == run.itf.data]
    grids, every = ([c.grid(m.stokes) for m, c in these] for these in (leading, pairs))
    pixelization, settled = result_grid(run, named, grids, every)
    finest = max((own for own, _ in grids), key=attrgetter("nside"))
    limiting = min(pixelization, finest, key=attrgetter("nside"))
    if run.lmax is not None and run.lmax > (highest := 3 * limiting.nside - 1):
        raise InputError(f"lmax = {run.lmax} is more than {limiting} holds: at most {highest}")
    if run.pixel.blend and run.domain == "pixel" and isinstance(pixelization, Car):
        raise InputError("pixel: `blend` needs a HEALPix result; on CAR, use the needlet domain")
    frames = Counter(frame for _, frame in every)
    known = [frame for frame, _ in frames.most_common() if frame]
    frame = settled or next(iter(known), None)
    if None in frames and (len({frame, *known}) > 1):
        unknown = dict.fromkeys(c.name for m, c in pairs if c.grid(m.stokes)[1] is None)
        raise InputError(f"frames differ, and these channels need a `frame`: {', '.join(unknown)}")
    if None in frames and frame:
        findings.warn(
            "channel_frame", f"channels that state no frame are taken to be {FRAME_NAMES[frame]}"
        )
    geometry = Geometry(pixelization, min(run.lmax or 2 * limiting.nside, highest_lmax), frame)
    reach = min(
        FilterDesigner(run, m, c, geometry).best_reach()
        for m, c in zip(methods, members, strict=True)
    )
    if reach < 2:
        raise InputError("no channel can be brought to the result's beam; widen `fwhm`")
    if reach < geometry.lmax:
        findings.warn(
            "result_stops",
            f"the result stops at l = {reach}: no channel can be brought to its beam past that",
        )
    return Geometry(pixelization, reach, frame)


def paths_in(value: Any) -> Iterator[Path]:
    """Every path anywhere in a description."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | Mapping):
        for item in dict(value).values():
            yield from paths_in(item)
    elif isinstance(value, list):
        for item in value:
            yield from paths_in(item)
