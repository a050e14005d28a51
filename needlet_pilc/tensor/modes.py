"""The pure B modes of masked maps as plain vectors, whose products are bandpowers."""

from itertools import pairwise

import numpy as np

from ..core.streams import Array, InMemory, Source
from ..core.workspace import Workspace
from ..power.coverage import Coverage
from ..power.master.estimator import Master
from ..sky.theory import cmb_spectra, tensor_spectra
from ..sphere.alm import AlmLayout
from ..sphere.grids import healpix_grid
from ..sphere.transforms import synthesize


class MaskedModes:
    """For one mask and its bins. It holds no file, so a worker can be sent it.

    The coupling of multipoles is applied to the models and never undone. Each bin is scaled so
    that a sky with the same C_l at all l gives that value.
    """

    def __init__(self, nside: int, edges: Array, coverage: Coverage, transfer: Array) -> None:
        self.nside, self.edges, self.transfer = nside, edges, transfer
        top = transfer.shape[1] - 1
        master = Master(nside, edges, coverage.weight, lmax=top, transfer=transfer)
        self.weighting, self.ell = master.weighting, master.ell
        self.description = coverage.in_words(master.weighting)
        self.cautions = coverage.cautions(master.weighting)
        #: The independent modes of B in each bin, and those of E times B.
        self.counts, self.counts_of_eb = master.modes_of("BB"), master.modes_of("EB")
        flat = master.expected_pseudo("BB", {"BB": np.ones(top + 1)})
        scalar, tensor = cmb_spectra(top), tensor_spectra(top)
        #: The bandpowers of lensing, of the E that the mask leaks into B, and of r = 1.
        self.lensing, self.leak, self.tensor = (
            master.expected_pseudo("BB", theory) / flat
            for theory in (
                {"BB": scalar["BB"]},
                {"EE": scalar["EE"]},
                {"EE": tensor["EE"], "BB": tensor["BB"]},
            )
        )
        self._places, ell, doubled = _real_parts(master.layout, edges)
        self._starts = np.searchsorted(ell, edges)
        per_bin = np.repeat(np.diff(edges) * flat, np.diff(self._starts))
        self._scale = np.sqrt(doubled * master.row_weights("BB")[ell] / (2 * ell + 1) / per_bin)

    @property
    def size(self) -> int:
        return int(self._scale.size)

    def of_map(self, sky: Source, workspace: Workspace) -> Array:
        """E and B of a map of Q and U, as (2, size)."""
        last = int(self.edges[-1]) - 1
        alm = self.weighting.weighted_maps(sky, workspace, lmax=last)
        values = alm.read(0, self.weighting.layout.size(last)).view(np.float32)
        return np.asarray(values[:, self._places] * self._scale, np.float32)

    def products(self, rows: Array) -> Array:
        """The bandpowers between rows of modes, as (bins, rows, rows)."""
        parts = (rows[:, first:last].astype(float) for first, last in pairwise(self._starts))
        return np.array([part @ part.T for part in parts])

    def by_bin(self, values: Array) -> Array:
        """One value for each bin, repeated for each of its modes."""
        return np.repeat(values, np.diff(self._starts), axis=-1)


def map_of(alm: Source, lmax: int, nside: int, workspace: Workspace) -> InMemory:
    """Q and U from E and B, or a scalar map from one row."""
    grid, spin = healpix_grid(nside), 2 * (alm.components - 1)
    sky = InMemory(np.empty((alm.components, grid.pixels), np.float32))
    synthesize(alm, AlmLayout(lmax), lmax, spin, grid, sky, workspace)
    return sky


def _real_parts(layout: AlmLayout, edges: Array) -> tuple[Array, Array, Array]:
    """In the order of l: where each real number of the a_lm lies, its l, and 2 if its m > 0."""
    ell, m = np.tril_indices(edges[-1])
    ell, m = ell[ell >= edges[0]], m[ell >= edges[0]]
    places = 2 * (layout.origins((0, int(edges[-1])))[m] + ell)[:, None] + np.arange(2)
    kept = np.stack([m >= 0, m > 0], axis=1)
    return places[kept], np.repeat(ell, 1 + (m > 0)), np.repeat(1 + (m > 0), 1 + (m > 0))
