"""Binned spectra of a weighted sky, by MASTER (Hivon et al. 2002).

    master = Master(nside, bin_edges(lmax, 10), apodized(mask), transfer=beam)
    master.of_maps(q_and_u)["BB"], master.expected({"BB": theory})

The sky is needed only where the weight is not zero. B is pure if the weight is smooth enough, and
whatever E is left in it is subtracted in the mean.
"""

from collections.abc import Mapping, Sequence
from math import ceil

import numpy as np

from ...core.cautions import Caution
from ...core.errors import InputError
from ...core.streams import Array, Source
from ...core.workspace import Workspace
from ...sphere.alm import AlmLayout, cross_spectra
from ...sphere.apodization import Apodized
from ...sphere.pixelization import Pixelization, as_pixelization
from .binning import Bins, most_bins
from .couplings import DIPOLE_LMAX, Coupler
from .decoupling import Bandpowers, Decoupling
from .terms import reciprocal
from .weighting import Weighting, as_weights, or_plain


def master_bytes(edges: Array, band_limit: int, fields: str) -> int:
    """The most that the couplings, and the sums that make one, can take."""
    bins = most_bins(edges, band_limit)
    return int(8 * bins * ((band_limit + 1) * (len(fields) ** 2 + 6) + 12 * bins))


