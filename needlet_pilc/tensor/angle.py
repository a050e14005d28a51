"""The angle by which the whole sky is turned, from the correlation of E with B."""

from typing import NamedTuple

import numpy as np

from ..core.streams import Array
from .modes import MaskedModes

_WIDEST_ERROR = np.radians(2)


class Parity(NamedTuple):
    """The cleaned map's EB in each bin, its error, and what a turn by a makes of it per tan 4a."""

    eb: Array
    errors: Array
    response: Array

    @classmethod
    def of(
        cls, modes: MaskedModes, rows: Array, weights: Array, kept: Array, made: Array
    ) -> "Parity":
        """`rows` are (means and then differences, 3, modes): E, B, and the B of i(Q + iU).

        The map-maker has left the share `kept` of the modes, and `made` this much EB of each EE.
        """
        cleaned = (
            np.einsum("km,kfm->fm", modes.by_bin(weights.T), half) for half in np.split(rows, 2)
        )
        total, noise = map(modes.products, cleaned)
        # The determinant is the product of EE and BB before any turn.
        sky, variance = (
            total - noise,
            np.linalg.det(total[:, :2, :2]) + noise[:, 0, 0] * noise[:, 1, 1],
        )
        errors = np.sqrt(variance / (kept * modes.counts_of_eb))
        return cls(sky[:, 0, 1] - made * sky[:, 0, 0], errors, (sky[:, 0, 2] - sky[:, 1, 1]) / 2)

    @property
    def turn(self) -> tuple[float, float]:
        """The angle a in radians, where Q + iU was multiplied by exp(2i a), and its error."""
        shape = self.response / self.errors
        along, across = shape @ shape, shape @ (self.eb / self.errors)
        return float(np.arctan2(across, along) / 4), float(along**0.5 / np.hypot(along, across) / 4)

    @property
    def is_measured(self) -> bool:
        """Whether E stands so far above B and the noise that the angle means something."""
        return bool(self.response @ self.errors**-1 > 0 and self.turn[1] < _WIDEST_ERROR)
