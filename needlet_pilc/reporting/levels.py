"""What a result's spectra say of its noise, and of power that neither CMB nor noise explains."""

from dataclasses import dataclass

import numpy as np

from ..core.streams import Array
from ..power.bandpowers import Spectra
from ..power.causes import ALLOWED_R, MODEL_ERROR
from ..sky.theory import cmb_spectra, highest_multipole

_ARCMIN = 10800 / np.pi
_LARGE_SCALE_BINS, _LARGE_SCALE_LMAX = 3, 60
_SURE = 5.0  # standard deviations


def standard_cmb(spectra: Spectra, name: str, r: float = 0.0) -> Array | None:
    """The mean bandpowers of the lensed CMB, if the map is in its unit and the table reaches."""
    top = int(spectra.edges[-1]) - 1
    if spectra.unit != "uK_CMB^2" or top > highest_multipole():
        return None
    theory = cmb_spectra(min(2 * top + 64, highest_multipole()), r)
    return spectra.expected(name, theory[name]) if name in theory else None


class BinRange:
    """Some neighbouring bins, over whose modes bandpowers are averaged."""

    def __init__(self, spectra: Spectra, first: int, end: int) -> None:
        edges = spectra.edges[first : end + 1].astype(float)
        self._bins, self._shares = slice(first, end), np.diff(edges**2) / np.ptp(edges**2)
        self.words = f"l = {edges[0]:.0f} to {edges[-1] - 1:.0f}"

    def mean(self, values: Array) -> float:
        return float(self._shares @ values[self._bins])

    def error(self, sigma: Array) -> float:
        return float(np.linalg.norm(self._shares * sigma[self._bins]))


@dataclass(frozen=True)
class Noise:
    """The mean C_l of the noise over `span`. Without a noise map, it is an upper limit."""

    power: float
    span: BinRange
    is_measured: bool
    #: For a limit: whether the standard CMB was subtracted, and whether more than that was seen.
    without_cmb: bool = False
    is_seen: bool = False

    @property
    def depth(self) -> float:
        """In the map's unit times arcmin."""
        return float(np.sqrt(max(self.power, 0)) * _ARCMIN)


def noise_level(spectra: Spectra, name: str, beam: Array, *, subtract_cmb: bool) -> Noise:
    """From "TT" or "BB", in the last octave of l before `beam` falls to a half.

    Foregrounds only add power, so what the map has beyond the CMB is a limit on its noise.
    """
    end = max(int(np.cumprod(beam[spectra.ell.astype(int)] >= 0.5).sum()), 1)
    span = BinRange(spectra, min(int(np.sum(spectra.ell < spectra.ell[end - 1] / 2)), end - 1), end)
    if (noise := spectra.noise(name)) is not None:
        return Noise(span.mean(noise), span, is_measured=True)
    total, error = span.mean(spectra[name]), span.error(spectra.sigma(name))
    if subtract_cmb and (cmb := standard_cmb(spectra, name)) is not None:
        excess, margin = total - span.mean(cmb), 2 * error + MODEL_ERROR * span.mean(cmb)
        # A map with less power than the standard CMB does not hold it, so it cannot be subtracted.
        if excess > -2 * margin:
            limit = max(excess, 0) + margin
            return Noise(limit, span, is_measured=False, without_cmb=True, is_seen=excess > margin)
    return Noise(max(total, 0) + 2 * error, span, is_measured=False)


def large_scale_excess(spectra: Spectra, name: str, noise: Noise) -> tuple[float, BinRange] | None:
    """How many times the power of CMB and noise the first bins hold, if that is surely too much.

    This sees foregrounds that cover a patch evenly, which no comparison within the patch can.
    """
    if (cmb := standard_cmb(spectra, name, ALLOWED_R)) is None:
        return None
    count = max(int(np.sum(spectra.ell < _LARGE_SCALE_LMAX)), _LARGE_SCALE_BINS)
    span = BinRange(spectra, 0, min(count, spectra.ell.size))
    if (measured := spectra.noise(name)) is not None:
        expected = span.mean(cmb) + span.mean(measured)
        allowed = 2 * expected
    else:
        # Cleaning raises the noise most on large scales, by an amount that is not known here.
        expected = span.mean(cmb) + noise.power
        strongest = standard_cmb(spectra, name.replace("BB", "EE"))
        allowed = 2 * span.mean(cmb if strongest is None else strongest) + 10 * noise.power
    found = span.mean(spectra[name])
    # The error bars grow with the measured power, so they are scaled to the allowed power.
    if found <= 0 or expected <= 0:
        return None
    scatter = span.error(spectra.sigma(name)) / found
    return (found / expected, span) if found > allowed * (1 + _SURE * scatter) else None