class Master:
    """Built once for a weight and bins, it then estimates the spectra of any number of skies.

    A bin holds its lower edge and not its upper one, and estimates the mean of C_l in it.
    `grid` is an nside or a CAR grid. `weight` is what `apodized` returns, one such for each field,
    a map, or None for the whole sky. `fields` is "EB", "T" or "TEB". `lmax` is the sky's band
    limit, by default the last bin's end; give 3 nside - 1 for maps with noise in each pixel.
    `transfer` is the beam times the pixel window, as (l) or (fields, l), and `other_transfer` that
    of the second sky if it differs. It can be pickled, unless a `workspace` keeps its maps on disk.
    """

    def __init__(
        self,
        grid: int | Pixelization,
        edges: Sequence[int] | Array,
        weight: Apodized | Mapping[str, Apodized] | Array | Source | None = None,
        *,
        fields: str = "EB",
        lmax: int | None = None,
        transfer: Array | None = None,
        other_transfer: Array | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        pixelization = as_pixelization(grid)
        nside = pixelization.nside
        self.nside, self.fields, self.edges = nside, fields, np.asarray(edges, np.int64)
        last, given = int(self.edges[-1]) - 1, as_weights(weight, fields)
        band_limit = min(3 * nside - 1, last if lmax is None else lmax)
        if self.edges.size < 2 or self.edges[0] < 2 or (np.diff(self.edges) < 1).any():
            raise InputError("bin edges must be at least two, start from l = 2 or above, and rise")
        if last > band_limit:
            raise InputError(f"the bins reach l = {last}, and the map ends at l = {band_limit}")
        limits = (_analysis_limit(pixelization, last, band_limit, given.get(f)) for f in fields)
        self.layout = AlmLayout(max(limits))
        first = self._by_field(transfer)
        second = first if other_transfer is None else self._by_field(other_transfer)
        faintest = min(row[last] for rows in (first, second) for row in rows.values())
        with or_plain(workspace) as working:
            self.weighting = Weighting(pixelization, given, fields, self.layout, working, faintest)
            self.bins = Bins(self.edges, self.layout.lmax, self.weighting.spectrum)
            working.drop_buffer()
            self._coupler = Coupler(self.weighting, self.bins, first, second)
            self._coupled = self._coupler.matrices(working, pixel_noise=band_limit == 3 * nside - 1)
        self.decoupling = Decoupling(self._coupled, self.bins)

    @property
    def ell(self) -> Array:
        """The centre of each bin."""
        return np.asarray((self.edges[:-1] + self.edges[1:] - 1) / 2)

    @property
    def cautions(self) -> list[Caution]:
        """Where the bandpowers are not the plain means of C_l that they seem."""
        found, intact, reach = [], 9 * self.nside // 4, self._coupler.dipole_reach // 3
        if self.edges[-1] - 1 > intact:
            found.append(
                Caution(
                    "aliasing",
                    f"past l = {intact}, the pixels of {self.weighting.pixelization} confuse "
                    "multipoles. That is undone for a band-limited sky, but noise, and a map that "
                    "was cleaned by transforms, can be off by 10 %, and some E scatters into B; "
                    "use a higher nside",
                )
            )
        if "T" in self.fields and min(reach, self.layout.lmax) > DIPOLE_LMAX:
            found.append(
                Caution(
                    "dipole_fit",
                    "on so little sky, the fit of the monopole and dipole changes the spectra "
                    f"with T up to about l = {reach}, and is undone only to l = {DIPOLE_LMAX}",
                )
            )
        if blurred := self._blurred_below():
            lost = " In T, the fit of the monopole and dipole takes them." * ("T" in self.fields)
            found.append(
                Caution(
                    "blurred_bins",
                    f"this sky is too small to tell the largest scales apart.{lost} Below l = "
                    f"{blurred}, a steep spectrum comes out over 10 % from its mean in a bin, and "
                    "sigma is too low: compare with theory through `expected` (in a study, "
                    "`theory`)",
                )
            )
        return found

    def modes_of(self, name: str) -> Array:
        """Roughly, each bin's independent modes: an auto-spectrum's variance is 2 C^2 / modes."""
        density = (2 * np.arange(self.layout.lmax + 1) + 1) * self.weighting.efficiency(name)
        modes = np.add.reduceat(density, self.bins.all_edges[:-1])
        return np.asarray(modes[self.bins.wanted] * self.weighting.sky_fraction)

    def of_maps(self, first: Array, second: Array | None = None) -> Bandpowers:
        """The spectra of RING maps of (T), (Q, U) or (T, Q, U), or those between two sets."""
        other = None if second is None else self.weighting.weighted_maps(second)
        return self.measure(self.weighting.weighted_maps(first), other)

    def measure(self, first: Source, second: Source | None = None) -> Bandpowers:
        """From weighted a_lm. "EB" is E of the first sky with B of the second."""
        return self.decoupled(cross_spectra(first, second or first, self.layout))

    def decoupled(self, pseudo: Array) -> Bandpowers:
        """From the spectra of weighted a_lm, as (fields, fields, l)."""
        rows = zip(self._coupler.names, pseudo.reshape(-1, pseudo.shape[-1]), strict=True)
        return self.decoupling.wanted(
            {name: self.bins.fine_means(row * self.row_weights(name)) for name, row in rows}
        )

    def windows(self, name: str, source: str) -> Array:
        """From the C_l of `source` to the mean bandpowers of `name`, as (bins, l from 0)."""
        total = np.zeros((self.ell.size, self.layout.lmax + 1))
        for own, matrix in self.decoupling.matrices(name).items():
            if (own, source) in self._coupled:
                total += matrix @ self._coupled[own, source]
        total[:, :2] = 0
        return total

    def coupling(self, name: str, source: str) -> Array:
        """From a C_l that holds the beam, to the subdivided bins of a pseudo-spectrum."""
        return np.asarray(self._coupled[name, source] * reciprocal(self._coupler.transfer(source)))

    def expected(self, theory: Mapping[str, Array]) -> Bandpowers:
        """The mean bandpowers of skies with these C_l, from l = 0. What is not given is zero."""
        return self.decoupling.wanted(self._binned(theory))

    def transfer(self, field: str, sky: int = 0) -> Array:
        """The beam times the pixel window of the first or the second sky."""
        return (self._coupler.first, self._coupler.second)[sky][field]

    def row_weights(self, name: str) -> Array:
        """What a pseudo-spectrum is multiplied by at each l, before its mean in a bin is taken."""
        return self._coupler.row_weights(name)

    def expected_pseudo(self, name: str, theory: Mapping[str, Array]) -> Array:
        """The mean of those bins, as they are before their coupling is undone."""
        return self.bins.merged(self._binned(theory)[name])[self.bins.wanted]

    def _binned(self, theory: Mapping[str, Array]) -> Bandpowers:
        size = self.layout.lmax + 1
        given = {name: np.zeros(size) for name in self._coupler.names}
        for name, values in theory.items():
            for same in {name, name if name[::-1] in theory else name[::-1]} & given.keys():
                given[same][2 : len(values)] = values[2:size]
        binned = {name: np.zeros(self.bins.fine_edges.size - 1) for name in given}
        for (target, source), matrix in self._coupled.items():
            binned[target] += matrix @ given[source]
        return binned

    def _blurred_below(self) -> int:
        """The end of the last bin that a C_l of 1 / l(l + 1) misses on a cut sky, or 0."""
        if not self.weighting.terms:
            return 0
        ell, name = np.maximum(np.arange(self.layout.lmax + 1.0), 1), 2 * self.fields[0]
        steep = 1 / (ell * (ell + 1))
        means = np.add.reduceat(steep[: self.edges[-1]], self.edges[:-1]) / np.diff(self.edges)
        off = np.abs(self.expected({name: steep})[name] / means - 1) > 0.1
        return int(self.edges[1:][off].max(initial=0))

    def _by_field(self, transfer: Array | None) -> dict[str, Array]:
        """Past the last bin it only shapes bins that are thrown away, so it may be rough there."""
        size, last = self.layout.lmax + 1, int(self.edges[-1]) - 1
        rows = np.ones((1, size)) if transfer is None else np.atleast_2d(transfer)[:, :size]
        if rows.shape[1] <= last or not (rows[:, 2 : last + 1] > 1e-30).all():
            raise InputError(f"the beam must be known and above zero up to l = {last}")
        rows = np.pad(np.nan_to_num(rows), [(0, 0), (0, size - rows.shape[1])], mode="edge")
        rows[:, last:] = np.maximum(rows[:, last:], 0.03 * rows[:, last, None])
        return dict(zip(self.fields, np.broadcast_to(rows, (len(self.fields), size)), strict=True))


def _analysis_limit(grid: Pixelization, last: int, band_limit: int, weight: Apodized | None) -> int:
    """How far the sky is analysed, so that power from above the last bin is told apart."""
    if weight is None:
        # Iterations mend only the errors that come from the multipoles that they cover.
        return max(last, min(band_limit, 2 * grid.nside)) if grid.iterations(last) else last
    if weight.lmax is None:
        return band_limit
    return min(band_limit, last + max(64, last // 4, min(weight.lmax, ceil(360 / weight.degrees))))
