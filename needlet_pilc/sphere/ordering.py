"""NESTED to RING order, a band of latitudes at a time."""

from collections.abc import Iterator

import ducc0
import numpy as np

from ..core.streams import Array, Source, Store
from ..core.workspace import Workspace
from ..kernels.reorder import place_tile
from .grids import healpix_grid


def tile_side(nside: int, components: int, block: int) -> int:
    """The side of the NESTED squares for which two rows of them fill about two blocks."""
    side = 8
    while side < 256 and 2 * side * 16 * nside * components <= block:
        side *= 2
    return min(side, nside)


def to_ring(nested: Source, nside: int, ring: Store, workspace: Workspace) -> None:
    """Write a NESTED map in RING order, reading each pixel once."""
    side = tile_side(nside, nested.components, workspace.block)
    coarse_rings = 4 * (nside // side) - 1
    cuts = np.unique(np.linspace(0, coarse_rings + 1, workspace.threads + 1).astype(int))

    def write(part: tuple[int, int]) -> None:
        for start, values in _ring_bands(nested, nside, side, *part):
            workspace.check_stopped()
            ring.write(start, values)

    workspace.each(write, zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))


def _ring_bands(
    nested: Source, nside: int, side: int, first: int, last: int
) -> Iterator[tuple[int, Array]]:
    """Bands `first` to `last` of `side` rings each.

    The tiles are the pixels of a coarser map. Those of coarse ring r cover bands r and r + 1.
    """
    starts = healpix_grid(nside).starts
    coarse_starts = healpix_grid(nside // side).starts
    coarse = ducc0.healpix.Healpix_Base(nside // side, "RING")
    spread = np.array([int(f"{x:b}", 4) for x in range(side)])
    window = np.empty((nested.components, min(8 * side * nside, nested.length)), np.float32)
    tile = np.empty((nested.components, side * side), np.float32)
    for band in range(max(first - 1, 0), last):
        start, middle, stop = starts[np.minimum((band + np.arange(3)) * side, starts.size - 1)]
        if band < coarse_starts.size - 1:
            pixels = np.arange(coarse_starts[band], coarse_starts[band + 1])
            places = zip(coarse.ring2nest(pixels), coarse.pix2xyf(pixels), strict=True)
            for index, (x, y, face) in places:
                nested.fill(int(index) * side * side, tile)
                for values, out in zip(tile, window, strict=True):
                    place_tile(values, spread, nside, face, x * side, y * side, start, out)
        if band >= first:
            yield int(start), window[:, : middle - start]
        for row in window:
            row[: stop - middle] = row[middle - start : stop - start]
