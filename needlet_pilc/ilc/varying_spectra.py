"""The covariance between channels of dust and synchrotron whose spectra vary over the sky.

Some combinations of channels hold too little foreground to be seen above the noise, and still
enough to bias r. Only the foregrounds' physics says how much. Here the two spectral indices,
and the logarithm of the dust's temperature, are Gaussian over the sky. The dust's widths follow a
power of l, since its spectrum may vary on other scales than its brightness does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.streams import Array
from .components import SpectralModel
from .passband import Passband, cmb_in_rj

#: The usual rms over the sky of the dust's index, its temperature in K and the synchrotron's index.
USUAL_WIDTHS = np.array([0.06, 2.0, 0.1])
# How far a fit may stray, in rms: the two mean indices, the power of l, and the logarithms of the
# dust's widths together, of its temperature's alone, and of the synchrotron's.
_FREEDOM = np.array([0.2, 0.3, 0.5, 1.2, 0.5, 0.7])
_PIVOT = 80  # the l at which the widths are given
_WIDEST = np.array([0.6, 15.0, np.inf])
# A few bright clouds hold much of the power, so the modes count for less than their number.
_INDEPENDENT_SHARE = 0.25
_MOST_SAMPLES = 32  # of a bandpass
_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(6)


class Measured(NamedTuple):
    """The covariances of some channels over some modes."""

    channels: Array  # flags
    total: Array
    noise: Array
    modes: float
    ell: float


@dataclass(frozen=True, eq=False)
class VaryingSpectra:
    """The mean spectra, the widths about them, and the channels that see them."""

    centre: SpectralModel
    widths: Array
    ghz: Array
    to_channels: Array  # (ghz, channels): from brightness temperature to CMB units
    tilt: float = 0.0  # the power of l in the dust's widths

    @classmethod
    def of(cls, centre: SpectralModel, passbands: Sequence[Passband]) -> "VaryingSpectra":
        from scipy.linalg import block_diag

        ghz, columns = zip(*map(_few_samples, passbands), strict=True)
        return cls(centre, USUAL_WIDTHS, np.concatenate(ghz), block_diag(*columns).T)

    def at(self, ell: float) -> "VaryingSpectra":
        widths = self.widths * (ell / _PIVOT) ** (self.tilt * np.array([1, 1, 0]))
        return replace(self, widths=np.minimum(widths, _WIDEST), tilt=0.0)

    def shapes(self) -> Array:
        """Those of dust and of synchrotron, as (2, channels, channels), with a trace of one."""
        return np.array([own.T @ own for own in self._places()])

    def _places(self) -> list[Array]:
        """For each, the spectra of a few places that stand for the sky, as (places, channels)."""
        mean, (beta, kelvin, slope) = self.centre, self.widths[:, None] * _NODES
        # The pivots lie where each is usually measured, and where its amplitude is defined.
        greybodies = [
            replace(mean, dust_temperature=warmth).spectrum("dust")
            for warmth in np.maximum(
                mean.dust_temperature * np.exp(kelvin / mean.dust_temperature), 3
            )
        ]
        dust = np.array([of(self.ghz) for of in greybodies])[:, None] * self._tilt(353, beta)
        synchrotron = mean.spectrum("synchrotron")(self.ghz) * self._tilt(30, slope)
        rows = [
            (dust * np.sqrt(np.outer(_SHARES, _SHARES))[..., None]).reshape(-1, self.ghz.size),
            synchrotron * np.sqrt(_SHARES)[:, None],
        ]
        seen = [own @ self.to_channels for own in rows]
        return [own / np.linalg.norm(own) for own in seen]

    def _tilt(self, pivot: float, steps: Array) -> Array:
        return np.asarray((self.ghz / pivot) ** steps[:, None])

    def cautious(self) -> "VaryingSpectra":
        """The same, varying no less than usual."""
        return replace(self, widths=np.maximum(self.widths, USUAL_WIDTHS))

    def fitted(self, samples: Sequence[Measured], *, widths: bool = True) -> "VaryingSpectra":
        """With the means and the `widths` of the highest Gaussian likelihood, under loose priors.

        Only CMB-free combinations are fitted. Otherwise wider spectra could explain tensor modes.
        """
        from scipy.optimize import minimize

        first = [np.log(_amplitudes_at_first(self.shapes(), sample)) for sample in samples]
        total, blind = sum(s.modes for s in samples), [_cmb_free(s) for s in samples]

        def cost(values: Array) -> float:
            steps, sizes = values[: _FREEDOM.size], values[_FREEDOM.size :]
            found, moved = float(steps @ steps) / (_INDEPENDENT_SHARE * total), self._moved(steps)
            sizes = np.exp(first + sizes.reshape(-1, 2))
            for sample, rows, own in zip(samples, blind, sizes, strict=True):
                places = moved.at(sample.ell)._places()
                seen = [spectra[:, sample.channels] @ rows.T for spectra in places]
                model = np.tensordot(own, [each.T @ each for each in seen], 1)
                ratios = np.maximum(np.linalg.eigvalsh(model + rows @ sample.noise @ rows.T), 1e-12)
                found += np.sum(1 / ratios + np.log(ratios) - 1) * sample.modes / total
            return float(np.log1p(found))  # far from the best fit, it would be too steep to follow

        spreads = [(-3.0, 3.0), *[(-3.0, 1.5)] * 3] if widths else [(0.0, 0.0)] * 4
        bounds = [(-3.0, 3.0)] * 2 + spreads + [(-12.0, 6.0)] * (2 * len(samples))
        steps = {"maxiter": 300}
        best = minimize(
            cost, np.zeros(len(bounds)), method="SLSQP", bounds=bounds, options=steps, tol=1e-9
        )
        return self._moved(best.x[: _FREEDOM.size])

    def _moved(self, steps: Array) -> "VaryingSpectra":
        dust, synchrotron, tilt, both, temperature, slope = steps * _FREEDOM
        centre = replace(
            self.centre,
            dust_beta=self.centre.dust_beta + dust,
            synchrotron_beta=self.centre.synchrotron_beta + synchrotron,
        )
        widths = self.widths * np.exp([both, both + temperature, slope])
        return replace(self, centre=centre, widths=widths, tilt=self.tilt + float(tilt))


def tracers(shapes: Array, covariance: Array) -> Array:
    """CMB-free weights of little variance that see only dust, and only synchrotron: (2, maps).

    With two maps there is one such combination, which then stands for both.
    """
    scale = np.diag(covariance) ** -0.5
    leading = np.linalg.eigh(shapes * np.outer(scale, scale))[1][..., -1]
    spectra = np.vstack([scale / np.linalg.norm(scale), leading]).T
    if scale.size < 3:
        return np.tile([1.0, -1.0], (2, 1))
    weighted = np.linalg.solve(covariance * np.outer(scale, scale), spectra)
    return np.asarray((np.linalg.pinv(spectra.T @ weighted) @ weighted.T)[1:] * scale)


def amplitudes(shapes: Array, weights: Array, foregrounds: Array) -> Array:
    """The factor on each shape, as (..., 2), from what the `weights` of `tracers` see."""
    seen = np.einsum("ik,...kl,il->...i", weights, foregrounds, weights)
    unit = np.einsum("ik,ikl,il->i", weights, shapes, weights)
    return np.asarray(np.maximum(seen, 0) / np.maximum(unit, 1e-300))


def _cmb_free(sample: Measured) -> Array:
    """Rows that span the CMB-free combinations, and whose measured covariance is the identity."""
    scale = np.diag(sample.total) ** -0.5
    rows = np.linalg.svd(scale[None])[2][1:] * scale
    sizes, axes = np.linalg.eigh(rows @ sample.total @ rows.T)
    return np.asarray((axes / np.sqrt(np.maximum(sizes, 1e-13))).T @ rows)


def _amplitudes_at_first(shapes: Array, sample: Measured) -> Array:
    own = shapes[:, sample.channels][..., sample.channels]
    return amplitudes(own, tracers(own, sample.total), sample.total)


def _few_samples(passband: Passband) -> tuple[Array, Array]:
    """Frequencies, and what each one's brightness temperature adds to the channel."""
    power = passband.shares * passband.ghz**2
    power = power / (power @ cmb_in_rj(passband.ghz))
    rising = np.cumsum(np.abs(power)) / np.abs(power).sum()
    starts = np.unique(np.searchsorted(rising, np.arange(_MOST_SAMPLES) / _MOST_SAMPLES))
    sizes = np.add.reduceat(np.abs(power), starts)
    ghz = np.add.reduceat(np.abs(power) * passband.ghz, starts)[sizes > 0] / sizes[sizes > 0]
    return ghz, np.add.reduceat(power, starts)[sizes > 0]
