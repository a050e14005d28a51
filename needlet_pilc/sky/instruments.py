"""The channels of known instruments, or of a user's table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.limits import MAX_CHANNELS
from ..core.streams import Array
from ..io.tables.instruments import read_instrument

# Rows: GHz, FWHM in arcmin, depth of Q and U in uK_CMB arcmin, and that of T where it is known.
# docs/simulate.md gives the sources.
INSTRUMENTS = {
    "core": [
        [45, 75, 105, 135, 165, 195, 225, 255, 285, 315, 375, 435, 555, 675, 795],
        [23, 14, 10, 7.8, 6.4, 5.4, 4.7, 4.1, 3.7, 3.3, 2.8, 2.4, 1.9, 1.6, 1.3],
        [9.07, 4.72, 4.63, 4.55, 4.61, 4.54, 4.57, 10.5, 17.4, 46.6, 119, 258, 626, 3640, 22200],
    ],
    "planck": [
        [28.4, 44.1, 70.4, 100, 143, 217, 353],
        [32.29, 27.94, 13.08, 9.66, 7.22, 4.9, 4.92],
        [210, 240, 300, 118, 70.2, 105, 439],
        [150, 162, 210, 77.4, 33, 46.8, 154],
    ],
    "litebird": [
        [40, 50, 60, 68, 78, 89, 100, 119, 140, 166, 195, 235, 280, 337, 402],
        [69, 56, 48, 43, 39, 35, 29, 25, 23, 21, 20, 19, 24, 20, 17],
        [37.5, 24, 19.9, 16.2, 13.5, 11.7, 9.2, 7.6, 5.9, 6.5, 5.8, 7.7, 13.2, 19.5, 37.5],
    ],
    "litebird_2022": [
        [40, 50, 60, 68, 68, 78, 78, 89, 89, 100, 119, 140,
         100, 119, 140, 166, 195, 195, 235, 280, 337, 402],
        [70.5, 58.5, 51.1, 41.6, 47.1, 36.9, 43.8, 33.0, 41.5, 30.2, 26.3, 23.7,
         37.8, 33.6, 30.8, 28.9, 28.0, 28.6, 24.7, 22.5, 20.9, 17.9],
        [37.42, 33.46, 21.31, 19.91, 31.77, 15.55, 19.13, 12.28, 28.77, 10.34, 7.69, 7.25,
         8.48, 5.70, 6.38, 5.57, 7.05, 10.50, 10.79, 13.80, 21.95, 47.45],
    ],
    "so_sat": [
        [27, 39, 93, 145, 225, 280],
        [91, 63, 30, 17, 11, 9],
        [49.5, 29.7, 3.7, 4.7, 8.9, 22.6],
        [35, 21, 2.6, 3.3, 6.3, 16],
    ],
}  # fmt: skip


@dataclass(frozen=True)
class Detector:
    """One channel of an instrument. Depths are in uK_CMB arcmin."""

    name: str
    frequency: float
    fwhm: float
    polarization_depth: float
    temperature_depth: float

    def noise_power(self, stokes: str) -> float:
        """C_l of its white noise, in uK^2."""
        depth = self.temperature_depth if stokes == "T" else self.polarization_depth
        return float(np.radians(depth / 60) ** 2)


def load_instrument(instrument: str | Path) -> list[Detector]:
    """A name from `INSTRUMENTS`, or the path of a table."""
    rows = np.array(INSTRUMENTS[instrument]) if isinstance(instrument, str) else _table(instrument)
    if len(rows) == 3:
        rows = np.vstack([rows, rows[2] / np.sqrt(2)])
    names = [f"{frequency:g}GHz" for frequency in rows[0]]
    return [
        Detector(name if names.count(name) == 1 else f"{name}-{k + 1}", *rows[:, k].tolist())
        for k, name in enumerate(names)
    ]


def _table(path: Path) -> Array:
    rows = read_instrument(path)
    if rows.shape[1] > MAX_CHANNELS:
        raise InputError(f"{path}: has more than the limit of {MAX_CHANNELS} channels")
    return rows
