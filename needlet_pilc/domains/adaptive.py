"""Weights that go step by step to smaller windows, or narrower bins, where the data justify it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.streams import Array, Records, Span, spans
from ..core.workspace import Workspace
from ..ilc.methods import Method, about_zero, moments_of_some
from ..ilc.shrinkage import (
    CAUTION,
    Sample,
    as_complex,
    chance_gain,
    exposed_weights,
    justified_move,
    nested_weights,
)
from ..ilc.solver import Estimator, solve, variance
from ..sphere.cells import CELLS_PER_SIGMA, CellGrid, window_area
from ..sphere.windows import correlation, highest_multipole
from .harmonic import bin_modes
from .local import LocalMoments
from .sums import Fit

_WIDEST, _NARROWEST = np.radians(40), np.radians(2)
_FEWEST_MODES = 50
# Summing over cells and interpolating between them widen a window's area by this much.
_CELL_WIDENING = 1 + 1 / (4 * CELLS_PER_SIGMA**2)
_WIDE_WAVES_LMAX = 100  # up to here, a window is only a few wavelengths wide
FITTED_ARC = 0.25  # of a full arc, since a fit holds many matrices for each cell
_USED_SHARE = 0.1  # a window counts as used if the weights move this far towards it on average


def window_ladder(density: float) -> list[float]:
    """The windows' sigma in radians, from the widest on, for so many modes in a steradian."""
    sigmas = _WIDEST / 2.0 ** np.arange(int(np.log2(_WIDEST / _NARROWEST)) + 1)
    return [sigma for sigma in sigmas.tolist() if density * window_area(sigma) >= _FEWEST_MODES]


class LocalFit(NamedTuple):
    """Averages over the usable sky."""

    loss: float  # the share of the signal's amplitude
    sigma: float  # of the smallest window that was used, or pi


def fit_locally(
    moments: Sequence[LocalMoments],
    shape: Array,
    sigmas: Sequence[float],
    density: float,
    estimator: Estimator,
    start: Array,
    workspace: Workspace,
) -> tuple[Records, LocalFit]:
    """Records of (sets, maps + 1) on the cells of the last window: real weights, and their loss.

    `moments` are of the signal, and of the noise if it is subtracted, on those cells. `shape` is
    the band's window in l. Without `sigmas`, the one record is `start`.
    """
    for sigma in sigmas[-2::-1]:
        for own in moments:
            own.add_level(CellGrid.for_window(sigma), workspace)
    cells, records = CellGrid(1), Records.of(np.pad(start, ((0, 0), (0, 1)))[None])
    fit = LocalFit(0.0, np.pi)
    for level, sigma in enumerate(sigmas):
        window = _Window(
            [own.levels[-1 - level] for own in moments],
            sigma,
            _reach(shape, sigma),
            density,
            estimator,
        )
        size = window.cells.count * records.size
        out = Records(
            workspace.storage.temporary(f"local-{level}", 1, size, np.float64), records.shape
        )
        batches = _batches(window.cells, moments[0].total.size, workspace.block)
        sums = workspace.map(partial(window.refine, cells, records, out), batches)
        share, loss, area = np.sum(list(sums), axis=0)
        fit = LocalFit(loss / area, sigma if share > _USED_SHARE * area else fit.sigma)
        cells, records = window.cells, out
    return records, fit


