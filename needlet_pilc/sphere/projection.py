"""Equal-area pictures of the sky, with longitude rising to the left."""

from dataclasses import dataclass
from functools import lru_cache

import ducc0
import numpy as np

from ..core.streams import Array, spans
from .grids import healpix_grid, nside_of

_WIDEST_PATCH = np.radians(70)


@dataclass(frozen=True)
class View:
    """A Mollweide projection, or with a `centre`, Lambert's out to `radius` radians from it."""

    centre: tuple[float, float] | None = None  # colatitude and longitude
    radius: float = np.pi

    @classmethod
    def around(cls, seen: Array) -> "View":
        """Close in on the pixels that are flagged in a RING map, if they form a patch."""
        grid, pixels = healpix_grid(_nside(seen)), np.flatnonzero(seen)
        if not 0 < pixels.size < 0.4 * seen.size:
            return cls()
        vectors = ducc0.healpix.ang2vec(grid.angles(pixels))
        middle = vectors.mean(axis=0)
        cosines = vectors @ middle / max(float(np.linalg.norm(middle)), 1e-9)
        radius = 1.05 * float(np.arccos(min(cosines.min(), 1))) + 1 / _nside(seen)
        if radius > _WIDEST_PATCH:
            return cls()
        theta, phi = ducc0.healpix.vec2ang(middle)
        return cls((float(theta), float(phi)), radius)

    def picture(self, values: Array, rows: int) -> tuple[Array, Array]:
        """A RING map as an image from the top down, and which of its points are on the sky."""
        pixels = _pixels_of(self, _nside(values), rows)
        return np.where(pixels < 0, np.nan, values[pixels]).astype(np.float32), pixels >= 0

    def directions(self, left: Array, up: Array) -> Array:
        """The unit vectors of points within the unit circle."""
        return self._lambert(left, up) if self.centre else _mollweide(left, up)

    def _lambert(self, left: Array, up: Array) -> Array:
        assert self.centre is not None
        theta, phi = self.centre
        middle = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        east = np.array([-np.sin(phi), np.cos(phi), 0])
        offsets = (
            2 * np.sin(self.radius / 2) * (np.c_[left] * east + np.c_[up] * np.cross(middle, east))
        )
        squared = (offsets**2).sum(axis=1, keepdims=True)
        return np.asarray(offsets * np.sqrt(1 - squared / 4) + (1 - squared / 2) * middle)


@lru_cache(2)
def _pixels_of(view: View, nside: int, rows: int) -> Array:
    """The pixel at each point of the image, or -1 off the sky."""
    columns = rows if view.centre else 2 * rows
    across, down = (1 - (2 * np.arange(n) + 1) / n for n in (columns, rows))
    pixels = np.full((rows, columns), -1, np.int32)
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    for span in spans(rows, 64):
        left, up = np.meshgrid(across, down[slice(*span)])
        on = left**2 + up**2 < 1
        pixels[slice(*span)][on] = base.vec2pix(view.directions(left[on], up[on]))
    return pixels


def _mollweide(left: Array, up: Array) -> Array:
    angle = np.arcsin(up)
    z, phi = (2 * angle + np.sin(2 * angle)) / np.pi, np.pi * left / np.cos(angle)
    return np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=1)


def _nside(values: Array) -> int:
    nside = nside_of(values.size)
    assert nside is not None
    return nside
