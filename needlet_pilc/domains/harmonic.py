"""The harmonic domain: one set of weights for each bin of multipoles.

E + iB takes the place of P, as in the paper's equation 38. The real and imaginary parts of the
a_lm with m >= 0 are treated as the pixels of real E and B maps, which takes care of m < 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.streams import Array, Product, Source, Span, Store
from ..core.workspace import Workspace
from ..ilc.methods import about_zero, moments_of_some
from ..ilc.solver import Estimator
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.grids import band_grid
from ..sphere.resample import SkyMap
from ..sphere.transforms import analyse, synthesize
from .sums import Fit, add_moments, sample_bytes, total_moments, weighted_sum

_NARROWEST_BIN = 10
_MOST_RAISED, _UNTOUCHED = 10.0, 0.8  # the second is the share of a band limit below its roll-off


def default_edges(lmax: int, modes: float, reaches: Array) -> Array:
    """Edges of bins that each hold at least `modes` values of (l, m).

    A bin also ends at a channel's reach if it has a quarter of those: else the channel would sit
    out of all of it.
    """
    edges = [0]
    while True:
        step = max(_NARROWEST_BIN, edges[-1] // 50)
        edge = max(edges[-1] + step, int(np.ceil(np.sqrt(max(edges[-1], 2) ** 2 + modes))))
        if (lmax + 1) ** 2 - edge**2 < modes or edge + step > lmax + 1:
            edge = lmax + 1
        ends = reaches + 1
        worth = np.minimum(ends**2 - edges[-1] ** 2, (lmax + 1) ** 2 - ends**2) >= modes / 4
        edges.append(int(ends[worth].min(initial=edge)))
        if edges[-1] > lmax:
            return np.array(edges)


def bin_modes(edges: Array, lmin: int) -> Array:
    return np.asarray(np.diff(np.maximum(edges, lmin) ** 2), float)


@dataclass(frozen=True)
class HarmonicMask:
    """A mask, and the rising band limits under which it is applied.

    A mask couples multipoles. Noise that undoing a wide beam has raised a thousandfold would so
    reach the largest scales, and spoil that channel where it is needed most. Bins therefore take
    their moments from maps that end before the noise of the inputs that they rely on rises.
    """

    sky: SkyMap
    limits: Sequence[int]
    #: Past the last limit, the moments are those of these maps on the whole sky.
    beyond: Sequence[FilteredAlm] = ()

    def up_to(self, lmax: int, beyond: Sequence[FilteredAlm]) -> "HarmonicMask":
        limits = [limit for limit in self.limits if limit <= _UNTOUCHED * lmax]
        return HarmonicMask(self.sky, [*limits, lmax], beyond)

    @classmethod
    def of(cls, sky: SkyMap, raised: Array) -> "HarmonicMask":
        """`raised` is how far each input's noise is raised at each l, as (inputs, lmax + 1)."""
        limits = [raised.shape[1] - 1]
        for limit in sorted((raised <= _MOST_RAISED).sum(axis=1).tolist(), reverse=True):
            if _NARROWEST_BIN < limit <= _UNTOUCHED * limits[0]:
                limits.insert(0, limit)
        return cls(sky, limits)


def masked_moments(
    alms: Sequence[FilteredAlm],
    mask: HarmonicMask | None,
    spin: int,
    edges: Array,
    workspace: Workspace,
) -> Array:
    """The moments of each bin of the maps times the mask.

    The mask comes after the beams, with which it does not commute: before them it would make the
    CMB differ between channels.
    """
    layout = alms[0].layout
    if mask is None:
        return bin_moments(alms, layout, edges, workspace)
    parts, done = [], 0
    for limit in mask.limits:
        low_pass, count = np.ones(layout.lmax + 1), edges.size - 1
        if limit < layout.lmax:
            fall = np.clip((limit - np.arange(layout.lmax + 1)) / ((1 - _UNTOUCHED) * limit), 0, 1)
            low_pass, count = (
                np.sin(np.pi / 2 * fall) ** 2,
                int((edges[1:] <= _UNTOUCHED * limit).sum()),
            )
        if count > done:
            cut = _masked([alm.times(low_pass) for alm in alms], mask.sky, spin, limit, workspace)
            own = np.minimum(edges[done : count + 1], limit + 1)
            parts.append(bin_moments(cut, cut[0].layout, own, workspace))
            done = count
    if done < edges.size - 1:
        parts.append(bin_moments(mask.beyond, layout, edges[done:], workspace))
    return np.concatenate(parts)


