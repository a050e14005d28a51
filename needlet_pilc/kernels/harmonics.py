"""Functions of l on a_lm, and the two lowest multipoles on a map."""

import numpy as np

from ..core.streams import Array
from .compiled import kernel


@kernel("void(f4[::1], i8, f4[::1], i8, i8, i8, f4[::1], i8)")
def add_filtered(
    alm: Array,
    lmax: int,
    factor: Array,
    first_m: int,
    low: int,
    high: int,
    out: Array,
    out_lmax: int,
) -> None:
    """Add to `out` the a_lm times a function of l, from l = `low` to `high`.

    `alm` and `out` hold whole values of m from `first_m` on, in healpy's order for their own lmax,
    as pairs of real numbers. `factor` holds its value at each l twice, once for each of the pair.
    """
    start, place, m = 0, 0, first_m
    while start < alm.size and place < out.size and m <= high:
        skipped = 2 * max(low - m, 0)
        of_l = factor[2 * m + skipped : 2 * high + 2]
        values, target = alm[start + skipped :], out[place + skipped :]
        for i in range(of_l.size):
            target[i] += of_l[i] * values[i]
        start, place, m = start + 2 * (lmax + 1 - m), place + 2 * (out_lmax + 1 - m), m + 1


@kernel("void(f8[::1], f8[::1], f8[::1], f8[::1], i8[::1], f4[::1])")
def add_dipole(
    amplitudes: Array, theta: Array, phi: Array, step: Array, counts: Array, out: Array
) -> None:
    """Add a0 + a1 x + a2 y + a3 z to runs of pixels, each at phi, phi + step, ... on its ring."""
    start = 0
    for ring in range(theta.size):
        level = amplitudes[0] + amplitudes[3] * np.cos(theta[ring])
        wave = (amplitudes[1] - 1j * amplitudes[2]) * np.sin(theta[ring]) * np.exp(1j * phi[ring])
        turn = np.exp(1j * step[ring])
        for i in range(start, start + counts[ring]):
            out[i] += level + wave.real
            wave *= turn
        start += counts[ring]
