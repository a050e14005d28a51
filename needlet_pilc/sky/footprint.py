"""The part of a simulated sky that is observed, and the part that its mask keeps."""

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Computed, Product, Source, spans
from ..sphere.discs import Discs
from ..sphere.pixelization import Healpix
from .description import Patch, SkyDescription
from .galaxy import galactic_cut

_SPAN = 1 << 18


def disc(patch: Patch, nside: int, margin: float = 0.0) -> Source:
    """1 on the patch, less a rim of `margin` degrees, and 0 elsewhere."""
    centre = np.radians([[90 - patch.latitude, patch.longitude % 360]])
    return Discs(centre, np.radians([patch.radius - margin]), Healpix(nside))


def observed(sky: SkyDescription, values: Source) -> Source:
    """The map with its pixels outside any patch missing."""
    if sky.patch is None:
        return values
    inside = disc(sky.patch, sky.nside)

    def read(start: int, stop: int) -> Array:
        return np.where(inside.read(start, stop) > 0, values.read(start, stop), np.nan)

    return Computed(values.components, values.length, read)


def sky_mask(sky: SkyDescription) -> Source:
    """1 on the observed pixels that the Galactic cut keeps, and 0 elsewhere."""
    cut = galactic_cut(sky.nside, sky.sky_fraction)
    if sky.patch is None:
        return cut
    mask = Product(cut, disc(sky.patch, sky.nside))
    if not any(mask.read(*span).any() for span in spans(mask.length, _SPAN)):
        raise InputError(
            "the whole patch lies inside the Galactic cut; move it away from the plane, "
            "or set `sky_fraction` to 1"
        )
    return mask
