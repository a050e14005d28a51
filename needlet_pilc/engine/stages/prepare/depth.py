"""How deep the channels are together from place to place, as a small map."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.streams import Array, Computed, Source, spans
from ....core.workspace import Workspace
from ....io import datasets
from ....io.results import Entry, ResultFile
from ....sphere.resample import SkyMap, sampled_means
from ...job.channels import MapSet, Role, Slot
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Step
from .channel_maps import ChannelMaps

_FINEST = 128
_RUNS, _RUN = 96, 2048  # the runs of pixels on which a level of noise is measured
_MEDIAN_SQUARE = 0.455  # of a Gaussian with a variance of 1


class Depth(NamedTuple):
    """1 / N_l of the channels' least noisy mean, in RING order, and 0 where there are no data.

    The noise is taken to be white, under one Gaussian beam of `fwhm` arcmin.
    """

    values: Array
    fwhm: float

    @classmethod
    def stored(cls, result: ResultFile, stokes: str) -> "Depth | None":
        name = datasets.recipe(stokes, "depth")
        return cls(result.array(name), result.attributes(name)["FWHM"]) if name in result else None

    def entries(self, stokes: str) -> dict[str, Entry]:
        return {datasets.recipe(stokes, "depth"): Entry(self.values, {"FWHM": self.fwhm})}


def depth_of(layers: Sequence[ChannelMaps]) -> Depth | None:
    """In the result's frame, or None if no channel has `ivar`. `apply` keeps its result's."""
    job, stokes = layers[0].job, layers[0].field.stokes
    if job.saved:
        return Depth.stored(job.saved, stokes)
    sizes = [c.grid(stokes)[0].nside for m in layers for c in m.field.channels if c.spec.ivar]
    if not sizes:
        return None
    nside, found = max(1, min(_FINEST, 2 ** int(np.log2(min(sizes))) // 2)), []
    for maps in layers:
        specs = [(c.width(stokes), c.spec.gain, c.spec.external) for c in maps.field.channels]
        key = fingerprint(maps.identities, maps.grids, specs, job.geometry, nside)
        step = Step(f"depth-{stokes}", "", key, {"map": (1, 12 * nside**2, np.float32)})
        found.append(maps.session.once(step, partial(_add_channels, maps, nside)))
    return Depth(np.max([own["map"].read()[0] for own in found], axis=0), found[0].notes["fwhm"])


def _add_channels(maps: ChannelMaps, nside: int, out: Checkpoint, workspace: Workspace) -> None:
    """`ivar` may be in any unit, so it gives only the pattern, and the maps give the level."""
    field, total, blur = maps.field, np.zeros(12 * nside**2), 0.0
    patterns = dict[str, Array]()
    for k, channel in enumerate(field.channels):
        if channel.spec.external:
            continue
        own = channel.maps[field.stokes]
        is_null = field.has_noise_maps and (Slot(Role.SPLIT) in own or Slot(Role.NOISE) in own)
        sky = maps.uncut[maps.source(MapSet.NOISE if is_null else MapSet.DATA, k)[1]]
        ivar = _summed(maps.ivars[k], sky.values.length)
        name = fingerprint([m.identity() for s, m in own.items() if s.role is Role.IVAR])
        if not channel.spec.ivar:
            patterns[name] = np.ones(total.size)
        elif name not in patterns:
            variance = Computed(1, ivar.length, partial(_reciprocal, ivar))
            on_sky = SkyMap(variance, maps.grids[k][1], sky.pixelization)
            means = sampled_means(on_sky, nside, maps.job.geometry.frame, workspace, sky.nested)
            patterns[name] = np.nan_to_num(1 / means[0])
        level = _white_level(sky.values, ivar, is_null) / channel.spec.gain**2
        area = np.median(sky.pixelization.rings().pixel_area)
        depth = patterns[name] / (level * area) if level else 0 * total
        total += depth
        blur += depth.sum() * channel.width(field.stokes) ** 2
    out["map"].write(0, np.minimum(total, 1e30)[None].astype(np.float32))
    out.notes["fwhm"] = float(np.sqrt(blur / (total.sum() or 1)))


def _summed(ivars: Sequence[Source], length: int) -> Source:
    def read(start: int, stop: int) -> Array:
        each = [np.fmax(own.read(start, stop), 0).mean(axis=0) for own in ivars]
        return np.asarray(np.sum(each or [1], axis=0))

    return Computed(1, length, read)


def _reciprocal(ivar: Source, start: int, stop: int) -> Array:
    values = ivar.read(start, stop)
    return np.asarray(1 / np.where(values > 1e-30, values, np.nan))


def _white_level(sky: Source, ivar: Source, is_noise: bool) -> float:
    """A pixel's variance where `ivar` is 1. Fourth differences take most of the sky out."""
    squares = list[Array]()
    for start, stop in spans(sky.length, max(sky.length // _RUNS, _RUN)):
        # Steps of the golden ratio fall evenly along the rings.
        first = start + int(len(squares) * 0.618034 % 1 * max(stop - start - _RUN, 0))
        values, weights = (own.read(first, min(first + _RUN, stop)) for own in (sky, ivar))
        if not is_noise:
            values, weights = np.diff(values, 4) / np.sqrt(70), weights[:, 2:-2]
        squares.append((np.square(values, dtype=float) * weights).ravel())
    known = np.concatenate(squares)
    return float(np.median(known[known > 0]) / _MEDIAN_SQUARE) if (known > 0).any() else 0.0
