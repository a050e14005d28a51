"""A Monte Carlo study, read from its file as its parts are asked for, and its summary."""

import os
from itertools import product
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError, suggestion
from ..core.streams import Array
from ..engine.settings.numbered import index_ranges
from ..ilc.methods import METHODS, hermitian
from ..io.files import user_path
from ..io.results import StudyFile
from ..power.likelihood import fit_tensor
from ..sky.galaxy import rotation
from .linear import ComponentMoments, is_linear
from .records import SPECTRA


class Study:
    """What each method gave on each simulation. Arrays have the simulations on their first axis.

    Args:
        path: The HDF5 file that `montecarlo` or `merge` wrote.

    Attributes:
        channels: The channels' names, in the order of the weights.
        methods: The methods that were studied, such as "pilc".
        covariances: The ways in which their weights were found: "real" if they were fitted on maps
            with the CMB, "ideal" if on the foregrounds and noise alone, and "fixed" if they came
            from a result.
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
        """Of the channels, as (channels,), in GHz. It is NaN for a channel that gave none."""
        return self._file.array("frequencies")

    @property
    def edges(self) -> Array:
        """The edges in l of the spectra's bins, as (bins + 1,). A bin includes its lower edge."""
        return self._array("bins/edges", "spectra")

    @property
    def ell(self) -> Array:
        """The multipole at the centre of each bin, as (bins,)."""
        return np.asarray(self.edges[:-1] + (np.diff(self.edges) - 1) / 2)

    @property
    def has_theory(self) -> bool:
        """False without spectra, or if they reach past the table of the built-in CMB."""
        return "bins/scalar" in self._file

    def parts(self, quantity: str) -> list[str]:
        """The values of `part` for which something was recorded.

        Args:
            quantity: "variance" or "spectra".
        """
        return self._file.names(f"{self._case(self.methods[0], None)}/{quantity}")

    def weights(self, method: str, covariance: str | None = None) -> Array:
        """The complex weights, as (simulations, [groups], [sets], channels).

        The axis of groups is there if the weights differ between needlet bands, harmonic bins or
        regions. A needlet band's weights are averaged over the sphere. The axis of sets is there
        for methods that weight Q and U, or E and B, separately. So pilc gives (simulations,
        channels) in the pixel domain, and (simulations, bands, channels) with needlets.

        Args:
            method: One of `methods`.
            covariance: One of `covariances`, by default the first.
        """
        return _squeezed(self._file.array(f"{self._case(method, covariance)}/weights"))

    def mean_weights(self, method: str, covariance: str | None = None) -> Array:
        """The plain mean of `weights` over any groups and sets, as (simulations, channels).

        Args:
            method: One of `methods`.
            covariance: One of `covariances`, by default the first.
        """
        weights = self._file.array(f"{self._case(method, covariance)}/weights")
        return np.asarray(weights.mean(axis=(1, 2)))

    def variance(self, method: str, covariance: str | None = None, part: str = "total") -> Array:
        """The mean of Q^2 + U^2 under the mask, or the variance of T about its mean.

        Args:
            method: One of `methods`.
            covariance: One of `covariances`, by default the first.
            part: What went through the weights: "total", "foregrounds", "noise", or "residual",
                which is the foregrounds plus the noise.

        Returns:
            The values in uK_CMB^2, as (simulations,).
        """
        return self._array(f"{self._case(method, covariance)}/variance/{part}", f"part '{part}'")

    def spectra(
        self, method: str, covariance: str | None = None, part: str = "total"
    ) -> dict[str, Array]:
        """The binned spectra of the cleaned maps, with the beam and the pixel window divided out.

        Args:
            method: One of `methods`.
            covariance: One of `covariances`, by default the first.
            part: What went through the weights: "total", "foregrounds" or "noise".

        Returns:
            "EE", "BB" and "EB", or "TT", each as (simulations, bins) of C_l in uK_CMB^2.
        """
        name = f"{self._case(method, covariance)}/spectra/{part}"
        values = self._array(name, f"spectra of '{part}'")
        return dict(zip(SPECTRA[self.field], values.swapaxes(0, 1), strict=True))

    def theory(self, r: float = 0.0) -> dict[str, Array]:
        """The mean of `spectra` for the built-in CMB alone, each as (bins,) in uK_CMB^2.

        Args:
            r: The tensor-to-scalar ratio.
        """
        scalar, tensor = (self._array(f"bins/{name}", "theory") for name in ("scalar", "tensor"))
        return dict(zip(SPECTRA[self.field], scalar + r * tensor, strict=True))

    def sigma_r(self, method: str, covariance: str | None = None) -> float:
        """The error on r = 0 from a Gaussian likelihood of BB, with lensing and noise known.

        The mean foreground residual is the template, and its amplitude is marginalized.

        Args:
            method: One of `methods`.
            covariance: One of `covariances`, by default the first.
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
        """C+ and C- under the mask, in uK_CMB^2, each as (simulations, channels, channels)."""
        matrices = hermitian(self._moments(1.0).of("total"))[:, 0]
        return matrices.real, matrices.imag

    def refit(
        self, method: str, covariance: str = "real", *, r45: float = 0.0, foregrounds: float = 1.0
    ) -> tuple[Array, dict[str, Array]]:
        """The weights and variances of the same skies with other foregrounds. No map is needed.

        Args:
            method: "pilc", "prilc" or "quilc", whether or not the study ran it.
            covariance: "real" or "ideal".
            r45: A further turn of the foregrounds' polarization, in degrees at 45 GHz. It falls
                as the square of the frequency.
            foregrounds: A factor on their amplitude.

        Returns:
            What `weights` would give, and by part what `variance` would.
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


def summary_table(study: Study) -> list[list[str]]:
    """A header, then for each case the mean variances in uK^2, and sigma(r) if it can be had."""
    recorded = study.parts("variance")
    parts = [part for part in ("total", "residual", "foregrounds", "noise") if part in recorded]
    polarized = study.field == "QU"
    rows = [["mean |P|^2 in uK^2" if polarized else "variance of T in uK^2", *parts, "sigma(r)"]]
    for covariance, method in product(study.covariances, study.methods):
        means = [f"{study.variance(method, covariance, part).mean():.6g}" for part in parts]
        try:
            sigma = f"{study.sigma_r(method, covariance):.2e}"
        except InputError:
            sigma = "-"
        rows.append([f"{method}, {covariance}", *means, sigma])
    return rows if polarized else [row[:-1] for row in rows]


def contents(study: Study) -> str:
    """Which simulations it holds, in a sentence or two."""
    indices, failed = study.indices.tolist(), study.failures
    count = "1 simulation" if len(indices) == 1 else f"{len(indices)} simulations"
    text = f"The study holds {count} ({index_ranges(indices)}) of {len(study.channels)} channels."
    return text + f" These failed and are left out: {index_ranges(failed)}." * bool(failed)
