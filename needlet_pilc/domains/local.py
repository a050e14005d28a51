"""Weights that vary over the sky: moments per cell, windows, and interpolation."""

from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from ..core.streams import Array, InMemory, Records, Source, Span
from ..core.workspace import DEFAULT_BLOCK, Workspace
from ..ilc.methods import moment_count
from ..sphere.cells import CellGrid, window_area
from ..sphere.grids import RingGrid
from .sums import add_moments, empty_moments, sample_bytes, weighted_sum


def cell_records(name: str, cells: CellGrid, size: int, workspace: Workspace) -> Records:
    return Records(workspace.storage.temporary(name, 1, cells.count * size, np.float64), (size,))


class LocalMoments:
    """The moments of some maps in a Gaussian window around each cell."""

    def __init__(
        self,
        name: str,
        maps: Sequence[Source],
        weight: Source | None,
        grid: RingGrid,
        cells: CellGrid,
        workspace: Workspace,
    ) -> None:
        size = moment_count(len(maps) * maps[0].components)
        self.name, self.cells = name, cells
        self.total = np.zeros(size)
        records = cell_records(f"{name}-0", cells, size, workspace)
        self.levels = [(cells, records)]

        def of_block(block: tuple[int, Span, Span]) -> tuple[int, Array]:
            row, arc, rings = block
            moments, segments = (
                empty_moments(arc[1] - arc[0], maps),
                cells.members(row, grid, rings, arc),
            )
            add_moments(maps, grid.pixel_span(rings), weight, *segments, moments)
            return int(cells.starts[row]) + arc[0], moments

        pixels = workspace.block // sample_bytes(len(maps), maps[0].components)
        by_row = cells.ring_blocks(grid, pixels)
        for row in set(range(cells.rows)) - {row for row, _ in by_row}:
            for first, last in cells.arcs(row, size):
                records.write(int(cells.starts[row]) + first, empty_moments(last - first, maps))
        blocks = sorted((row, arc, rings) for row, rings in by_row for arc in cells.arcs(row, size))
        for start, parts in groupby(workspace.map(of_block, blocks), itemgetter(0)):
            moments = next(parts)[1]
            for _, more in parts:  # noqa: B031
                moments += more
            records.write(start, moments)
            self.total += moments.sum(axis=0)

    def add_level(self, coarse: CellGrid, workspace: Workspace) -> None:
        """Sum the moments of the last level's cells in those of a coarser grid."""
        fine, summed = self.levels[-1]
        records = cell_records(f"{self.name}-{len(self.levels)}", coarse, summed.size, workspace)

        def of_row(row: int) -> None:
            for arc in coarse.arcs(row, summed.size, 0.5):
                records.write(
                    int(coarse.starts[row]) + arc[0], fine.binned(summed, coarse, row, arc)
                )

        workspace.each(of_row, range(coarse.rows))
        self.levels.append((coarse, records))

    def around(self, row: int, sigma: float, hole: float, usable_share: float) -> Array:
        """The windowed moments of one row of cells.

        A window is widened until it holds `usable_share` times its own area of usable sky.
        """
        theta, count = float(self.cells.theta[row]), int(self.cells.counts[row])
        moments = self.cells.windowed(self.levels[0][1], theta, count, sigma, hole)
        needed = usable_share * window_area(sigma, hole)
        for level, (cells, records) in enumerate(self.levels[1:], 1):
            lacking = needed - moments[:, -1]
            if lacking.max() <= 1e-6 * needed:
                break
            # Just enough of a window twice as wide, so that the weights stay continuous.
            wider = cells.windowed(records, theta, count, sigma * 2**level)
            share = np.clip(lacking, 0, wider[:, -1]) / np.maximum(wider[:, -1], 1e-300)
            wider *= share[:, None]
            moments += wider
        return moments


class LocalSum(Source):
    """The maps combined with weights interpolated between the cells' centres, less a fixed set."""

    def __init__(
        self,
        maps: Sequence[Source],
        weights: Records,
        cells: CellGrid,
        grid: RingGrid,
        block: int,
        less: Array | float = 0.0,
    ) -> None:
        super().__init__(maps[0].components, grid.pixels)
        self.maps, self.weights, self.cells, self.grid, self.less = maps, weights, cells, grid, less
        self.strips = cells.ring_strips(grid, block // sample_bytes(len(maps), self.components))

    def fill(self, start: int, out: Array) -> None:
        first, last = self.grid.ring_of(np.array([start, start + out.shape[1] - 1])).tolist()
        for row, (north, south) in self.strips:
            if north <= last and south > first:
                rings = max(north, first), min(south, last + 1)
                segments, tents, near = self.cells.interpolation(row, self.grid, rings)
                low, high = self.grid.pixel_span(rings)
                weights = self.weights.read(*near) - self.less
                summed = weighted_sum(self.maps, (low, high), weights, segments, tents)
                place = out[:, max(low - start, 0) : high - start]
                place[...] = summed[:, max(start - low, 0) :][:, : place.shape[1]]


def mean_weights(weights: Records, cells: CellGrid) -> Array:
    """The first set of weights, averaged over the sphere."""
    rows = (weights.read(*cells.cell_span(row)) for row in range(cells.rows))
    return np.asarray(sum(row[:, 0].sum(axis=0) for row in rows) / cells.count)


def interpolated(values: Array, cells: CellGrid, grid: RingGrid) -> Array:
    """One complex number per cell as a map, just as `LocalSum` interpolates it."""
    unit = InMemory(np.broadcast_to(np.array([[1], [0]], np.float32), (2, grid.pixels)))
    weights = Records.of(values.astype(np.complex128).reshape(-1, 1, 1))
    real, imaginary = LocalSum([unit], weights, cells, grid, DEFAULT_BLOCK).read()
    return np.asarray(real + 1j * imaginary)
