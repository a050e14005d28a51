"""Random streams whose values depend on a seed and a position, never on how they are read."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..core.streams import Array, Source
from ..sphere.alm import AlmLayout

_BLOCK = 1 << 13


class Purpose(IntEnum):
    """Keeps the streams of one seed apart. Changing a number changes users' skies."""

    CMB = 0
    NOISE = 1
    SPLIT = 2
    DUST = 3
    SYNCHROTRON = 4
    SOURCES = 5
    FIT_CMB = 6
    FIT_NOISE = 7
    FIT_CHOICE = 8
    SHARED_ERROR = 20
    SIMULATED_CMB = 21
    SIMULATED_NOISE = 22


@dataclass(frozen=True)
class RandomStreams:
    """One family of independent streams."""

    seed: int
    purpose: Purpose
    index: int = 0
    channel: int = 0

    def generator(self, row: int, block: int) -> np.random.Generator:
        key = (int(self.purpose), self.index, self.channel, row, block)
        sequence = np.random.SeedSequence(self.seed, spawn_key=key)
        return np.random.Generator(np.random.PCG64(sequence))

    def normals(self, row: int, start: int, count: int) -> Array:
        blocks = range(start // _BLOCK, (start + count - 1) // _BLOCK + 1)
        values = np.empty((len(blocks), _BLOCK), np.float32)
        for block, out in zip(blocks, values, strict=True):
            self.generator(row, block).standard_normal(dtype=np.float32, out=out)
        return values.reshape(-1)[start % _BLOCK :][:count]


def stokes_rows(stokes: str, draw: int = 0) -> range:
    """The rows of a family that T, or Q and U, or E and B are drawn from, anew for each `draw`."""
    return range(3 * draw, 3 * draw + 1) if stokes == "T" else range(3 * draw + 1, 3 * draw + 3)


class WhiteMap(Source):
    """Independent Gaussian pixels."""

    def __init__(self, streams: RandomStreams, rows: range, pixels: int, sigma: float) -> None:
        super().__init__(len(rows), pixels)
        self.streams, self.rows, self.sigma = streams, rows, sigma

    def fill(self, start: int, out: Array) -> None:
        for row, values in zip(self.rows, out, strict=True):
            np.multiply(self.streams.normals(row, start, values.size), self.sigma, out=values)


class WhiteAlm(Source):
    """Gaussian a_lm with C_l = 1."""

    def __init__(self, streams: RandomStreams, rows: range, layout: AlmLayout) -> None:
        super().__init__(len(rows), layout.size(), np.complex64)
        self.streams, self.rows, self.layout = streams, rows, layout

    def fill(self, start: int, out: Array) -> None:
        real = max(0, self.layout.first(1) - start)  # those of m = 0
        for row, values in zip(self.rows, out, strict=True):
            drawn = self.streams.normals(row, 2 * start, 2 * values.size).view(np.complex64)
            np.multiply(drawn, 0.5**0.5, out=values)
            values[:real] = drawn[:real].real
