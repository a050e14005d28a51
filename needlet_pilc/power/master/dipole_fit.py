"""The monopole and dipole of T: their fit under a weight, and what it does to the spectra.

With four shapes f_i that are orthonormal under the weight W, and u_i the a_lm of W f_i, the fit
takes u_i <u_i, t> from the weighted sky's a_lm, t being the sky's own.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array, Computed, Source, Span
from ...core.workspace import Workspace
from ...sphere.alm import AlmLayout
from ...sphere.grids import RingGrid
from ...sphere.small_sky import SmallSky
from .terms import Term


def _shapes(grid: RingGrid, start: int, stop: int) -> Array:
    theta, phi = grid.angles(np.arange(start, stop)).T
    sine = np.sin(theta)
    return np.array([np.ones_like(sine), sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])


class DipoleFit:
    """Least squares under a weight, or over the whole sky."""

    def __init__(self, grid: RingGrid, weight: Source | None, workspace: Workspace) -> None:
        self._grid, self._weight = grid, weight
        sizes, axes = np.linalg.eigh(self._products(None, workspace))
        if not sizes[-1] > 0:
            raise InputError("the weight must be above zero")
        # On a few pixels, some combinations of the shapes cannot be told from zero.
        known = sizes > 1e-13 * sizes[-1]
        #: From 1, x, y and z to the orthonormal shapes.
        self.basis = (axes[:, known] / np.sqrt(sizes[known])).T

    def removed(self, sky: Source, workspace: Workspace) -> Source:
        """A map of T less its fit, which is subtracted in double precision."""
        amplitudes = self.basis.T @ (self.basis @ self._products(sky, workspace)[:, 0])
        return Computed(
            1, sky.length, lambda *span: sky.read(*span) - amplitudes @ _shapes(self._grid, *span)
        )

    def _products(self, sky: Source | None, workspace: Workspace) -> Array:
        """The integrals of the weight times each shape times the sky, or times each other shape."""

        def of_span(span: Span) -> Array:
            shapes = _shapes(self._grid, *span)
            weighted = shapes * self._grid.areas(*span)
            if self._weight is not None:
                weighted *= self._weight.read(*span)
            return np.asarray(weighted @ (shapes if sky is None else sky.read(*span)).T)

        sums = np.sum([*workspace.map(of_span, workspace.spans(self._grid.pixels, 256))], axis=0)
        return np.asarray(sums)


class DipoleCoupling:
    """What the fit adds to the coupling of the multipoles up to `lmax`."""

    def __init__(self, fit: DipoleFit, terms: Mapping[str, Sequence[Term]], lmax: int) -> None:
        self.lmax, self._terms = lmax, terms
        reach = min(2 * lmax, terms["T"][0].layout.lmax)
        self._sky = sky = SmallSky(lmax + (reach + 1) // 2)
        self._weights = {
            term: sky.field(_cut_alm(term.alm, term.layout, reach), reach, term.spin)
            for term in {term for own in terms.values() for term in own}
        }
        shapes = fit.basis @ _shapes(sky.grid, 0, sky.grid.pixels)
        weight = self._weights[terms["T"][0]]
        self._u = np.concatenate([sky.alm(weight * shape, lmax, 0) for shape in shapes])
        self._ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
        self._between = np.array([[self._by_l(a, b) for b in self._u] for a in self._u])

    def rows(self, field: str, row_weights: Array, edges: Array, workspace: Workspace) -> Array:
        """For the pseudo-spectrum of T with `field`, in the bins that start within `lmax`.

        The shape is (sources, bins, lmax + 1): the sources are TT, or TE and TB.
        """
        ell = np.arange(self.lmax + 1)

        def row(span: tuple[int, int]) -> Array:
            inside = (ell >= span[0]) & (ell < span[1])
            weights = inside * row_weights[: ell.size] / (2 * ell + 1) / (span[1] - span[0])
            taken = sum(
                np.array([self._by_l(u, seen) for seen in self._seen(u, weights, field)])
                for u in self._u
            )
            if field != "T":
                return -np.asarray(taken)
            added = np.einsum("ij,ijl->l", self._between @ weights, self._between)
            return np.asarray(added - 2 * taken)

        spans = [span for span in pairwise(edges) if span[0] <= self.lmax]
        return np.stack([*workspace.map(row, spans)], axis=1)

    def _seen(self, alm: Array, weights: Array, field: str) -> Array:
        """The adjoint of the estimate of `field`, applied to `alm` times `weights` of l."""
        spin, total = 2 * (field != "T"), np.zeros(1)
        rows = np.c_[{"T": [1], "E": [1, 0], "B": [0, 1]}[field]]
        for term in self._terms[field]:
            filtered = rows * alm * (weights * term.factor[: weights.size])[self._ell]
            total = total + self._weights[term] * self._sky.field(
                filtered, self.lmax, spin - term.spin
            )
        return self._sky.alm(total, self.lmax, spin)

    def _by_l(self, first: Array, second: Array) -> Array:
        """The sum over all m of first* second."""
        products = (first.conj() * second).real
        products[self.lmax + 1 :] *= 2
        return np.bincount(self._ell, products)


def _cut_alm(alm: Source, layout: AlmLayout, lmax: int) -> Array:
    rows = [alm.read(layout.first(m), layout.first(m) + lmax + 1 - m) for m in range(lmax + 1)]
    return np.concatenate(rows, axis=1, dtype=complex)
