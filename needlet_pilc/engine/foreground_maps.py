"""Maps the foregrounds at the channels of a run, and writes them as FITS files."""

import importlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.progress import Progress, choose_progress
from ..core.streams import Array, Computed, Source, Stacked
from ..io import datasets
from ..io.files import check_unchanged, replacing, user_path
from ..io.maps.writers import MapLabels, write_fits_maps
from ..sphere.pixelization import Pixelization
from ..sphere.resample import SkyMap
from .archive import map_cards, map_labels, scalar_labels
from .job.channels import OpenChannel
from .job.foreground_job import ForegroundJob, check_separable, prepare_foregrounds
from .job.job import Job
from .runner import planned_session
from .runtime.executors import ProcessGroup
from .settings.run_file import Description, load_run
from .stages.blending import blended, layer_store
from .stages.prepare.cleaning import Cleaning
from .stages.prepare.layers import layers_of
from .stages.separation.cautions import whole_multipoles
from .stages.separation.common import modes_grid
from .stages.separation.pipeline import separate, separation_workload


@dataclass(frozen=True)
class ForegroundFiles:
    """The files that `foregrounds` wrote.

    Attributes:
        files: The FITS map of each channel's foregrounds, by the channel's name.
        modes: The FITS file that says how many foreground modes were kept at each place and scale.
        warnings: What deserves a look before the maps are used.
    """

    files: dict[str, Path]
    modes: Path
    warnings: list[Caution]


@dataclass(frozen=True)
class _Field:
    """One field's finished maps, in scratch. With several layers, the counts are the topmost's."""

    cleaning: Cleaning
    maps: Mapping[OpenChannel, Source]
    tapers: Mapping[OpenChannel, Source]  # of the channels that have one
    counts: Source
    whole: Mapping[OpenChannel, Array]  # the l at which each is mapped in full


def foregrounds(
    run: Description,
    output: str | os.PathLike[str],
    *,
    channels: str | Sequence[str] | None = None,
    progress: bool | Progress = False,
) -> ForegroundFiles:
    """Map the foregrounds at each channel, with the CMB removed, and write them as FITS files.

    The maps are in uK_CMB at the run's beam. Every channel needs `splits`, `noise` or `depth`, so
    that foregrounds can be told from noise. The run needs no `output`, and its own is left alone.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`.
        output: The folder that receives NAME.fits for each channel, and modes.fits.
        channels: The names of the channels to write. By default all are written. All channels
            are used in the fit either way.
        progress: Whether to show the stages on standard error.

    Returns:
        The paths that were written, as `files` and `modes`, and the `warnings`.
    """
    names = [channels] if isinstance(channels, str) else channels
    return write_foregrounds(run, output, names, choose_progress(progress), None)


def write_foregrounds(
    run: Description,
    output: str | os.PathLike[str],
    names: Sequence[str] | None,
    progress: Progress,
    group: ProcessGroup | None,
) -> ForegroundFiles:
    if not isinstance(output, str | os.PathLike):
        raise InputError(
            "`foregrounds` writes a file for each channel, so it needs an `output` folder"
        )
    request = prepare_foregrounds(*load_run(run), user_path(output), names)
    job, paths = request.job, [*request.files.values(), request.modes]
    importlib.import_module("astropy.io.fits")  # so that the plan counts its memory
    with (
        planned_session(job, progress, group, separation_workload(request)) as session,
        replacing(paths, session.tag) as drafts,
    ):
        layers = [layers_of(job, field, session, check_separable) for field in job.fields]
        fields = [_separated(request, cleanings) for cleanings in layers]
        channels = {channel.name: channel for channel in job.inputs.channels}
        with session.stage("Writing the result", len(paths)) as advance:
            for name, draft in zip(request.files, drafts, strict=False):
                _write_channel(draft, job, channels[name], fields)
                advance(name)
            _write_modes(drafts[-1], job, fields)
            advance(paths[-1].name)
        check_unchanged(job.inputs.files)
    return ForegroundFiles(request.files, request.modes, session.warnings)


