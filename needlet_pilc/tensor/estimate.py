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
    """The tensor-to-scalar ratio of a run's maps, and how it was found.

    Attributes:
        r: The value of highest likelihood. It may be negative.
        sigma_r: Its error, which is the next two added in quadrature.
        sigma_statistical: The scatter of r between simulations.
        sigma_foregrounds: The error from the models of the foregrounds and of any filled holes.
        upper_limit: At 95 % confidence, under a flat prior on r from 0 on.
        foreground_limited: Whether removing the foregrounds has more than doubled r's variance.
        r_uncorrected: The r of the cleaned halves' cross-spectrum as it is.
        corrections: What each correction adds to that.
        checks: By name, each with its `finding`, `probability` and whether it `passed`.
        bandpowers: Arrays of shape (bins,). They are the multipoles `l_min`, `l_max` and `l`, and
            the C_l in uK_CMB^2 of `BB`, `sigma`, `uncorrected`, `lensing`, `tensor` (for r = 1),
            `residual` and `noise`.
        likelihood: Values of r and their likelihood, which peaks at 1, as (2, points).
        weights: By the channel's name, its weight in the ILC, as (bins,).
        foregrounds: The fitted spectral indices and dust temperature in K, and their rms.
        method: Which sky, weights and simulations were used, in words.
        settings: The options of the fit.
        warnings: What deserves a look, as strings that each have a `code`.
    """

    r: float
    sigma_r: float
    upper_limit: float
    sigma_statistical: float
    sigma_foregrounds: float
    foreground_limited: bool
    r_uncorrected: float
    corrections: dict[str, float]
    checks: dict[str, Check]
    bandpowers: dict[str, Array]
    likelihood: Array
    weights: dict[str, Array]
    foregrounds: dict[str, float]
    method: list[str]
    settings: dict[str, Any]
    warnings: list[Caution]

    def __repr__(self) -> str:
        return f"<TensorEstimate r = {self.r:.5f} +- {self.sigma_r:.5f}>"

    def headline(self) -> list[str]:
        """Two lines of text: r with its error, and the upper limit."""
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
        """The text of the file that `output` names."""
        values = {"version": __version__} | asdict(self)
        for key, check in self.checks.items():
            values["checks"][key]["passed"] = check.passed  # type: ignore[index]
        return json.dumps(values, indent=1, default=np.ndarray.tolist) + "\n"
