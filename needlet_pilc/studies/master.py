"""Binned spectra of a weighted sky, by MASTER (Hivon et al. 2002).

    master = Master(nside, bin_edges(lmax, 10), apodized(mask), transfer=beam)
    master.of_alm(e_and_b)["BB"], master.of_maps(q_and_u)["BB"], master.expected({"BB": theory})

On a whole sky, E and B are made into scalar maps before they are weighted, so they cannot mix.
With `purify`, the sky is needed only where the weight is not zero, and B is the pure estimator.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import pairwise, product

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Computed, InMemory, Product, Source, Span, Stacked, Store
from ..core.workspace import Workspace
from ..sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from ..sphere.apodization import apodize
from ..sphere.coupling import coupling_rows, curl_factor, purified, weight_derivatives
from ..sphere.grids import healpix_grid
from ..sphere.transforms import analyse, default_iterations, synthesize

Bandpowers = dict[str, Array]

_WORST_CONDITION = 1e4
#: Below this l, spectra change so fast that bins are solved for in parts.
SUBDIVIDED_BELOW = 48
_MOST_CURVATURE_OUTSIDE = 0.005


def bin_edges(lmax: int, width: int, lmin: int = 2) -> Array:
    """Bins of one width that cover lmin to lmax. The last takes in the remainder."""
    count = max(1, (lmax + 1 - lmin) // width)
    return np.append(lmin + width * np.arange(count), lmax + 1)


def apodized(mask: Array, degrees: float | None = None) -> Array:
    """A RING mask that rises smoothly from its zeros, by default over 5 degrees."""
    with Workspace() as workspace:
        weight = apodize(InMemory(np.asarray(mask, np.float32)), degrees, workspace)
        return np.asarray(weight.values.read()[0])


def analysis_limit(lmax: int, band_limit: int) -> int:
    """How far a cut sky is analysed, so that power from above `lmax` is told apart."""
    return min(band_limit, lmax + max(64, lmax // 4))


class Master:
    """Built once for a weight and bins, it then estimates the spectra of any number of skies.

    A bin holds its lower edge and not its upper one, and estimates the mean of C_l in it.
    `weight` is a RING map, or None for the whole sky. `fields` is "EB", "T" or "TEB".
    `lmax` is the sky's band limit: by default the last bin's end.
    `transfer` is the beam times the pixel window, as (lmax + 1) or (fields, lmax + 1), and
    `other_transfer` that of the second sky if it differs. `weight_lmax` is the weight's band limit.
    It can be pickled, unless a `workspace` keeps its maps on disk.
    """

    def __init__(
        self,
        nside: int,
        edges: Sequence[int] | Array,
        weight: Array | Source | None = None,
        *,
        fields: str = "EB",
        lmax: int | None = None,
        transfer: Array | None = None,
        other_transfer: Array | None = None,
        purify: bool = False,
        weight_lmax: int | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        self.nside, self.fields, self.edges = nside, fields, np.asarray(edges, np.int64)
        last = int(self.edges[-1]) - 1
        band_limit = min(3 * nside - 1, last if lmax is None else lmax)
        if self.edges.size < 2 or self.edges[0] < 2 or (np.diff(self.edges) < 1).any():
            raise InputError("bin edges must be at least two, start from l = 2 or above, and rise")
        if last > band_limit:
            raise InputError(f"the bins reach l = {last}, and the map ends at l = {band_limit}")
        self.weight = _as_source(weight) if weight is not None else None
        self.purify = purify and weight is not None
        self.layout = AlmLayout(last if weight is None else analysis_limit(last, band_limit))
        self._iterations = default_iterations(nside, last)
        self._all_edges, self._wanted = _with_guard_bins(self.edges, self.layout.lmax)
        self._transfers = [
            self._by_field(transfer),
            self._by_field(transfer if other_transfer is None else other_transfer),
        ]
        self._derivatives: list[Store] = []
        #: The share of the whole sky's modes that the weight keeps.
        self.sky_fraction = 1.0
        with _or_plain(workspace) as bench:
            spectrum = self._survey_weight(weight_lmax or 3 * nside - 1, bench)
            self._fine_edges = _subdivided(self._all_edges, spectrum)
            self._coupled = self._couple(spectrum, bench)
        self._inverse = {name: self._inverted(name) for name in self._names()}

    @property
    def ell(self) -> Array:
        """The centre of each bin."""
        return np.asarray((self.edges[:-1] + self.edges[1:] - 1) / 2)

    @property
    def modes(self) -> Array:
        """Roughly, each bin's independent modes: an auto-spectrum's variance is 2 C^2 / modes."""
        return np.diff(self.edges**2) * self.sky_fraction

    def modes_of(self, name: str) -> Array:
        """The same for one spectrum. Pure B has fewer, for its terms amplify the weight's edge."""
        per_multipole = (2 * np.arange(self.layout.lmax + 1) + 1) * self.efficiency(name)
        modes = np.add.reduceat(per_multipole, self._all_edges[:-1]) * self.sky_fraction
        return np.asarray(modes[self._wanted])

    def of_maps(self, first: Array, second: Array | None = None) -> Bandpowers:
        """The spectra of RING maps of (T), (Q, U) or (T, Q, U), or those between two sets."""
        other = None if second is None else self.weighted_maps(second)
        return self.spectra(self.weighted_maps(first), other)

    def of_alm(self, first: Array, second: Array | None = None) -> Bandpowers:
        """The same from whole-sky a_lm of `fields` in healpy's order."""
        other = None if second is None else self.weighted_alm(second)
        return self.spectra(self.weighted_alm(first), other)

    def weighted_maps(
        self, maps: Array | Source, workspace: Workspace | None = None, name: str = "sky"
    ) -> Source:
        """The a_lm that `spectra` takes. Streams that live at once need different names."""
        sky = _as_source(maps)
        if (sky.components, sky.length) != (len(self.fields), 12 * self.nside**2):
            raise InputError(f"the spectra of {self.fields} need its maps at nside {self.nside}")
        with _or_plain(workspace) as bench:
            if self.purify:
                sky = self._observed(sky)
            parts = [
                (self._cut_sky if self.purify else self._analysed)(
                    f"{name}-{spin}", _rows(sky, rows), spin, bench
                )
                for spin, rows in self._spins()
            ]
            alm = Stacked(parts)
            return alm if self.purify else self.weighted_alm(alm, bench, name)

    def weighted_alm(
        self, alm: Array | Source, workspace: Workspace | None = None, name: str = "sky"
    ) -> Source:
        """Like `weighted_maps`. An array may go further in l than is needed; a stream may not."""
        if self.purify:
            raise InputError("a_lm cover the whole sky, and need no purifying")
        source = alm if isinstance(alm, Source) else self._cut_to_layout(alm)
        if self.weight is None:
            return source
        layout, grid = self.layout, healpix_grid(self.nside)
        from_two = np.tile(np.arange(layout.lmax + 1) >= 2, (source.components, 1)).astype(float)
        with _or_plain(workspace) as bench:
            scalars = bench.storage.temporary("scalars", len(from_two), grid.pixels, np.float32)
            filtered = FilteredAlm(layout, [(source, from_two)])
            synthesize(filtered, layout, layout.lmax, 0, grid, scalars, bench)
            return self._analysed(name, Product(scalars, self.weight), 0, bench)

    def of_one_sky(self, which: int) -> "Master":
        """For the auto-spectra of the first or the second sky, where their transfers differ.

        The coupling is still that of both, which is good enough for error bars.
        """
        one = copy(self)
        one._transfers = [self._transfers[which]] * 2
        return one

    def spectra(self, first: Source, second: Source | None = None) -> Bandpowers:
        """Bandpowers by name, such as "BB". "EB" is E of the first sky with B of the second."""
        pseudo = cross_spectra(first, second or first, self.layout).reshape(len(self._inverse), -1)
        return self._decoupled(
            {
                name: self._bin_means(values * self._row_weights(name))
                for name, values in zip(self._names(), pseudo, strict=True)
            }
        )

    def expected(self, theory: Mapping[str, Array]) -> Bandpowers:
        """The mean bandpowers of skies with these C_l, from l = 0. What is not given is zero."""
        size = self.layout.lmax + 1
        given = {name: np.zeros(size) for name in self._names()}
        for name, values in theory.items():
            for same in {name, name if name[::-1] in theory else name[::-1]} & given.keys():
                given[same][: len(values)] = values[:size]
        binned = {name: self._coupled[name] @ values for name, values in given.items()}
        if "BB to EE" in self._coupled:
            binned["EE"] += self._coupled["BB to EE"] @ given["BB"]
        return self._decoupled(binned)

    def _names(self) -> list[str]:
        return ["".join(pair) for pair in product(self.fields, repeat=2)]

    def _spins(self) -> list[tuple[int, slice]]:
        parts = {"T": (0, slice(0, 1)), "EB": (2, slice(-2, None))}
        return [part for name, part in parts.items() if name in self.fields]

    def _by_field(self, transfer: Array | None) -> dict[str, Array]:
        size = self.layout.lmax + 1
        rows = np.ones((1, size)) if transfer is None else np.atleast_2d(transfer)[:, :size]
        if rows.shape[1] < size or not (rows[:, 2:] > 1e-30).all():
            raise InputError(f"the beam must be known and above zero up to l = {size - 1}")
        return dict(zip(self.fields, np.broadcast_to(rows, (len(self.fields), size)), strict=True))

    def _transfer(self, name: str) -> Array:
        both = self._transfers[0][name[0]] * self._transfers[1][name[1]]
        return np.where(np.arange(both.size) < 2, 0.0, both)

    def _row_weights(self, name: str) -> Array:
        return np.asarray(self.efficiency(name) * _reciprocal(self._transfer(name)))

    def efficiency(self, name: str) -> Array:
        """At each l, the variance for a white sky without purifying, over that with it."""
        ell, curl = np.arange(self.layout.lmax + 1.0), curl_factor(self.layout.lmax)
        if not self._derivatives:
            return np.ones_like(ell)
        inverse = _reciprocal(curl**2)
        pure = np.array([ell**0, 4 * ell * (ell + 1) * inverse, inverse])
        one, other = (pure if field == "B" else pure * np.c_[[1, 0, 0]] for field in name)
        return np.asarray(self._fourth[0, 0] / np.einsum("il,ij,jl->l", one, self._fourth, other))

    def _bin_means(self, values: Array) -> Array:
        sums = np.add.reduceat(values, self._fine_edges[:-1], axis=-1)
        return np.asarray(sums / np.diff(self._fine_edges))

    def _merged(self, fine: Array) -> Array:
        """From the subdivided bins to whole ones, along the first axis."""
        starts = np.searchsorted(self._fine_edges, self._all_edges[:-1])
        sums = np.add.reduceat(fine.T * np.diff(self._fine_edges), starts, axis=-1)
        return np.asarray(sums / np.diff(self._all_edges)).T

    def _survey_weight(self, weight_lmax: int, workspace: Workspace) -> Array | None:
        """Find the sky fraction and the derivatives, and return the weight's spectrum."""
        weight, grid = self.weight, healpix_grid(self.nside)
        if weight is None:
            return None
        if weight.length != grid.pixels:
            raise InputError(f"the weight must be a map at nside {self.nside}")

        def powers(span: Span) -> Array:
            squared = weight.read(*span).astype(float) ** 2
            return np.array([squared.sum(), (squared**2).sum()])

        second, fourth = np.sum([*workspace.map(powers, workspace.spans(grid.pixels, 32))], axis=0)
        if not second > 0:
            raise InputError("the weight must be finite, and not zero everywhere")
        self.sky_fraction = float(second**2 / fourth / grid.pixels)
        layout = AlmLayout(min(weight_lmax, 2 * self.layout.lmax))
        alm = workspace.storage.temporary("weight-alm", 1, layout.size(), np.complex64)
        iterations = 3 if self.purify else self._iterations
        analyse(weight, grid, 0, layout.lmax, layout, alm, workspace, iterations)
        if self.purify and "B" in self.fields:
            self._derivatives = weight_derivatives(alm, layout, grid, workspace)
            self._check_smooth(weight, workspace)
        return np.asarray(cross_spectra(alm, alm, layout)[0, 0])

    def _check_smooth(self, weight: Source, workspace: Workspace) -> None:
        """A sharp edge rings into the sky that is missing, and then E no longer cancels."""

        def sums(span: Span) -> Array:
            fields = (weight, *self._derivatives)
            squares = np.array([(f.read(*span).astype(float) ** 2).sum(axis=0) for f in fields])
            curvature = [squares[2, squares[0] == 0].sum(), squares[2].sum()]
            return np.append(curvature, squares @ squares.T)

        outside, total, *fourth = np.sum(
            [*workspace.map(sums, workspace.spans(weight.length, 128))], 0
        )
        self._fourth = np.reshape(fourth, (3, 3))
        if outside > _MOST_CURVATURE_OUTSIDE * total:
            raise InputError(
                "the edge of the mask is too sharp to keep E out of B; apodize it over more degrees"
            )

    def _couple(self, spectrum: Array | None, workspace: Workspace) -> dict[str, Array]:
        """For each spectrum, the matrix from the true C_l to the binned pseudo-spectrum."""
        size, edges = self.layout.lmax + 1, self._fine_edges
        if spectrum is None:
            within = np.searchsorted(edges, np.arange(size), "right") == np.c_[1 : edges.size]
            return dict.fromkeys(self._names(), within / np.diff(edges)[:, None])
        kinds = dict.fromkeys(self._names(), "00")
        if self.purify and "B" in self.fields:
            kinds |= {name: "02" for name in kinds if "E" in name} | {"EE": "++", "BB to EE": "--"}
        coupled = {name: np.empty((edges.size - 1, size)) for name in kinds}
        workspace.drop_buffer()
        for kind in dict.fromkeys(kinds.values()):
            for b, (ells, rows) in enumerate(
                coupling_rows(spectrum, kind, edges, workspace.threads)
            ):
                for name in (name for name in kinds if kinds[name] == kind):
                    source, target = name[:2], name[-2:]
                    # Pure B is a scalar field whose a_lm are those of B times this factor.
                    scale = curl_factor(size - 1) ** (target.count("B") if self.purify else 0)
                    left = (self._row_weights(target) * _reciprocal(scale))[ells]
                    coupled[name][b] = left @ rows / len(rows) * scale * self._transfer(source)
        return coupled

    def _between_bins(self, name: str) -> Array:
        return np.asarray(np.add.reduceat(self._coupled[name], self._fine_edges[:-1], axis=1))

    def _inverted(self, name: str) -> Array:
        """From binned pseudo-spectra to bandpowers, both in the subdivided bins."""
        matrix = self._between_bins(name)
        if not self._derivatives or "B" not in name:
            return _inverse(matrix)
        # Pure B at the lowest l is so noisy that a bin of its own would spoil its neighbours.
        merge = self._merged(np.eye(len(matrix)))
        spread = (merge > 0).T
        return np.asarray(spread @ _inverse(merge @ matrix @ spread) @ merge)

    def _decoupled(self, binned: Bandpowers) -> Bandpowers:
        found = {name: self._inverse[name] @ values for name, values in binned.items()}
        if "BB to EE" in self._coupled:
            found["EE"] -= self._inverse["EE"] @ (self._between_bins("BB to EE") @ found["BB"])
        return {name: self._merged(values)[self._wanted] for name, values in found.items()}

    def _analysed(self, name: str, sky: Source, spin: int, workspace: Workspace) -> Source:
        layout, grid = self.layout, healpix_grid(self.nside)
        alm = workspace.storage.temporary(name, sky.components, layout.size(), np.complex64)
        analyse(sky, grid, spin, layout.lmax, layout, alm, workspace, self._iterations)
        return alm

    def _observed(self, sky: Source) -> Source:
        weight = self.weight
        assert weight is not None
        return Computed(
            sky.components,
            sky.length,
            lambda *span: np.where(weight.read(*span) != 0, sky.read(*span), 0),
        )

    def _cut_sky(self, name: str, sky: Source, spin: int, workspace: Workspace) -> Source:
        assert self.weight is not None
        alm = self._analysed(name, Product(sky, self.weight), spin, workspace)
        if spin == 0:
            return alm
        grid = healpix_grid(self.nside)
        return purified(
            name, alm, sky, self._derivatives, grid, self.layout, workspace, self._iterations
        )

    def _cut_to_layout(self, alm: Array) -> Source:
        alm, lmax = np.atleast_2d(alm), self.layout.lmax
        given = AlmLayout(round((2 * alm.shape[1] + 0.25) ** 0.5 - 1.5))
        if alm.shape != (len(self.fields), given.size()) or given.lmax < lmax:
            raise InputError(f"the a_lm must be of {self.fields}, and reach l = {lmax}")
        rows = [alm[:, given.first(m) :][:, : lmax + 1 - m] for m in range(lmax + 1)]
        return InMemory(np.concatenate(rows, axis=1, dtype=np.complex64))


