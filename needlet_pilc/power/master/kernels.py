"""How weights tie the scatter of pseudo-spectra at one l to that at another.

Take a sky that is white, with a variance that follows a map v. The covariance of two estimates
X_lm and Y_l'm' is then a sum over their terms, each with the map w_X* w_Y v between two harmonics.
Such a matrix is a `Link`. By Wick's theorem, the covariance of two pseudo-spectra is the product of
two links summed over m and m', and that is an integral over the angle between two points:

    K[l, l'] = 1/2 int xi(theta) d^l(theta) d^l'(theta) dcos(theta),

where xi is the correlation function of the two maps, and the Wigner functions d have the spins of
the terms. It is exact for white noise, also with pure B.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

import numpy as np

from ...core.streams import Array, Computed, Product, Records, Source
from ...core.workspace import Storage, Workspace
from ...sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from ...sphere.coupling import correlations, quadrature
from ...sphere.transforms import analyse, synthesize
from .terms import Term
from .weighting import Weighting

# The band limit of the maps, but for that of sharp edges. It only bounds how far apart two
# multipoles can be and still be correlated.
_REACH = 400
_EDGE_SCALE = 400  # the highest l of the scale on which an edge counts as sharp
_FAINT = 1e-3  # the share of the power below which a term of pure B is dropped


class Link(NamedTuple):
    """Between two of T, E and B, for the "signal", the "noise", or what leaks at an "edge"."""

    source: str
    left: str
    right: str


class _Piece(NamedTuple):
    """One pair of terms. A leg is the spin of its harmonic and that of its weight."""

    legs: tuple[tuple[int, int], tuple[int, int]]
    pattern: int
    spin: int  # the pattern's, which is negative for its conjugate


def table_bytes(cells: int, lmax: int, fields: str) -> int:
    """Those of the Wigner functions for each pair of legs."""
    legs = ("T" in fields) + 3 * ("B" in fields)
    return 4 * legs * (legs + 1) * cells * (2 * lmax + 2)


class Kernels:
    """K summed over cells of l. `variance` is that of the noise on the maps' grid, if uneven.

    It can be used for as long as its tables last in `storage`.
    """

    def __init__(
        self,
        weighting: Weighting,
        edges: Array,
        variance: Source | None,
        workspace: Workspace,
        storage: Storage,
    ) -> None:
        self._edges, self._is_even = edges, variance is None
        self._is_diagonal = self._is_even and not weighting.terms
        self._pieces = dict[Link, list[_Piece]]()
        self._responses = dict[Link, Array]()
        if self._is_diagonal:
            return
        alms = self._find_patterns(weighting, variance, workspace)
        top = max(alm.layout.lmax for alm, _ in alms)
        theta, areas = quadrature(2 * weighting.layout.lmax + top)

        def correlation(pair: tuple[int, int]) -> Array:
            (one, spin), (other, other_spin) = alms[pair[0]], alms[pair[1]]
            lmax = min(one.layout.lmax, other.layout.lmax)
            both = np.diagonal(cross_spectra(one.up_to(lmax), other.up_to(lmax), AlmLayout(lmax)))
            ee, bb = np.pad(both.T, [(0, 2 - both.shape[1]), (0, 0)]) * (
                2 * np.arange(lmax + 1) + 1
            )
            found = correlations(np.array([ee + bb, ee - bb]), (spin, other_spin), theta)
            return np.asarray(found * areas / (4 * np.pi), np.float32)

        pairs = [*combinations_with_replacement(range(len(alms)), 2)]
        self._xi = dict(zip(pairs, workspace.map(correlation, pairs), strict=True))
        self._spins = [spin for _, spin in alms]
        self._tables = self._wigner_tables(weighting, theta, workspace, storage)

    def response(self, link: Link) -> Array:
        """The pseudo-spectrum by l, of a white sky with C_l = 1. It is 0 if there is no link."""
        if self._is_diagonal:
            return np.full(self._edges[-1], float(link.source != "edge"))
        return self._responses.get(self.same_as(link), np.zeros(self._edges[-1]))

    def same_as(self, link: Link) -> Link:
        """Even noise is linked as the signal is."""
        return link._replace(source="signal") if self._is_even and link.source == "noise" else link

    def between(self, one: Link, other: Link) -> Array:
        """As (2, cells, cells): for the parts that keep E and B apart, and those that mix them."""
        cells = self._edges.size - 1
        total = np.zeros((2, cells, cells), np.float32)
        if self._is_diagonal:
            shares = 1 / (2 * np.arange(self._edges[-1]) + 1)
            np.fill_diagonal(total[0], np.add.reduceat(shares, self._edges[:-1]))
            return total
        groups: dict[tuple[object, object], list[tuple[_Piece, _Piece]]] = {}
        for a, b in product(self._pieces[one], self._pieces[other]):
            groups.setdefault((a.legs[0], b.legs[0]), []).append((a, b))
        for (legs, pairs), mirrored in product(groups.items(), (0, 1)):
            tables = [self._tables[a.legs[1], b.legs[1]] for a, b in pairs]
            right = np.zeros(max(table.shape for _, table in tables), np.float32)
            for pair, (sign, table) in zip(pairs, tables, strict=True):
                (rows,) = table.read(mirrored, mirrored + 1)
                rows *= sign * self._correlation(*pair, mirrored)
                right[: len(rows)] += rows
            sign, table = self._tables[legs]
            (rows,) = table.read(mirrored, mirrored + 1)
            total[mirrored, : len(rows), : len(right)] += sign * (rows @ right.T)
        return np.array([(total[0] + total[1]) / 2, (total[0] - total[1]) / 2])

    def _correlation(self, one: _Piece, other: _Piece, mirrored: int) -> Array:
        low, high = sorted((one.pattern, other.pattern))
        values: Array = self._xi[low, high][mirrored ^ (one.spin * other.spin < 0)]
        return -values if one.pattern > other.pattern and (one.spin + other.spin) % 2 else values

    def _find_patterns(
        self, weighting: Weighting, variance: Source | None, workspace: Workspace
    ) -> list[tuple[FilteredAlm, int]]:
        """Fill in the pieces, and return the a_lm of their maps with their spins."""
        grid, fields, flat = weighting.grid, weighting.fields, np.ones(self._edges[-1])
        ones = Computed(1, grid.pixels, lambda *_: np.ones(1))
        whole = Term(ones, 0, flat, ones, AlmLayout(2 * weighting.layout.lmax), 1.0)
        terms = weighting.terms or {field: [whole] for field in fields}
        top, alms, means = terms[fields[0]][0].layout.lmax, list[tuple[FilteredAlm, int]](), []
        known = dict[object, int]()

        def pattern(key: object, values: Source, spin: int, lmax: int) -> int:
            if key not in known:
                layout, known[key] = AlmLayout(lmax), len(alms)
                rows = values if spin else Computed(1, grid.pixels, lambda *s: values.read(*s)[:1])
                alm = workspace.storage.temporary(
                    f"pattern-{len(alms)}", rows.components, layout.size(), np.complex64
                )
                analyse(rows, grid, spin, lmax, layout, alm, workspace)
                alms.append((FilteredAlm.of(layout, alm), spin))
                means.append(0 if spin else alm.read(0, 1).real.item() / np.sqrt(4 * np.pi))
            return known[key]

        for source, left, right in product(
            ["signal", "noise"][: 2 - self._is_even], fields, fields
        ):
            with_t = (left == "T") != (right == "T")
            if with_t and source == "noise":
                continue
            spin, link = 2 * (left + right != "TT"), Link(source, left, right)
            self._pieces[link], self._responses[link] = [], 0 * flat
            for one, other in product(*(terms[f][: 1 if with_t else None] for f in (left, right))):
                low, high = sorted((one, other), key=lambda term: term.spin)
                values = low.times(high.weight)
                values = Product(values, variance) if variance and source == "noise" else values
                key = source, frozenset((one, other))
                number = pattern(key, values, high.spin - low.spin, min(top, _REACH))
                legs = (spin - one.spin, one.spin), (spin - other.spin, other.spin)
                self._pieces[link].append(_Piece(legs, number, other.spin - one.spin))
                self._responses[link] += one.factor * other.factor * means[number]
        for field in (own for own in "TB" if own in weighting.terms):
            plain, leg = terms[field][0], (2 * (field != "T"), 0)
            if (key := ("edge", frozenset([plain]))) not in known:
                pattern(key, _sharp_part(plain, weighting, workspace), 0, top)
            self._pieces[Link("edge", field, field)] = [_Piece((leg, leg), known[key], 0)]
            self._responses[Link("edge", field, field)] = flat * means[known[key]]
        return alms

    def _wigner_tables(
        self, weighting: Weighting, theta: Array, workspace: Workspace, storage: Storage
    ) -> Mapping[tuple[object, object], tuple[int, Records]]:
        """For two legs, a sign and each cell's sum of their factors times d: (2, cells, angles)."""
        factors = [np.ones(self._edges[-1])]
        for term in weighting.terms.get("B", ())[1:]:
            share = term.factor**2 * term.mean_square / weighting.terms["B"][0].mean_square
            factors.append(term.factor[: 3 + np.count_nonzero(share > _FAINT)])
        legs = {leg for pieces in self._pieces.values() for piece in pieces for leg in piece.legs}
        tables: dict[tuple[object, object], tuple[int, Records]] = {}
        for one, other in combinations_with_replacement(sorted(legs), 2):
            size = min(factors[one[1]].size, factors[other[1]].size)
            both = factors[one[1]][:size] * factors[other[1]][:size]

            def row(
                span: tuple[int, int],
                both: Array = both,
                spins: tuple[int, int] = (one[0], other[0]),
            ) -> Array:
                series = both[: span[1]] * (np.arange(both[: span[1]].size) >= span[0])
                return correlations(np.array([series] * 2), spins, theta).astype(np.float32)

            cells = [span for span in pairwise(self._edges) if span[0] < size]
            half = len(cells) * theta.size
            store = storage.temporary(f"wigner-{len(tables)}", 1, 2 * half, np.float32)
            for k, both_rows in enumerate(workspace.map(row, cells)):
                for mirrored, values in enumerate(both_rows):
                    store.write(mirrored * half + k * theta.size, values[None])
            table = Records(store, (len(cells), theta.size))
            tables[one, other], tables[other, one] = (
                (1, table),
                ((-1) ** (one[0] + other[0]), table),
            )
        return tables


def _sharp_part(plain: Term, weighting: Weighting, workspace: Workspace) -> Source:
    """The square of what smoothing takes from the weight, which lies along its sharp edges."""
    scale = min(_EDGE_SCALE, weighting.layout.lmax / 2)
    lmax, grid = min(plain.layout.lmax, int(3.5 * scale)), weighting.grid
    gaussian = np.exp(-0.5 * (np.arange(lmax + 1) / scale) ** 2)
    smooth = workspace.storage.temporary("smoothed", 1, grid.pixels, np.float32)
    alm = FilteredAlm(plain.layout, [(plain.alm, gaussian[None])])
    synthesize(alm, plain.layout, lmax, 0, grid, smooth, workspace)
    return Computed(1, grid.pixels, lambda *s: (plain.weight.read(*s) - smooth.read(*s)) ** 2)
