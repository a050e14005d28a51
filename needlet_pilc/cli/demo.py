"""A small sky, cleaned and compared with its true CMB."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import Findings
from ..core.progress import Progress
from ..core.streams import Array
from ..engine.result import Result
from ..engine.runner import clean
from ..engine.settings.resources import Resources
from ..io.maps.opening import MapOpener, Stated
from ..reporting.result_page import result_page
from ..sky.simulation import simulate

# One beam for all channels, so that each can be set against the same CMB. The splits give the
# result a noise map, which the report draws beside BB.
_SKY = {"instrument": "litebird", "nside": 64, "fwhm": 71, "seed": 1}
_SKY |= {"temperature": False, "splits": True}


@dataclass(frozen=True)
class Demonstration:
    """The rms of |Q + iU| in uK_CMB outside the Galactic cut: of the CMB, and of maps minus it."""

    result: Result
    cmb: float
    cleaned_error: float
    best_channel: str
    best_channel_error: float
    true_map: Array

    def write_report(self, path: Path, progress: Progress) -> Path:
        """The result's usual page, with the true CMB and the error added."""
        return result_page(self.result, Resources(), progress, self.true_map).write(path)


def demonstrate(folder: Path, progress: Progress) -> Demonstration:
    """Simulate into `folder`, clean, and measure the errors."""
    run = simulate(_SKY, output=folder, components=[], progress=progress)
    result, opener = clean(run, progress=progress), MapOpener(Findings())
    kept = opener.scalar_map(run.with_name("mask.fits"), None, Stated()).read()[0] > 0

    def read(name: str) -> Array:
        return opener.stokes_map(run.with_name(f"{name}.fits"), "QU", Stated(), None).read()

    def rms(values: Array) -> float:
        return float(np.sqrt(np.square(values[:, kept], dtype=float).sum(axis=0).mean()))

    cmb = read("cmb")
    error, best = min((rms(read(name) - cmb), name) for name in result.channels())
    return Demonstration(result, rms(cmb), rms(result.map - cmb), best, error, cmb)