def _separated(request: ForegroundJob, cleanings: Sequence[Cleaning]) -> _Field:
    parts, counts = dict[OpenChannel, list[tuple[Cleaning, Source]]](), []
    for cleaning in cleanings:
        field = cleaning.field
        used = [k for k in request.wanted(field) if field.scales.active[:, k].any()]
        outputs = {k: layer_store(cleaning, f"{field.stokes}-{k}") for k in used}
        counts.append(separate(cleaning, outputs).counts)
        for k, out in outputs.items():
            parts.setdefault(field.channels[k], []).append((cleaning, out))
    maps, tapers, whole = {}, dict[OpenChannel, Source](), {}
    for channel, own in parts.items():
        top, maps[channel] = own[0]
        whole[channel] = whole_multipoles(top.field, top.field.channels.index(channel))
        if len(cleanings) > 1 or top.is_trimmed:
            blend = blended([cleaning for cleaning, _ in own], [out for _, out in own])
            maps[channel] = blend.sky
            tapers |= {channel: blend.taper} if blend.is_tapered else {}
        elif top.footprint.taper:
            tapers[channel] = top.footprint.taper
    return _Field(cleanings[0], maps, tapers, counts[0], whole)


def _write_channel(path: Path, job: Job, channel: OpenChannel, fields: Sequence[_Field]) -> None:
    own = [done for done in fields if channel in done.maps]
    if not own:
        raise InputError(
            f"channel '{channel.name}' is in no band, bin or layer together with another, so "
            "its foregrounds cannot be mapped; widen `fwhm`, or name the other channels"
        )
    jobs = [done.cleaning.field for done in own]
    described = replace(job, fields=jobs)
    cards = map_cards(described) | {"METHOD": " ".join(f"g{f.method.name}" for f in jobs)}
    cards["PIXWIN"] = job.run.pixel_window, "the map holds its pixel window"
    if channel.passband:
        cards["FREQ"] = channel.passband.nominal
    size = job.geometry.lmax + 1
    whole = np.all([np.append(d.whole[channel], [False] * size)[2:size] for d in own], axis=0)
    if not whole.all():
        cards["LWHOLE"] = (int(whole.argmin()) + 1, "the beam holds only up to this l")
    maps = Stacked([done.maps[channel] for done in own])
    extensions: dict[str, tuple[Source, MapLabels]] = {"MAP": (maps, map_labels(described))}
    for done in own:
        if taper := done.tapers.get(channel):
            name = datasets.beside("taper", second=described.is_second(done.cleaning.field))
            extensions[name.upper()] = taper, scalar_labels(job, "taper")
    write_fits_maps(path, extensions, cards)


def _write_modes(path: Path, job: Job, fields: Sequence[_Field]) -> None:
    """An extension for each field with a column for each band or bin."""
    extensions, frame = dict[str, tuple[Source, MapLabels]](), job.geometry.frame
    for done in fields:
        field = done.cleaning.field
        ranges = [np.flatnonzero(share) for share in field.scales.shares]
        columns = [f"MODES{j}_L{ell[0]}_{ell[-1]}" for j, ell in enumerate(ranges)]
        labels = MapLabels(columns, modes_grid(job), "", frame)
        extensions[field.stokes] = _observed(done, labels.pixelization), labels
    write_fits_maps(path, extensions, {"DOMAIN": job.run.domain})


def _observed(done: _Field, grid: Pixelization) -> Source:
    """The counts, missing where the sky is. A count for the whole sky has no place."""
    hidden, counts = done.cleaning.footprint.hidden, done.counts
    if hidden is None or grid.nside == 1:
        return counts
    gone = SkyMap(hidden, None, done.cleaning.job.geometry.pixelization, 1).on(
        grid, None, average=False
    )
    return Computed(
        counts.components,
        counts.length,
        lambda *span: np.where(gone.read(*span) > 0, np.nan, counts.read(*span)),
    )
