"""The edge of a set of pixels in a RING map that is small enough to hold."""

from collections.abc import Iterator

import ducc0
import numpy as np

from ..core.streams import Array, spans
from .grids import nside_of

_BATCH = 1 << 14


def grown(flags: Array) -> Array:
    """The flagged pixels and their neighbours."""
    base, wider = _base_of(flags), flags.copy()
    # Being neighbours is mutual, so it is enough to look around the rarer kind of pixel.
    mostly_flagged = 2 * np.count_nonzero(flags) > flags.size
    for pixels in _batches(~flags if mostly_flagged else flags):
        neighbours = base.neighbors(pixels)
        if mostly_flagged:
            wider[pixels] = (flags[neighbours] & (neighbours >= 0)).any(axis=1)
        else:
            wider[neighbours[neighbours >= 0]] = True
    return wider


def distance_from(outside: Array, farthest: float = np.pi) -> Array:
    """Each pixel's distance in radians from the nearest flagged one, up to `farthest`."""
    from scipy.spatial import KDTree

    base, distance = _base_of(outside), np.zeros(outside.size)
    edge = KDTree(base.pix2vec(np.flatnonzero(outside & grown(~outside))).reshape(-1, 3))
    for pixels in _batches(~outside):
        chords = edge.query(base.pix2vec(pixels), distance_upper_bound=farthest)[0]
        distance[pixels] = np.minimum(2 * np.arcsin(np.minimum(chords / 2, 1)), farthest)
    return distance


def _batches(flags: Array) -> Iterator[Array]:
    for first, last in spans(flags.size, _BATCH):
        if flags[first:last].any():
            yield first + np.flatnonzero(flags[first:last])


def _base_of(flags: Array) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(nside_of(flags.size), "RING")
