"""The built-in components of the sky and their spectra: one table for all who need them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ..core.streams import Array
from .passband import H_OVER_K, T_CMB, Passband, cmb_in_rj


def power_law(ghz: Array, pivot: float, beta: Array) -> Array:
    return np.asarray((ghz / pivot) ** beta)


def grey_body(ghz: Array, pivot: float, beta: Array, kelvin: Array) -> Array:
    x, x0 = H_OVER_K * ghz / kelvin, H_OVER_K * pivot / kelvin
    return np.asarray((ghz / pivot) ** (beta + 1) * np.exp(x0 - x) * np.expm1(-x0) / np.expm1(-x))


def _thermal_sz(ghz: Array) -> Array:
    x = H_OVER_K * ghz / T_CMB
    return np.asarray(1e6 * T_CMB * (x / np.tanh(x / 2) - 4) * cmb_in_rj(ghz))


@dataclass(frozen=True)
class Component:
    """`law` gives the uK_RJ of one `unit`, from GHz and any reference frequency and parameters."""

    meaning: str
    law: Callable[..., Array]
    reference: float | None = None  # GHz
    unit: str = "uK_RJ"
    polarized: bool = True
    #: For a moment: whose it is, and the parameters by which that law is differentiated.
    parent: str | None = None
    derivatives: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[str, ...]:
        return {power_law: ("beta",), grey_body: ("beta", "temperature")}.get(self.law, ())


EMITTERS = {
    "cmb": Component("the CMB, with the kinetic SZ effect", cmb_in_rj, unit="uK_CMB"),
    "tsz": Component("the thermal SZ effect", _thermal_sz, unit="Compton_y", polarized=False),
    "dust": Component("Galactic dust", grey_body, 353.0),
    "synchrotron": Component("Galactic synchrotron emission", power_law, 30.0),
    "free_free": Component("Galactic free-free emission", power_law, 30.0, polarized=False),
    "cib": Component("the cosmic infrared background", grey_body, 353.0, polarized=False),
    "radio": Component("extragalactic radio sources", power_law, 100.0),
}
#: With their first and second moments: dust_beta_temperature is d2 / dbeta dT of dust.
COMPONENTS = EMITTERS | {
    "_".join([name, *by]): replace(
        own,
        parent=name,
        derivatives=by,
        unit=own.unit + ("", " K", " K^2")[by.count("temperature")],
    )
    for name, own in EMITTERS.items()
    for order in (1, 2)
    for by in combinations_with_replacement(own.parameters, order)
}


@dataclass(frozen=True)
class SpectralModel:
    """The point about which foreground spectra are expanded."""

    dust_beta: float = 1.54
    dust_temperature: float = 20.0
    synchrotron_beta: float = -3.0
    free_free_beta: float = -2.14
    cib_beta: float = 1.7
    cib_temperature: float = 10.7
    radio_beta: float = -2.5

    def spectrum(self, name: str, reference: float | None = None) -> Callable[[Array], Array]:
        """Brightness temperature against GHz. A foreground is 1 at its reference frequency."""
        own = COMPONENTS[name]
        if own.reference is None:
            return own.law
        pivot = reference or own.reference
        values = [getattr(self, f"{own.parent or name}_{key}") for key in own.parameters]

        def of_frequency(ghz: Array) -> Array:
            moment = np.log(ghz / pivot) ** own.derivatives.count("beta")
            if order := own.derivatives.count("temperature"):
                moment = moment * _warming(ghz, pivot, values[-1], order)
            return np.asarray(moment * own.law(ghz, pivot, *values))

        return of_frequency

    def response(
        self, name: str, passbands: Sequence[Passband], reference: float | None = None
    ) -> Array:
        """The component's signal in each channel, in CMB units."""
        return np.array([band.in_cmb_units(self.spectrum(name, reference)) for band in passbands])


def _warming(ghz: Array, pivot: float, kelvin: float, order: int) -> Array:
    """A grey body's first or second derivative in temperature, over the grey body itself."""
    x = H_OVER_K * np.append(ghz, pivot) / kelvin
    occupation = np.exp(-x) / -np.expm1(-x)
    slope = x * (1 + occupation) / kelvin
    curvature = slope * (x * occupation - 2) / kelvin
    first, second = slope[:-1] - slope[-1], curvature[:-1] - curvature[-1]
    return np.asarray(first if order == 1 else first**2 + second)