def _batches(cells: CellGrid, size: int, block: int) -> list[list[tuple[int, Span]]]:
    """Successive arcs, each with its row, that are fitted together."""
    arcs = [(row, arc) for row in range(cells.rows) for arc in cells.arcs(row, size, FITTED_ARC)]
    # Several at a time, or the calls would cost more than the arithmetic.
    longest = max(last - first for _, (first, last) in arcs)
    together = max(1, min(block // (12 * 8 * size * longest), 16))
    return [arcs[first:last] for first, last in spans(len(arcs), together)]


@dataclass(frozen=True)
class _Window:
    levels: Sequence[tuple[CellGrid, Records]]  # the moments of the signal, and of any noise
    sigma: float
    reach: float  # the share of a pixel's squared correlation with the band that the window holds
    density: float
    estimator: Estimator

    @property
    def cells(self) -> CellGrid:
        return self.levels[0][0]

    def refine(
        self, coarse: CellGrid, priors: Records, out: Records, arcs: Sequence[tuple[int, Span]]
    ) -> Array:
        """Write some arcs of weights. Returns sums of share, loss and 1, times usable area."""
        cells, estimator, free = self.cells, self.estimator, self.estimator.freedom
        places = [(float(cells.theta[row]), int(cells.counts[row]), arc) for row, arc in arcs]
        start = int(cells.starts[arcs[0][0]]) + arcs[0][1][0]
        sums = [
            about_zero(
                np.concatenate(
                    [
                        cells.windowed(own, theta, count, self.sigma, arc=arc)
                        for theta, count, arc in places
                    ]
                )
            )
            for _, own in self.levels
        ]
        refined = np.concatenate(
            [coarse.at_row(priors, theta, count)[slice(*arc)] for theta, count, arc in places]
        )
        prior, loss = refined[..., :-1], refined[..., -1]
        objective = estimator.objective(*sums)
        best = solve(objective, estimator.responses, estimator.targets).real
        # A Gaussian window counts twice its area's modes in a variance, but once at its centre.
        modes = self.density * sums[0][:, -1:] * _CELL_WIDENING
        covariance = estimator.method.covariance(sums[0])
        exposed = exposed_weights(estimator, objective, covariance)
        chance = chance_gain(free, exposed, variance(covariance, best), 2 * modes)
        move = justified_move(variance(objective, prior - best), chance, free, CAUTION)
        prior += move.share[..., None] * np.nan_to_num(best - prior)
        own = self.levels[0][1].read(start, start + len(refined))
        at_centre = estimator.method.covariance(about_zero(own))
        # Chance acts where the maps are bright, and the window's other cells may be the brighter.
        here = _leverage(objective, at_centre) * self.reach / np.maximum(modes, free)
        loss += move.following * (here - loss)
        out.write(start, refined)
        area = own[:, -1]
        return np.array([area @ move.share[:, -1], area @ loss[:, -1], area.sum()])


def _leverage(objective: Array, covariance: Array) -> Array:
    """The trace of O^-1 C over all maps but the first, which is K where the two are alike."""
    inner = objective[..., 1:, 1:]
    floor = np.einsum("...kk->...k", inner)[..., None] * 1e-12 + 1e-150
    solved = np.linalg.solve(inner + floor * np.eye(inner.shape[-1]), covariance[..., 1:, 1:])
    return np.asarray(np.einsum("...kk->...", solved))


def _reach(window: Array, sigma: float) -> float:
    distances = np.linspace(0, min(np.pi, 100 / highest_multipole(window)), 400)
    rings = correlation(window, distances) ** 2 * np.sin(distances)
    return float(rings @ np.exp(-0.5 * (distances / sigma) ** 2) / rings.sum())


class BandFilter(NamedTuple):
    """The filter under which a band's adaptive weights are fitted, and what it does to chance."""

    factor: Array  # (components, lmax + 1)
    modes: float  # the share of the modes that then count
    exposure: float  # how much more is lost of B than this many modes would lose on average


def band_filter(window: Array, whitening: Array, method: Method) -> BandFilter:
    """Whitening, with E turned down further on large scales if it shares its weights with B.

    Whitened E holds next to nothing of the foregrounds there. In a window only a few wavelengths
    wide, its signal would still correlate by chance with their B.
    """
    if method.fields != "QU" or highest_multipole(window) > _WIDE_WAVES_LMAX:
        return BandFilter(whitening, 1.0, exposure_of_b(window, whitening, method))
    ratio = np.divide(whitening[0], whitening[1], out=np.ones(window.size), where=whitening[1] > 0)
    kept, counted = np.minimum(ratio, 1), (2 * np.arange(window.size) + 1) * window**2
    factor = whitening * np.array([kept, np.ones(window.size)])
    modes = float(counted @ (1 + kept**2) / (2 * counted.sum()))
    return BandFilter(factor, modes, modes * exposure_of_b(window, factor, method))


def exposure_of_b(window: Array, factor: Array, method: Method) -> float:
    """How many times the mean loss of E and B is that of B, under weights that they share.

    Chance correlations act in proportion to the filtered noise, most of which is in B.
    """
    noise = factor**2 @ ((2 * np.arange(window.size) + 1) * window**2)
    return float(2 * noise[1] / max(noise.sum(), 1e-300)) if method.fields == "QU" else 1.0


def shrink_bins(
    moments: Array,
    noise_moments: Array | None,
    edges: Array,
    active: Array,
    estimators: Sequence[Estimator],
    sky_fraction: float,
    plain: Sequence[Array],
    whitening: Array,
) -> tuple[Array, Fit]:
    """As `fit_bins`, for whitened moments and the `plain` weights from which each bin starts."""
    method, ell = estimators[0].method, np.arange(edges[-1])
    modes = bin_modes(edges, 2) * estimators[0].real_form.method.samples_per_mode * sky_fraction
    weights = np.zeros((len(moments), method.sets, active.shape[1]), np.complex128)
    loss = np.zeros(len(moments))
    for index, (maps, estimator) in enumerate(zip(active, estimators, strict=True)):
        kept, able = (
            moments_of_some(estimator.fitted(maps), method.components),
            (active >= maps).all(axis=1),
        )
        samples = [
            Sample(
                moments[bins].sum(axis=0)[kept],
                None if noise_moments is None else noise_moments[bins].sum(axis=0)[kept],
                float(modes[bins].sum()),
            )
            for bins in _ever_narrower(index, able)
        ]
        found, loss[index] = nested_weights(estimator, plain[index], samples)
        weights[index][:, maps] = as_complex(found, estimator.maps)
        loss[index] *= exposure_of_b(
            1.0 * (ell >= edges[index]) * (ell < edges[index + 1]), whitening, method
        )
    return weights, Fit(estimators[0].own_moments(moments), modes, np.minimum(loss, 1))


def _ever_narrower(index: int, able: Array) -> list[list[int]]:
    """A bin with all larger scales, and then runs around it that halve until it is alone."""
    reaches = [index >> halvings for halvings in range(1, index.bit_length() + 1)]
    runs = [range(index + 1), *(range(index - r, min(index + r + 1, able.size)) for r in reaches)]
    return [list(run) for run in dict.fromkeys(tuple(b for b in run if able[b]) for run in runs)]
