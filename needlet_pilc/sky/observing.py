"""What each channel of an instrument records: CMB, foregrounds and noise, through its beam."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Combination, Computed, Source, Store
from ..core.workspace import Workspace
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.beams import log_gaussian_beam, pixel_window
from ..sphere.grids import healpix_grid
from ..sphere.transforms import analyse, synthesize
from .description import SkyDescription
from .galaxy import Galaxy
from .instruments import Detector, load_instrument
from .randomness import Purpose, RandomStreams, WhiteAlm, WhiteMap, stokes_rows
from .theory import cmb_spectra, highest_multipole

_MOST_AMPLIFICATION = 1000.0


@dataclass(frozen=True)
class Observer:
    """Makes one map at a time. With `common_fwhm`, every channel is brought to that beam."""

    sky: SkyDescription
    detectors: list[Detector]
    common_fwhm: float | None

    @classmethod
    def of(cls, sky: SkyDescription, common_fwhm: float | None) -> "Observer":
        if sky.band_limit >= 3 * sky.nside:
            raise InputError(f"lmax is at most {3 * sky.nside - 1} at nside {sky.nside}")
        if sky.band_limit > highest_multipole():
            raise InputError(f"the CMB spectra end at l = {highest_multipole()}; lower `lmax`")
        observer = cls(sky, load_instrument(sky.instrument), common_fwhm)
        if common_fwhm is not None and not observer._can_reach(common_fwhm):
            raise InputError(
                f"fwhm = {common_fwhm:g} would amplify the noise of the {observer.widest:g} arcmin "
                f"beam more than {_MOST_AMPLIFICATION:g} times; widen it or lower `lmax`"
            )
        return observer

    @property
    def widest(self) -> float:
        return max(detector.fwhm for detector in self.detectors)

    @property
    def result_fwhm(self) -> float:
        """The beam of the cleaned map."""
        return self.widest if self.common_fwhm is None else self.common_fwhm

    @property
    def layout(self) -> AlmLayout:
        return AlmLayout(self.sky.band_limit)

    def _can_reach(self, fwhm: float) -> bool:
        """Whether every channel can be brought to this beam at all multipoles."""
        gain = self._log_beam(fwhm, "T") - self._log_beam(self.widest, "T")
        return bool(gain[-1] <= np.log(_MOST_AMPLIFICATION))

    def fwhm(self, channel: int) -> float:
        return self.detectors[channel].fwhm if self.common_fwhm is None else self.common_fwhm

    def empty(self, name: str, stokes: str, workspace: Workspace) -> Store:
        return workspace.storage.temporary(name, len(stokes), 12 * self.sky.nside**2, np.float32)

    def cmb(self, index: int, fwhm: float, stokes: str, out: Store, workspace: Workspace) -> Store:
        spectra = cmb_spectra(self.layout.lmax, self.sky.r)
        streams = RandomStreams(self.sky.seed, Purpose.CMB, index)
        return self.gaussian_sky(spectra, streams, fwhm, stokes, out, workspace)

    def gaussian_sky(
        self,
        spectra: Mapping[str, Array],
        streams: RandomStreams,
        fwhm: float | None,
        stokes: str,
        out: Store,
        workspace: Workspace,
    ) -> Store:
        """Without a `fwhm` it has no pixel window either."""
        e_mode = np.sqrt(spectra["EE"])
        own = WhiteAlm(streams, stokes_rows(stokes), self.layout)
        terms = [(own, np.array([e_mode, np.sqrt(spectra["BB"])]))]
        if stokes == "T":
            shared = spectra["TE"] / np.where(e_mode > 0, e_mode, 1)
            terms = [
                (own, np.sqrt(spectra["TT"] - shared**2)[None]),
                (WhiteAlm(streams, stokes_rows("EB")[:1], self.layout), shared[None]),
            ]
        alm = FilteredAlm(self.layout, terms).times(
            1 if fwhm is None else self._transfer(fwhm, stokes)
        )
        return self._synthesize(alm, out, workspace)

    def foregrounds(
        self,
        galaxy: Galaxy,
        names: list[str],
        channel: int,
        stokes: str,
        out: Store,
        workspace: Workspace,
    ) -> Store:
        if not names:
            workspace.copy(Computed(out.components, out.length, lambda *_: np.zeros(1)), out)
            return out
        layout, grid = self.layout, healpix_grid(self.sky.nside)
        emission = galaxy.emission(names, stokes, self.detectors[channel].frequency)
        alm = workspace.storage.temporary("alm", len(stokes), layout.size(), np.complex64)
        analyse(emission, grid, _spin(stokes), layout.lmax, layout, alm, workspace)
        seen = FilteredAlm(layout, [(alm, self._transfer(self.fwhm(channel), stokes))])
        return self._synthesize(seen, out, workspace)

    def noise(
        self,
        index: int,
        channel: int,
        stokes: str,
        out: Store,
        workspace: Workspace,
        purpose: Purpose = Purpose.NOISE,
        draw: int = 0,
        excess: Array | float = 0.0,
    ) -> Store:
        """White, and then filtered as the channel is if it is brought to a common beam.

        `excess` is the C_l of any 1/f noise over that of the white.
        """
        detector = self.detectors[channel]
        streams = RandomStreams(self.sky.seed, purpose, index, channel)
        level = self.sky.noise * detector.noise_power(stokes) ** 0.5
        rows = stokes_rows(stokes, 2 * draw)

        def coloured(rows: range, factor: Array) -> Store:
            white, factors = WhiteAlm(streams, rows, self.layout), np.tile(factor, (len(stokes), 1))
            return self._synthesize(FilteredAlm(self.layout, [(white, factors)]), out, workspace)

        if self.common_fwhm is not None:
            gain = self._log_beam(self.common_fwhm, stokes) - self._log_beam(detector.fwhm, stokes)
            return coloured(rows, level * np.exp(gain) * np.sqrt(1 + excess))
        noise: Source = WhiteMap(
            streams, rows, out.length, level * (out.length / (4 * np.pi)) ** 0.5
        )
        if np.any(excess):
            drift = coloured(stokes_rows(stokes, 2 * draw + 1), level * np.sqrt(excess))
            noise = Combination([(1, noise), (1, drift)])
        workspace.copy(noise, out)
        return out

    def _log_beam(self, fwhm: float, stokes: str) -> Array:
        return log_gaussian_beam(fwhm, self.layout.lmax, _spin(stokes))

    def _transfer(self, fwhm: float, stokes: str) -> Array:
        window = pixel_window(self.sky.nside, self.layout.lmax, _spin(stokes))
        return np.tile(window * np.exp(self._log_beam(fwhm, stokes)), (len(stokes), 1))

    def _synthesize(self, alm: Source, out: Store, workspace: Workspace) -> Store:
        layout, grid = self.layout, healpix_grid(self.sky.nside)
        synthesize(alm, layout, layout.lmax, 2 * (alm.components - 1), grid, out, workspace)
        return out


def _spin(stokes: str) -> int:
    return 0 if stokes == "T" else 2
