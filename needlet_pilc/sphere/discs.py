"""A map that flags the pixels within some discs on the sky."""

import numpy as np

from ..core.streams import Array, Source, spans
from .pixelization import Pixelization

_BATCH = 1 << 17


class Discs(Source):
    """1 on each pixel whose centre is in a disc, or in which a disc's centre is."""

    def __init__(self, centres: Array, radii: Array, pixelization: Pixelization) -> None:
        super().__init__(1, pixelization.size)
        self.grid, self.centres, self.radii = pixelization.rings(), centres, radii
        self.own = pixelization.pixel_at(centres)
        self.north, self.south = centres[:, 0] - radii, centres[:, 0] + radii

    def fill(self, start: int, out: Array) -> None:
        grid, stop = self.grid, start + out.shape[1]
        out[...] = 0
        out[0, self.own[(self.own >= start) & (self.own < stop)] - start] = 1
        rings = grid.rings_of((start, stop))
        first = np.maximum(np.searchsorted(grid.theta, self.north), rings[0])
        last = np.minimum(np.searchsorted(grid.theta, self.south, side="right"), rings[-1] + 1)
        discs, ring = _ranges(first, last)
        (theta, phi), own, count = self.centres[discs].T, grid.theta[ring], grid.nphi[ring]
        # The haversine form keeps its digits for discs of an arcminute.
        room = np.sin(self.radii[discs] / 2) ** 2 - np.sin((theta - own) / 2) ** 2
        half = 2 * np.arcsin(np.sqrt(np.clip(room / (np.sin(theta) * np.sin(own) + 1e-30), 0, 1)))
        west, east = (phi - grid.phi0[ring] + np.array([-half, half])) * count / (2 * np.pi)
        # Each chord is a run of pixels, or two if it crosses the ring's first longitude.
        turns = np.floor(np.ceil(west) / count) * count
        west, east = (
            (np.ceil(west) - turns).astype(np.int64),
            (np.floor(east) + 1 - turns).astype(np.int64),
        )
        ends = np.array([[west, 0 * west], [east, east - count]])
        ends = np.clip(ends, 0, np.diff(grid.starts)[ring]) + grid.starts[ring] - start
        begin, end = np.clip(ends, 0, stop - start).reshape(2, -1)
        for part in (
            slice(*span)
            for span in spans(begin.size, max(1, _BATCH // int((end - begin).max(initial=1))))
        ):
            out[0, _ranges(begin[part], end[part])[1]] = 1


def _ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """All numbers from each `first` up to its `last`, after the index of the range of each."""
    lengths = np.maximum(last - first, 0)
    owners = np.repeat(np.arange(lengths.size), lengths)
    return owners, (first + lengths - np.cumsum(lengths))[owners] + np.arange(owners.size)
