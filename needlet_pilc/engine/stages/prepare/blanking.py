"""Makes holes in the channels: at the sources that `fill` names, and where `ivar` is zero."""

import numpy as np

from ....core.errors import Findings
from ....core.streams import Array, Bits, Computed, PackedFlags, Source, Span
from ....io.maps.opening import StoredMap
from ....io.tables.catalogues import Catalogue
from ....sphere.discs import Discs
from ....sphere.frames import angles_in
from ....sphere.pixelization import Healpix
from ...job.channels import Grid
from ...runtime.session import Session
from .footprint import grid_name
from .unpacking import NativeMap, scalar_sky

_MOST_TAKEN = 0.5


class Blanked(Source):
    """A map that is missing wherever another is above zero or, with `inverted`, is not."""

    def __init__(self, sky: Source, flags: Source, *, inverted: bool = False) -> None:
        super().__init__(sky.components, sky.length)
        self.sky, self.flags, self.inverted = sky, flags, inverted

    def fill(self, start: int, out: Array) -> None:
        self.sky.fill(start, out)
        raised = (self.flags.read(start, start + out.shape[1]) > 0).all(axis=0)
        np.copyto(out, np.nan, where=raised != self.inverted)


class Holes:
    """Those that `fill` makes. A pixel is a hole if a finer mask hides any of it."""

    def __init__(self, fill: StoredMap | Catalogue, session: Session) -> None:
        self.fill, self.session = fill, session
        self._flags: dict[tuple[Grid, bool], Bits] = {}

    def on(self, grid: Grid, nested: bool = False) -> Bits:
        """Flags in a channel's own pixel order."""
        if (grid, nested) not in self._flags:
            flags, name = self._unpacked(grid, nested), f"holes-{grid_name(grid)}-{nested:d}"
            self._flags[grid, nested] = Bits(
                self.session.keep(name, PackedFlags(flags)), flags.length
            )
        return self._flags[grid, nested]

    def _unpacked(self, grid: Grid, nested: bool) -> Source:
        (pixelization, frame), fill = grid, self.fill
        if nested:
            ring, healpix = self.on(grid), Healpix(pixelization.nside)
            return Computed(
                1, ring.length, lambda *span: ring.gather(healpix.ring_of_nested(np.arange(*span)))
            )
        if isinstance(fill, Catalogue):
            return Discs(angles_in(fill.centres, fill.frame, frame), fill.radii, pixelization)
        mask = scalar_sky("fill", fill, self.session)
        zeros = Computed(1, fill.length, lambda *span: ~(mask.values.read(*span) > 0))
        return mask.holding(zeros).on(pixelization, frame, average=True)

    def report(self, sky: NativeMap, grid: Grid, fwhm: float, findings: Findings) -> None:
        """Say what they take of one channel. `fwhm` is that of the widest beam, in arcmin."""
        fill, rings, workspace = self.fill, grid[0].rings(), self.session.workspace
        holes, said = self.on(grid, sky.nested), f"fill: {self.fill.origin}"
        pixels = np.empty(0, np.int64)
        if isinstance(fill, Catalogue):
            pixels = grid[0].pixel_at(angles_in(fill.centres, fill.frame, grid[1]))
            pixels = Healpix(grid[0].nside).nested_of_ring(pixels) if sky.nested else pixels

        def count(span: Span) -> tuple[float, float, int]:
            seen = ~np.isnan(sky.values.read(*span)[0])
            here = pixels[(pixels >= span[0]) & (pixels < span[1])] - span[0]
            taken = seen & (holes.read(*span)[0] > 0)
            return rings.integral(span[0], seen), rings.integral(span[0], taken), seen[here].sum()

        area, taken, sources = np.sum([*workspace.map(count, workspace.spans(rings.pixels, 64))], 0)
        share = taken / max(area, 1e-300)
        took = f"holes take {100 * share:.3g} % of the observed sky"
        if isinstance(fill, Catalogue):
            took = f"{sources:.0f} of {pixels.size} sources lie on the maps, and their {took}"
        self.session.progress.note(f"{said}: {took}")
        if not share:
            advice = "check its frame and its units, which may be radians or hours"
            advice = advice if isinstance(fill, Catalogue) else "its holes must be its zeros"
            findings.warn("nothing_filled", f"{said}: cuts nothing out of the maps; {advice}")
        elif share > _MOST_TAKEN:
            advice = "check the unit of its radii" if pixels.size else "its zeros are the holes"
            findings.warn("most_filled", f"{said}: {took}; {advice}")
        elif fwhm and (radius := 60 * np.degrees(self._typical_radius(grid))) < fwhm:
            findings.warn(
                "small_holes",
                f"{said}: its holes have a radius of about {radius:.2g} arcmin, and the widest "
                f"beam has a FWHM of {fwhm:.3g}, so the rim of a bright source is left around them",
            )

    def _typical_radius(self, grid: Grid) -> float:
        """For a mask, from the runs of its holes along the rings: a disc's median is sqrt(3) r."""
        if isinstance(self.fill, Catalogue):
            return float(np.median(self.fill.radii))
        rings, holes, workspace = grid[0].rings(), self.on(grid), self.session.workspace
        steps = 2 * np.pi * np.sin(rings.theta) / rings.nphi

        def runs(span: Span) -> Array:
            edges = np.flatnonzero(np.diff(holes.read(*span)[0], prepend=0, append=0))
            lengths = (edges[1::2] - edges[::2]) * steps[rings.ring_of(span[0] + edges[::2])]
            return np.asarray(np.histogram(lengths, bins)[0])

        bins = np.geomspace(1e-5, 1e3, 1000)
        below = np.cumsum(sum(workspace.map(runs, workspace.spans(rings.pixels, 64))))
        return float(bins[np.searchsorted(below, below[-1] / 2) + 1] / np.sqrt(3))
