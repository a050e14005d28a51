"""The taper that takes a partial sky smoothly to zero at its edge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np

from ..core.streams import Array, Source, spans
from .edges import distance_from, grown
from .frames import angles_in
from .pixelization import Healpix, Pixelization
from .resample import SkyMap

#: The width over which an edge is faded out, or a weight rises from it, unless another is given.
TAPER_DEGREES = 5.0
COARSE_NSIDE = 128
_SMALL_PATCH = 0.02  # of the sky
_BATCH = 1 << 14
_RUN = 12  # divides the size of every HEALPix map


class _Packed:
    """A map whose runs of pixels are stored only if they rise above its least value.

    A run holds one for each of its layers, and a small patch's has millions of pixels.
    """

    def __init__(self, values: Array) -> None:
        runs, self.size = values.reshape(-1, _RUN), values.size
        own = np.flatnonzero(runs.max(axis=1) > values.min())
        self.runs = np.vstack([np.full(_RUN, values.min()), runs[own]])
        self.index = np.zeros(len(runs), np.min_scalar_type(own.size))
        self.index[own] = 1 + np.arange(own.size)

    def __getitem__(self, pixels: Array | slice) -> Array:
        listed = np.arange(*pixels.indices(self.size)) if isinstance(pixels, slice) else pixels
        return np.asarray(self.runs[self.index[listed // _RUN], listed % _RUN])


@dataclass(frozen=True)
class Taper:
    """A raised cosine of the distance inside the edge, which is known on a coarse map."""

    packed: _Packed  # the distance in radians, negative outside
    nside: int
    width: float
    frame: str | None
    inset: float = 0.0  # the distance at which the rise starts

    @classmethod
    def of(cls, depth: Array, width: float, frame: str | None) -> "Taper":
        return cls(_Packed(depth), Healpix.of_size(depth.size).nside, width, frame)

    @property
    def depth(self) -> Array:
        """The whole map of distances past the start of the rise, made anew each time."""
        return np.asarray((self.packed.runs - self.inset)[self.packed.index].ravel())

    def on(self, pixelization: Pixelization, frame: str | None) -> Source:
        return _TaperMap(self, pixelization, frame)

    def further_in(self) -> "Taper":
        """The same rise, starting where this one has reached 1."""
        return replace(self, inset=self.inset + self.width)


def coarse_nside(grids: Sequence[Pixelization]) -> int:
    """That of the map on which edges are found. Small CAR patches get a finer one."""
    finer = any(grid.sky_fraction < _SMALL_PATCH for grid in grids)
    return min(COARSE_NSIDE * (4 if finer else 1), *(grid.nside for grid in grids))


def large_holes(empty: Array) -> Array:
    """The empty pixels of a coarse map in which a block of three by three fits."""
    return grown(~grown(~empty))


def find_taper(
    missing: Sequence[SkyMap], frame: str | None, width: float | None, widest: float = TAPER_DEGREES
) -> Taper | None:
    """The taper for the sky that all the maps cover, or None if they only have small holes.

    `width` is in degrees. By default it is `widest`, or half the depth of a smaller patch.
    """
    nside = coarse_nside([flags.pixelization for flags in missing])
    empty = (flags.coarse(nside, frame) >= 0.5 for flags in missing)
    outside = large_holes(reduce(np.logical_or, empty))
    if not outside.any():
        return None
    depth = distance_from(outside)
    if any(flags.pixelization.sky_fraction < 1 for flags in missing):
        depth -= 1 / nside  # nothing can be filled in beyond a map's own rectangle
    elif max(flags.nside for flags in missing) > nside:
        depth -= 0.5 / nside  # the true edge lies half a coarse pixel further in
    default = min(np.radians(widest), max(depth.max() / 2, 1e-6))
    return Taper.of(depth, float(default if width is None else np.radians(width)), frame)


class _TaperMap(Source):
    def __init__(self, taper: Taper, pixelization: Pixelization, frame: str | None) -> None:
        super().__init__(1, pixelization.size)
        self.taper, self.pixelization, self.frame = taper, pixelization, frame
        # Away from the rise, one look serves this many pixels, which are less than a coarse one.
        self.run = max(pixelization.nside // (2 * taper.nside), 1)
        rising = self._rises(taper.packed.runs)[taper.packed.index].ravel()
        self.near = _Packed(grown(rising) if self.run > 1 else rising)

    def _rises(self, distance: Array) -> Array:
        depth = distance - self.taper.inset
        return (depth > 0) & (depth < self.taper.width + 2 / self.taper.nside)

    def fill(self, start: int, out: Array) -> None:
        grid, run = self.pixelization.rings(), self.run
        for first, last in spans(out.shape[1], _BATCH * run):
            starts = np.arange(start + first, start + last, run)
            coarse = Healpix(self.taper.nside).pixel_at(self._angles(starts))
            # A CAR patch's next ring starts at its other side.
            near = self.near[coarse] | (grid.ring_of(starts) != grid.ring_of(starts + run - 1))
            inside = self.taper.packed[coarse] > self.taper.inset
            out[0, first:last] = np.repeat(inside, run)[: last - first]
            places = first + np.flatnonzero(np.repeat(near, run)[: last - first])
            for span in spans(places.size, _BATCH):
                out[0, places[slice(*span)]] = self._values(start + places[slice(*span)])

    def _angles(self, pixels: Array) -> Array:
        return angles_in(self.pixelization.rings().angles(pixels), self.frame, self.taper.frame)

    def _values(self, pixels: Array) -> Array:
        taper, angles, coarse = self.taper, self._angles(pixels), Healpix(self.taper.nside)
        distance = taper.packed[coarse.pixel_at(angles)]
        if (sloped := self._rises(distance)).any():
            values = cast("Array", taper.packed)  # it is only indexed
            distance[sloped] = coarse.rings().interpolate(values, angles[sloped])
        share = np.clip((distance - taper.inset) / taper.width, 0, 1)
        return np.asarray(0.5 - 0.5 * np.cos(np.pi * share))
