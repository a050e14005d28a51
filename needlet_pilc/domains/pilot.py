"""The pilot of adaptive weights: a cheap look at all inputs, on a few rings and in large cells.

It settles each band's weights for the whole sky, and the few directions in which they may then
vary. Only those combinations of the inputs are ever made into whole maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.streams import Array
from ..core.workspace import Workspace
from ..ilc.directions import cell_emphasis, find_directions, free_moves
from ..ilc.methods import about_zero, moment_count
from ..ilc.shrinkage import Sample
from ..ilc.solver import Estimator
from ..sphere.alm import FilteredAlm
from ..sphere.cells import CellGrid
from ..sphere.grids import RingGrid, band_grid, thinned
from ..sphere.resample import SkyMap
from ..sphere.windows import correlation
from .local import LocalMoments
from .needlet import Band, band_maps, band_modes, band_weight
from .whitening import with_times_i

_RINGS = 128  # that cross the usable sky, if the band has as many
_MODES_PER_INPUT, _FEWEST_PER_INPUT = 8, 2  # in a cell
_MOST_CELLS, _MOST_ROWS = 400, 61
_MOST_VALUES = 1 << 20  # in the moments of all cells


@dataclass(frozen=True)
class Pilot:
    """Where a band is sampled, and the independent modes that this finds in a steradian."""

    grid: RingGrid
    cells: CellGrid
    density: float
    most_cells: int  # that are kept

    @classmethod
    def of(
        cls, band: Band, estimator: Estimator, sky_fraction: float, counted: float = 1.0
    ) -> "Pilot":
        """`counted` is the share of the band's modes that its filter leaves."""
        real, whole = estimator.real_form, band_grid(band.lmax)
        sky_fraction = min(sky_fraction, float(-np.diff(np.cos(band.extent))[0] / 2))
        step = max(1, int(whole.rings * sky_fraction**0.5 / _RINGS))
        density = band_modes(band.window, real) / (4 * np.pi)
        if step > 1:
            # Along a ring, a new mode starts after the integral of the squared correlation.
            distances = np.linspace(0, min(np.pi, 60 / band.lmax), 200)
            length = 2 * np.trapezoid(correlation(band.window, distances) ** 2, distances)
            spacing = step * np.pi / whole.rings
            density = min(density, real.method.samples_per_mode / (spacing * length))
        values = moment_count(real.method.components * real.maps)
        most = max(2, min(_MOST_CELLS, _MOST_VALUES // values))
        area = _MODES_PER_INPUT * (estimator.freedom + 1) / (counted * density)
        rows = min(int(np.pi / max(area, 4 * np.pi * sky_fraction / most) ** 0.5) + 1, _MOST_ROWS)
        cells = CellGrid(rows if rows > 2 else 1)
        return cls(thinned(whole, step).within(band.reach), cells, counted * density, 3 * most // 2)


def sample_cells(
    sets: Sequence[Sequence[FilteredAlm]],
    band: Band,
    pilot: Pilot,
    estimator: Estimator,
    usable: SkyMap | None,
    workspace: Workspace,
) -> list[Array]:
    """For each set of maps, the moments of the cells with the most usable sky."""
    weight, found, chosen = band_weight(usable, pilot.grid, workspace), [], None
    # On small scales, E and B as scalars have the local covariance of Q and U, at half the cost.
    scalars = pilot.grid.rings < band.grid.rings and estimator.method.sets == 1
    spin = 0 if scalars else estimator.method.spin
    for alms in sets:
        maps = band_maps(alms, band, spin, workspace, pilot.grid)
        ((_, records),) = LocalMoments(
            "pilot", maps, weight, pilot.grid, pilot.cells, workspace
        ).levels
        if chosen is None:
            rows = map(pilot.cells.cell_span, range(pilot.cells.rows))
            areas = np.concatenate([records.read(*span)[:, -1] for span in rows])
            chosen = np.sort(np.argsort(-areas, kind="stable")[: pilot.most_cells])
            chosen = chosen[areas[chosen] > 0]
        moments = np.array([records.read(cell, cell + 1)[0] for cell in chosen.tolist()])
        found.append(about_zero(moments.reshape(-1, records.size)))
    return found


def in_real_form(moments: Array, estimator: Estimator) -> Array:
    """With those of the maps times i, if the weights are complex and the moments lack them."""
    if not estimator.method.is_complex or estimator.unfolded:
        return moments
    return with_times_i(moments)


def whole_sky(cells: Sequence[Array], density: float, estimator: Estimator) -> Sample:
    """The sum of the cells, each divided by its cleaned variance so that none dominates."""
    real, modes = estimator.real_form, cells[0][:, -1] * density
    covariances = real.method.covariance(in_real_form(cells[0], estimator))
    # A sliver of a cell is as faint as chance makes it.
    enough = np.minimum(modes / (_FEWEST_PER_INPUT * (estimator.freedom + 1)), 1)
    emphasis = cell_emphasis(covariances, modes * enough, real) / cells[0][:, -1]
    signal, *noise = (in_real_form((emphasis @ own)[None], estimator)[0] for own in cells)
    for summed in (signal, *noise):
        summed[-1] = modes.sum()
    return Sample(signal, noise[0] if noise else None, float(modes.sum()))


def choose_basis(
    cells: Array, density: float, estimator: Estimator, base: Array
) -> tuple[Array, Array]:
    """Real rows that mix the maps into those on which local weights act, and where these start.

    The first row is the first set of `base`, and the others are free of the signal. The starting
    weights have shape (sets, rows).
    """
    real, count, modes = estimator.real_form, estimator.maps, cells[:, -1] * density
    enough = modes > _FEWEST_PER_INPUT * (estimator.freedom + 1)
    directions = np.empty((0, real.maps))
    if enough.sum() > 1 and estimator.freedom:
        covariances = real.objective(in_real_form(cells[enough], estimator))
        mean = covariances.mean(axis=(0, 1))
        candidates = [free_moves(real.responses, mean)]
        if real.maps > count and not base[:, count:].any():  # then real directions come first
            moves = free_moves(estimator.responses, mean[:count, :count])
            candidates.insert(0, np.pad(moves, ((0, 0), (0, count))))
        directions = find_directions(covariances, modes[enough], base, candidates)
    basis = np.vstack([base[:1], base[1:] - base[:1], directions])
    start = np.eye(len(base), len(basis))
    start[:, 0] = 1
    return basis, start
