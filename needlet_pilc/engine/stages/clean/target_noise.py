"""Warns when a map of a foreground is noisier than the channel nearest its frequency.

All noise is taken to be white, and the weights to act on it evenly over the sky.
"""

import numpy as np

from ....core.cautions import Caution
from ....core.streams import Array, spans
from ....domains.adaptive import band_filter
from ....domains.sums import Fit
from ....domains.whitening import band_whitening
from ....ilc.components import EMITTERS
from ....ilc.methods import gram_matrix
from ...job.channels import MapSet
from ...job.constraints import kept_response
from ...job.depths import stated_levels, unit_variances
from ..prepare.cleaning import Cleaning
from ..prepare.levels import sample
from .weights import Solution, Weights

# The least ratios of rms that count, if the noise is stated and if it has to be guessed.
_MARGIN, _GUESSED_MARGIN = 1.05, 1.2
_RIDGE = 1e-12


class TargetNoise:
    """Make it before the cleaning, which discards the unpacked maps of the noise."""

    def __init__(self, cleaning: Cleaning) -> None:
        self.cleaning, self.job, self.field = cleaning, cleaning.job, cleaning.field
        target = self.job.run.target
        self.ghz = target.result_frequency if target.component in EMITTERS else None
        self.applies = self.ghz is not None and not self.job.saved
        self.levels = self._given_levels() if self.applies else None

    def warnings(self, solution: Solution) -> list[Caution]:
        if not self.applies or self.ghz is None or solution.fit is None:
            return []
        field, target, stated = self.field, self.job.run.target, self.levels is not None
        levels = (
            self._guessed_levels(solution, solution.fit) if self.levels is None else self.levels
        )
        ghz = np.array([c.passband.nominal for c in field.channels if c.passband])
        k = int(np.abs(np.log(ghz / self.ghz)).argmin())
        # A channel that ends early is compared on the scales that it has.
        held = field.filters.factors[k].any(axis=0)
        gains = self._noise_gains(solution, solution.fit) * held
        result = levels @ np.diag(unit_variances(field, gains[:, None]).sum(axis=-1))
        response = kept_response(self.job.run, field.channels)[k]
        channel = levels[k] * unit_variances(field, held[None])[k].sum() / response**2
        ratio = np.sqrt(result / channel) if channel else 0.0
        if ratio < (_MARGIN if stated else _GUESSED_MARGIN):
            return []
        nearest = f"the channel '{field.channels[k].name}' scaled to {self.ghz:g} GHz"
        verdict = (
            f"has about {ratio:.1f} times the noise of {nearest}"
            if stated
            else f"seems noisier than {nearest}; a `depth` in each channel would say by how much"
        )
        message = (
            f"the {target.component} map in {field.stokes} {verdict}. `needlet-pilc foregrounds` "
            "maps that channel without its CMB, and assumes no spectrum"
        )
        return [Caution("noisy_target", message)]

    def _given_levels(self) -> Array | None:
        """Each channel's noise spectrum, from its noise maps or else from its `depth`."""
        if MapSet.NOISE not in self.field.outputs:
            return stated_levels(self.job, self.field)
        maps, levels = self.cleaning.maps, []
        for k, (pixelization, _) in enumerate(maps.grids):
            values = sample(maps.native(MapSet.NOISE, k).values) / self.field.channels[k].spec.gain
            levels.append(
                values.var(axis=1, dtype=float).mean()
                * 4
                * np.pi
                * pixelization.sky_fraction
                / pixelization.size
            )
        return np.array(levels)

    def _guessed_levels(self, solution: Solution, fit: Fit) -> Array:
        """No channel's noise exceeds what the others cannot predict of it, 1 / (C^-1)_kk.

        The least such bound among the bands or bins is taken.
        """
        field, scales, components = self.field, self.field.scales, self.field.method.components
        groups = fit.moments if len(scales.active) > 1 else fit.moments.sum(axis=0)[None]
        bounds = np.full(scales.active.shape, np.inf)
        for j, (moments, active) in enumerate(zip(groups, scales.active, strict=True)):
            gram = gram_matrix(moments)[:-1, :-1]
            summed = sum(gram[c::components, c::components] for c in range(components))
            covariance = np.asarray(summed)[np.ix_(active, active)] / max(moments[-1], 1e-300)
            power = np.atleast_2d(self._fit_filter(j, solution.whitening) ** 2)
            unit, size = unit_variances(field, power).sum(axis=-1)[active], np.diag(covariance)
            if (size > 0).all() and (unit > 0).all():
                scaled = covariance / np.sqrt(np.outer(size, size)) + _RIDGE * np.eye(size.size)
                bounds[j, active] = size / np.diag(np.linalg.inv(scaled)) / unit
        return np.asarray(np.nan_to_num(bounds.min(axis=0), posinf=0))

    def _fit_filter(self, j: int, whitening: Array | None) -> Array:
        """The filter under which a group's moments were summed."""
        scales = self.field.scales
        window = scales.bands[j].window if scales.bands else scales.shares[j]
        if scales.bands and self.job.adapts and whitening is not None:
            whitening = band_filter(window, whitening, self.field.method).factor
        elif scales.bands:
            whitening = band_whitening(whitening, self.field.method, scales.bands[j].lmax)
        return np.asarray(window if whitening is None else window * whitening)

    def _noise_gains(self, solution: Solution, fit: Fit) -> Array:
        """The mean of |w|^2 over the sky, as (channels, lmax + 1).

        Where bands overlap, their mean weights add before they are squared.
        """
        named, shares = list(solution.weights.values()), self.field.scales.shares
        if self.field.scales.bands:
            means, squares = map(np.array, zip(*map(_sky_means, named), strict=True))
            coherent = np.abs(means.T @ shares) ** 2
            return np.asarray((coherent + (squares - np.abs(means) ** 2).T @ shares).mean(axis=1))
        squares = (np.abs(named[0].records.read()) ** 2).mean(axis=1)
        if self.job.run.domain == "pixel":
            # Regions without weights of their own are recorded with the modes of the whole sky.
            areas = np.where(fit.modes < fit.modes[-1], fit.modes, 0)
            squares = np.average(squares, axis=0, weights=areas if areas.any() else None)[None]
        return np.asarray(squares.T @ shares)


def _sky_means(weights: Weights) -> tuple[Array, Array]:
    """Those of w and of |w|^2 over a band's cells, as (sets, channels)."""
    records = weights.records
    sums = np.zeros((2, records.shape[0], weights.active.size), complex)
    for span in spans(records.count, max(1, (1 << 16) // records.size)):
        values = records.read(*span)
        sums[..., weights.active] += [values.sum(axis=0), (np.abs(values) ** 2).sum(axis=0)]
    return sums[0] / records.count, sums[1].real / records.count
