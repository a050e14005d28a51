"""How far bandpowers scatter, from counts of modes."""

import numpy as np

from ...core.streams import Array, Product
from ...core.workspace import Workspace
from .binning import Bins
from .terms import coupling, term_of, white_response
from .weighting import Weighting

# Below the last of these l, spectra can fall tenfold within a bin.
_STEEP_EDGES = np.array([3, 4, 6, 8, 12])


class Scatter:
    """For one weight and its bins. Each result has one value for each wanted bin."""

    def __init__(self, weighting: Weighting, bins: Bins, workspace: Workspace) -> None:
        self._weighting, self._bins = weighting, bins
        self._density = 2 * np.arange(weighting.layout.lmax + 1) + 1
        #: A bin's variance over what its modes give: undoing the coupling adds to it.
        self.inflation = self._inflation(workspace)[bins.wanted]

    def modes(self, name: str) -> Array:
        """An auto-spectrum's variance is about 2 C^2 / modes. Pure B has fewer than the others."""
        per_multipole = self._density * self._weighting.efficiency(name)
        modes = np.add.reduceat(per_multipole, self._bins.all_edges[:-1])
        return np.asarray(modes[self._bins.wanted] * self._weighting.sky_fraction)

    def level(self, field: str, pseudo: Array) -> Array:
        """The C_l of the white sky that scatters like one with this pseudo-spectrum, by l."""
        edges, white = self._bins.all_edges, self._white(field)
        pure = field == "B" and self._weighting.has_pure_b
        parts = edges if pure else np.union1d(edges, _STEEP_EDGES.clip(max=edges[-1]))
        power = np.add.reduceat(pseudo, parts[:-1]) / np.add.reduceat(white, parts[:-1])
        each = (power * np.diff(parts)) ** 2 / np.diff(parts**2)
        variance = np.add.reduceat(each, np.searchsorted(parts, edges[:-1]))
        return np.asarray(np.sqrt(variance * np.diff(edges**2)) / np.diff(edges))[self._bins.wanted]

    def leak(self, binned: Array) -> tuple[Array, Array]:
        """The level of the E in B, from its binned pseudo-spectrum, and the variance that it adds.

        It comes from within 1 / l of the edges. That strip holds about 4 pi l^2 modes times the
        weight's power above l, and all multipoles of a bin share them.
        """
        bins, weighting = self._bins, self._weighting
        level = bins.merged(binned) / bins.merged(bins.fine_means(self._white("B")))
        level = np.maximum(level, 0)
        if weighting.spectrum is None:
            return level[bins.wanted], 0 * level[bins.wanted]
        ell, spectrum = (bins.all_edges[:-1] + bins.all_edges[1:]) // 2, weighting.spectrum
        below = np.cumsum(spectrum * (2 * np.arange(spectrum.size) + 1)) / (4 * np.pi)
        above = 1 - below[np.minimum(ell, below.size - 1)] / weighting.terms["E"][0].mean_square
        modes = np.maximum(4 * np.pi * ell**2 * above * weighting.sky_fraction, ell)
        return level[bins.wanted], (2 * level**2 / modes)[bins.wanted]

    def _white(self, field: str) -> Array:
        terms, efficiency = self._weighting.terms, self._weighting.efficiency(2 * field)
        return np.asarray(efficiency * white_response(terms[field]) if terms else efficiency)

    def _inflation(self, workspace: Workspace) -> Array:
        """For a white scalar sky, whose pseudo-spectrum has the covariance 2 K[W^2] / (2l + 1)."""
        weighting, edges = self._weighting, self._bins.all_edges
        if not weighting.terms:
            return np.ones(edges.size - 1)
        plain, grid = weighting.terms[weighting.fields[0]][0], weighting.grid
        square = Product(plain.weight, plain.weight)
        squared = term_of("square", square, 0, plain.factor, grid, plain.layout, workspace)
        mixing, shared = (
            coupling([term], [term], (0, 0), plain.factor, edges, workspace)[0]
            for term in (plain, squared)
        )
        covariance = np.add.reduceat(shared / self._density, edges[:-1], axis=1) / np.diff(edges)
        inverse = np.linalg.pinv(np.add.reduceat(mixing, edges[:-1], axis=1))
        variance = np.einsum("ij,ij->i", inverse @ covariance, inverse)
        return np.asarray(variance * np.diff(edges**2) * weighting.sky_fraction)
