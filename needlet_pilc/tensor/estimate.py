"""The answer of `fit-r`, as numbers, as text and as JSON."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array
from ..core.version import __version__
from ..power.sacc_file import write_sacc
from .checks import Check

CORRECTIONS = {
    "turned_e": "B that a turn of all angles has made of E",
    "cancelled_power": "signal and noise that the weights cancel",
    "measured_residual": "foreground residual that is measured",
    "modelled_residual": "foreground residual below the noise, from their spectra",
    "filled_holes": "B that filling holes has made of E",
    "leak": "B that the map-maker has made of E",
    "transfer": "power that the map-maker has removed",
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
        bandpowers: Arrays of shape (bins,). A window is above half its peak from `l_min` to
            `l_max`, and has the mean `l`. `BB`, `sigma`, `uncorrected`, `lensing`, `tensor` (for
            r = 1), `residual` and `noise` are C_l in uK_CMB^2. Simulations of the signal add the
            `transfer`, and the `leak` in the filtered maps.
        likelihood: Values of r and their likelihood, which peaks at 1, as (2, points).
        weights: By the channel's name, its weight in the ILC, as (bins,).
        foregrounds: The fitted spectral indices and dust temperature in K, and their rms.
        method: Which sky, weights and simulations were used, in words.
        settings: The options of the fit.
        warnings: What deserves a look, as strings that each have a `code`.
        lensing: The share of the lensing BB, as it was given or fitted.
        sigma_lensing: Its error, which is 0 if it was fixed.
        angle: The turn of all polarization in degrees, with the sign of a channel's `angle`.
        sigma_angle: Its error.
        sigma_simulations: The part of `sigma_statistical` that is due to the finite number of the
            run's own simulations.
        covariance: That of `BB`, as (bins, bins). It gives r the error `sigma_r`.
        windows: As (bins, multipoles from 0). A sky's `BB` is this matrix times its C_l.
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
    lensing: float = 1.0
    sigma_lensing: float = 0.0
    angle: float = np.nan
    sigma_angle: float = np.nan
    sigma_simulations: float = 0.0
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))
    windows: Array = field(default_factory=lambda: np.empty((0, 0)))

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

    def others(self) -> list[str]:
        """A line of text for each other quantity that was measured."""
        lines = [f"lensing = {self.lensing:.3f} +- {self.sigma_lensing:.3f}"] * bool(
            self.sigma_lensing
        )
        angle = f"angle = {self.angle:.3f} +- {self.sigma_angle:.3f} degrees"
        return [*lines, f"{angle}, which is birefringence plus miscalibration"]

    def steps(self) -> list[list[str]]:
        """From the uncorrected r to the last, as rows of a table."""
        return [
            ["cross-spectrum of the cleaned halves", f"{self.r_uncorrected:.5f}"],
            *([CORRECTIONS[key], f"{move:+.5f}"] for key, move in self.corrections.items()),
            ["r", f"{self.r:.5f}"],
        ]

    def to_sacc(self, path: str | os.PathLike[str]) -> Path:
        """Write the corrected BB with its windows and covariance. It needs the extra `sacc`.

        Args:
            path: The FITS file to write.
        """
        ell, values = self.bandpowers["l"], {"BB": self.bandpowers["BB"]}
        found = {"r": self.r, "sigma_r": self.sigma_r}
        return write_sacc(path, ell, values, {"BB": self.windows}, self.covariance, metadata=found)

    def to_json(self) -> str:
        """The text of the file that `output` names."""
        values = {"version": __version__} | asdict(self)
        for key, check in self.checks.items():
            values["checks"][key]["passed"] = check.passed  # type: ignore[index]
        return json.dumps(values, indent=1, default=np.ndarray.tolist) + "\n"
