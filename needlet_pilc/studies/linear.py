"""Global weights and variances from one Gram matrix of a sky's CMB, foregrounds and noise.

Its maps are the CMB, each channel's foregrounds, and then each channel's noise. Any sum of them
has moments that follow from it, so no method, covariance or rotation needs the maps again.
"""

import numpy as np

from ..core.streams import Array
from ..ilc.methods import Method, gram_matrix
from ..ilc.solver import Estimator, variance

# How much of the CMB, the foregrounds and the noise each kind of sum holds.
_CONTENT = {"total": (1, 1, 1), "residual": (0, 1, 1), "foregrounds": (0, 1, 0), "noise": (0, 0, 1)}
_FITTED_ON = {"real": "total", "ideal": "residual"}


def is_linear(method: Method) -> bool:
    """Whether its weights follow from the moments of the channels' Q and U."""
    return method.fields == "QU" and not method.templates


class ComponentMoments:
    """Of several skies, as `kernels.gram` packs them.

    `factors` multiply each channel's foreground Q + iU.
    """

    def __init__(self, packed: Array, factors: Array | float = 1.0) -> None:
        self._gram = gram_matrix(packed)
        self.channels, self.factors = (self._gram.shape[-1] - 3) // 4, factors

    def of(self, part: str) -> Array:
        """The moments of the channels, were they to hold only this part, as (skies, size)."""
        count, (cmb, foregrounds, noise) = self.channels, _CONTENT[part]
        one = np.eye(count, dtype=complex)
        mixing = np.hstack(
            [np.full((count, 1), cmb), foregrounds * self.factors * one, noise * one]
        )
        rows = np.zeros((2 * count + 1, 4 * count + 3))
        rows[:-1, :-1] = np.kron(mixing.real, np.eye(2)) + np.kron(mixing.imag, [[0, -1], [1, 0]])
        rows[-1, -1] = 1  # the row of ones, which carries the total weight
        return np.asarray((rows @ self._gram @ rows.T)[:, *np.tril_indices(len(rows))])

    def weights(self, method: Method, covariance: str) -> Array:
        """Those that keep the CMB, as (skies, sets, channels)."""
        count = self.channels
        estimator = Estimator(
            method, np.ones((1, count)), np.ones(1), np.zeros(count, bool), np.zeros(count)
        )
        return estimator.weights(self.of(_FITTED_ON[covariance]))

    def variances(self, method: Method, weights: Array) -> dict[str, Array]:
        """The mean of |Q + iU|^2 of each part, once cleaned."""
        return {
            part: variance(method.covariance(self.of(part)), weights).sum(axis=1)
            for part in _CONTENT
        }
