"""A Monte Carlo study, read from its file as its parts are asked for."""

import os
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError, suggestion
from ..core.streams import Array
from ..ilc.methods import METHODS, hermitian
from ..io.files import user_path
from ..io.results import StudyFile
from ..power.likelihood import fit_tensor
from ..sky.galaxy import rotation
from .linear import ComponentMoments, is_linear
from .records import SPECTRA


class Study:
    """What each method gave on each simulation. Arrays have the simulations on their first axis.

    `covariance` says how the weights were found: "real" if they were fitted on maps with the CMB,
    "ideal" if on the foregrounds and noise alone, and "fixed" if they came from a result. The
    default is the first that the study has. `part` is what went through the weights: "total",
    "foregrounds" or "noise". Variances also have "residual", which is the foregrounds plus noise.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = user_path(path)
        self._file = StudyFile(self.path)
        names = self._file.json("names")
        self.channels: list[str] = names["channels"]
        self.methods: list[str] = names["methods"]
        self.covariances: list[str] = names["covariances"]

    def __repr__(self) -> str:
        return f"Study({str(self.path)!r})"

    @property
    def field(self) -> str:
        """What was cleaned: "QU" in a study of polarization, and "T" in one of temperature."""
        return METHODS[self.methods[0]].stokes

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that the study was run with. `sims` counts the simulations of all its runs."""
        return dict(self._file.json("settings"))

    @property
    def indices(self) -> Array:
        """The indices of the simulations that succeeded, in the order of the arrays' rows."""
        return self._file.array("indices")

    @property
    def failures(self) -> dict[int, str]:
        """For each simulation that failed, its index and the cause."""
        return {int(index): cause for index, cause in self._file.json("failures").items()}

    @property
    def warnings(self) -> list[Caution]:
        """The warnings of the study, as strings that each have a `code`."""
        return self._file.warnings

    @property
    def frequencies(self) -> Array:
        """In GHz, or NaN for a channel that gave none."""
        return self._file.array("frequencies")

    @property
    def edges(self) -> Array:
        """The edges of the spectra's bins. A bin includes its lower edge."""
        return self._array("bins/edges", "spectra")

    @property
    def ell(self) -> Array:
        """The centre of each bin."""
        return np.asarray(self.edges[:-1] + (np.diff(self.edges) - 1) / 2)

    @property
    def has_theory(self) -> bool:
        """False without spectra, or if they reach past the table of the built-in CMB."""
        return "bins/scalar" in self._file

    def parts(self, quantity: str) -> list[str]:
        """The parts of which the "variance", or the "spectra", were recorded."""
        return self._file.names(f"{self._case(self.methods[0], None)}/{quantity}")

    def weights(self, method: str, covariance: str | None = None) -> Array:
        """The complex weights, as (simulations, [groups], [sets], channels).

        The axis of groups is there if the weights differ between needlet bands, harmonic bins or
        regions. A needlet band's weights are averaged over the sphere. The axis of sets is there
        for methods that weight Q and U, or E and B, separately. So pilc gives (simulations,
        channels) in the pixel domain, and (simulations, bands, channels) with needlets.
        """
        return _squeezed(self._file.array(f"{self._case(method, covariance)}/weights"))

    def mean_weights(self, method: str, covariance: str | None = None) -> Array:
        """The plain mean of `weights` over any groups and sets, as (simulations, channels)."""
        weights = self._file.array(f"{self._case(method, covariance)}/weights")
        return np.asarray(weights.mean(axis=(1, 2)))

    def variance(self, method: str, covariance: str | None = None, part: str = "total") -> Array:
        """The mean of Q^2 + U^2 under the mask, or the variance of T about its mean, in uK^2."""
        return self._array(f"{self._case(method, covariance)}/variance/{part}", f"part '{part}'")

    def spectra(
        self, method: str, covariance: str | None = None, part: str = "total"
    ) -> dict[str, Array]:
        """EE, BB and EB, or TT, each as (simulations, bins).

        They are C_l in uK^2, with the beam and the pixel window divided out.
        """
        name = f"{self._case(method, covariance)}/spectra/{part}"
        values = self._array(name, f"spectra of '{part}'")
        return dict(zip(SPECTRA[self.field], values.swapaxes(0, 1), strict=True))

    def theory(self, r: float = 0.0) -> dict[str, Array]:
        """The mean of `spectra` for the built-in CMB alone."""
        scalar, tensor = (self._array(f"bins/{name}", "theory") for name in ("scalar", "tensor"))
        return dict(zip(SPECTRA[self.field], scalar + r * tensor, strict=True))

    def sigma_r(self, method: str, covariance: str | None = None) -> float:
        """The error on r = 0 from a Gaussian likelihood of BB, with lensing and noise known.

        The mean foreground residual is the template, and its amplitude is marginalized.
        """
        if self.field == "T":
            raise InputError(f"{self.path}: is a study of temperature, and sigma(r) needs BB")
        lensing = self.theory()["BB"]
        foreground, noise = (
            np.maximum(self.spectra(method, covariance, part)["BB"].mean(axis=0), 0)
            for part in ("foregrounds", "noise")
        )
        return fit_tensor(
            lensing + noise + foreground,
            self.theory(1)["BB"] - lensing,
            lensing + noise,
            foreground if foreground.any() else None,
            variance=2 * (lensing + noise + foreground) ** 2 / self._file.array("bins/modes"),
        ).sigma_r

    def channel_covariance(self) -> tuple[Array, Array]:
        """C+ and C- of the whole sky under the mask: (simulations, channels, channels)."""
        matrices = hermitian(self._moments(1.0).of("total"))[:, 0]
        return matrices.real, matrices.imag

    def refit(
        self, method: str, covariance: str = "real", *, r45: float = 0.0, foregrounds: float = 1.0
    ) -> tuple[Array, dict[str, Array]]:
        """The weights, and the variances by part, of the same skies with other foregrounds.

        The foregrounds are turned by a further `r45` and multiplied by `foregrounds`. No map is
        needed, and `method` may be pilc, prilc or quilc whether or not the study ran it.
        """
        if method not in METHODS or not is_linear(METHODS[method]):
            raise InputError(f"'{method}' cannot be refitted; choose from pilc, prilc, quilc")
        if covariance not in ("real", "ideal"):
            raise InputError(f"the covariance is 'real' or 'ideal', not '{covariance}'")
        factors = foregrounds * np.array([rotation(r45, ghz) for ghz in self.frequencies])
        skies, chosen = self._moments(factors), METHODS[method]
        weights = skies.weights(chosen, covariance)
        return _squeezed(weights[:, None]), skies.variances(chosen, weights)

    def _moments(self, factors: Array | float) -> ComponentMoments:
        kept = self._array(
            "moments",
            "covariances between the channels. They are kept only by studies of whole built-in "
            "skies in the pixel domain, with pilc, prilc or quilc and no further keys of a run",
        )
        return ComponentMoments(kept, factors)

    def _array(self, name: str, what: str) -> Array:
        if name not in self._file:
            raise InputError(f"{self.path}: holds no {what}")
        return self._file.array(name)

    def _case(self, method: str, covariance: str | None) -> str:
        covariance = covariance or self.covariances[0]
        for word, known in ((method, self.methods), (covariance, self.covariances)):
            if word not in known:
                raise InputError(f"{self.path}: has no '{word}'; {suggestion(word, known)}")
        return f"cases/{method}/{covariance}"


def _squeezed(weights: Array) -> Array:
    return weights.squeeze(tuple(axis for axis in (1, 2) if weights.shape[axis] == 1))
