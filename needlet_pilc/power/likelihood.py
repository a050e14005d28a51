"""A Gaussian likelihood of BB bandpowers in r and in the amplitude A of a foreground residual.

The model is r * tensor + A * foreground + known, where `known` is lensing plus noise. It is
linear, so for given variances the best fit and its covariance have a closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.streams import Array

_MOST_ROUNDS = 500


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
) -> TensorFit:
    """Fit independent bandpowers. `tensor` is for r = 1. Negative r and A are allowed.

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
    design, excess = np.array(templates, float).T, np.subtract(measured, known)
    if variance is None:
        variance = partial(_variance_from_modes, np.asarray(modes))
    if callable(variance):
        variance = _variance_at_best_fit(design, excess, np.asarray(known), variance)
    best, covariance = _least_squares(design, excess, variance)
    sigma, both = np.sqrt(np.diag(covariance)), foreground is not None
    return TensorFit(
        r=float(best[0]),
        sigma_r=float(sigma[0]),
        amplitude=float(best[1]) if both else 0.0,
        sigma_amplitude=float(sigma[1]) if both else 0.0,
        correlation=float(covariance[0, 1] / sigma.prod()) if both else 0.0,
        chi_squared=float(np.sum((excess - design @ best) ** 2 / variance)),
        degrees_of_freedom=len(excess) - len(templates),
    )


def _least_squares(design: Array, values: Array, variance: Array) -> tuple[Array, Array]:
    if not (np.asarray(variance) > 0).all():
        raise InputError("every bin needs a variance above zero; the model has no power in some")
    whitened = design / np.sqrt(variance)[:, None]
    scale = np.linalg.norm(whitened, axis=0)
    if not scale.all() or np.linalg.cond(whitened / scale) > 1e6:
        raise InputError("the templates are zero or have one shape, so r cannot be told apart")
    solver = np.linalg.pinv(whitened / scale) / scale[:, None]
    return solver @ (values / np.sqrt(variance)), solver @ solver.T


def _variance_from_modes(modes: Array, model: Array) -> Array:
    return np.asarray(2 * model**2 / modes)


def _variance_at_best_fit(
    design: Array, excess: Array, known: Array, variance_of: Callable[[Array], Array]
) -> Array:
    model = np.abs(known) + np.abs(excess)
    for _ in range(_MOST_ROUNDS):
        best = _least_squares(design, excess, variance_of(model))[0]
        fitted = known + design @ np.maximum(best, 0)
        if np.allclose(fitted, model, rtol=1e-9, atol=0):
            return variance_of(fitted)
        model = (model + fitted) / 2  # whole steps can swing for ever between two fits
    raise InputError("the fit does not settle: the model is far from the bandpowers")
