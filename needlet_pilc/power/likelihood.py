"""The likelihood of BB bandpowers that are linear in r and in the amplitudes of other templates.

The best fit is the least-squares one under the covariance that it implies itself. The slope of
ln L in r is (that fit - r) / sigma^2, with both taken under the covariance of that r. For
independent bins this makes each bandpower, plus an offset for its noise, a chi^2 with the bin's
modes, so it holds for few of them. A negative parameter adds no variance, so that the best fit may
be negative and has no bias.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.streams import Array

_MOST_ROUNDS = 500
_POINTS, _REACH = 2001, 12  # the second is in sigma


@dataclass(frozen=True)
class Likelihood:
    """Of the `excess` of bandpowers over what is known. Parameters may have leading axes."""

    templates: Array  # (parameters, bins), with that of r = 1 first
    variance: Callable[[Array], Array]  # of each bin, when the templates add so much power to it
    correlation: Array | None = None  # between the bins
    priors: Array | None = None  # (2, parameters): their means, and their inverse variances

    def errors(self, parameters: Array) -> Array:
        variance = self.variance(np.maximum(parameters, 0) @ self.templates)
        if not (variance > 0).all():
            raise InputError(
                "every bin needs a variance above zero; the model has no power in some"
            )
        return np.asarray(np.sqrt(variance))

    def covariance(self, parameters: Array) -> Array:
        """That of the bins."""
        errors = self.errors(parameters)
        return np.asarray(self._correlation * np.outer(errors, errors))

    @property
    def _correlation(self) -> Array:
        return np.eye(self.templates.shape[1]) if self.correlation is None else self.correlation

    def near(self, parameters: Array) -> "LinearFit":
        """The fit under the covariance that these parameters imply."""
        errors = self.errors(parameters)[..., None, :]
        weighted = self.templates / errors @ np.linalg.inv(self._correlation) / errors
        means, precisions = (
            np.zeros((2, len(self.templates))) if self.priors is None else self.priors
        )
        covariance = np.linalg.inv(weighted @ self.templates.T + np.diag(precisions))
        pulled = covariance * precisions
        return LinearFit(covariance @ weighted, pulled @ means, covariance, pulled @ covariance)

    def best(self, excess: Array) -> Array:
        sizes = np.linalg.norm(self.templates, axis=1, keepdims=True)
        if not sizes.all() or np.linalg.cond(self.templates / sizes) > 1e6:
            raise InputError("the templates are zero or have one shape, so r cannot be told apart")
        parameters = np.linalg.norm(excess) / sizes[:, 0]
        for _ in range(_MOST_ROUNDS):
            fit = self.near(parameters)
            found = fit.of(excess)
            if (
                np.abs(found - parameters)
                <= 1e-10 * np.sqrt(np.diag(fit.covariance)) + 1e-10 * np.abs(found)
            ).all():
                return found
            parameters = (parameters + found) / 2  # whole steps can swing for ever between two fits
        raise InputError("the fit does not settle: the model is far from the bandpowers")

    def logarithm(self, excess: Array, trials: Array) -> Array:
        """ln L of rising values of r, up to a constant, with the other parameters marginalized."""
        parameters = np.tile(self.best(excess), (trials.size, 1))
        parameters[:, 0] = trials
        fits = self.near(parameters)
        slopes = (fits.of(excess)[:, 0] - trials) / fits.covariance[:, 0, 0]
        return _integral(trials, slopes)

    def curve(self, excess: Array, scatter: float, systematic: float) -> tuple[Array, Array]:
        """Values of r and their likelihood, which is 1 at its peak.

        It is widened to the `scatter` of simulations, and then convolved with a Gaussian of the
        width `systematic`.
        """
        best, width = self.best(excess), float(np.hypot(scatter, systematic))
        # The range has room for the long tail towards high r, and always passes zero.
        trials = np.linspace(
            best[0] - _REACH * width, max(best[0], 0) + 3 * _REACH * width, _POINTS
        )
        logarithm = self.logarithm(excess, trials) * self.near(best).covariance[0, 0] / scatter**2
        values = np.exp(logarithm - logarithm.max())
        if systematic:
            apart = (trials - trials[_POINTS // 2]) / systematic
            values = np.convolve(values, np.exp(-0.5 * apart**2), "same")
        return trials, values / values.max()


class LinearFit(NamedTuple):
    """The parameters as a linear function of the excess, and their covariance."""

    weights: Array  # (parameters, bins)
    offsets: Array  # from the priors
    covariance: Array
    of_priors: Array  # the part of it that the priors' widths cause

    def of(self, excess: Array) -> Array:
        return np.asarray(self.weights @ excess + self.offsets)


def _integral(places: Array, values: Array) -> Array:
    return np.append(0, np.cumsum(np.diff(places) * (values[1:] + values[:-1]) / 2))


def upper_limit(trials: Array, likelihood: Array, confidence: float = 0.95) -> float:
    """Under a flat prior on r from 0 on."""
    r = np.append(0, trials[trials > 0])
    areas = _integral(r, np.maximum(np.interp(r, trials, likelihood), 1e-300 * (r == 0)))
    return float(np.interp(confidence, areas / areas[-1], r))


@dataclass(frozen=True)
class TensorFit:
    """The best r and foreground amplitude, each with the other marginalized in its sigma.

    Attributes:
        r: The tensor-to-scalar ratio. It may be negative.
        sigma_r: Its error.
        amplitude: The factor on the foreground template. Without one, it and the next two are 0.
        sigma_amplitude: Its error.
        correlation: That between the two, from -1 to 1.
        chi_squared: Of the best fit.
        degrees_of_freedom: The number of bins less that of the parameters.
        warnings: Reasons not to take r at its word.
    """

    r: float
    sigma_r: float
    amplitude: float
    sigma_amplitude: float
    correlation: float
    chi_squared: float
    degrees_of_freedom: int
    warnings: tuple[Caution, ...] = ()


def fit_tensor(
    measured: Array,
    tensor: Array,
    known: Array,
    foreground: Array | None = None,
    *,
    modes: Array | None = None,
    variance: Array | Callable[[Array], Array] | None = None,
    correlation: Array | None = None,
) -> TensorFit:
    """Fit bandpowers, independent or with a `correlation`. `tensor` is for r = 1.

    Give each bin's `variance`, or its `modes`: then the variance is 2 model^2 / modes at the best
    fit, with negative parameters counted as zero. Variances from the measured values themselves
    would favour the bins that came out low. `variance` may also be a function of that model.
    """
    if (modes is None) == (variance is None):
        raise InputError("give either the modes or the variance of the bandpowers")
    templates = [tensor] if foreground is None else [tensor, foreground]
    given = (measured, known, *templates, variance, modes)
    arrays = [values for values in given if values is not None and not callable(values)]
    if len({np.shape(values) for values in arrays}) > 1 or np.ndim(measured) != 1:
        raise InputError("the bandpowers and the templates must have one value for each bin")
    if not np.isfinite(np.array(arrays, float)).all():
        raise InputError("the bandpowers and the templates must be finite")
    if len(measured) < len(templates):
        raise InputError(f"{len(templates)} parameters need at least as many bins")

    def variance_at(added: Array) -> Array:
        if modes is not None:
            return np.asarray(2 * (known + added) ** 2 / modes)
        return np.asarray(variance(known + added) if callable(variance) else variance)

    likelihood = Likelihood(np.array(templates, float), variance_at, correlation)
    excess = np.subtract(measured, known)
    best = likelihood.best(excess)
    covariance, left = likelihood.near(best).covariance, excess - best @ likelihood.templates
    sigma, both = np.sqrt(np.diag(covariance)), foreground is not None
    return TensorFit(
        r=float(best[0]),
        sigma_r=float(sigma[0]),
        amplitude=float(best[1]) if both else 0.0,
        sigma_amplitude=float(sigma[1]) if both else 0.0,
        correlation=float(covariance[0, 1] / sigma.prod()) if both else 0.0,
        chi_squared=float(left @ np.linalg.solve(likelihood.covariance(best), left)),
        degrees_of_freedom=len(excess) - len(templates),
    )
