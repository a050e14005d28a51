"""Fills the holes in a block of rings. Pixels are counted from the block's start."""

import numpy as np

from ..core.streams import Array
from .compiled import kernel

WAITING, QUEUED = 1, 2


@kernel("i8(f4[:, ::1], i8[::1], i8[:, ::1], i8[::1], f8[:, ::1], u1[::1], f4[:, ::1], i8[::1])")
def rim_means(
    values: Array,
    holes: Array,
    neighbours: Array,
    starts: Array,
    rings: Array,
    state: Array,
    means: Array,
    queue: Array,
) -> int:
    """Give each hole the mean of its known neighbours, or NaN if it has none.

    Q and U are first carried to the hole's own basis, which differs close to a pole. The WAITING
    neighbours of a hole that gets a mean go into `queue`, and their number is returned.

    values      (components, pixels), NaN where unknown
    neighbours  (holes, 8), outside the block where there is none
    starts      each ring's first pixel, and then the number of pixels
    rings       (3, rings): cos(theta), the first longitude, and the step in longitude
    means       (holes, components)
    """
    queued, paired = 0, values.shape[0] == 2
    for h in range(holes.size):
        ring = np.searchsorted(starts, holes[h], side="right") - 1
        phi = rings[1, ring] + (holes[h] - starts[ring]) * rings[2, ring]
        total, count = 0j, 0
        for near in neighbours[h]:
            if 0 <= near < state.size and values[0, near] == values[0, near]:
                count += 1
                if not paired:
                    total += values[0, near]
                    continue
                own = max(ring - 2, 0)
                while starts[own + 1] <= near:
                    own += 1
                apart = rings[1, own] + (near - starts[own]) * rings[2, own] - phi
                turn = (
                    2 * (apart - 2 * np.pi * np.floor(apart / (2 * np.pi) + 0.5)) * rings[0, ring]
                )
                total += complex(values[0, near], values[1, near]) * np.exp(1j * turn)
        means[h, -1] = total.imag / count
        means[h, 0] = total.real / count
        for near in neighbours[h]:
            if count and 0 <= near < state.size and state[near] == WAITING:
                state[near], queue[queued] = QUEUED, near
                queued += 1
    return queued


@kernel("void(f4[:, ::1], i8[::1], i8[::1], i8[::1], f4[:, ::1])")
def bridge(values: Array, holes: Array, starts: Array, periods: Array, out: Array) -> None:
    """For rising `holes`, interpolate along the ring between the nearest known pixels.

    `periods` are the pixels in each ring's whole circle, and `out` is (holes, components). It is
    NaN on a ring that has no known pixel.
    """
    first = size = west = east = period = 0
    for h in range(holes.size):
        if holes[h] - first >= min(east, size):
            ring = np.searchsorted(starts, holes[h], side="right") - 1
            first, size, period = starts[ring], starts[ring + 1] - starts[ring], periods[ring]
            west = east = holes[h] - first
            while east < west + size and np.isnan(values[0, first + east % size]):
                east += 1
            while west > east - size and np.isnan(values[0, first + west % size]):
                west -= 1
        before = holes[h] - first - west + (period - size) * (west < 0)
        after = east - holes[h] + first + (period - size) * (east >= size)
        for row in range(values.shape[0]):
            low, high = values[row, first + west % size], values[row, first + east % size]
            out[h, row] = low + (high - low) * before / (before + after)