def _masked(
    alms: Sequence[FilteredAlm], usable: SkyMap, spin: int, lmax: int, workspace: Workspace
) -> list[FilteredAlm]:
    layout, storage = AlmLayout(lmax), workspace.storage
    grid = band_grid(lmax).within(usable.pixelization.extent)
    mask, results = workspace.kept("usable", usable.on_grid(grid, usable.frame)), []
    for index, alm in enumerate(alms):
        sky = storage.temporary("unmasked", alm.components, grid.pixels, np.float32)
        synthesize(alm.up_to(lmax), layout, lmax, spin, grid, sky, workspace)
        out = storage.temporary(f"masked-{index}", alm.components, layout.size(lmax), alm.dtype)
        analyse(Product(sky, mask), grid, spin, lmax, layout, out, workspace)
        results.append(FilteredAlm.of(layout, out))
    return results


def bin_moments(
    alms: Sequence[Source], layout: AlmLayout, edges: Array, workspace: Workspace
) -> Array:
    """The moments of each bin, as means over the sky of the maps that it holds."""

    def add(ms: Span, moments: Array) -> None:
        segments, m = _segments(layout, ms, edges)
        measure = np.where(m > 0, 2.0, 1.0)
        add_moments(alms, layout.index_span(ms), None, segments, measure, moments)

    moments = total_moments(edges.size - 1, alms, _m_spans(alms, layout, workspace), add, workspace)
    moments[:, -1] = 4 * np.pi
    return about_zero(moments)  # a sum of a_lm is not a mean


def group_weights(
    moments: Array, noise_moments: Array | None, active: Array, estimators: Sequence[Estimator]
) -> Array:
    """Weights as (groups, sets, maps), zero for the maps that are not `active` in a group."""
    method = estimators[0].method
    weights = np.zeros((len(moments), method.sets, active.shape[1]), np.complex128)
    for index, (maps, estimator) in enumerate(zip(active, estimators, strict=True)):
        kept = moments_of_some(estimator.fitted(maps), method.components)
        noise = None if noise_moments is None else noise_moments[index, kept][None]
        weights[index][:, maps] = estimator.weights(moments[index, kept][None], noise)[0]
    return weights


def fit_bins(
    moments: Array,
    noise_moments: Array | None,
    edges: Array,
    active: Array,
    estimators: Sequence[Estimator],
    sky_fraction: float,
) -> tuple[Array, Fit]:
    """Each bin's own weights, and what they rest on."""
    method, weights = (
        estimators[0].method,
        group_weights(moments, noise_moments, active, estimators),
    )
    modes = bin_modes(edges, 2) * method.samples_per_mode
    modes *= sky_fraction
    per_mode = np.array([estimator.loss_per_mode for estimator in estimators])
    loss = np.minimum(1, per_mode / np.maximum(modes, 1e-30))
    return weights, Fit(estimators[0].own_moments(moments), modes, loss)


def apply_bins(
    alms: Sequence[FilteredAlm], edges: Array, weights: Array, out: Store, workspace: Workspace
) -> None:
    layout = alms[0].layout

    def of_span(ms: Span) -> None:
        span = layout.index_span(ms)
        out.write(span[0], weighted_sum(alms, span, weights, _segments(layout, ms, edges)[0]))

    workspace.each(of_span, _m_spans(alms, layout, workspace))


def _m_spans(alms: Sequence[Source], layout: AlmLayout, workspace: Workspace) -> list[Span]:
    return layout.m_spans(workspace.block // (2 * sample_bytes(len(alms), alms[0].components)))


def _segments(layout: AlmLayout, ms: Span, edges: Array) -> tuple[Array, Array]:
    """The run of real numbers that each bin has at each m, and that m."""
    m = np.arange(*ms)
    bounds = 2 * (np.maximum(edges[:, None], m) + layout.origins(ms) - layout.first(ms[0]))
    bins, which = np.nonzero(bounds[1:] > bounds[:-1])
    return np.stack([bounds[bins, which], bounds[bins + 1, which], bins], axis=1), m[which]
