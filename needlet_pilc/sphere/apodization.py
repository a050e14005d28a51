"""Weights that rise so smoothly from the edge of a mask that they can be differentiated twice."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Computed, InMemory, Product, Source, Span
from ..core.workspace import Workspace
from .alm import AlmLayout, FilteredAlm
from .edges import distance_from
from .grids import healpix_grid
from .pixelization import Healpix, Pixelization
from .resample import SkyMap
from .taper import TAPER_DEGREES
from .transforms import analyse, synthesize

_COARSE_NSIDE = 256
# In units of 1 / nside of the coarse map: the smoothing that hides its pixels, and how far from
# the edge the rise begins, so that the smoothing does not carry it outside.
_SIGMA, _CLEARANCE = 1.2, 3.5
# Holes up to one of these radii in degrees stay sharp, if a rise around them keeps under this
# share of the sky.
_HOLE_RADII, _LEAST_KEPT = (1.0, 2.0, 4.0), 2 / 3
_SHAPE_SIGMA = 0.3  # of the rise's width, which gives a step about the rise's own slope


@dataclass(frozen=True)
class Apodized:
    """A weight, which is `mask` times a smooth envelope that rises over `degrees`."""

    values: Source
    mask: Source
    degrees: float = 0.0
    envelope: FilteredAlm | None = None
    binary: bool = False  # whether the mask has only zeros and ones
    hole_radius: float = 0.0  # in degrees: the envelope ignores holes up to this size
    rise: Array | None = None  # the envelope before it is smoothed, as a small HEALPix map

    @property
    def lmax(self) -> int | None:
        """The l past which the weight has no power, if there is one."""
        smooth = self.binary and self.degrees and not self.hole_radius
        return self.envelope.layout.lmax if self.envelope and smooth else None


def apodize(
    mask: Source,
    degrees: float | None,
    workspace: Workspace,
    pixelization: Pixelization | None = None,
) -> Apodized:
    """A mask times x - sin(2 pi x) / 2 pi, x being the distance from its zeros over `degrees`.

    The default width is 5 degrees, or half the depth of a smaller patch. Small holes are cut out
    sharply if there are so many that a rise around each would leave little sky.
    """
    pixelization = pixelization or Healpix.of_size(mask.length)
    coarse = min(pixelization.nside, _COARSE_NSIDE)
    hidden, binary = _share_of_zeros(mask, pixelization, coarse, workspace)
    if degrees == 0 or not hidden.any():
        return Apodized(mask, mask, binary=binary)
    rise, width, radius = _sparing_rise(hidden, degrees)
    if not rise.any():
        clearance = np.degrees(_CLEARANCE / coarse)
        raise InputError(
            f"no sky is left to apodize: every pixel is within {clearance:.2g} degrees of one that "
            "is masked or missing. Set `apodize` to 0 to keep the edges sharp"
        )
    if not width:
        return Apodized(mask, mask, binary=binary)
    bare = Apodized(mask, mask, width, None, binary, radius)
    return _with_envelope(bare, rise, "apodization", pixelization, workspace)


def shaped(
    weight: Apodized, factor: Array, name: str, pixelization: Pixelization, workspace: Workspace
) -> Apodized:
    """The weight times a small HEALPix map, whose zeros say nothing, smoothed like its edges.

    The logarithm is smoothed, which keeps a high weight from spreading far into a low one.
    """
    own, coarse = Healpix.of_size(factor.size), min(pixelization.nside, _COARSE_NSIDE)
    known, layout = factor > 0, AlmLayout(5 * own.nside // 2)
    logarithm = np.log(np.where(known, factor / factor[known].min(), 1))
    alm = InMemory(np.empty((2, layout.size()), np.complex64))
    both = InMemory(np.array([logarithm, known], np.float32))
    analyse(both, own.rings(), 0, layout.lmax, layout, alm, workspace)
    sigma = max(_SHAPE_SIGMA * np.radians(weight.degrees or TAPER_DEGREES), 1.5 / own.nside)
    gaussian = np.exp(-0.5 * (np.arange(layout.lmax + 1) * sigma) ** 2)
    both = InMemory(np.empty((2, 12 * coarse**2), np.float32))
    smooth = FilteredAlm(layout, [(alm, np.array([gaussian] * 2))])
    synthesize(smooth, layout, layout.lmax, 0, healpix_grid(coarse), both, workspace)
    sums, shares = both.array
    rise = np.exp(sums / np.hypot(shares, 0.03) - logarithm.max()).astype(np.float32)
    rise *= 1 if weight.rise is None else weight.rise
    return _with_envelope(weight, rise, name, pixelization, workspace)


def _with_envelope(
    given: Apodized, rise: Array, name: str, pixelization: Pixelization, workspace: Workspace
) -> Apodized:
    mask, coarse = given.mask, Healpix.of_size(rise.size).nside
    layout = AlmLayout(5 * coarse // 2)
    alm = InMemory(np.empty((1, layout.size()), np.complex64))
    analyse(InMemory(rise), healpix_grid(coarse), 0, layout.lmax, layout, alm, workspace, 3)
    gaussian = np.exp(-0.5 * (np.arange(layout.lmax + 1) * _SIGMA / coarse) ** 2)
    weight = workspace.storage.temporary(name, 1, mask.length, np.float32)
    envelope = FilteredAlm(layout, [(alm, gaussian[None])])
    synthesize(envelope, layout, layout.lmax, 0, pixelization.rings(), weight, workspace)
    workspace.copy(Product(weight, mask), weight)
    return replace(given, values=weight, envelope=envelope, rise=rise)


def _sparing_rise(hidden: Array, degrees: float | None) -> tuple[Array, float, float]:
    """The rise, its width, and the radius of the holes that it ignores: as small as will do."""

    def kept(rise: Array) -> float:
        return float(np.sum(rise**2 * (1 - hidden), dtype=float))

    around_all = _rise(hidden > 0, degrees)
    if kept(around_all[0]) >= _LEAST_KEPT * np.sum(1 - hidden, dtype=float):
        return *around_all, 0.0
    depth = distance_from(hidden < 0.5, np.radians(2 * _HOLE_RADII[-1])).astype(np.float32)
    around_large = _rise(_wider_than(_HOLE_RADII[-1], hidden, depth), degrees)
    enough = _LEAST_KEPT * kept(around_large[0])
    if kept(around_all[0]) >= enough:
        return *around_all, 0.0
    for radius in _HOLE_RADII[:-1]:
        rise, width = _rise(_wider_than(radius, hidden, depth), degrees)
        if kept(rise) >= enough:
            return rise, width, radius
    return *around_large, _HOLE_RADII[-1]


def _wider_than(radius: float, hidden: Array, depth: Array) -> Array:
    """The parts of the hidden sky in which a disc of this many degrees fits."""
    pixel = np.sqrt(4 * np.pi / hidden.size)
    cores = depth > np.radians(radius) + pixel / 2
    if not cores.any():
        return np.asarray(cores)
    reach = np.radians(radius) + 2 * pixel
    return np.asarray((hidden > 0) & (distance_from(cores, 2 * reach) <= reach))


def _rise(outside: Array, degrees: float | None) -> tuple[Array, float]:
    if outside.all() or not outside.any():
        return np.float32(1) - outside, 0.0
    clearance = _CLEARANCE / np.sqrt(outside.size / 12)
    farthest = clearance + np.radians(degrees or 2 * TAPER_DEGREES)
    depth = distance_from(outside, farthest).astype(np.float32)
    depth -= clearance
    if depth.max() <= 0:
        return np.zeros_like(depth), 0.0
    degrees = degrees or min(TAPER_DEGREES, float(np.degrees(depth.max())) / 2)
    rise = np.clip(depth / np.float32(np.radians(degrees)), 0, 1)
    rise -= np.sin(2 * np.pi * rise) / (2 * np.pi)
    return rise, degrees


def _share_of_zeros(
    mask: Source, pixelization: Pixelization, coarse: int, workspace: Workspace
) -> tuple[Array, bool]:
    """In each coarse pixel, and whether the mask has only zeros and ones."""
    grid, hidden = pixelization.rings(), np.zeros(12 * coarse**2, np.float32)

    def count(span: Span) -> tuple[Array, Array, bool]:
        values = mask.read(*span)[0]
        zeros = Healpix(coarse).pixel_at(grid.angles(span[0] + np.flatnonzero(values == 0)))
        return *np.unique(zeros, return_counts=True), bool(((values == 0) | (values == 1)).all())

    binary = True
    for pixels, counts, two_valued in workspace.map(count, workspace.spans(mask.length, 128)):
        hidden[pixels] += counts * (coarse / pixelization.nside) ** 2
        binary &= two_valued
    if not isinstance(pixelization, Healpix):  # its pixels differ in area, and it may be a patch
        zeros = Computed(1, mask.length, lambda *span: mask.read(*span) == 0)
        hidden = SkyMap(zeros, None, pixelization, outside=1).coarse(coarse, None)
    return np.minimum(hidden, 1), binary
