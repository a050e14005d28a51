"""The channels as small maps at one beam, and the sky on which r is fitted."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.errors import Findings
from ..core.streams import Array, InMemory
from ..core.workspace import Workspace
from ..engine.job.channels import MapSet
from ..engine.runtime.scratch import digest
from ..engine.runtime.session import Session
from ..engine.stages.prepare.cleaning import Cleaning
from ..engine.stages.prepare.depth import Depth, depth_of
from ..engine.stages.prepare.simulated import SimulatedAlms
from ..power.coverage import Coverage, find_coverage, mask_on_grid, mask_on_sky
from ..power.depth import by_depth, joint_depth, noise_over_cmb
from ..sphere.alm import AlmLayout, FilteredAlm, weighted_sum_of
from ..sphere.apodization import shaped
from ..sphere.beams import log_gaussian_beam
from ..sphere.grids import healpix_grid
from ..sphere.pixelization import Car, Healpix
from ..sphere.resample import SkyMap
from ..sphere.transforms import analyse
from .modes import MaskedModes, map_of
from .settings import TensorJob, frames_of

# Under a taper the channels' beams differ, and some of the CMB's E passes for B.
_LEAST_TAPER = 0.99
_SMOOTHING_LMAX, _SMOOTHING_FWHM = 64, 8 * 60.0
SMALLER_SHARE = 2 / 3
_TELLING = np.array([40, 60, 80, 100])  # the multipoles that say most of r
# Removing the foregrounds' residual makes the noise count for more than it does in a cleaned map.
_NOISE_FACTORS = (1, 16)
# A place counts half where its foregrounds have so many times the usual power. That is measured
# through a filter that rises between the two multipoles.
_BRIGHT, _SMALL_SCALES = 3.0, (15, 40)
_LEAST_DEPTH = 1e-3


class ChannelSkies:
    """The mean of each channel's halves, and half their difference."""

    def __init__(self, request: TensorJob, cleaning: Cleaning, kept: Session | None = None) -> None:
        """What is made of the run's own simulations goes to the session `kept`."""
        self.request, self.cleaning, self.session = request, cleaning, cleaning.session
        self.nside, self.lmax = request.job.geometry.nside, request.job.geometry.lmax
        self.means, self.differences = (
            [alm.times(request.fade) for alm in cleaning.inputs(name)]
            for name in (cleaning.field.fitted_on, MapSet.NOISE)
        )
        self.simulated = SimulatedAlms(cleaning, request.numbers, kept) if kept else None

    @cached_property
    def mask(self) -> Array:
        """The user's, less what the taper of a partial sky has touched."""
        request, frame, findings = self.request, self.request.job.geometry.frame, Findings()
        mask, workspace = np.ones(12 * self.nside**2, np.float32), self.session.workspace
        if request.mask:
            frames = frames_of(request.job)
            on_car = any(isinstance(grid, Car) for grid, _ in self.cleaning.maps.grids)
            given = mask_on_sky(request.mask, frames, frame, findings, workspace, on_car=on_car)
            workspace.copy(mask_on_grid(given, Healpix(self.nside), frame), InMemory(mask))
        if (taper := self.cleaning.footprint.taper) is not None:
            mask *= taper.read()[0] >= _LEAST_TAPER
        self.session.warn(*findings.warnings)
        return mask

    def coverages(self, mask: Array) -> list[Coverage]:
        """Weights on the sky under a mask, which follow the depth and may shun bright places."""
        settings, depth, grid = self.request.settings, self._depth, Healpix(self.nside)
        found = {}
        with Workspace(self.session.workspace.threads) as workspace:
            even = find_coverage([], InMemory(mask), settings.apodize, workspace)
            if depth is None or not settings.depth_weight:
                return [even]
            for ratios in np.outer(_NOISE_FACTORS, noise_over_cmb(depth, "B", _TELLING)):
                own = by_depth(even, {"EB": (depth.values, ratios)}, grid, workspace)
                found[own.weight and digest(own.weight.values)] = own
            dimmed = [
                replace(
                    own,
                    weight=shaped(own.weight, self._dimming, "dimmed", grid, workspace),
                    dimmed=True,
                )
                for own in found.values()
                if own.weight
            ]
        return [*found.values(), *dimmed]

    @cached_property
    def _dimming(self) -> Array:
        """A few clouds hold most of the foregrounds' power, and so of what they leave in r.

        The outermost channels show them. No option of the fit has a say, so that the simulations
        need not be masked again.
        """
        order, (low, high) = np.argsort(self.ranks), _SMALL_SCALES
        rising = np.clip((np.arange(self.lmax + 1) - low) / (high - low), 1e-3, 1)
        middle, level = self.means[order[(order.size - 1) // 2]], np.zeros(self.mask.size)
        outer = [self.means[k] for k in order[[0, -1][order.size < 3 :]]]
        for alm in outer:
            own = self._brightness([alm.times(rising), middle.times(rising)], np.array([1, -1]))
            level += own / self._quantile(own, 0.5) / len(outer)
        return np.asarray((self.mask > 0) / (1 + (level / _BRIGHT) ** 2))

    def _quantile(self, values: Array, share: float) -> float:
        counts = (self.mask > 0) * self._relative_depth
        return float(np.quantile(values, share, weights=counts, method="inverted_cdf"))

    @cached_property
    def _depth(self) -> Depth | None:
        return joint_depth([depth_of([self.cleaning.maps])])

    @cached_property
    def _relative_depth(self) -> Array:
        """On the fit's grid, and 1 without `ivar`."""
        if self._depth is None:
            return np.ones(self.mask.size)
        values = SkyMap(InMemory(self._depth.values)).on(Healpix(self.nside), None, average=False)
        return np.asarray(np.maximum(values.read()[0] / self._depth.values.max(), _LEAST_DEPTH))

    @cached_property
    def ranks(self) -> Array:
        """Each channel's place in an order that the run's own order has no say in.

        It is that of the frequencies, and at one frequency that of the power of noise and sky.
        """
        frequencies = [c.passband.nominal for c in self.cleaning.field.channels if c.passband]
        powers = [
            [np.linalg.norm(alm.read().astype(complex)) for alm in alms]
            for alms in (self.means, self.differences)
        ]
        return np.argsort(np.lexsort(np.array([*powers, frequencies])))

    def masked(self, modes: MaskedModes, factor: complex = 1) -> Array:
        """Of Q + iU times a factor, as (means and then differences, E and B, modes)."""

        def one(alm: FilteredAlm) -> Array:
            with Workspace() as own:
                return modes.of_map(map_of(alm.times(factor), self.lmax, self.nside, own), own)

        return np.array([*self.session.workspace.map(one, [*self.means, *self.differences])])

    def noise_level(self, weights: Array) -> Array:
        """The rms of the cleaned noise from place to place, up to a factor."""
        return np.sqrt(self._brightness(self.differences, weights)).astype(np.float32)

    def smaller_mask(self, tracers: Array) -> Array:
        """The part of the mask in which dust and synchrotron are faintest."""
        level = np.sum([self._brightness(self.means, weights) for weights in tracers], axis=0)
        return np.asarray(self.mask * (level <= self._quantile(level, SMALLER_SHARE)))

    def _brightness(self, alms: list[FilteredAlm], weights: Array) -> Array:
        """|Q + iU|^2 of a weighted sum, smoothed within the mask, up to a factor."""
        with Workspace() as workspace:
            sky = map_of(weighted_sum_of(alms, weights), self.lmax, self.nside, workspace)
            power, kept = np.square(sky.array, dtype=float).sum(axis=0), self.mask > 0
            power *= self._relative_depth  # which makes the noise even
            power *= kept / power[kept].mean()
            smooth, share = (self._smoothed(values, workspace) for values in (power, kept))
        return np.asarray(np.maximum(smooth, 1e-4) / np.maximum(share, 1e-2) / self._relative_depth)

    def _smoothed(self, values: Array, workspace: Workspace) -> Array:
        layout = AlmLayout(min(_SMOOTHING_LMAX, self.lmax))
        alm, sky = InMemory(np.empty(layout.size(), np.complex64)), InMemory(values.astype("f4"))
        analyse(sky, healpix_grid(self.nside), 0, layout.lmax, layout, alm, workspace)
        fwhm = _SMOOTHING_FWHM * _SMOOTHING_LMAX / layout.lmax
        smooth = FilteredAlm(layout, [(alm, np.exp(log_gaussian_beam(fwhm, layout.lmax, 0))[None])])
        return np.asarray(map_of(smooth, layout.lmax, self.nside, workspace).array[0])
