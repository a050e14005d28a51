"""Fewer rings for the Legendre sums, where a grid has many more than its band limit needs.

At each m, a field is a Fourier series in colatitude that ends at lmax. Its values on a grid's rings
therefore follow from those on evenly spaced ones, by a windowed sinc. HEALPix has twice the rings
that lmax = 2 nside needs, so this saves a third of a transform.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..core.streams import Array
from .grids import RingGrid

_OVERSAMPLING = 1.16
# A Kaiser window of this half-width in rings, and this shape, errs by about 2e-7.
_REACH, _SHAPE = 34, 14.6
_BLOCK_ROWS = 48
_LEAST_LMAX, _MOST_KEPT = 512, 0.75


class Banded:
    """A matrix with its entries near the diagonal, as dense blocks of a few rows each."""

    def __init__(self, rows: Array, columns: Array, values: Array, mmax: Array) -> None:
        """`mmax` is, for each row, the m past which no harmonic reaches its ring."""
        order = np.argsort(rows, kind="stable")
        cuts = np.searchsorted(rows[order], np.arange(_BLOCK_ROWS, rows.max() + 1, _BLOCK_ROWS))
        self.blocks = []
        for own in np.split(order, cuts):
            down, along = (slice(at[own].min(), at[own].max() + 1) for at in (rows, columns))
            block = np.zeros((down.stop - down.start, along.stop - along.start), np.float32)
            block[rows[own] - down.start, columns[own] - along.start] = values[own]
            self.blocks.append((down, along, block, mmax[down].max()))

    def apply(self, source: Array, out: Array, first_m: int) -> None:
        """Between tables of (components, rings, m)."""
        source, out = source.view(np.float32), out.view(np.float32)
        for down, along, block, mmax in self.blocks:
            if first_m > mmax:
                out[:, down] = 0
            else:
                np.matmul(block, source[:, along], out=out[:, down])


@dataclass(frozen=True)
class Thinning:
    """The colatitudes of the fewer rings, the matrix from them to the grid's, and its transpose."""

    theta: Array
    to_grid: Banded
    from_grid: Banded


def thinned_rings(grid: RingGrid, lmax: int) -> float:
    """About how many rings `thinning` would leave."""
    return float(_OVERSAMPLING * lmax * np.ptp(grid.theta) / np.pi + 2 * _REACH)


@lru_cache(4)
def thinning(grid: RingGrid, lmax: int) -> Thinning | None:
    """None where it would not pay. Rings so near a pole that the window would cross it are kept."""
    intervals = int(_OVERSAMPLING * lmax) + 1
    places = grid.theta * intervals / np.pi
    inner = np.flatnonzero((places >= _REACH) & (places < intervals - _REACH))
    if lmax < _LEAST_LMAX or not inner.size:
        return None
    near = np.floor(places[inner]).astype(np.int64)[:, None] + np.arange(1 - _REACH, _REACH + 1)
    even = np.arange(near.min(), near.max() + 1)
    north, south = np.arange(inner[0]), np.arange(inner[-1] + 1, grid.rings)
    theta = np.concatenate([grid.theta[north], even * np.pi / intervals, grid.theta[south]])
    if theta.size > _MOST_KEPT * grid.rings:
        return None
    apart = places[inner, None] - near
    window = np.i0(_SHAPE * np.sqrt(np.maximum(1 - (apart / _REACH) ** 2, 0))) / np.i0(_SHAPE)
    rings = np.concatenate([north, np.repeat(inner, 2 * _REACH), south])
    own = (near - even[0] + north.size).ravel()
    fewer = np.concatenate([north, own, south - grid.rings + theta.size])
    values = np.pad((np.sinc(apart) * window).ravel(), (north.size, south.size), constant_values=1)
    own, others = (lmax * (np.sin(at) + 0.01) + 110 for at in (grid.theta, theta))
    return Thinning(theta, Banded(rings, fewer, values, own), Banded(fewer, rings, values, others))
