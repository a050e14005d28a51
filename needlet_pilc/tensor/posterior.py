"""A likelihood of r that holds for few modes.

A bandpower plus an offset for its noise is distributed like a chi^2 with the bin's nu modes:

    -2 ln L = sum nu [(level + excess) / (level + r tensor) + ln(level + r tensor)]

`excess` is the bandpower less its mean at r = 0. `level` is the power that would scatter as the
bin does at r = 0. Below r = 0 the variance stays at that of r = 0, so that the best fit may be
negative and has no bias.
"""

from dataclasses import dataclass

import numpy as np

from ..core.streams import Array

_POINTS, _REACH = 2001, 12  # the second is in sigma
_ROUNDS = 100


@dataclass(frozen=True)
class TensorLikelihood:
    """Each array has one value for each bin."""

    tensor: Array
    level: Array
    modes: Array

    def variance(self, r: float) -> Array:
        return np.asarray(2 * (self.level + max(r, 0) * self.tensor) ** 2 / self.modes)

    def weights(self, r: float) -> Array:
        """Near this r, the best fit is these times the excess."""
        weights = self.tensor / self.variance(r)
        return np.asarray(weights / (weights @ self.tensor))

    def sigma(self, r: float) -> float:
        """If the bins were independent."""
        return float(np.sum(self.tensor**2 / self.variance(r)) ** -0.5)

    def best(self, excess: Array) -> float:
        r = 0.0
        for _ in range(_ROUNDS):
            r = (r + float(self.weights(r) @ excess)) / 2  # whole steps can swing for ever
        return r

    def logarithm(self, excess: Array, trials: Array) -> Array:
        model = self.level + np.maximum(trials, 0)[:, None] * self.tensor
        above = (self.level + excess) / model + np.log(model)
        step = np.minimum(trials, 0)[:, None] * self.tensor
        below = step * (step / 2 - excess) / self.level**2
        return np.asarray(-(above + below) @ self.modes / 2)

    def curve(self, excess: Array, scatter: float, systematic: float) -> tuple[Array, Array]:
        """Values of r and their likelihood, which is 1 at its peak.

        It is widened to the `scatter` of simulations, which knows of the correlations between bins,
        and then convolved with a Gaussian of the width `systematic`.
        """
        best, width = self.best(excess), float(np.hypot(scatter, systematic))
        # The range has room for the long tail towards high r, and always passes zero.
        trials = np.linspace(best - _REACH * width, max(best, 0) + 3 * _REACH * width, _POINTS)
        logarithm = self.logarithm(excess, trials) * (self.sigma(best) / scatter) ** 2
        values = np.exp(logarithm - logarithm.max())
        if systematic:
            apart = (trials - trials[_POINTS // 2]) / systematic
            values = np.convolve(values, np.exp(-0.5 * apart**2), "same")
        return trials, values / values.max()


def upper_limit(trials: Array, likelihood: Array, confidence: float = 0.95) -> float:
    """Under a flat prior on r from 0 on."""
    r = np.append(0, trials[trials > 0])
    values = np.maximum(np.interp(r, trials, likelihood), 1e-300 * (r == 0))
    areas = np.append(0, np.cumsum(np.diff(r) * (values[1:] + values[:-1])))
    return float(np.interp(confidence, areas / areas[-1], r))
