"""Makes holes in the channels: at the sources that `fill` names, and where `ivar` is zero."""

import numpy as np

from ....core.streams import Array, Bits, Computed, Source, Span
from ....io.maps.opening import StoredMap
from ....io.tables.catalogues import Catalogue
from ....sphere.discs import Discs
from ....sphere.frames import angles_in
from ....sphere.pixelization import Healpix
from ...job.channels import Grid
from ...runtime.session import Session
from .footprint import grid_name
from .unpacking import scalar_sky


class Blanked(Source):
    """A map that is missing wherever another is above zero or, with `inverted`, is not."""

    def __init__(self, sky: Source, flags: Source, *, inverted: bool = False) -> None:
        super().__init__(sky.components, sky.length)
        self.sky, self.flags, self.inverted = sky, flags, inverted

    def fill(self, start: int, out: Array) -> None:
        self.sky.fill(start, out)
        raised = (self.flags.read(start, start + out.shape[1]) > 0).all(axis=0)
        np.copyto(out, np.nan, where=raised != self.inverted)


def source_holes(fill: StoredMap | Catalogue, grid: Grid, nested: bool, session: Session) -> Source:
    """Flags in a channel's own pixel order. A pixel is a hole if a finer mask hides any of it."""
    pixelization, frame = grid
    if isinstance(fill, Catalogue):
        flags: Source = Discs(angles_in(fill.centres, fill.frame, frame), fill.radii, pixelization)
    else:
        mask = scalar_sky("fill", fill, session)
        zeros = Computed(1, fill.length, lambda *span: ~(mask.values.read(*span) > 0))
        flags = mask.holding(zeros).on(pixelization, frame, average=True)
    ring = _packed(f"holes-{grid_name(grid)}", flags, session)
    if not nested:
        return ring
    healpix = Healpix(pixelization.nside)
    reordered = Computed(
        1, ring.length, lambda *span: ring.gather(healpix.ring_of_nested(np.arange(*span)))
    )
    return _packed(f"holes-{grid_name(grid)}-nested", reordered, session)


def _packed(name: str, flags: Source, session: Session) -> Source:
    store = session.lasting.temporary(name, 1, (flags.length + 7) // 8, np.uint8)

    def pack(span: Span) -> None:
        store.write(span[0] // 8, np.packbits(flags.read(*span) > 0, axis=1))

    session.workspace.each(pack, session.workspace.spans(flags.length, 64))
    return Bits(store, flags.length)
