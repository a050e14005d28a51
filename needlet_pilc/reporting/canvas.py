"""The points of a picture of the sky, at which maps of any size and grid are looked up."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..core.streams import Array, spans
from ..pages.pictures import Picture, symmetric_limits
from ..sphere.grids import healpix_grid
from ..sphere.pixelization import Pixelization
from ..sphere.projection import View
from ..sphere.resample import SkyMap

#: Says which of some colatitudes and longitudes belong to a part of the sky.
Region = Callable[[Array], Array]

_SURVEY_NSIDE, _FEWEST_FOUND, _FINE_SAMPLE = 64, 500, 1 << 17
_CLOSE_UP_ROWS = 1.6  # a close-up is square, so it has more rows for the same width
_MOST_SAMPLES, _BATCH = 8, 1 << 16  # along a point's side, and in all at once


class Survey:
    """Finds where a region of a map lies, from a sample of its pixels."""

    def __init__(self, grid: Pixelization, region: Region) -> None:
        self._region, nside = region, min(grid.nside, _SURVEY_NSIDE)
        angles = healpix_grid(nside).angles(np.arange(12 * nside**2))
        self._found = angles[region(angles)]
        if len(self._found) < _FEWEST_FOUND and grid.nside > nside:
            # Steps of the golden ratio do not fall into step with the grid's rows.
            places = np.sort(np.arange(_FINE_SAMPLE) * (5**0.5 - 1) / 2 % 1)
            angles = grid.rings().angles((places * grid.size).astype(np.int64))
            spacing = np.sqrt(4 * np.pi * grid.sky_fraction / _FINE_SAMPLE)
            self._found, nside = angles[region(angles)], min(grid.nside, int(1 / spacing) + 1)
        self.view = View.around(self._found, 1 / nside)
        self._everywhere = angles

    def canvas(self, rows: int) -> "Canvas":
        """`rows` is for the whole sky. A close-up gets as many as suit the same width."""
        return Canvas(
            self.view, int(rows * (_CLOSE_UP_ROWS if self.view.centre else 1)), self._region
        )

    @cached_property
    def even_sample(self) -> Array:
        """Directions in the region that each stand for the same area."""
        if self.view.centre and (canvas := self.canvas(100)).seen.any():
            return np.asarray(canvas.angles[canvas.seen])
        return self._found if len(self._found) else self._everywhere


class Canvas:
    """The points of an image that are on the sky. Each covers the same area."""

    def __init__(self, view: View, rows: int, region: Region) -> None:
        self.view, (self._inside, self._left, self._up) = view, view.points(rows)
        self.angles = view.angles(self._left, self._up)
        #: The side of a point, in radians.
        self.spacing = float(np.sqrt(view.area / len(self.angles)))
        self.seen = region(self.angles)
        self._crop: tuple[slice, slice] = np.s_[:, :]
        if view.centre and self.seen.any():
            down, across = (index[self.seen] for index in np.nonzero(self._inside))
            first, second = (slice(max(i.min() - 3, 0), i.max() + 4) for i in (down, across))
            self._crop = first, second

    def averaged(self, sky: SkyMap) -> Array:
        """(components, points): where the map is finer, a mean over each point's observed part."""
        side = int(np.clip(round(self.spacing * sky.nside), 1, _MOST_SAMPLES))
        if side == 1:
            return sky.at(self.angles, None).astype(np.float32)
        steps = (2 * np.arange(side) + 1) / side - 1
        across, down = (
            o.ravel() / n
            for o, n in zip(np.meshgrid(steps, steps), self._inside.shape[::-1], strict=True)
        )
        out = np.empty((sky.values.components, len(self.angles)), np.float32)
        # From north to south, so that the map is read about once.
        order = np.argsort(self.angles[:, 0], kind="stable")
        for span in spans(order.size, _BATCH // side**2):
            points = order[slice(*span)]
            left, up = self._left[points, None] + across, self._up[points, None] + down
            values = sky.at(self.view.angles(left.ravel(), up.ravel()), None)
            values = values.reshape(len(out), points.size, -1)
            counts = (~np.isnan(values)).sum(axis=2)
            out[:, points] = np.nansum(values, axis=2) / np.where(counts, counts, np.nan)
        return out

    def picture(
        self,
        title: str,
        label: str,
        values: Array,
        limits: tuple[float, float] | None = None,
        *,
        signed: bool = True,
    ) -> Picture:
        image = np.full(self._inside.shape, np.nan, np.float32)
        image[self._inside] = values
        limits, crop = limits or symmetric_limits(values), self._crop
        return Picture(title, label, image[crop], limits, self._inside[crop], signed=signed)

    def in_words(self) -> str:
        if not self.view.centre:
            return "The whole sky in Mollweide projection, with longitude 0 in the middle"
        theta, longitude = np.degrees(self.view.centre)
        return (
            f"The sky within {np.degrees(self.view.radius):.2g}° of longitude {longitude:.0f}°, "
            f"latitude {90 - theta:.0f}°"
        )
