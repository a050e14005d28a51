"""What the estimator of spectra needs to know of a map, be it a result's or any other."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import ceil
from pathlib import Path

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array, Computed, Source
from ..engine.stages.prepare.depth import Depth
from ..io import datasets
from ..sphere.pixelization import Pixelization
from ..sphere.taper import TAPER_DEGREES

# A taper does not commute with beams and needlets. Dividing by less would amplify the difference.
_LEAST_TAPER = 0.5


class MeasurableSky(ABC):
    """A map of T, of Q and U or of all three, with its beam, its taper and perhaps its noise."""

    name: str  # for messages
    path: Path | None  # None for an array
    unit: str
    pixelization: Pixelization
    frame: str | None
    #: Some of T, E and B, one for each row of the map.
    fields: str
    #: The last multipole at which the beam is known.
    lmax: int
    has_pixel_window: bool
    has_noise: bool
    lowest: int  # the first multipole at which it holds the sky

    @property
    def nside(self) -> int:
        return self.pixelization.nside

    @property
    def is_cmb(self) -> bool:
        return self.unit == "uK_CMB"

    @property
    @abstractmethod
    def band_limit(self) -> int:
        """The last multipole at which the map holds any power."""

    @property
    @abstractmethod
    def intact_lmax(self) -> int:
        """The last multipole at which it holds all of it."""

    @property
    def lost_polarization(self) -> list[Caution]:
        """Warnings that the cleaning cancelled some of the signal in Q and U."""
        return []

    @abstractmethod
    def depth(self, stokes: str) -> Depth | None:
        """That of "T" or "QU", if it is known."""

    @abstractmethod
    def is_same_map(self, other: "MeasurableSky") -> bool:
        """Whether the two are one, so that their cross-spectra would be its own."""

    @abstractmethod
    def channel_frames(self, fields: str) -> list[str | None]:
        """The frames of the maps that it was made from, which a mask is likely to share."""

    @abstractmethod
    def beam(self, fields: str) -> Array:
        """B_l, as (fields, lmax + 1)."""

    @abstractmethod
    def untapered(self, fields: str, dataset: str = "map") -> Source:
        """The rows of "map" or "noise" in RING order, and NaN where they cannot be used."""

    @abstractmethod
    def caveats(self, fields: str, *, masked: bool) -> list[Caution]:
        """What a reader of its spectra should know."""

    def transfer(self, fields: str) -> Array:
        """The beam, times the pixel window if the map holds it, as (fields, lmax + 1)."""
        if not self.has_pixel_window:
            return self.beam(fields)
        windows = [self.pixelization.window(self.lmax, 2 * (field != "T")) for field in fields]
        return np.asarray(self.beam(fields) * windows)


def parts_of(fields: str) -> list[str]:
    """The groups of Stokes parameters that give these of T, E and B."""
    return [part for part, field in (("T", "T"), ("QU", "E")) if field in fields]


def taper_name(part: str, fields: str) -> str:
    """In a result of all three fields, temperature has a taper of its own."""
    return datasets.beside("taper", second=part == "T" and len(fields) == 3)


def intact_under_taper(lmax: int, degrees: float | None) -> int:
    """A taper moves some power from just below lmax to above it, where the run drops it."""
    return lmax - min(ceil(90 / (degrees or TAPER_DEGREES)), lmax // 4)


def without_tapers(values: Source, tapers: Mapping[str, Source]) -> Source:
    """A map divided by the tapers of "T" and "QU", and NaN where those are too low."""

    def read(start: int, stop: int) -> Array:
        found = values.read(start, stop)
        for part, source in tapers.items():
            taper, rows = source.read(start, stop), slice(1) if part == "T" else slice(-2, None)
            found[rows] /= np.where(taper < _LEAST_TAPER, np.nan, taper)
        return found

    return Computed(values.components, values.length, read) if tapers else values


def mixed_layers(name: str) -> Caution:
    return Caution(
        "mixed_layers",
        f"{name}: its layers differ in noise and may differ in resolution, and these "
        "spectra mix them all; a `mask` from `Result.channel_count` picks one",
    )


def unmasked(name: str) -> Caution:
    return Caution(
        "unmasked",
        f"{name}: its weights were fitted with a mask, and these spectra are without one, so they "
        "include the sky that it hides; give `mask`",
    )
