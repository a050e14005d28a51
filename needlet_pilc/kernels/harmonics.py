"""Functions of l on a_lm, and the two lowest multipoles on a map."""

import numpy as np

from ..core.streams import Array
from .compiled import kernel


@kernel("void(f4[:, ::1], i8, i8, i8, i8[:, ::1], f4[::1], i8[::1], f4[::1])")
def add_filtered(
    alm: Array,
    lmax: int,
    first_m: int,
    stop_m: int,
    uses: Array,
    factors: Array,
    starts: Array,
    out: Array,
) -> None:
    """Add rows of a_lm, each times a function of l, to rows of other a_lm.

    All hold whole values of m from `first_m` on, in healpy's order, as pairs of real numbers.

    uses     (n, 6): the row of `alm`, the row that it is added to and that one's lmax, the first
             and the last l, and where the function starts in `factors`
    factors  the functions from their first l on, with each value twice
    starts   where each row starts in `out`
    """
    for m in range(first_m, stop_m):
        for use in uses:
            row, target, out_lmax, low, high = use[0], use[1], use[2], use[3], use[4]
            ell = max(low, m)
            skipped, before = 2 * (ell - m), 3 - m - first_m
            values = alm[row, (m - first_m) * (2 * lmax + before) + skipped :]
            sums = out[starts[target] + (m - first_m) * (2 * out_lmax + before) + skipped :]
            of_l = factors[use[5] + 2 * (ell - low) :]
            for i in range(2 * (high + 1 - ell)):
                sums[i] += of_l[i] * values[i]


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
