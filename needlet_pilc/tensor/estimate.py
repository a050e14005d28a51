"""The answer of `fit-r`, as numbers, as text and as JSON."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array
from ..core.version import __version__
from .checks import Check

CORRECTIONS = {
    "cancelled_power": "signal and noise that the weights cancel",
    "measured_residual": "foreground residual that is measured",
    "modelled_residual": "foreground residual below the noise, from their spectra",
    "filled_holes": "B that filling holes has made of E",
}


@dataclass(frozen=True)
class TensorEstimate:
    """The tensor-to-scalar ratio of a run's maps, and how it was found."""

    #: The value of highest likelihood. It may be negative.
    r: float
    #: Its error, with `sigma_statistical` and `sigma_foregrounds` added in quadrature.
    sigma_r: float
    #: At 95 % confidence, under a flat prior on r from 0 on.
    upper_limit: float
    sigma_statistical: float
    sigma_foregrounds: float
    foreground_limited: bool
    #: The r of the cleaned halves' cross-spectrum as it is, and what each correction adds to it.
    r_uncorrected: float
    corrections: dict[str, float]
    checks: dict[str, Check]
    #: By name: l_min, l_max, l, and C_l in uK^2 for BB, sigma, uncorrected, lensing, tensor (for
    #: r = 1), residual and noise.
    bandpowers: dict[str, Array]
    #: Values of r, and their likelihood.
    likelihood: Array
    #: The weights of the ILC in each bin, by channel.
    weights: dict[str, Array]
    #: The mean spectral parameters that were fitted to the foregrounds, and their rms.
    foregrounds: dict[str, float]
    #: Which sky, weights and simulations were used, in words.
    method: list[str]
    settings: dict[str, Any]
    warnings: list[Caution]

    def __repr__(self) -> str:
        return f"<TensorEstimate r = {self.r:.5f} +- {self.sigma_r:.5f}>"

    def headline(self) -> list[str]:
        parts = (
            f"{self.sigma_statistical:.5f} statistical, {self.sigma_foregrounds:.5f} foregrounds"
        )
        return [
            f"r = {self.r:.5f} +- {self.sigma_r:.5f} ({parts})",
            f"r < {self.upper_limit:.5f} at 95 % confidence",
        ]

    def steps(self) -> list[list[str]]:
        """From the uncorrected r to the last, as rows of a table."""
        return [
            ["cross-spectrum of the cleaned halves", f"{self.r_uncorrected:.5f}"],
            *([CORRECTIONS[key], f"{move:+.5f}"] for key, move in self.corrections.items()),
            ["r", f"{self.r:.5f}"],
        ]

    def to_json(self) -> str:
        values = {"version": __version__} | asdict(self)
        for key, check in self.checks.items():
            values["checks"][key]["passed"] = check.passed  # type: ignore[index]
        return json.dumps(values, indent=1, default=np.ndarray.tolist) + "\n"
