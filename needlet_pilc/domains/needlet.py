"""The needlet domain: one band at a time, with weights that vary over the sky."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.streams import Array, Records, Source, Stacked, StackedStores, Store, spans
from ..core.workspace import Workspace
from ..ilc.methods import about_zero
from ..ilc.solver import Estimator
from ..sphere.alm import FilteredAlm, kept_alms, store_alms, weighted_sum_of
from ..sphere.cells import CELLS_PER_SIGMA, CellGrid, window_area
from ..sphere.grids import WHOLE_SKY, Extent, RingGrid, band_grid
from ..sphere.resample import SkyMap
from ..sphere.transforms import analyse, at_once, synthesize
from ..sphere.windows import correlation, effective_modes, highest_multipole
from .local import LocalMoments, LocalSum, mean_weights
from .sums import Fit

_ROUNDING = 1e-10
_MARGIN = 8 * np.pi  # in radians, over the number of multipoles in the band


@dataclass(frozen=True, eq=False)
class Band:
    """A window in l, and the window on the sky in which its weights are fitted."""

    window: Array
    sigma: float  # radians; pi and above is the whole sky
    hole: float  # in sigma
    usable_share: float = 0.5  # of a window's area, that it must hold of usable sky
    extent: Extent = WHOLE_SKY  # the colatitudes at which its weights are needed

    @property
    def lmax(self) -> int:
        return highest_multipole(self.window)

    @property
    def reach(self) -> Extent:
        """Its extent, and as far beyond as its needlets carry the sky."""
        margin = _MARGIN / np.count_nonzero(self.window)
        return self.extent[0] - margin, self.extent[1] + margin

    @property
    def grid(self) -> RingGrid:
        return band_grid(self.lmax).within(self.reach)

    @property
    def is_confined(self) -> bool:
        return self.grid.rings <= self.lmax

    @property
    def cells(self) -> CellGrid:
        return CellGrid.for_window(self.sigma)


def band_modes(window: Array, estimator: Estimator) -> float:
    lmin = 0 if estimator.method.fields == "T" else 2
    return effective_modes(window, lmin) * estimator.method.samples_per_mode


def sigma_for_bias(window: Array, estimator: Estimator, bias: float) -> float:
    """The width of the window on the sky at which the share `bias` of the signal is lost.

    With K free weights and n modes in the band, the loss in a window of area 2 pi sigma^2 is
    K / (n sigma^2 / 2), so sigma^2 = 2 K / (bias n).
    """
    if estimator.freedom == 0:
        return np.pi
    if estimator.unfolded:  # whitened B then bears more than its half of the loss
        bias *= 0.75
    sigma = np.sqrt(2 * estimator.loss_per_mode / (bias * band_modes(window, estimator)))
    two_rings = 2 * np.pi / (highest_multipole(window) + 1)
    return float(np.clip(sigma, min(CELLS_PER_SIGMA * two_rings, np.pi), np.pi))


def masked_usable_share(sky_fraction: float) -> float:
    """The usable sky that a window needs under a mask, in units of its own area.

    No window may lose modes to the mask. What needs local weights most is gone, so the windows
    also widen as harmonic bins do, up to a limit.
    """
    return min(1 / sky_fraction, 1.5)


def band_maps(
    alms: Sequence[FilteredAlm],
    band: Band,
    spin: int,
    workspace: Workspace,
    grid: RingGrid | None = None,
) -> list[Store]:
    """The band of each input, in temporary storage that the next call takes over.

    The monopole is left out: weights that vary would turn a channel's zero level into structure.
    """
    grid, components = grid or band.grid, alms[0].components
    own = [alm.up_to(band.lmax).times(np.append(0, band.window[1:])) for alm in alms]
    maps = [
        workspace.storage.temporary(f"band-{k}", components, grid.pixels, np.float32)
        for k in range(len(alms))
    ]
    # Small maps are made a few at a time, which saves calls and reads their shared terms once.
    for part in (
        slice(*span) for span in spans(len(own), at_once(components, grid, band.lmax, workspace))
    ):
        sources, outs = Stacked(own[part]), StackedStores(maps[part])
        synthesize(sources, own[0].layout, band.lmax, spin, grid, outs, workspace)
    return maps


def band_weight(usable: SkyMap | None, grid: RingGrid, workspace: Workspace) -> Source | None:
    return workspace.kept("usable", usable.on_grid(grid, usable.frame)) if usable else None


def band_moments(
    name: str, maps: Sequence[Source], weight: Source | None, band: Band, workspace: Workspace
) -> LocalMoments:
    """Under a `weight`, with the coarser levels from which a window can be widened."""
    moments = LocalMoments(f"cells-{name}", maps, weight, band.grid, band.cells, workspace)
    while weight and moments.levels[-1][0].rows > 1:
        moments.add_level(moments.levels[-1][0].coarser(), workspace)
    return moments


def fit_band(
    signal: LocalMoments,
    noise: LocalMoments | None,
    band: Band,
    estimator: Estimator,
    weights: Records,
    workspace: Workspace,
) -> Fit:
    """Solve for the weights of every cell."""

    def solve_row(row: int) -> None:
        if (
            not band.reach[0] - band.cells.side
            <= band.cells.theta[row]
            <= band.reach[1] + band.cells.side
        ):
            totals = [about_zero(sums.total[None].copy()) for sums in (signal, noise) if sums]
            overall = np.repeat(estimator.weights(*totals), band.cells.counts[row], axis=0)
            weights.write(int(band.cells.starts[row]), overall)
            return
        sets = [
            about_zero(sums.around(row, band.sigma, band.hole, band.usable_share))
            for sums in (signal, noise)
            if sums
        ]
        solved = estimator.weights(*sets)
        weights.write(int(band.cells.starts[row]), solved)

    workspace.each(solve_row, range(band.cells.rows))
    hole = band.hole if band.cells.rows > 1 else 0.0
    # Summing over cells and interpolating between them widen the window a little.
    widened = band.sigma * np.sqrt(1 + (band.cells.side / band.sigma) ** 2 / 4)
    area = min(
        window_area(widened, hole) * max(band.usable_share, 1), max(float(signal.total[-1]), 1e-30)
    )
    modes = band_modes(band.window, estimator) * area / (4 * np.pi)
    loss = min(1.0, estimator.loss_per_mode / modes) * _share_outside(
        band.window, hole * band.sigma
    )
    return Fit(estimator.own_moments(signal.total[None]), np.array([modes]), np.array([loss]))


def apply_band(
    maps: Sequence[Source],
    alms: Sequence[FilteredAlm],
    band: Band,
    spin: int,
    weights: Records,
    out: Store,
    workspace: Workspace,
) -> None:
    """Write the cleaned band's a_lm up to its own lmax, given the inputs' band maps and a_lm."""
    alms = [alm.up_to(band.lmax) for alm in alms]
    like = alms[0]
    # On part of the sky, only the departure from one set of weights is made into a map. That
    # departure holds no signal, so none is lost where the rings end.
    common = mean_weights(weights, band.cells).real if band.is_confined else np.zeros(len(alms))
    cleaned = LocalSum(maps, weights, band.cells, band.grid, workspace.block, common)
    analyse(cleaned, band.grid, spin, band.lmax, like.layout, out, workspace)
    if band.is_confined:
        rest = weighted_sum_of(alms, common).times(band.window)
        store_alms([FilteredAlm.sum([FilteredAlm.of(like.layout, out), rest])], [out], workspace)
    elif like.components == 1 and band.window[0]:
        # The monopoles take the mean weights, which still keep the signal's.
        mean = mean_weights(weights, band.cells).real
        monopoles = np.array([alm.read(*like.layout.index_span((0, 1)))[0, 0] for alm in alms])
        out.write(0, out.read(0, 1) + band.window[0] * (mean * monopoles).sum())


def band_sums(
    alms: Sequence[FilteredAlm], basis: Array, band: Band, name: str, workspace: Workspace
) -> list[FilteredAlm]:
    """The sums of the inputs under each row of `basis`, within the band."""
    alms = [alm.up_to(band.lmax).times(1.0 * (band.window != 0)) for alm in alms]
    sums = [weighted_sum_of(alms, row) for row in basis]
    return kept_alms(sums, f"sum-{name}", workspace.storage, workspace) if sums[1:] else sums


def apply_moves(
    sums: Sequence[FilteredAlm],
    maps: Sequence[Source] | None,
    band: Band,
    spin: int,
    moves: Records,
    out: Store,
    workspace: Workspace,
) -> None:
    """As `apply_band`, for sums of which the first has the weight 1 and so needs no map.

    `moves` are the weights of the others, and `maps` their band maps if those are at hand.
    """
    first, *others = sums
    parts = [first.times(band.window)]
    if others:
        maps = maps or band_maps(others, band, spin, workspace)
        apply_band(maps, others, band, spin, moves, out, workspace)
        parts.append(FilteredAlm.of(first.layout, out))
    store_alms([FilteredAlm.sum(parts)], [out], workspace)


def spanning_basis(weights: Records, cells: CellGrid, block: int) -> tuple[Array, Array]:
    """Rows of which a band's weights are the first plus a sum of the others, as few as will do.

    Also returns the matrix that takes weights, less that first row, to their factors on the others.
    """
    base = mean_weights(weights, cells).real
    triangle, size = np.empty((0, base.size), complex), np.zeros(base.size)
    for span in spans(weights.count, max(1, block // (64 * weights.size))):
        values = weights.read(*span).reshape(-1, base.size)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, values - base]), "r"))
        size += (np.abs(values) ** 2).sum(axis=0)
    # Bright channels have small weights, so each counts relative to its own.
    size = np.sqrt(np.where(size > 0, size, 1))
    _, strengths, rows = np.linalg.svd((triangle if triangle.imag.any() else triangle.real) / size)
    rows = rows[: np.count_nonzero(strengths > _ROUNDING)]
    unit = size / np.sqrt(weights.count)
    return np.vstack([base, rows * unit]), (rows.conj() / unit).T


def _share_outside(window: Array, radius: float) -> float:
    """How much of a pixel's squared correlation with the band lies further off than `radius`."""
    if radius == 0:
        return 1.0
    distance = np.linspace(0, min(radius, np.pi), 64 + int(4 * radius * highest_multipole(window)))
    inside = np.trapezoid(
        2 * np.pi * np.sin(distance) * correlation(window, distance) ** 2, distance
    )
    return float(max(0, 1 - inside * effective_modes(window, 0) / (4 * np.pi)))
