"""Cells: rows of near-square patches on which local weights live."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from ..core.streams import Array, Records, Span, spans
from ..kernels.smooth import add_windowed
from .grids import RingGrid

CELLS_PER_SIGMA = 1.5
WINDOW_CUT = 3.5  # in sigma
#: The moments of many maps are so large that a row of cells is taken in arcs of so many bytes.
ARC_BYTES = 8 << 20


@dataclass(frozen=True)
class CellGrid:
    """Rows at even steps in colatitude, with one cell on each pole. One row is the whole sky."""

    rows: int

    @classmethod
    def for_window(cls, sigma: float) -> "CellGrid":
        return cls(1 if sigma >= np.pi else ceil(np.pi * CELLS_PER_SIGMA / sigma) + 1)

    @property
    def side(self) -> float:
        return np.pi / max(self.rows - 1, 1)

    @cached_property
    def theta(self) -> Array:
        return np.arange(self.rows) * self.side

    @cached_property
    def counts(self) -> Array:
        return np.maximum(1, np.rint(2 * np.pi * np.sin(self.theta) / self.side)).astype(np.int64)

    @cached_property
    def starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.counts)])

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    def cell_span(self, row: int) -> Span:
        return int(self.starts[row]), int(self.starts[row + 1])

    def arcs(self, row: int, size: int, share: float = 1.0) -> list[Span]:
        """Spans of a row's cells, whose records of `size` numbers fill `share` of `ARC_BYTES`."""
        return spans(int(self.counts[row]), max(1, int(share * ARC_BYTES) // (8 * size)))

    def coarser(self) -> "CellGrid":
        return CellGrid(self.rows // 2 + 1 if self.rows > 3 else 1)

    def nearest_row(self, theta: Array) -> Array:
        return np.minimum(np.rint(theta / self.side).astype(np.int64), self.rows - 1)

    def ring_blocks(self, grid: RingGrid, pixels: int) -> list[tuple[int, Span]]:
        """Each row with the rings nearest to it, in blocks of about so many pixels."""
        return _grouped(self.nearest_row(grid.theta), grid, pixels)

    def ring_strips(self, grid: RingGrid, pixels: int) -> list[tuple[int, Span]]:
        """Each row with the rings between it and the next, in blocks of about so many pixels."""
        above = np.minimum((grid.theta / self.side).astype(np.int64), max(self.rows - 2, 0))
        return _grouped(above, grid, pixels)

    def members(
        self, row: int, grid: RingGrid, rings: Span, arc: Span | None = None
    ) -> tuple[Array, Array]:
        """The segments (start, stop, cell of the arc) of a block of rings, and their pixel area."""
        count = int(self.counts[row])
        edges = _clipped(_positions(np.arange(count + 1) / count, grid, rings), grid, rings)
        edges[0], edges[-1] = _ring_bounds(grid, rings)
        first, last = arc or (0, count)
        edges = edges[first : last + 1]
        cells = np.broadcast_to(np.arange(last - first)[:, None], edges[1:].shape)
        segments = np.stack([edges[:-1], edges[1:], cells], axis=-1).reshape(-1, 3)
        return segments, np.tile(grid.pixel_area[slice(*rings)], last - first)

    def interpolation(self, row: int, grid: RingGrid, rings: Span) -> tuple[Array, Array, Span]:
        """Bilinear interpolation from this row and the next to the rings between them.

        Gives the segments and tents for `kernels.combine`, and the span of cells they count from.
        """
        below = grid.theta[slice(*rings)] / self.side - row if self.rows > 1 else np.zeros(1)
        shares = [(row, 1 - below), (row + 1, below)][: self.rows]
        parts = [self._tents(near, row, share, grid, rings) for near, share in shares]
        segments, tents = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return segments, tents, (int(self.starts[row]), int(self.starts[row + len(shares)]))

    def _tents(
        self, row: int, first_row: int, share: Array, grid: RingGrid, rings: Span
    ) -> tuple[Array, Array]:
        count = int(self.counts[row])
        if count == 1:
            cells, (start, stop) = np.zeros(1, np.int64), _ring_bounds(grid, rings)
            centres, slope = np.zeros((1, 1)), np.zeros(1)
        else:
            # One more cell at each end carries the interpolation across longitude zero.
            positions = _positions((np.arange(-2, count + 2) + 0.5) / count, grid, rings)
            edges = _clipped(positions, grid, rings)
            cells, start, stop = np.arange(-1, count + 1) % count, edges[:-2], edges[2:]
            centres, slope = positions[1:-1], count / grid.nphi[slice(*rings)]
        cells = cells[:, None] + (self.starts[row] - self.starts[first_row])
        start, stop, cells, *tents = np.broadcast_arrays(start, stop, cells, share, centres, slope)
        segments = np.stack([start.T, stop.T, cells.T], axis=-1)
        return segments.reshape(-1, 3), np.stack([t.T for t in tents], axis=-1).reshape(-1, 3)

    def windowed(
        self,
        records: Records,
        theta: float,
        count: int,
        sigma: float,
        hole: float = 0.0,
        arc: Span | None = None,
    ) -> Array:
        """Gaussian-weighted sums of these cells' records around a row of `count` points.

        `arc` selects some of the points.
        """
        first, last = arc or (0, count)
        if self.rows == 1:
            return np.repeat(records.read(), last - first, axis=0)
        out, cut = np.zeros((last - first, records.size)), WINDOW_CUT * sigma
        for row in np.flatnonzero(np.abs(self.theta - theta) <= cut).tolist():
            arcs, start = self.arcs(row, records.size), int(self.starts[row])
            if len(out) < count:
                near = self._near(row, theta, 2 * np.pi * np.array([first, last]) / count, cut)
                held = (own + np.flatnonzero(near[own:end]) for own, end in arcs)
                arcs = [(int(own[0]), int(own[-1]) + 1) for own in held if own.size]
            for low, high in arcs:
                source = records.read(start + low, start + high).reshape(-1, records.size)
                places = (low, int(self.counts[row])), (first, count)
                add_windowed(source, self.theta[row], theta, sigma, hole * sigma, cut, out, *places)
        return out.reshape(-1, *records.shape)

    def _near(self, row: int, theta: float, ends: Array, reach: float) -> Array:
        """Flags a row's cells within `reach` of the arc at `theta` between two longitudes."""
        phi = (np.arange(self.counts[row]) + 0.5) * 2 * np.pi / self.counts[row]
        apart = np.abs((phi - ends.mean() + np.pi) % (2 * np.pi) - np.pi) - np.ptp(ends) / 2
        cosine = np.sin(theta) * np.sin(self.theta[row]) * np.cos(np.maximum(apart, 0))
        cosine += np.cos(theta) * np.cos(self.theta[row])
        return np.asarray(cosine >= np.cos(min(reach, np.pi)) - 1e-9)

    def at_row(self, records: Records, theta: float, count: int) -> Array:
        """These cells' records, interpolated bilinearly to a row of `count` points."""
        position = theta / self.side if self.rows > 1 else 0.0
        above = min(int(position), max(self.rows - 2, 0))
        shares = [(above, above + 1 - position), (above + 1, position - above)][: self.rows]
        out = np.zeros((count, records.size))
        for row, share in shares:
            values = records.read(*self.cell_span(row)).reshape(-1, records.size)
            along = (np.arange(count) + 0.5) * len(values) / count - 0.5
            before = np.floor(along).astype(np.int64)
            ahead = (along - before)[:, None]
            out += share * (
                (1 - ahead) * values[before] + ahead * values[(before + 1) % len(values)]
            )
        return out.reshape(count, *records.shape)

    def binned(self, records: Records, coarse: "CellGrid", row: int, arc: Span) -> Array:
        """The sums of these cells' records over each cell in an arc of a coarser grid's row."""
        out = np.zeros((arc[1] - arc[0], *records.shape))
        for fine in np.flatnonzero(coarse.nearest_row(self.theta) == row).tolist():
            turns = (np.arange(self.counts[fine]) + 0.5) / self.counts[fine]
            within = (turns * coarse.counts[row]).astype(np.int64)
            first, last = np.searchsorted(within, arc).tolist()
            if first < last:
                owners, firsts = np.unique(within[first:last] - arc[0], return_index=True)
                start = int(self.starts[fine])
                out[owners] += np.add.reduceat(records.read(start + first, start + last), firsts)
        return out


def window_area(sigma: float, hole: float = 0.0) -> float:
    """The integral of the Gaussian window over the sphere, in steradians."""
    if sigma >= np.pi:
        return 4 * np.pi
    distance = np.linspace(min(hole * sigma, 3.0), min(WINDOW_CUT * sigma, np.pi), 256)
    rings = 2 * np.pi * np.sin(distance) * np.exp(-0.5 * (distance / sigma) ** 2)
    return float(np.trapezoid(rings, distance))


def _grouped(rows: Array, grid: RingGrid, pixels: int) -> list[tuple[int, Span]]:
    found, firsts, counts = (a.tolist() for a in np.unique(rows, True, False, True))
    return [
        (row, rings)
        for row, first, count in zip(found, firsts, counts, strict=True)
        for rings in spans(first + count, max(1, pixels // grid.longest_ring), first)
    ]


def _ring_bounds(grid: RingGrid, rings: Span) -> tuple[Array, Array]:
    starts = grid.starts[rings[0] : rings[1] + 1] - grid.starts[rings[0]]
    return starts[:-1], starts[1:]


def _positions(turns: Array, grid: RingGrid, rings: Span) -> Array:
    """Where longitudes, in turns, fall in a block of rings, in pixels: (longitudes, rings)."""
    along = (turns[:, None] - grid.phi0[slice(*rings)] / (2 * np.pi)) * grid.nphi[slice(*rings)]
    return np.asarray(along + _ring_bounds(grid, rings)[0])


def _clipped(positions: Array, grid: RingGrid, rings: Span) -> Array:
    # The nudge settles pixels that lie on an edge, wherever the block starts.
    return np.clip(np.ceil(positions - 1e-6).astype(np.int64), *_ring_bounds(grid, rings))
