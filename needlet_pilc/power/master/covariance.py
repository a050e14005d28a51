"""The Gaussian covariance of bandpowers, from the maps' own power.

Near each l, a map is taken to be a sum of white parts: a signal that is alike everywhere, noise
that follows a map of its variance, and what sharp edges bring in, from E into B and from T's large
scales into its small ones. Their levels are smoothed pseudo-spectra over those of white skies.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from ...core.streams import Array, Source
from ...core.workspace import MemoryStorage, Workspace
from .binning import most_bins
from .estimator import Master
from .kernels import Kernels, Link, table_bytes
from .terms import reciprocal

# Levels are constant in cells of l, which are no wider than these shares of l and of the last l.
_CELL, _WIDEST_CELL = 1 / 12, 1 / 80
# A level rests on this many modes, if a Gaussian of at most this width in ln l holds them.
_MODES, _WIDEST = 400, 0.35
_CACHED, _FEWEST_CACHED = 15e6, 8  # in bytes, and in matrices
# With more bins, the whole matrix outweighs what it is made from, and is made only on request.
_FEW_BINS = 150


def covariance_bytes(edges: Array, band_limit: int, fields: str) -> int:
    """What a `Covariance` holds beyond the room that the weight and the couplings have left."""
    if edges.size - 1 <= _FEW_BINS:
        return 0
    cells = most_bins(edges, band_limit) + round(1 / _WIDEST_CELL)
    return table_bytes(cells, band_limit, fields) + 300 * cells**2


@dataclasses.dataclass(frozen=True)
class Levels:
    """For each source, R as (cells, rows, rows), with R R^T the white levels between the rows.

    The rows are the fields of one map, or those of two. Products of noise with noise count
    `noise_excess` times, since a mean of cross-spectra has more of them than one map has.
    """

    roots: dict[str, Array]
    noise_excess: float
    #: The smoothed pseudo-spectra as (rows, rows, l), and the noise's part of them.
    pseudo: Array
    noise: Array
    cache: dict[Any, Array] = dataclasses.field(default_factory=dict)


class Covariance:
    """For one estimator and one pattern of the noise, it serves any number of skies."""

    def __init__(self, master: Master, variance: Source | None, workspace: Workspace) -> None:
        self._master, self._fields = master, master.fields
        self._edges = _cells(master.bins.fine_edges)
        self._widths = np.diff(self._edges)
        self._fine = np.searchsorted(master.bins.fine_edges, self._edges[:-1], "right") - 1
        self._cache = dict[Any, Array]()
        self._is_small = master.ell.size <= _FEW_BINS
        storage = workspace.storage if self._is_small else MemoryStorage()
        self._kernels = Kernels(master.weighting, self._edges, variance, workspace, storage)

    def levels(self, pseudo: Array, noise: Array, noise_excess: float = 1.0) -> Levels:
        """From pseudo-spectra as (rows, rows, l), and the noise's part of each as (rows, l)."""
        count, total = len(self._fields), self._means(pseudo)
        rows, own = self._fields * (len(pseudo) // count), np.diag_indices(len(pseudo))
        smoothing = np.array([*map(self._smoothing, total[own], rows)])
        power, noisy = np.einsum("rij,krj->kri", smoothing, [total[own], self._means(noise)])
        sizes = np.sqrt(power[:, None] * power)
        alike = total * reciprocal(sizes) @ self._window(rows[-1]).T
        alike[own] = 1
        leak = np.vstack([self._leaks(part) for part in np.split(power, len(rows) // count)])
        # Two maps leak alike as far as their T or their E is alike.
        of = np.arange(len(rows)) - [field == "B" for field in rows]
        edge = np.sqrt(leak[:, None] * leak) * np.median(alike, axis=-1)[of][:, of, None]
        noisy = np.eye(len(rows))[..., None] * np.clip(noisy, 0, power - leak)
        edge *= np.equal.outer([*rows], [*rows])[..., None]
        parts, roots = {"signal": alike * sizes - noisy - edge, "noise": noisy, "edge": edge}, {}
        for source, part in parts.items():
            white = np.array([[self._response(Link(source, a, b)) for b in rows] for a in rows])
            roots[source] = _root(np.moveaxis(part * reciprocal(white), -1, 0))
        return Levels(roots, noise_excess, self._by_l(alike * sizes), self._by_l(noisy))

    def guessed_noise(self, pseudo: Array, signal: Array) -> Array:
        """The noise's part of one map's pseudo-spectra, given the `signal`'s C_l without a beam.

        E has the noise of B. That of T is no higher than its power at any later l.
        """
        noise = np.zeros(signal.shape)
        for row, field in enumerate(self._fields):
            white, signal_white = (
                self._response(Link(s, field, field)) for s in ("noise", "signal")
            )
            power = self._means(pseudo[row, row])
            power = self._smoothing(power, field) @ power
            beam = self._means(self._master.transfer(field) ** 2)
            level = power - signal_white * self._means(
                signal[row] * self._master.transfer(field) ** 2
            )
            if field == "T":
                level = np.minimum(level, beam * np.minimum.accumulate((power / beam)[::-1])[::-1])
            noise[row] = self._by_l(np.maximum(level, 0))
            if field == "B":
                of_e = self._response(Link("noise", "E", "E"))
                noise[row - 1] = noise[row] * self._by_l(of_e * reciprocal(white))
        return noise

    def lasting(
        self, levels: Levels, names: Sequence[str]
    ) -> tuple[Array, Callable[[Sequence[str]], Array]]:
        """The variances as (names, bins), and `matrix` in a form that outlives the workspace."""
        if not self._is_small:
            blocks = self.matrix(levels, names, blocks=True)
            return np.einsum("nbb->nb", blocks).copy(), partial(self.matrix, levels)
        whole = self.matrix(levels, names)
        return np.diag(whole).reshape(len(names), -1), partial(submatrix, whole, [*names])

    def matrix(self, levels: Levels, names: Sequence[str], *, blocks: bool = False) -> Array:
        """Of the wanted bins of each spectrum in turn, or as `blocks`, each one's with itself."""
        maps = [self._to_bandpowers(name) for name in names]

        def block(j: int, k: int) -> Array:
            parts = product(maps[j].items(), maps[k].items())
            return np.asarray(sum(a @ pseudo(one, other) @ b.T for (one, a), (other, b) in parts))

        def pseudo(one: str, other: str) -> Array:
            if one > other:
                return pseudo(other, one).T
            return _recalled(levels.cache, (one, other), partial(self._pseudo, levels))

        count = range(len(names))
        if blocks:
            return np.array([block(k, k) for k in count])
        found = np.block([[block(j, k) for k in count] for j in count])
        return np.asarray((found + found.T) / 2)

    def _pseudo(self, levels: Levels, one: str, other: str) -> Array:
        """The covariance of two pseudo-spectra, each summed over the cells."""
        total, count = np.zeros((self._widths.size,) * 2), len(self._fields)
        second = len(levels.pseudo) - count
        (a, b), (c, d) = (
            (self._fields.index(name[0]), second + self._fields.index(name[1]))
            for name in (one, other)
        )
        for left, right in (((a, c), (b, d)), ((a, d), (b, c))):
            links = product(self._links(levels, *left), self._links(levels, *right))
            for (link, even, odd), (other_link, other_even, other_odd) in links:
                same = sorted(map(self._kernels.same_as, (link, other_link)))
                kept, mixed = _recalled(self._cache, tuple(same), self._kernels.between)
                factor = levels.noise_excess if link.source == other_link.source == "noise" else 1
                total += factor * (even * other_even * kept + odd * other_odd * mixed)
        return total

    def _links(self, levels: Levels, row: int, other: int) -> list[tuple[Link, Array, Array]]:
        """With their levels between the cells, for the part that keeps E and B and that mixes them.

        Only the power that E and B have in common is mixed: the rest of E is in B's "edge".
        """
        count, found = len(self._fields), []
        left, right = self._fields[row % count], self._fields[other % count]
        for source, root in levels.roots.items():
            link, odd = Link(source, left, right), np.zeros(1)
            if not self._kernels.response(link).any():
                continue
            if {left, right} == {"E", "B"}:
                e, other_e = (k - k % count + count - 2 for k in (row, other))
                each = [root[:, e + k] @ root[:, other_e + k].T for k in (0, 1)]
                odd = np.where(abs(each[0]) < abs(each[1]), *each) * (1 if left == "E" else -1)
            even = root[:, row] @ root[:, other].T
            if even.any() or odd.any():
                found.append((link, even, odd))
        return found

    def _to_bandpowers(self, name: str) -> dict[str, Array]:
        """From the cells' sums of each pseudo-spectrum that this one is made of."""
        master, widths = self._master, np.diff(self._master.bins.fine_edges)
        return {
            source: (matrix / widths)[:, self._fine] * self._means(master.row_weights(source))
            for source, matrix in master.decoupling.matrices(name).items()
        }

    def _leaks(self, power: Array) -> Array:
        """The part of each field's pseudo-spectrum that the edges bring in."""
        master, leaks = self._master, np.zeros_like(power)
        white = power * reciprocal(
            np.array([self._response(Link("signal", f, f)) for f in self._fields])
        )
        spectra = self._by_l(white)
        for row, field in enumerate(self._fields):
            if not self._response(Link("edge", field, field)).any():
                continue
            if field == "T":
                far = np.arange(spectra.shape[1]) < master.bins.fine_edges[:-1, None] / 2
                leaked = (master.coupling("TT", "TT") * far) @ spectra[row]
            else:
                leaked = master.coupling("BB", "EE") @ np.maximum(spectra[-2] - spectra[-1], 0)
            leaked /= master.bins.fine_means(master.row_weights(2 * field))
            leaks[row] = np.clip(leaked[self._fine], 0, 0.9 * power[row])
        return leaks

    def _smoothing(self, pseudo: Array, field: str) -> Array:
        """The matrix that smooths a spectrum, along the power law that it has near each cell."""
        white, window = self._response(Link("signal", field, field)), self._window(field)
        place = np.log(self._edges[:-1] + self._edges[1:] - 1.0)
        logarithm = np.log(np.maximum(pseudo / white, 1e-300))
        offsets = place - (window @ place)[:, None]
        slopes = (window * offsets) @ logarithm / ((window * offsets**2).sum(axis=1) + 1e-5)
        trend = np.exp(np.clip(slopes, -6, 6)[:, None] * (place[:, None] - place))
        return np.asarray(window * trend * white[:, None] / white)

    def _window(self, field: str) -> Array:
        weighting, centres = self._master.weighting, (self._edges[:-1] + self._edges[1:] - 1) / 2
        density = (2 * centres + 1) * self._means(weighting.efficiency(2 * field))
        density *= weighting.sky_fraction
        width = np.minimum(_MODES / (np.sqrt(4 * np.pi) * density * centres), _WIDEST)
        apart = np.log(centres / centres[:, None]) / width[:, None]
        window = (
            np.exp(-0.5 * np.minimum(apart**2, 1400)) * (abs(apart) < 4) * density * self._widths
        )
        return np.asarray(window / window.sum(axis=1, keepdims=True))

    def _response(self, link: Link) -> Array:
        return self._means(self._kernels.response(link))

    def _by_l(self, cells: Array) -> Array:
        below = [(0, 0)] * (cells.ndim - 1) + [(self._edges[0], 0)]
        return np.pad(np.repeat(cells, self._widths, axis=-1), below)

    def _means(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self._edges[:-1], axis=-1) / self._widths)


def submatrix(whole: Array, names: Sequence[str], wanted: Sequence[str]) -> Array:
    """Of a covariance whose rows are the bins of each of the `names` in turn."""
    rows = np.arange(len(whole)).reshape(len(names), -1)[[*map(names.index, wanted)]].ravel()
    return np.asarray(whole[np.ix_(rows, rows)])


def _cells(edges: Array) -> Array:
    cells = [int(edges[0])]
    for _, stop in pairwise(edges):
        while cells[-1] < stop:
            width = max(1, int(min(_CELL * cells[-1], _WIDEST_CELL * edges[-1])))
            cells.append(cells[-1] + (stop - cells[-1]) // max(1, (stop - cells[-1]) // width))
    return np.array(cells)


def _recalled(cache: dict[Any, Array], key: tuple[Any, ...], make: Callable[..., Array]) -> Array:
    """The oldest matrices go when the cache is full."""
    if key not in cache:
        cache[key] = make(*key)
        if len(cache) > max(_FEWEST_CACHED, _CACHED / cache[key].nbytes):
            del cache[next(iter(cache))]
    return cache[key]


def _root(matrices: Array) -> Array:
    """Of the nearest matrices with the same diagonals that are not negative."""
    sizes = np.sqrt(np.maximum(np.einsum("cii->ci", matrices), 0))
    scale = reciprocal(sizes)
    values, axes = np.linalg.eigh(np.clip(matrices * scale[:, None] * scale[..., None], -1, 1))
    root = axes * np.sqrt(np.maximum(values, 0))[:, None] @ axes.mT
    return np.asarray(root * (sizes * reciprocal(np.linalg.norm(root, axis=-1)))[..., None])
