"""Scalar maps, such as masks and labels, seen on another grid or in another frame."""

from dataclasses import dataclass

import ducc0
import numpy as np

from ..core.streams import Array, Source, spans
from .frames import angles_in, frames_differ
from .grids import RingGrid, healpix_grid, nside_of

_BATCH = 1 << 16  # pixels whose angles are held at once


@dataclass(frozen=True)
class SkyMap:
    """A HEALPix map in RING order, with its frame if known."""

    values: Source
    frame: str | None = None

    @property
    def nside(self) -> int:
        nside = nside_of(self.values.length)
        assert nside is not None
        return nside

    def at(self, angles: Array, frame: str | None) -> Array:
        """The values of the pixels that hold these directions."""
        base = ducc0.healpix.Healpix_Base(self.nside, "RING")
        return self.values.gather(base.ang2pix(angles_in(angles, frame, self.frame)))

    def on_grid(self, grid: RingGrid, frame: str | None) -> Source:
        """The value at each pixel's centre."""
        return _Nearest(self, grid, frame)

    def at_nside(self, nside: int, frame: str | None, *, average: bool) -> Source:
        """With `average`, a coarser pixel takes the mean of the finer ones in it."""
        if nside == self.nside and not frames_differ(frame, self.frame):
            return self.values
        if average and self.nside >= 2 * nside:
            return _Averaged(self, nside, frame)
        return self.on_grid(healpix_grid(nside), frame)


class _Nearest(Source):
    def __init__(self, sky: SkyMap, grid: RingGrid, frame: str | None) -> None:
        super().__init__(sky.values.components, grid.pixels)
        self.sky, self.grid, self.frame = sky, grid, frame

    def fill(self, start: int, out: Array) -> None:
        for first, last in spans(out.shape[1], _BATCH):
            angles = self.grid.angles(np.arange(start + first, start + last))
            out[:, first:last] = self.sky.at(angles, self.frame)


class _Averaged(Source):
    def __init__(self, sky: SkyMap, nside: int, frame: str | None) -> None:
        super().__init__(sky.values.components, 12 * nside**2)
        self.sky, self.nside, self.frame = sky, nside, frame
        # Past 32 x 32 points a pixel, more no longer change the mean.
        self.ratio = min(sky.nside // nside, 32)

    def fill(self, start: int, out: Array) -> None:
        coarse = ducc0.healpix.Healpix_Base(self.nside, "RING")
        fine = ducc0.healpix.Healpix_Base(self.nside * self.ratio, "RING")
        y, x = np.divmod(np.arange(self.ratio**2), self.ratio)
        offsets = np.stack([x, y, 0 * x], axis=1)
        for first, last in spans(out.shape[1], _BATCH // self.ratio**2):
            corners = coarse.pix2xyf(np.arange(start + first, start + last))
            inside = corners[:, None] * np.array([self.ratio, self.ratio, 1]) + offsets
            values = self.sky.at(fine.pix2ang(fine.xyf2pix(inside.reshape(-1, 3))), self.frame)
            out[:, first:last] = values.reshape(self.components, last - first, -1).mean(axis=2)
