"""Foregrounds in the pixel domain: one matrix of weights for the sky, or for each region."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....core.streams import Array, Computed, InMemory, Source, Store
from ....domains.pixel import fit_regions, region_moments
from ....ilc.subspace import foreground_weights, least_ratio, white_moments
from ....sphere.windows import effective_modes
from ...job.channels import MapSet
from ...job.depths import stated_levels
from ..clean.pixel import PixelRun, pixel_costs
from ..costs import CostModel, FieldCost
from ..prepare.cleaning import Cleaning
from .common import MATRICES_PER_CELL, Separation, white_variances


class _PixelSeparation(PixelRun):
    """The passes of a cleaning, with one weighted sum for each wanted channel."""

    def separate(self, outputs: Mapping[int, Store]) -> Separation:
        estimator = replace(self.field.scales.estimators[0], noise_share=0.0)
        signal, *measured = self.moments(self.regions)
        noise = measured[0] if measured else self._stated_moments()
        ratio = least_ratio(estimator, signal.sum(axis=0), noise.sum(axis=0))
        # This also gives regions that are too small the moments of the whole sky.
        _, fit = fit_regions(signal, noise, self.regions, estimator)
        fit.modes = fit.modes * self._modes_per_pixel()
        fit.loss = np.minimum(1, estimator.freedom / np.maximum(fit.modes, 1))
        weights = np.empty((len(signal), estimator.maps, estimator.maps), np.complex128)
        counts = np.empty(len(signal), np.float32)
        for own in (slice(r, r + 1) for r in range(len(signal))):
            weights[own], counts[own] = foreground_weights(
                estimator, signal[own], noise[own], fit.modes[own]
            )
        maps, blends = self.maps(MapSet.DATA), self.job.run.pixel.blend
        with self.session.stage(self.cleaning.title("Applying weights"), len(outputs)) as advance:
            for k, out in outputs.items():
                row = np.ascontiguousarray(weights[:, k : k + 1])
                blended = self._blended(row, self.regions) if self.regions and blends else None
                self._apply(maps, row, blended, out)
                advance(self.field.channels[k].name)
        self.cleaning.discard("input", "unpacked")
        self.session.lasting.release("ring-")
        return Separation(fit, np.array([ratio]), self._count_map(counts))

    def _modes_per_pixel(self) -> float:
        """Smoothing leaves the noise fewer independent modes than there are pixels."""
        filters = self.field.filters
        if filters.direct.all():
            return 1.0
        modes = min(effective_modes(factor[0], 2) for factor in filters.factors)
        return float(modes * self.grid.pixel_area.max() / (4 * np.pi))

    def _stated_moments(self) -> Array:
        variances = white_variances(self.cleaning, np.ones((1, self.job.geometry.lmax + 1)))
        levels = stated_levels(self.job, self.field)
        assert variances is not None
        assert levels is not None
        if self.field.filters.direct.all():  # the pixels hold noise past lmax too
            variances[:] = levels[:, None] / np.average(
                self.grid.pixel_area, weights=np.diff(self.grid.starts)
            )
        ones = Computed(1, self.grid.pixels, lambda start, stop: np.ones(stop - start))
        taper = self.cleaning.footprint.taper or ones
        sums = region_moments([taper], self.cleaning.usable.of_pixels, self.regions, self.workspace)
        return white_moments(variances, sums[:, 0], sums[:, -1])

    def _count_map(self, counts: Array) -> Source:
        regions = self.regions
        if regions is None:
            return InMemory(np.repeat(counts, 12))
        by_pixel = Computed(1, self.grid.pixels, lambda *span: counts[regions.indices(span)])
        return self.session.keep(f"counts-{self.field.stokes}", by_pixel)


def separate_pixels(cleaning: Cleaning, outputs: Mapping[int, Store]) -> Separation:
    return _PixelSeparation(cleaning).separate(outputs)


def pixel_separation_costs(model: CostModel, wanted: int) -> FieldCost:
    cleaning, labels = pixel_costs(model), model.job.inputs.labels
    regions, applying = 1 if labels is None else labels.size + 1, cleaning.stages[-1]
    applying.shared += 16 * model.inputs**2 * (regions + MATRICES_PER_CELL)
    applying.seconds *= wanted / len(model.field.outputs)
    applying.scratch += wanted * model.map_bytes
    return FieldCost(cleaning.stages, 0, cleaning.kept)
