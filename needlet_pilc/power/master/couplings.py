"""The matrices that take a sky's C_l to its binned pseudo-spectra."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import ceil, sqrt

import numpy as np

from ...core.streams import Array
from ...core.workspace import Workspace
from .aliasing import whole_sky_response
from .binning import Bins
from .dipole_fit import DipoleCoupling
from .terms import coupling, reciprocal, white_response
from .weighting import Weighting

#: By pseudo-spectrum and true spectrum, the matrix from C_l to the subdivided bins.
Couplings = dict[tuple[str, str], Array]

#: The highest l to which the fit of the dipole is followed.
DIPOLE_LMAX = 256
# It is followed to the first l over the root of the sky fraction, and at least to the second.
_DIPOLE_REACH, _LEAST_DIPOLE_LMAX = 24, 48
_PARTNERS = {"EE": ("BB", 1), "BB": ("EE", 1), "EB": ("BE", -1), "BE": ("EB", -1)}


@dataclass(frozen=True)
class Coupler:
    """For two skies under one weight, each with its beam times pixel window by field."""

    weighting: Weighting
    bins: Bins
    first: Mapping[str, Array]
    second: Mapping[str, Array]

    @property
    def names(self) -> list[str]:
        return ["".join(pair) for pair in product(self.weighting.fields, repeat=2)]

    @property
    def dipole_reach(self) -> int:
        return ceil(_DIPOLE_REACH / sqrt(self.weighting.sky_fraction))

    def row_weights(self, name: str) -> Array:
        """What a pseudo-spectrum is multiplied by before it is binned."""
        return np.asarray(self.weighting.efficiency(name) * reciprocal(self.transfer(name)))

    def matrices(self, workspace: Workspace, *, pixel_noise: bool) -> Couplings:
        """With `pixel_noise`, the maps may hold white noise past the last l of the analysis."""
        weighting, edges, lmax = self.weighting, self.bins.fine_edges, self.weighting.layout.lmax
        if not weighting.terms:
            within = np.searchsorted(edges, np.arange(lmax + 1), "right") == np.c_[1 : edges.size]
            means = within / np.diff(edges)[:, None]
            response = whole_sky_response(weighting, workspace)
            return {names: means * of_l for names, of_l in response.items()}
        reach = min(lmax, DIPOLE_LMAX, max(self.dipole_reach, _LEAST_DIPOLE_LMAX))
        dipole = weighting.dipole and DipoleCoupling(weighting.dipole, weighting.terms, reach)
        alike = all(np.array_equal(self.first[field], self.second[field]) for field in self.first)
        coupled: Couplings = {}
        for name in self.names:
            mirror = name[::-1]
            if alike and (mirror, mirror) in coupled:
                coupled |= {(name, s[::-1]): m for (t, s), m in coupled.items() if t == mirror}
                continue
            rows = self._of_weight(name, workspace)
            if pixel_noise and name == mirror:
                self._add_pixel_noise(name, rows)
            if dipole and "T" in name:
                rows = self._with_dipole_fit(name, rows[name], dipole, workspace)
            for source, matrix in rows.items():
                coupled[name, source] = (matrix * self.transfer(source)).astype(np.float32)
        return coupled

    def transfer(self, name: str) -> Array:
        both = self.first[name[0]] * self.second[name[1]]
        return np.where(np.arange(both.size) < 2, 0.0, both)

    def _of_weight(self, name: str, workspace: Workspace) -> dict[str, Array]:
        """The coupling of one pseudo-spectrum, by source."""
        first, second = (self.weighting.terms[field] for field in name)
        spins = (2 * (name[0] != "T"), 2 * (name[1] != "T"))
        same, opposite = coupling(
            first, second, spins, self.row_weights(name), self.bins.fine_edges, workspace
        )
        if name not in _PARTNERS:
            return {name: same}
        partner, sign = _PARTNERS[name]
        return {name: same, partner: sign * opposite}

    def _add_pixel_noise(self, name: str, rows: dict[str, Array]) -> None:
        """White noise goes on past the last l, and a rough weight brings that part back.

        Its level is read from the last bin, of BB for polarization since EE holds more signal.
        """
        bins, terms = self.bins, self.weighting.terms[name[0]]
        white = bins.fine_means(self.row_weights(name) * white_response(terms))
        lacking = white - sum(matrix.sum(axis=1) for matrix in rows.values())
        # Near 3 nside the pixels alias a smooth sky and not white noise. The sky comes first.
        wanted = bins.fine_edges[:-1] < bins.all_edges[bins.wanted.stop]
        lacking[wanted] = np.maximum(lacking[wanted], 0)
        last_bin = rows[name.replace("E", "B")][:, bins.fine_edges[-2] :]
        last_bin += lacking[:, None] / last_bin.shape[1]

    def _with_dipole_fit(
        self, name: str, matrix: Array, dipole: DipoleCoupling, workspace: Workspace
    ) -> dict[str, Array]:
        other, bins = name.replace("T", "", 1), self.bins
        sources = [name] if other == "T" else [name.replace(other, field) for field in "EB"]
        changes = dipole.rows(other, self.row_weights(name), bins.fine_edges, workspace)
        # Power that the fit takes from the low bins no longer leaks into the high ones.
        binned, low = bins.fine_sums(matrix), changes.shape[1]
        onwards = binned[low:, :low] @ np.linalg.pinv(binned[:low, :low], 1e-6)
        rows = {source: matrix * (source == name) for source in sources}
        for source, change in zip(sources, changes, strict=True):
            rows[source][:, : change.shape[1]] += np.vstack([change, onwards @ change])
        return rows