@contextmanager
def _or_plain(workspace: Workspace | None) -> Iterator[Workspace]:
    if workspace is not None:
        yield workspace
        return
    with Workspace() as plain:
        yield plain


def _as_source(values: Array | Source) -> Source:
    return values if isinstance(values, Source) else InMemory(np.asarray(values, np.float32))


def _rows(sky: Source, rows: slice) -> Source:
    count = len(range(sky.components)[rows])
    return Computed(count, sky.length, lambda *span: sky.read(*span)[rows])


def _reciprocal(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values != 0))


def _with_guard_bins(edges: Array, lmax: int) -> tuple[Array, slice]:
    """Edges that cover every l from 2, and which of their bins were asked for."""
    none = edges[:0]
    below = bin_edges(edges[0] - 1, edges[1] - edges[0])[:-1] if edges[0] > 2 else none
    above = bin_edges(lmax, edges[-1] - edges[-2], edges[-1])[1:] if edges[-1] <= lmax else none
    everything = np.concatenate([below, edges, above]).astype(np.int64)
    return everything, slice(below.size, below.size + edges.size - 1)


def _inverse(matrix: Array) -> Array:
    # The eigenvalues are unchanged by the bins' scales, which a beam spreads widely.
    sizes = np.abs(np.linalg.eigvals(matrix / np.diag(matrix)[:, None]))
    if not sizes.max() < _WORST_CONDITION * sizes.min():
        raise InputError("the bins are too narrow to be told apart on so little sky; widen them")
    return np.asarray(np.linalg.inv(matrix))


def _subdivided(edges: Array, weight_spectrum: Array | None) -> Array:
    """With the low bins cut as finely as the largest separations on the weighted sky resolve."""
    if weight_spectrum is None:
        return edges
    angles = np.geomspace(np.pi / SUBDIVIDED_BELOW, np.pi, 100)
    series = weight_spectrum * (2 * np.arange(weight_spectrum.size) + 1)
    rare = np.polynomial.legendre.legval(np.cos(angles), series) < 0.2 * series.sum()
    width = int(np.ceil(np.pi / angles[rare.argmax()])) if rare.any() else 1
    low = [bin_edges(b - 1, width, a) for a, b in pairwise(edges) if a < SUBDIVIDED_BELOW]
    parts = [cuts[cuts <= SUBDIVIDED_BELOW] for cuts in low]
    return np.unique(np.concatenate([edges, *parts]))
