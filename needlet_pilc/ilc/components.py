"""The spectra of sky components, for keeping one or nulling it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.streams import Array
from .passband import H_OVER_K, T_CMB, Passband, cmb_in_rj

# A name after the first adds a derivative: dust_beta_temperature is d2 / dbeta dT.
COMPONENTS = (
    "cmb",
    "tsz",
    "dust",
    "dust_beta",
    "dust_temperature",
    "dust_beta_beta",
    "dust_beta_temperature",
    "dust_temperature_temperature",
    "synchrotron",
    "synchrotron_beta",
    "synchrotron_beta_beta",
)
REFERENCE_GHZ = {"dust": 353.0, "synchrotron": 30.0}


@dataclass(frozen=True)
class SpectralModel:
    """The point about which foreground spectra are expanded."""

    dust_beta: float = 1.54
    dust_temperature: float = 20.0
    synchrotron_beta: float = -3.0

    def spectrum(self, name: str, reference: float | None = None) -> Callable[[Array], Array]:
        """Brightness temperature against GHz.

        Dust and synchrotron are 1 at the reference frequency, and tSZ is in uK for y = 1.
        """
        component, *derivatives = name.split("_")
        if component == "cmb":
            return cmb_in_rj
        if component == "tsz":
            return _thermal_sz
        pivot = reference or REFERENCE_GHZ[component]

        def of_frequency(ghz: Array) -> Array:
            moment = np.log(ghz / pivot) ** derivatives.count("beta")
            if component == "synchrotron":
                return np.asarray(moment * (ghz / pivot) ** self.synchrotron_beta)
            planck = self._planck_ratio(ghz, pivot, derivatives.count("temperature"))
            return np.asarray(moment * (ghz / pivot) ** (self.dust_beta + 1) * planck)

        return of_frequency

    def response(
        self, name: str, passbands: Sequence[Passband], reference: float | None = None
    ) -> Array:
        """The component's signal in each channel, in CMB units."""
        return np.array([band.in_cmb_units(self.spectrum(name, reference)) for band in passbands])

    def _planck_ratio(self, ghz: Array, pivot: float, order: int) -> Array:
        """The ratio of Planck occupation numbers, or its derivative of this order in T."""
        temperature = self.dust_temperature
        x = H_OVER_K * np.append(ghz, pivot) / temperature
        occupation = np.exp(-x) / -np.expm1(-x)
        slope = x * (1 + occupation) / temperature
        curvature = slope * (x * occupation - 2) / temperature
        first, second = slope[:-1] - slope[-1], curvature[:-1] - curvature[-1]
        return np.asarray(occupation[:-1] / occupation[-1] * (1, first, first**2 + second)[order])


def _thermal_sz(ghz: Array) -> Array:
    x = H_OVER_K * ghz / T_CMB
    return np.asarray(1e6 * T_CMB * (x / np.tanh(x / 2) - 4) * cmb_in_rj(ghz))
