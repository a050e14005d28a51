"""A run with all its files opened and checked, and all its defaults settled."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from ..core.errors import Findings, InputError
from ..core.streams import Array
from ..ilc.methods import METHODS, Method
from ..io.files import check_folder, check_output, identity, same_file
from ..io.maps import MapOpener, StoredMap
from ..io.results import ResultFile
from ..sphere.alm import AlmLayout
from ..sphere.frames import FRAME_NAMES
from ..sphere.transforms import default_iterations
from .channels import OpenChannel, channel_names, open_channel
from .constraints import kept_response
from .description import Run, ScalarMap
from .grouping import Grouping, make_grouping
from .mixing import Geometry, Mixer, Mixing, template_channels, usable_templates
from .rules import check_settings
from .scalar_maps import Mask, open_mask, open_scalar, region_labels


@dataclass(eq=False)
class Part:
    """The cleaning of temperature, or of polarization."""

    method: Method
    channels: list[OpenChannel]
    mixing: Mixing
    grouping: Grouping

    @property
    def stokes(self) -> str:
        return self.method.stokes

    @property
    def stokes_spin(self) -> int:
        return 0 if self.stokes == "T" else 2

    @property
    def roles(self) -> set[str]:
        return {role for channel in self.channels for role in channel.maps[self.stokes]}

    @property
    def outputs(self) -> list[str]:
        """The sets of maps that are cleaned: the data, and the noise if there is any."""
        return ["data", "noise"] if self.roles & {"noise", "split_a"} else ["data"]

    @property
    def fitted_on(self) -> str:
        """The set of maps whose variance is minimized."""
        apart = "fit_file" in self.roles or self.roles >= {"file", "split_a"}
        return "fit" if apart else "data"

    @property
    def map_sets(self) -> list[str]:
        return list(dict.fromkeys([self.fitted_on, *self.outputs]))


@dataclass(eq=False)
class Inputs:
    """The opened files of a run."""

    channels: list[OpenChannel]
    files: dict[Path, Any]  # each with its identity when it was opened
    mask: Mask | None = None
    regions: StoredMap | None = None
    labels: Array | None = None
    rotation_measure: StoredMap | None = None


@dataclass(eq=False)
class Job:
    """All that the runner needs. With `saved`, that result's weights are used and none fitted."""

    run: Run
    inputs: Inputs
    geometry: Geometry
    parts: list[Part]
    warnings: list[str] = field(default_factory=list)
    saved: ResultFile | None = None

    @property
    def layout(self) -> AlmLayout:
        return AlmLayout(self.geometry.lmax)

    @property
    def whitens(self) -> bool:
        return self.run.whitens and self.saved is None

    def transforms(self, part: Part) -> bool:
        return self.run.whitens or not part.mixing.direct.all()

    def iterations(self, nside: int, lmax: int) -> int:
        if self.run.iterations is not None:
            return self.run.iterations
        return default_iterations(nside, lmax)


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
    read = [
        *other_inputs,
        *paths_in(run.model_copy(update=dict.fromkeys(("output", "fits", "scratch")))),
    ]
    for path in run.outputs:
        with findings.checking():
            check_output(path, read)
    if run.fits and same_file(run.fits, run.output):
        findings.problem(f"{run.fits}: `output` and `fits` are the same file")
    with findings.checking("scratch: "):
        check_folder(run.scratch or run.output.parent)
    findings.raise_problems()
    inputs.files = opener.seen
    return inputs


def check_unchanged(inputs: Inputs) -> None:
    """A file that changed while it was read may have given a mixture of old and new."""
    changed = [path for path, before in inputs.files.items() if identity(path) != before]
    if changed:
        raise InputError(
            *(f"{path}: the file changed during the run; run again" for path in changed)
        )


