"""What a scan and a map-maker do to a simulated sky: uneven depth, and a filter along rings."""

import numpy as np

from ..core.streams import Array, Computed, Source
from ..sphere.grids import healpix_grid
from .description import Patch, Simulation


def hits(spec: Simulation) -> Source:
    """1 at the patch's centre, from where it falls as a Gaussian to 1 / `uneven` at the edge."""
    patch, grid = spec.patch or Patch.model_construct(radius=180.0), healpix_grid(spec.nside)
    longitude, latitude, radius = np.radians([patch.longitude, patch.latitude, patch.radius])

    def read(start: int, stop: int) -> Array:
        theta, phi = grid.angles(np.arange(start, stop)).T
        cosine = np.cos(theta) * np.sin(latitude)
        cosine += np.sin(theta) * np.cos(latitude) * np.cos(phi - longitude)
        share = np.minimum(np.arccos(np.clip(cosine, -1, 1)) / radius, 1)
        return np.asarray(spec.uneven ** -(share**2))

    return Computed(1, grid.pixels, read)


def filtered(sky: Source, highest: int, nside: int) -> Source:
    """A map of one disc, less the waves along each ring with up to `highest` periods a turn."""
    grid = healpix_grid(nside)

    def read(start: int, stop: int) -> Array:
        first, last = grid.rings_of((start, stop))[[0, -1]]
        starts = grid.starts[first : last + 2]
        values = sky.read(starts[0], starts[-1])
        for ring in np.split(values, starts[1:-1] - starts[0], axis=1):
            _filter_ring(ring, highest)
        return values[:, start - starts[0] : stop - starts[0]]

    return Computed(sky.components, sky.length, read)


def _filter_ring(ring: Array, highest: int) -> None:
    """Where a patch cuts the ring, the waves are the cosines of the arc that is left."""
    from scipy import fft

    seen = ~np.isnan(ring[0])
    if seen.all():
        waves = fft.rfft(ring)
        waves[:, : highest + 1] = 0
        ring[...] = fft.irfft(waves, seen.size)
    elif seen.any():
        arc = (np.argmax(seen & ~np.roll(seen, 1)) + np.arange(seen.sum())) % seen.size
        waves = fft.dct(ring[:, arc])
        waves[:, : 2 * highest * arc.size // seen.size + 1] = 0
        ring[:, arc] = fft.idct(waves)
