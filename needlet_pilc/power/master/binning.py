"""Bins of multipoles: those that were asked for, and those in which spectra are solved for."""

from itertools import pairwise
from math import ceil, sqrt

import numpy as np

from ...core.streams import Array

#: Below this l, spectra change so fast that bins are solved for in parts.
SUBDIVIDED_BELOW = 48


def bin_edges(lmax: int, width: int, lmin: int = 2) -> Array:
    """Bins of one width that cover lmin to lmax. The last takes in the remainder."""
    count = max(1, (lmax + 1 - lmin) // width)
    return np.append(lmin + width * np.arange(count), lmax + 1)


def resolved_width(share: float) -> int:
    """The width at which bins are nearly independent on this share of the sky."""
    return ceil(4 / sqrt(share))


class Bins:
    """The wanted bins among others that cover every l from 2 to `lmax`, and their finer parts."""

    def __init__(self, edges: Array, lmax: int, weight_spectrum: Array | None) -> None:
        self.all_edges, self.wanted = _with_guard_bins(edges, lmax)
        self.fine_edges = _subdivided(self.all_edges, weight_spectrum)

    def fine_sums(self, values: Array) -> Array:
        """From multipoles to the subdivided bins, along the last axis."""
        return np.asarray(np.add.reduceat(values, self.fine_edges[:-1], axis=-1))

    def fine_means(self, values: Array) -> Array:
        return np.asarray(self.fine_sums(values) / np.diff(self.fine_edges))

    def merged(self, fine: Array) -> Array:
        """From the subdivided bins to whole ones, along the first axis."""
        starts = np.searchsorted(self.fine_edges, self.all_edges[:-1])
        sums = np.add.reduceat(fine.T * np.diff(self.fine_edges), starts, axis=-1)
        return np.asarray(sums / np.diff(self.all_edges)).T


def _with_guard_bins(edges: Array, lmax: int) -> tuple[Array, slice]:
    """Edges that cover every l from 2, and which of their bins were asked for."""
    none = edges[:0]
    below = bin_edges(edges[0] - 1, edges[1] - edges[0])[:-1] if edges[0] > 2 else none
    everything = np.concatenate([below, edges, _edges_above(edges, lmax)]).astype(np.int64)
    return everything, slice(below.size, below.size + edges.size - 1)


def _edges_above(edges: Array, lmax: int) -> list[int]:
    """These bins widen with their distance from the wanted ones, so that they stay few."""
    above, width = [int(edges[-1])], int(edges[-1] - edges[-2])
    while above[-1] <= lmax:
        step = max(width, (above[-1] - above[0]) // 8)
        above.append(above[-1] + step if above[-1] + 2 * step <= lmax + 1 else lmax + 1)
    return above[1:]


def most_bins(edges: Array, lmax: int) -> int:
    """How many bins are solved for, at most."""
    return SUBDIVIDED_BELOW + _with_guard_bins(edges, lmax)[0].size


def _subdivided(edges: Array, weight_spectrum: Array | None) -> Array:
    """With the low bins cut as finely as the largest separations on the weighted sky resolve."""
    if weight_spectrum is None:
        return edges
    angles = np.geomspace(np.pi / SUBDIVIDED_BELOW, np.pi, 100)
    series = weight_spectrum * (2 * np.arange(weight_spectrum.size) + 1)
    rare = np.polynomial.legendre.legval(np.cos(angles), series) < 0.2 * series.sum()
    width = int(np.ceil(np.pi / angles[rare.argmax()])) if rare.any() else 1
    low = [bin_edges(b - 1, width, a) for a, b in pairwise(edges) if a < SUBDIVIDED_BELOW]
    parts = [cuts[cuts <= SUBDIVIDED_BELOW] for cuts in low]
    return np.unique(np.concatenate([edges, *parts]))
