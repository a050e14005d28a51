"""The two ways in which maps divide the sky. Both keep their pixels in rings, from the north."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from hashlib import sha256

import ducc0
import numpy as np

from ..core.streams import Array, Span
from .beams import pixel_window
from .grids import WHOLE_SKY, Extent, RingGrid, healpix_grid, nside_of


class Pixelization(ABC):
    """A grid for maps, without its frame."""

    #: For CAR, the nside that holds the same multipoles.
    nside: int

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def name(self) -> str:
        """For files and datasets."""

    @property
    @abstractmethod
    def extent(self) -> Extent: ...

    @property
    @abstractmethod
    def sky_fraction(self) -> float:
        """Exactly 1 for the whole sphere."""

    @abstractmethod
    def rings(self, *, windowed: bool = False) -> RingGrid:
        """`windowed` is for maps that hold their pixel window."""

    @abstractmethod
    def window(self, lmax: int, spin: int) -> Array:
        """As much of the pixel window as transforms do not allow for."""

    @abstractmethod
    def iterations(self, lmax: int) -> int:
        """How often a transform to a_lm should be refined."""

    @abstractmethod
    def pixel_at(self, angles: Array) -> Array:
        """The pixel at each colatitude and longitude, or -1 outside the grid."""

    @abstractmethod
    def neighbours(self, pixels: Array) -> Array:
        """As (pixels, 8), with -1 where there is none. They are at most two rings away."""

    @abstractmethod
    def points_in(self, span: Span, ratio: int) -> Array:
        """The angles of `ratio` by `ratio` points in each pixel, as (points, 2)."""


@dataclass(frozen=True)
class Healpix(Pixelization):
    """In RING order."""

    nside: int

    @classmethod
    def of_size(cls, pixels: int) -> "Healpix":
        nside = nside_of(pixels)
        assert nside is not None
        return cls(nside)

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    @property
    def name(self) -> str:
        return str(self.nside)

    @property
    def extent(self) -> Extent:
        return WHOLE_SKY

    @property
    def sky_fraction(self) -> float:
        return 1.0

    def rings(self, *, windowed: bool = False) -> RingGrid:
        del windowed
        return healpix_grid(self.nside)

    def window(self, lmax: int, spin: int) -> Array:
        return pixel_window(self.nside, lmax, spin)

    def iterations(self, lmax: int) -> int:
        """One pass errs by about 0.1 / nside, so small maps get more, and can afford them."""
        return 3 if self.nside <= 64 or lmax > 2 * self.nside else int(self.nside <= 128)

    def pixel_at(self, angles: Array) -> Array:
        return np.asarray(self._base().ang2pix(angles))

    def neighbours(self, pixels: Array) -> Array:
        return np.asarray(self._base().neighbors(pixels))

    def points_in(self, span: Span, ratio: int) -> Array:
        fine, (y, x) = self._base(ratio), np.divmod(np.arange(ratio**2), ratio)
        corners = self._base().pix2xyf(np.arange(*span))[:, None] * np.array([ratio, ratio, 1])
        inside = corners + np.stack([x, y, 0 * x], axis=1)
        return np.asarray(fine.pix2ang(fine.xyf2pix(inside.reshape(-1, 3))))

    def parents(self, pixels: Array, coarse: "Healpix") -> Array:
        """The pixels that hold these, in a map whose nside divides this one's."""
        ratio = self.nside // coarse.nside
        return np.asarray(coarse._base().xyf2pix(self._base().pix2xyf(pixels) // [ratio, ratio, 1]))

    def ring_of_nested(self, pixels: Array) -> Array:
        return np.asarray(self._base().nest2ring(pixels))

    def nested_of_ring(self, pixels: Array) -> Array:
        return np.asarray(self._base().ring2nest(pixels))

    def _base(self, ratio: int = 1) -> ducc0.healpix.Healpix_Base:
        return ducc0.healpix.Healpix_Base(self.nside * ratio, "RING")


@dataclass(frozen=True)
class Car(Pixelization):
    """A rectangle of the plate carree projection, with longitude rising along each ring.

    Its image may run the other way along either axis, which changes nothing on the sky.
    """

    rows: int
    columns: int
    per_half_turn: float  # rows from pole to pole
    per_turn: int  # columns in a whole circle
    first_row: float  # the colatitude of the northern one, in rows
    first_column: float  # the longitude of the western one, in columns
    #: Whether the image starts in the south, and whether longitude falls along its rows.
    flips: tuple[bool, bool] = field(default=(True, True), compare=False)
    #: The image's WCS cards, if it was read from one.
    cards: Mapping[str, str | float] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "nside", max(int(min(self.per_half_turn, self.per_turn / 2) / 3), 1)
        )

    def __str__(self) -> str:
        arcmin = 10800 / self.per_half_turn
        return f"CAR of {self.columns} x {self.rows} pixels of {arcmin:.4g} arcmin"

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def name(self) -> str:
        place = (self.rows, self.columns, self.per_half_turn, self.per_turn)
        return (
            "car"
            + sha256(repr((*place, self.first_row, self.first_column)).encode()).hexdigest()[:8]
        )

    @property
    def steps(self) -> tuple[float, float]:
        """In colatitude and in longitude, in radians."""
        return np.pi / self.per_half_turn, 2 * np.pi / self.per_turn

    @property
    def extent(self) -> Extent:
        edges = (self.first_row - 0.5 + np.array([0, self.rows])) * self.steps[0]
        north, south = np.clip(edges, 0, np.pi).tolist()
        return north, south

    @property
    def sky_fraction(self) -> float:
        north, south = np.cos(self.extent)
        return round(float((north - south) / 2 * self.columns / self.per_turn), 12)

    def rings(self, *, windowed: bool = False) -> RingGrid:
        return _car_rings(self, windowed)

    def window(self, lmax: int, spin: int) -> Array:
        del spin
        return np.ones(lmax + 1)

    def iterations(self, lmax: int) -> int:
        """The weights are exact up to half the rows, and further on a map that avoids the poles."""
        north, south = self.extent
        polar = min(north, np.pi - south) < 4 * self.steps[0] and self.columns == self.per_turn
        return 2 * (polar and 2 * lmax >= self.per_half_turn)

    def row_at(self, theta: Array) -> Array:
        rows = np.floor(theta / self.steps[0] - self.first_row + 0.5 - 1e-9 * (theta > 3))
        return np.where((rows >= 0) & (rows < self.rows), rows, -1).astype(np.int64)

    def column_at(self, phi: Array) -> Array:
        columns = np.floor(phi / self.steps[1] - self.first_column + 0.5).astype(np.int64)
        columns %= self.per_turn
        return np.where(columns < self.columns, columns, -1)

    def pixel_at(self, angles: Array) -> Array:
        rows, columns = self.row_at(angles[:, 0]), self.column_at(angles[:, 1])
        return np.where((rows < 0) | (columns < 0), -1, rows * self.columns + columns)

    def neighbours(self, pixels: Array) -> Array:
        down, along = np.array(np.divmod(np.delete(np.arange(9), 4), 3)) - 1
        found, (row, column) = (
            pixels[:, None] + down * self.columns + along,
            np.divmod(pixels, self.columns),
        )
        edge = (row == 0) | (row == self.rows - 1) | (column == 0) | (column == self.columns - 1)
        rows, columns = row[edge, None] + down, (column[edge, None] + along) % self.per_turn
        inside = (rows >= 0) & (rows < self.rows) & (columns < self.columns)
        found[edge] = np.where(inside, rows * self.columns + columns, -1)
        return np.asarray(found)

    def points_in(self, span: Span, ratio: int) -> Array:
        offsets = (np.stack(np.divmod(np.arange(ratio**2), ratio), axis=1) + 0.5) / ratio - 0.5
        points = self.rings().angles(np.arange(*span))[:, None] + offsets * self.steps
        points[..., 0] = np.clip(points[..., 0], 0, np.pi)
        return np.asarray(points.reshape(-1, 2))

    def image(self, values: Array) -> Array:
        """A view of (..., pixels) in the order of the rings as the image's (..., rows, columns)."""
        down, along = (slice(None, None, -1 if flip else 1) for flip in self.flips)
        return values.reshape(*values.shape[:-1], self.rows, self.columns)[..., down, along]

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int, int]]:
        """Rectangles that make up a span and are each one run in the other order.

        It works both ways, between the rings' order and the image's. Each is given as its first
        pixel in this order and in the other, its rows and its columns.
        """
        while start < stop:
            row, column = divmod(start, self.columns)
            width = min(self.columns - column, stop - start)
            height = (stop - start) // self.columns if width == self.columns else 1
            other_row = self.rows - row - height if self.flips[0] else row
            other_column = self.columns - column - width if self.flips[1] else column
            yield start, other_row * self.columns + other_column, height, width
            start += height * width

    def flipped(self, piece: Array, height: int, width: int) -> Array:
        """One of the `pieces`, of shape (components, pixels), in the other order."""
        return replace(self, rows=height, columns=width).image(piece)

    def widened(self, extent: Extent, longitudes: "tuple[float, float] | None") -> "Car":
        """The same pixels over at least this much sky. None stands for all longitudes."""
        north, south = np.array(extent) / self.steps[0] - self.first_row
        room = np.floor([self.first_row + 1e-6, self.per_half_turn - self.first_row + 1e-6])
        before = int(np.clip(np.ceil(-north - 0.5 - 1e-6), 0, room[0]))
        rows = before + int(np.clip(np.ceil(south + 0.5 - 1e-6), self.rows, room[1] + 1))
        west, columns = (self.per_turn - self.columns) // 2, self.per_turn
        if longitudes:
            first, last = np.array(longitudes) / self.steps[1] - self.first_column
            turns = np.round((first + last - self.columns) / 2 / self.per_turn) * self.per_turn
            west = max(int(np.ceil(turns - first - 0.5 - 1e-6)), 0)
            east = max(int(np.ceil(last - turns + 0.5 - 1e-6)), self.columns)
            columns = min(west + east, self.per_turn)
        if (rows, columns) == (self.rows, self.columns):
            return self
        first_column = round((self.first_column - west) % self.per_turn, 3)
        place = self.first_row - before, first_column
        return Car(rows, columns, self.per_half_turn, self.per_turn, *place, self.flips)

    def offset(self, other: "Car") -> tuple[float, float]:
        """How many rows south and columns east of this grid another with such pixels starts."""
        return other.first_row - self.first_row, other.first_column - self.first_column

    def overlap(self, other: "Car") -> "Car | None":
        """The smallest rectangle that holds all that two cut-outs of one grid share, if anything.

        Two wide ones can meet at both ends, and it then holds a gap too.
        """
        down, along = map(round, self.offset(other))
        north, south = max(down, 0), min(down + other.rows, self.rows)
        shared = np.flatnonzero((np.arange(self.columns) - along) % self.per_turn < other.columns)
        if north >= south or not shared.size:
            return None
        gaps = np.diff(shared, prepend=shared[-1] - self.per_turn)
        west, columns = int(shared[gaps.argmax()]), self.per_turn + 1 - int(gaps.max())
        place = self.first_row + north, round((self.first_column + west) % self.per_turn, 3)
        return Car(south - north, columns, self.per_half_turn, self.per_turn, *place, self.flips)

    @property
    def longitudes(self) -> "tuple[float, float] | None":
        """Those of its western and eastern edges, or None if it goes all the way round."""
        west = (self.first_column - 0.5) * self.steps[1]
        return (
            None if self.columns == self.per_turn else (west, west + self.columns * self.steps[1])
        )


def as_pixelization(grid: int | Pixelization) -> Pixelization:
    """A number is an nside."""
    return grid if isinstance(grid, Pixelization) else Healpix(grid)


@lru_cache(16)
def _car_rings(car: Car, windowed: bool) -> RingGrid:
    places, half_turn = car.first_row + np.arange(car.rows), car.per_half_turn
    theta = np.clip(places * car.steps[0], 0, np.pi)
    areas = 2 * np.pi * np.sin(theta) * car.steps[0]
    # The poles lie on rows for Clenshaw and Curtis, and between rows for Fejer's first rule.
    rule = {0.0: ("CC", 1), 0.5: ("F1", 0)}.get(car.first_row % 1)
    if rule and half_turn == int(half_turn):
        areas = ducc0.sht.get_gridweights(rule[0], int(half_turn) + rule[1])[places.astype(int)]
    nphi, phi0 = np.full(car.rows, car.per_turn), np.full(car.rows, car.first_column * car.steps[1])
    starts = np.arange(car.rows + 1) * car.columns
    return RingGrid(theta, nphi, phi0, areas / car.per_turn, starts, windowed)
