"""Grids of iso-latitude rings: HEALPix and CAR for maps, Gauss-Legendre for needlet bands."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import isqrt

import ducc0
import numpy as np

from ..core.streams import Array, Computed, Source, Span

Extent = tuple[float, float]  # a range of colatitude
WHOLE_SKY: Extent = (0.0, np.pi)


@dataclass(frozen=True, eq=False)
class RingGrid:
    """Rings from north to south, with their pixels stored in that order."""

    theta: Array
    nphi: Array  # the pixels in a whole circle, of which a patch stores only the first
    phi0: Array
    pixel_area: Array  # of each ring, in steradians: the quadrature weight
    starts: Array  # each ring's first pixel, then the number of pixels
    #: Whether maps on it hold the window of CAR's pixels, which transforms then allow for.
    windowed: bool = False

    @property
    def rings(self) -> int:
        return self.theta.size

    @property
    def pixels(self) -> int:
        return int(self.starts[-1])

    @property
    def longest_ring(self) -> int:
        return int(self.nphi.max())

    def pixel_span(self, rings: Span) -> Span:
        return int(self.starts[rings[0]]), int(self.starts[rings[1]])

    def ring_of(self, pixels: Array | int) -> Array:
        return np.asarray(np.searchsorted(self.starts, pixels, side="right") - 1)

    def rings_of(self, span: Span) -> Array:
        return np.arange(int(self.ring_of(span[0])), int(self.ring_of(span[1] - 1)) + 1)

    def angles(self, pixels: Array) -> Array:
        """Colatitude and longitude, with shape (pixels, 2)."""
        ring = self.ring_of(pixels)
        phi = self.phi0[ring] + (pixels - self.starts[ring]) * (2 * np.pi / self.nphi[ring])
        return np.stack([self.theta[ring], phi], axis=1)

    def span_angles(self, span: Span) -> Array:
        """The same for consecutive pixels, several times as fast."""
        angles = np.empty((span[1] - span[0], 2))
        for ring in self.rings_of(span).tolist():
            start, stop = self.pixel_span((ring, ring + 1))
            part, skipped = (
                angles[max(start - span[0], 0) : stop - span[0]],
                max(span[0] - start, 0),
            )
            steps = np.arange(skipped, skipped + len(part)) * (2 * np.pi / self.nphi[ring])
            part[:, 0], part[:, 1] = self.theta[ring], self.phi0[ring] + steps
        return angles

    def within(self, extent: Extent) -> "RingGrid":
        """The rings in a range of colatitude, and one more on each side."""
        first, last = np.searchsorted(self.theta, extent).tolist()
        rings = slice(max(first - 1, 0), min(last + 1, self.rings))
        if (rings.start, rings.stop) == (0, self.rings):
            return self
        arrays = {
            name: getattr(self, name)[rings] for name in ("theta", "nphi", "phi0", "pixel_area")
        }
        starts = self.starts[rings.start : rings.stop + 1] - self.starts[rings.start]
        return replace(self, starts=starts, **arrays)

    def areas(self, start: int, stop: int) -> Array:
        """Those of a span of pixels, in steradians."""
        rings = self.rings_of((start, stop))
        bounds = np.clip(self.starts[rings[0] : rings[-1] + 2], start, stop)
        return np.repeat(self.pixel_area[rings], np.diff(bounds))

    def integral(self, start: int, values: Array) -> float:
        """Of the values of a span of pixels over their area."""
        rings = self.rings_of((start, start + values.size))
        firsts = np.maximum(self.starts[rings] - start, 0)
        return (
            float(np.add.reduceat(values, firsts, dtype=float) @ self.pixel_area[rings])
            if values.size
            else 0.0
        )

    def relative_areas(self) -> Source | None:
        """A map of each pixel's area over the largest, or None if all are equal."""
        if not np.ptp(self.pixel_area):
            return None
        return Computed(1, self.pixels, lambda *span: self.areas(*span) / self.pixel_area.max())

    def interpolate(self, values: Array, angles: Array) -> Array:
        """A whole map between its pixels: linear along rings, and then between them.

        A pole has the mean of the ring around it.
        """
        theta, phi = angles.T
        rows = np.concatenate([[0], self.theta, [np.pi]])
        above = np.clip(np.searchsorted(rows, theta, side="right") - 1, 0, self.rings)
        below = (theta - rows[above]) / (rows[above + 1] - rows[above])
        poles = values[: self.starts[1]].mean(), values[self.starts[-2] :].mean()

        def on_row(row: Array) -> Array:
            ring = np.clip(row - 1, 0, self.rings - 1)
            count, first = self.nphi[ring], self.starts[ring]
            before, ahead = np.divmod((phi - self.phi0[ring]) * count / (2 * np.pi), 1)
            left, right = (values[first + (before.astype(np.int64) + k) % count] for k in (0, 1))
            return np.asarray(
                np.select([row == 0, row > self.rings], poles, left + ahead * (right - left))
            )

        return np.asarray((1 - below) * on_row(above) + below * on_row(above + 1))


def _grid(theta: Array, nphi: Array, phi0: Array, pixel_area: Array) -> RingGrid:
    nphi = nphi.astype(np.int64)
    return RingGrid(theta, nphi, phi0, pixel_area, np.concatenate([[0], np.cumsum(nphi)]))


@lru_cache(16)
def healpix_grid(nside: int) -> RingGrid:
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    area = np.full(4 * nside - 1, np.pi / (3 * nside**2))
    return _grid(rings["theta"], rings["nphi"], rings["phi0"], area)


@lru_cache(64)
def band_grid(lmax: int) -> RingGrid:
    """A grid on which fields up to `lmax` transform exactly, to float32 rounding.

    Harmonics die off past m = l sin(theta), so rings near the poles are shorter: a third of the
    pixels is saved.
    """
    theta = ducc0.misc.GL_thetas(lmax + 1)
    turning = lmax * np.sin(theta)
    mmax = np.minimum(lmax, turning + 5 * np.cbrt(turning) + 6).astype(np.int64)
    nphi = np.array([ducc0.fft.good_size(2 * int(m) + 2, True) for m in mmax])
    return _grid(theta, nphi, np.pi / nphi, ducc0.misc.GL_weights(lmax + 1, 1) / nphi)


def thinned(grid: RingGrid, step: int) -> RingGrid:
    """Every so many rings, each standing for those around it, in pairs that mirror each other."""
    if step == 1:
        return grid
    north = np.arange(step // 2, grid.rings // 2, step)
    kept = np.concatenate([north, grid.rings - 1 - north[::-1]])
    area = grid.pixel_area[kept]
    area = area * 4 * np.pi / (area @ grid.nphi[kept])
    return _grid(grid.theta[kept], grid.nphi[kept], grid.phi0[kept], area)


def nside_of(pixels: int) -> int | None:
    """The nside of a full-sky map of this size, if there is one."""
    nside = isqrt(pixels // 12)
    return nside if nside > 0 and 12 * nside * nside == pixels else None


def is_power_of_two(nside: int) -> bool:
    return nside > 0 and nside & (nside - 1) == 0
