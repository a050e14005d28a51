"""Makes an incomplete map fit for a transform: holes filled, and the edge tapered."""

import numpy as np

from ..core.streams import Array, Source, Span, spans
from ..kernels.holes import WAITING, bridge, rim_means
from .pixelization import Healpix, Pixelization
from .taper import COARSE_NSIDE

_BATCH = 1 << 14


def deepest_fill(nside: int) -> int:
    """How many pixels deep a hole is filled: all that the taper leaves alone, up to a limit.

    The limit bounds the rings that are held. Past it a hole is bridged along its rings.
    """
    return min(4 * max(1, nside // COARSE_NSIDE), 16)


def fill_margin(pixelization: Pixelization, layers: int) -> int:
    """The rings on each side of a block on which so many layers of its filling depend."""
    return layers * (2 if isinstance(pixelization, Healpix) else 1)


class Completed(Source):
    """A map with each missing pixel set to the mean of its neighbours, times the taper.

    Holes close from their rim inwards. `missing` is shared by the channels, so that the error of
    the filling has the spectrum of the sky and is cleaned with it.
    """

    def __init__(
        self,
        sky: Source,
        pixelization: Pixelization,
        missing: Source | None,
        taper: Source | None,
        depths: dict[Span, int] | None = None,
    ) -> None:
        """`depths` keeps how many layers each span needed, for other maps with these holes."""
        super().__init__(sky.components, sky.length)
        self.sky, self.pixelization, self.missing, self.taper = sky, pixelization, missing, taper
        self.depths, self.deepest = (
            {} if depths is None else depths,
            deepest_fill(pixelization.nside),
        )
        self.rings_beside = 2 * fill_margin(pixelization, self.deepest) if missing else 0

    def fill(self, start: int, out: Array) -> None:
        grid, span = self.pixelization.rings(), (start, start + out.shape[1])
        own = self.missing.nonzero(*span) if self.missing else np.empty(0, np.int64)
        taper = self.taper.read(*span)[0] if self.taper else None
        wanted = own if taper is None else own[taper[own] > 0]
        if wanted.size:
            margin = fill_margin(self.pixelization, self.depths.get(span, self.deepest))
            first, last = grid.ring_of(np.array([start, span[1] - 1])).tolist()
            rings = max(first - margin, 0), min(last + 1 + margin, grid.rings)
            low, high = grid.pixel_span(rings)
            values = self.sky.read(low, high)
            self.depths[span] = self._close(values, rings, wanted + (start - low))
            out[...] = values[:, start - low : span[1] - low]
            out[:, own] = np.nan_to_num(out[:, own])
        else:
            self.sky.fill(start, out)
            out[:, own] = 0
        if taper is not None:
            out *= taper

    def _close(self, values: Array, rings: Span, wanted: Array) -> int:
        """Fill the `wanted` pixels of these rings, and return the layers that it took."""
        assert self.missing is not None
        grid, chosen = self.pixelization.rings(), slice(*rings)
        low, high = grid.pixel_span(rings)
        starts = grid.starts[rings[0] : rings[1] + 1] - low
        places = np.array(
            [np.cos(grid.theta[chosen]), grid.phi0[chosen], 2 * np.pi / grid.nphi[chosen]]
        )
        rim, state = self.missing.nonzero(low, high), np.zeros(high - low, np.uint8)
        values[:, rim] = np.nan
        rim = rim[self.taper.read(low, high)[0, rim] > 0] if self.taper else rim
        state[rim], queue = WAITING, np.empty(rim.size, np.int64)
        for layer in range(1, self.deepest + 1):
            means, queued = np.empty((rim.size, self.components), np.float32), 0
            for part in (slice(*span) for span in spans(rim.size, _BATCH)):
                near = self.pixelization.neighbours(rim[part] + low) - low
                queued += rim_means(
                    values, rim[part], near, starts, places, state, means[part], queue[queued:]
                )
            values[:, rim] = means.T
            rim = queue[:queued][np.isnan(values[0, queue[:queued]])]
            wanted = wanted[np.isnan(values[0, wanted])]
            if not wanted.size:
                return layer
        bridged = np.empty((wanted.size, self.components), np.float32)
        bridge(values, wanted, starts, grid.nphi[chosen], bridged)
        values[:, wanted] = bridged.T
        return self.deepest
