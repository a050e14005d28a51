"""Scalar maps, such as masks and labels, seen on another grid or in another frame."""

from functools import cached_property

import numpy as np

from ..core.streams import Array, Bits, InMemory, Source, Span, spans
from ..core.workspace import Workspace
from .edges import grown
from .frames import angles_in, frames_differ
from .grids import RingGrid
from .pixelization import Car, Healpix, Pixelization

_NEAR_NSIDE = 256
_BATCH = 1 << 16  # pixels whose angles are held at once
# Past this many points along a pixel's side, more no longer change its mean. CAR's pixels do not
# nest in others, so their mean is a sample in any case.
_MOST_POINTS, _MOST_POINTS_OF_CAR = 32, 4


class SkyMap:
    """A map in the order of its rings, with its frame if known. By default it is HEALPix.

    `outside` is its value on the sky that its grid does not cover.
    """

    def __init__(
        self,
        values: Source,
        frame: str | None = None,
        pixelization: Pixelization | None = None,
        outside: float = 0.0,
    ) -> None:
        self.values, self.frame, self.outside = values, frame, outside
        self.pixelization = pixelization or Healpix.of_size(values.length)

    @property
    def nside(self) -> int:
        return self.pixelization.nside

    def holding(self, values: Source, outside: float = 0.0) -> "SkyMap":
        """Another map on the same grid."""
        return SkyMap(values, self.frame, self.pixelization, outside)

    def at(self, angles: Array, frame: str | None) -> Array:
        """The values of the pixels that hold these directions."""
        pixels = self.pixelization.pixel_at(angles_in(angles, frame, self.frame))
        if self.pixelization.sky_fraction == 1:
            return self.values.gather(pixels)
        found = np.full((self.values.components, pixels.size), self.outside, self.values.dtype)
        found[:, pixels >= 0] = self.values.gather(pixels[pixels >= 0])
        return found

    def on_grid(self, grid: RingGrid, frame: str | None) -> Source:
        """The value at each pixel's centre."""
        by_rings = isinstance(self.pixelization, Car) and not frames_differ(frame, self.frame)
        fine = self.nside % _NEAR_NSIDE == 0 and grid.longest_ring >= 16 * _NEAR_NSIDE
        if fine and isinstance(self.values, Bits) and isinstance(self.pixelization, Healpix):
            return _NearestFlags(self, grid, frame)
        return (_NearestRing if by_rings else _Nearest)(self, grid, frame)

    def on(self, pixelization: Pixelization, frame: str | None, *, average: bool) -> Source:
        """With `average`, a coarser pixel takes the mean of the finer ones in it."""
        if pixelization == self.pixelization and not frames_differ(frame, self.frame):
            return self.values
        if average and self.nside >= 2 * pixelization.nside:
            return _Averaged(self, pixelization, frame)
        return self.on_grid(pixelization.rings(), frame)

    def at_nside(self, nside: int, frame: str | None, *, average: bool) -> Source:
        return self.on(Healpix(nside), frame, average=average)

    def coarse(self, nside: int, frame: str | None) -> Array:
        """The mean of its first component in each pixel of a small HEALPix map."""
        if isinstance(self.pixelization, Car) and frames_differ(frame, self.frame):
            # Turning a large map would read it many times over.
            return SkyMap(InMemory(self.coarse(2 * nside, None)), self.frame).coarse(nside, frame)
        own, small = self.pixelization, Healpix(nside)
        nests = own.nside % nside == 0 and not frames_differ(frame, self.frame)
        if isinstance(self.values, Bits) and isinstance(own, Healpix) and nests:
            counts = np.zeros(small.size, np.float32)  # only the flags that are set cost time
            for span in spans(own.size, 4 * _BATCH):
                np.add.at(
                    counts, own.parents(span[0] + self.values.nonzero(*span), small), np.float32(1)
                )
            return counts / (own.nside // nside) ** 2
        return np.asarray(self.at_nside(nside, frame, average=True).read()[0])


class _Nearest(Source):
    def __init__(self, sky: SkyMap, grid: RingGrid, frame: str | None) -> None:
        super().__init__(sky.values.components, grid.pixels)
        self.sky, self.grid, self.frame = sky, grid, frame

    def fill(self, start: int, out: Array) -> None:
        for first, last in spans(out.shape[1], _BATCH):
            angles = self.grid.span_angles((start + first, start + last))
            out[:, first:last] = self.sky.at(angles, self.frame)


class _NearestFlags(_Nearest):
    """One look at a coarse map clears a whole run of pixels that is far from any flag."""

    @cached_property
    def _near(self) -> SkyMap:
        flags = grown(grown(self.sky.coarse(_NEAR_NSIDE, None) > 0))
        return SkyMap(InMemory(flags), self.sky.frame)

    def fill(self, start: int, out: Array) -> None:
        grid, run = self.grid, self.grid.longest_ring // (8 * _NEAR_NSIDE)
        out[...] = 0
        for first, last in spans(out.shape[1], _BATCH):
            starts = np.arange(start + first, start + last, run)
            near = self._near.at(grid.angles(starts), self.frame)[0]
            near |= grid.ring_of(starts) != grid.ring_of(starts + run - 1)
            places = first + np.flatnonzero(np.repeat(near, run)[: last - first])
            if places.size:
                out[:, places] = self.sky.at(grid.angles(start + places), self.frame)


class _NearestRing(_Nearest):
    """Each ring reads one row of a CAR map in its own frame."""

    def fill(self, start: int, out: Array) -> None:
        car, grid, stop = self.sky.pixelization, self.grid, start + out.shape[1]
        assert isinstance(car, Car)
        rings = grid.rings_of((start, stop))
        padded = np.full((self.components, car.columns + 1), self.sky.outside, np.float32)
        known, columns = None, np.empty(0, np.int64)
        for ring, row in zip(rings.tolist(), car.row_at(grid.theta[rings]).tolist(), strict=True):
            first, last = grid.pixel_span((ring, ring + 1))
            part = out[:, max(first - start, 0) : last - start]
            if row < 0:
                part[...] = self.sky.outside
                continue
            if known != (known := (grid.nphi[ring], grid.phi0[ring])):
                columns = car.column_at(known[1] + np.arange(last - first) * (2 * np.pi / known[0]))
            padded[:, :-1] = self.sky.values.read(row * car.columns, (row + 1) * car.columns)
            part[...] = padded.take(columns[max(start - first, 0) : stop - first], axis=1)


class _Averaged(Source):
    def __init__(self, sky: SkyMap, coarse: Pixelization, frame: str | None) -> None:
        super().__init__(sky.values.components, coarse.size)
        self.sky, self.coarse, self.frame = sky, coarse, frame
        most = _MOST_POINTS_OF_CAR if isinstance(sky.pixelization, Car) else _MOST_POINTS
        self.ratio = min(sky.nside // coarse.nside, most)

    def fill(self, start: int, out: Array) -> None:
        north, south = self.sky.pixelization.extent
        theta, reach = self.coarse.rings().theta, 2 / self.coarse.nside
        for first, last in spans(out.shape[1], _BATCH // self.ratio**2):
            ends = theta[self.coarse.rings().ring_of(np.array([start + first, start + last - 1]))]
            apart = ends[1] < north - reach or ends[0] > south + reach
            if apart and not frames_differ(self.frame, self.sky.frame):
                out[:, first:last] = self.sky.outside
                continue
            points = self.coarse.points_in((start + first, start + last), self.ratio)
            values = self.sky.at(points, self.frame)
            out[:, first:last] = values.reshape(self.components, last - first, -1).mean(axis=2)


def sampled_means(
    sky: SkyMap,
    nside: int,
    frame: str | None,
    workspace: Workspace,
    nested: bool = False,
    points: int = 8,
) -> Array:
    """The means of some `points` in each pixel of a small HEALPix map, or NaN if it has none."""
    grid, values = sky.pixelization.rings(), sky.values
    stride = max(1, (sky.nside // nside) ** 2 // points) | 1

    def of_span(span: Span) -> tuple[Array, Array]:
        first = -span[0] % stride
        own = values.read(*span)[:, first::stride]
        known = ~np.isnan(own).any(axis=0)
        pixels = np.arange(span[0] + first, span[1], stride)[known]
        pixels = Healpix(sky.nside).ring_of_nested(pixels) if nested else pixels
        angles = angles_in(grid.angles(pixels), sky.frame, frame)
        return Healpix(nside).pixel_at(angles), own[:, known]

    sums = np.zeros((values.components + 1, 12 * nside**2))
    for cells, own in workspace.map(of_span, workspace.spans(values.length, 128)):
        sums += [np.bincount(cells, row, sums.shape[1]) for row in (*own, None)]
    return np.asarray(sums[:-1] / np.where(sums[-1], sums[-1], np.nan))