def prepare(run: Run, run_file: Path | None = None) -> Job:
    """Check everything that can be checked without reading the maps."""
    findings = Findings()
    check_settings(run, findings)
    inputs = open_inputs(run, [run_file] if run_file else [], findings)
    methods = methods_of(run)
    if any(method.templates for method in methods):
        template_channels(run, inputs.channels)
    members = [_members(run, method, inputs.channels) for method in methods]
    for channel in inputs.channels:
        if not any(channel in channels for channels in members):
            findings.warn(f"channel '{channel.name}' is neither the data nor in a template")
        for stokes in channel.absent:
            findings.warn(
                f"channel '{channel.name}' has no {' and '.join(stokes)}, and counts for the rest"
            )
    _check_headers(inputs.channels, findings)
    geometry = _geometry(run, methods, members, findings)
    sky_fraction, parts = inputs.mask.sky_fraction if inputs.mask else 1.0, []
    for method, channels in zip(methods, members, strict=True):
        with findings.checking():
            mixer = Mixer(run, method, channels, geometry)
            mixing = mixer.mixing(kept_response(run, channels), findings)
            grouping = make_grouping(run, method, channels, mixing, sky_fraction, findings)
            parts.append(Part(method, channels, mixing, grouping))
    findings.raise_problems()
    job = Job(run, inputs, geometry, parts, findings.warnings)
    if run.lmax is not None and not any(map(job.transforms, parts)):
        findings.warn("`lmax` has no effect: these maps are combined without a transform")
    if not np.allclose(parts[0].mixing.beam[0, 2:], parts[-1].mixing.beam[0, 2:], atol=0.05):
        findings.warn("T and Q, U each have their widest channel's beam; `fwhm` gives both one")
    return job


def _check_headers(channels: Sequence[OpenChannel], findings: Findings) -> None:
    """Maps without beams are taken to share one, which their headers may belie."""
    maps = [m for c in channels if not c.has_beam for own in c.maps.values() for m in own.values()]
    if len({m.columns[0][0].header.cards.get("FWHM") for m in maps} - {None}) > 1:
        findings.warn(
            "the maps' headers give different FWHMs, but no channel has a `fwhm` or `beam`, "
            "so they are combined as if they shared one"
        )


def _members(run: Run, method: Method, channels: Sequence[OpenChannel]) -> list[OpenChannel]:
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
    methods: Sequence[Method],
    members: Sequence[Sequence[OpenChannel]],
    findings: Findings,
) -> Geometry:
    pairs = [
        (m, channel) for m, channels in zip(methods, members, strict=True) for channel in channels
    ]
    leading = [(m, c) for m, c in pairs if not (m.templates and run.itf) or c.name == run.itf.data]
    finest = max(channel.grid(method.stokes)[0] for method, channel in leading)
    nside = run.nside or finest
    highest = 3 * min(nside, finest) - 1
    if run.lmax is not None and run.lmax > highest:
        raise InputError(
            f"lmax = {run.lmax} is more than nside {min(nside, finest)} holds: at most {highest}"
        )
    frames = Counter(channel.grid(method.stokes)[1] for method, channel in pairs)
    known = [frame for frame, _ in frames.most_common() if frame]
    frame = run.frame or next(iter(known), None)
    if None in frames and (len({frame, *known}) > 1):
        unknown = dict.fromkeys(c.name for m, c in pairs if c.grid(m.stokes)[1] is None)
        raise InputError(f"frames differ, and these channels need a `frame`: {', '.join(unknown)}")
    if None in frames and frame:
        findings.warn(f"channels that state no frame are taken to be {FRAME_NAMES[frame]}")
    geometry = Geometry(nside, run.lmax or 2 * min(nside, finest), frame)
    reach = min(
        Mixer(run, m, c, geometry).best_reach() for m, c in zip(methods, members, strict=True)
    )
    if reach < 2:
        raise InputError("no channel can be brought to the result's beam; widen `fwhm`")
    if reach < geometry.lmax:
        findings.warn(
            f"the result stops at l = {reach}: no channel can be brought to its beam past that"
        )
    return Geometry(nside, reach, frame)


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
