"""What a channel measures of a spectrum, and the units that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.streams import Array

T_CMB = 2.7255  # K
SPEED_OF_LIGHT = 299_792_458.0  # m / s
_BOLTZMANN = 1.380649e-23  # J / K
H_OVER_K = 6.62607015e-34 / _BOLTZMANN * 1e9  # K / GHz
_WIDEST_STEP = 0.0025  # in ln(frequency): the trapezoid rule is then good to 2e-4 at 857 GHz


def cmb_in_rj(ghz: Array) -> Array:
    """The brightness temperature of one kelvin of CMB anisotropy."""
    x = H_OVER_K * ghz / T_CMB
    return np.asarray(x**2 * np.exp(-x) / np.expm1(-x) ** 2)


def jansky_in_rj(ghz: Array) -> Array:
    """The brightness temperature of one Jy/sr, in K."""
    return np.asarray(1e-26 * SPEED_OF_LIGHT**2 / (2 * _BOLTZMANN * 1e18) / ghz**2)


@dataclass(frozen=True, eq=False)
class Passband:
    """Frequencies in GHz, each with its share of the transmission to surface brightness."""

    nominal: float
    ghz: Array
    shares: Array
    transmission: Array

    @classmethod
    def at(cls, ghz: float) -> "Passband":
        return cls(ghz, np.array([float(ghz)]), np.ones(1), np.ones(1))

    @classmethod
    def tabulated(cls, nominal: float | None, ghz: Array, transmission: Array) -> "Passband":
        """A transmission that runs straight between its points, however few they are."""
        if nominal is None:
            steps, middles = np.diff(ghz), (ghz[1:] + ghz[:-1]) / 2
            areas = steps * (transmission[1:] + transmission[:-1]) / 2
            nominal = float((areas @ middles + np.diff(transmission) @ steps**2 / 12) / areas.sum())
        counts = np.maximum(np.ceil(np.diff(np.log(ghz)) / _WIDEST_STEP - 1e-6), 1).astype(int)
        left = np.repeat(np.arange(counts.size), counts)
        way = (np.arange(left.size) - (np.cumsum(counts) - counts)[left]) / counts[left]
        low, high = ghz[left], ghz[left + 1]
        fine = low * (high / low) ** way
        share = (fine - low) / np.where(high > low, high - low, 1)
        passed = transmission[left] + share * np.diff(transmission)[left]
        return cls.sampled(nominal, np.append(fine, ghz[-1]), np.append(passed, transmission[-1]))

    @classmethod
    def sampled(cls, nominal: float | None, ghz: Array, transmission: Array) -> "Passband":
        """Spectra are summed by the trapezoid rule at these frequencies and no others."""
        steps = np.diff(ghz)
        shares = transmission * (np.append(steps, 0) + np.append(0, steps))
        shares = shares / shares.sum()
        return cls(float(shares @ ghz) if nominal is None else nominal, ghz, shares, transmission)

    def refined(self, ghz: Array) -> "Passband":
        """The same band, sampled also at those of these rising frequencies that lie in it."""
        new = ghz[(ghz > self.ghz[0]) & (ghz < self.ghz[-1]) & ~np.isin(ghz, self.ghz)]
        if not new.size:
            return self
        at = np.searchsorted(self.ghz, new)
        passed = np.insert(self.transmission, at, np.interp(new, self.ghz, self.transmission))
        return self.sampled(self.nominal, np.insert(self.ghz, at, new), passed)

    def in_cmb_units(self, brightness_temperature: Callable[[Array], Array]) -> float:
        """The signal in K_CMB of a spectrum given in K_RJ."""
        power = self.shares * self.ghz**2
        return float(power @ brightness_temperature(self.ghz) / (power @ cmb_in_rj(self.ghz)))

    @property
    def cmb_per_rj(self) -> float:
        return self.in_cmb_units(np.ones_like)

    @property
    def kelvin_per_jansky(self) -> float:
        """K_CMB per Jy/sr, quoted at the nominal frequency for constant nu I_nu, as Planck does."""
        return self.in_cmb_units(lambda ghz: jansky_in_rj(ghz) * self.nominal / ghz)

    @property
    def wavelength_squared(self) -> float:
        """The mean over the band as the CMB sees it, in square metres."""
        return self.in_cmb_units(lambda ghz: cmb_in_rj(ghz) * (SPEED_OF_LIGHT / 1e9 / ghz) ** 2)
