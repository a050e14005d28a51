"""The pixel domain: one set of weights for the sky, or for each of its regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array, Records, Source, Span, Store
from ..core.workspace import Workspace
from ..ilc.solver import Estimator
from ..sphere.cells import CELLS_PER_SIGMA, CellGrid
from ..sphere.grids import RingGrid
from .local import cell_records
from .sums import Fit, add_moments, sample_bytes, total_moments, weighted_sum

_PIXELS_PER_WEIGHT = 4  # a region with fewer cannot be fitted


@dataclass(frozen=True, eq=False)
class Regions:
    """A label map with its sorted labels. Pixels without a label form one more region."""

    labels: Array
    label_map: Source

    @property
    def count(self) -> int:
        return self.labels.size + 1

    def indices(self, span: Span) -> Array:
        return np.asarray(np.searchsorted(self.labels, self.label_map.read(*span)[0]))


def region_moments(
    maps: Sequence[Source], usable: Source | None, regions: Regions | None, workspace: Workspace
) -> Array:
    def add(span: Span, moments: Array) -> None:
        segments = _segments(regions, span)
        add_moments(maps, span, usable, segments, np.ones(len(segments)), moments)

    count = regions.count if regions else 1
    return total_moments(count, maps, _spans(maps, workspace), add, workspace)


def fit_regions(
    moments: Array, noise_moments: Array | None, regions: Regions | None, estimator: Estimator
) -> tuple[Array, Fit]:
    """Weights as (regions, sets, maps). Regions too small to fit take those of the whole sky."""
    warnings = []
    if regions:
        starved = moments[:, -1] < _PIXELS_PER_WEIGHT * estimator.maps
        starved[-1] = True
        if starved[:-1].any():
            labels = ", ".join(f"{label:.0f}" for label in regions.labels[starved[:-1]][:8])
            warnings.append(
                Caution(
                    "starved_regions",
                    f"{starved.sum() - 1} of the regions ({labels}) have too few usable pixels, "
                    "and take the weights of the whole sky",
                )
            )
        for sums in (moments, noise_moments):
            if sums is not None:
                sums[starved] = sums.sum(axis=0)
    weights = np.concatenate(
        [
            estimator.weights(
                moments[i : i + 1], None if noise_moments is None else noise_moments[i : i + 1]
            )
            for i in range(len(moments))
        ]
    )
    modes = moments[:, -1] * estimator.method.samples_per_mode
    loss = np.minimum(1, estimator.loss_per_mode / np.maximum(modes, 1e-30))
    return weights, Fit(estimator.own_moments(moments), modes, loss, warnings=warnings)


def apply_regions(
    maps: Sequence[Source],
    weights: Array,
    regions: Regions | None,
    out: Store,
    workspace: Workspace,
) -> None:
    workspace.each(
        lambda span: out.write(
            span[0], weighted_sum(maps, span, weights, _segments(regions, span))
        ),
        _spans(maps, workspace),
    )


def blend_sigma(fwhm: float, grid: RingGrid) -> float:
    """The width in radians of a blend given in degrees, or the least that the grid resolves."""
    two_pixels = 2 * np.sqrt(grid.pixel_area[0])
    return float(max(np.radians(fwhm) / np.sqrt(8 * np.log(2)), CELLS_PER_SIGMA * two_pixels))


def blend(
    weights: Array,
    regions: Regions,
    grid: RingGrid,
    sigma: float,
    out: Records,
    workspace: Workspace,
) -> None:
    """Smooth the map of the regions' weights onto cells. Means keep the constraints."""
    cells = CellGrid.for_window(sigma)
    table = np.column_stack(
        [weights.reshape(len(weights), -1).view(np.float64), np.ones(len(weights))]
    )
    summed = cell_records("blend", cells, table.shape[1], workspace)
    blocks = cells.ring_blocks(grid, workspace.block // 64)

    def sum_row(row: int) -> None:
        sums = np.zeros((cells.counts[row], table.shape[1]))
        for rings in (rings for owner, rings in blocks if owner == row):
            segments = cells.members(row, grid, rings)[0]
            segments = segments[np.argsort(segments[:, 0], kind="stable")]
            owners = np.repeat(segments[:, 2], segments[:, 1] - segments[:, 0])
            pairs = owners * regions.count + regions.indices(grid.pixel_span(rings))
            pairs, counts = np.unique(pairs, return_counts=True)
            np.add.at(sums, pairs // regions.count, counts[:, None] * table[pairs % regions.count])
        summed.write(int(cells.starts[row]), sums)

    def smooth_row(row: int) -> None:
        sums = cells.windowed(summed, float(cells.theta[row]), int(cells.counts[row]), sigma)
        out.write(int(cells.starts[row]), (sums[:, :-1] / sums[:, -1:]).view(np.complex128))

    workspace.each(sum_row, range(cells.rows))
    workspace.each(smooth_row, range(cells.rows))


def _spans(maps: Sequence[Source], workspace: Workspace) -> list[Span]:
    return workspace.spans(maps[0].length, sample_bytes(len(maps), maps[0].components))


def _segments(regions: Regions | None, span: Span) -> Array:
    """The runs of pixels in one region, sorted by region."""
    if regions is None:
        return np.array([[0, span[1] - span[0], 0]])
    indices = regions.indices(span)
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(indices)) + 1, [indices.size]])
    segments = np.stack([bounds[:-1], bounds[1:], indices[bounds[:-1]]], axis=1)
    return segments[np.argsort(segments[:, 2], kind="stable")]
