"""The pure B modes of masked maps as plain vectors, whose products are bandpowers."""

from itertools import pairwise

import numpy as np

from ..core.streams import Array, InMemory, Source
from ..core.workspace import Workspace
from ..engine.runtime.scratch import digest, fingerprint
from ..power.coverage import Coverage
from ..power.master.estimator import Master
from ..sphere.alm import AlmLayout
from ..sphere.grids import healpix_grid
from ..sphere.transforms import synthesize

# The overlap of windows is only nearly the bins' correlation, and must not be singular.
_TRUSTED = 0.9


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
        units = np.eye(top + 1)
        of_e, of_b, leaks = (
            np.array([master.expected_pseudo(seen, {true: unit}) for unit in units]).T
            for seen, true in (("EE", "EE"), ("BB", "BB"), ("BB", "EE"))
        )
        flat = np.array([of_e.sum(axis=1), of_b.sum(axis=1)])
        #: As (bins, multipoles): from C_l to EE and BB, and from EE to what the mask makes B of.
        self.e_windows, self.windows, self.leaks = (
            np.array([of_e, of_b, leaks]) / flat[[0, 1, 1], :, None]
        )
        self._places, ell, doubled = _real_parts(master.layout, int(edges[-1]))
        self.first = int(np.searchsorted(ell, edges[0]))
        ell, doubled = ell[self.first :], doubled[self.first :]
        self._starts = np.searchsorted(ell, edges)
        rows = np.array([master.row_weights(name)[ell] for name in ("EE", "BB")])
        #: For E and B, the factors on the `unscaled` modes from `first` on.
        self.scale = np.sqrt(doubled * rows / (2 * ell + 1) / self.by_bin(np.diff(edges) * flat))
        #: The fingerprint of what the unscaled modes depend on.
        self.key = fingerprint(
            coverage.weight and digest(coverage.weight.values), edges[-1], transfer
        )

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    @property
    def correlation(self) -> Array:
        """Between the bins, from the overlap of their windows."""
        overlap = self.windows / (2 * np.arange(self.windows.shape[1]) + 1) @ self.windows.T
        own = np.sqrt(np.diag(overlap))
        return np.asarray(
            _TRUSTED * overlap / np.outer(own, own) + (1 - _TRUSTED) * np.eye(own.size)
        )

    def unscaled(self, sky: Source, workspace: Workspace) -> Array:
        """E and B of a map of Q and U, up to the last bin and whatever the bins are."""
        last = int(self.edges[-1]) - 1
        alm = self.weighting.weighted_maps(sky, workspace, lmax=last)
        return np.asarray(
            alm.read(0, self.weighting.layout.size(last)).view(np.float32)[:, self._places]
        )

    def of_map(self, sky: Source, workspace: Workspace) -> Array:
        """E and B of a map of Q and U, as (2, size)."""
        return np.asarray(self.unscaled(sky, workspace)[:, self.first :] * self.scale, np.float32)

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


def _real_parts(layout: AlmLayout, stop: int) -> tuple[Array, Array, Array]:
    """In the order of l: where each real number of the a_lm lies, its l, and 2 if its m > 0."""
    ell, m = np.tril_indices(stop)
    places = 2 * (layout.origins((0, stop))[m] + ell)[:, None] + np.arange(2)
    kept = np.stack([m >= 0, m > 0], axis=1)
    return places[kept], np.repeat(ell, 1 + (m > 0)), np.repeat(1 + (m > 0), 1 + (m > 0))
