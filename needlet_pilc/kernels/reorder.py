"""NESTED tiles into RING order."""

import numpy as np

from ..core.streams import Array
from .compiled import kernel

# Of each base face: its southern corner's ring in units of nside, and its longitude in pi / 4.
_FACE_RING = np.array([2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4])
_FACE_LONGITUDE = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])


@kernel("void(f4[::1], i8[::1], i8, i8, i8, i8, i8, f4[::1])")
def place_tile(
    tile: Array, spread: Array, nside: int, face: int, x0: int, y0: int, first: int, out: Array
) -> None:
    """Copy the square NESTED tile with corner (x0, y0) into RING pixels from `first` on.

    `spread[x]` is x with a zero put after each of its bits. A tile's diagonals run along rings,
    so the writes are consecutive.
    """
    side = spread.size
    for diagonal in range(2 * side - 1):
        ring = _FACE_RING[face] * nside - x0 - y0 - diagonal - 1
        if ring < nside:
            quarter, before, shifted = ring, 2 * ring * (ring - 1), 0
        elif ring > 3 * nside:
            quarter = 4 * nside - ring
            before, shifted = 12 * nside * nside - 2 * quarter * (quarter + 1), 0
        else:
            quarter, shifted = nside, (ring - nside) & 1
            before = 2 * nside * (nside - 1) + (ring - nside) * 4 * nside
        origin = (_FACE_LONGITUDE[face] * quarter + x0 - y0 - diagonal + 1 + shifted) // 2 - 1
        for x in range(max(0, diagonal - side + 1), min(diagonal, side - 1) + 1):
            along = origin + x
            if along < 0:
                along += 4 * quarter
            out[before + along - first] = tile[spread[x] | (spread[diagonal - x] << 1)]
