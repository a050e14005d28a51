"""The weighted transforms that estimate T, E and B, and the coupling between two estimates.

T and E are each one transform of the sky times the weight. Pure B (Smith 2006) adds two, of the
sky times the weight's derivatives, which cancel the E in it. No transform is iterated: each is a
plain sum over pixels, and so is that of its weight. The coupling is then that of the very sums,
however rough the weight is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from ...core.streams import Array, Computed, Product, Source, Span, Stacked, Store
from ...core.workspace import Workspace
from ...sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from ...sphere.coupling import coupling_rows, curl_factor
from ...sphere.grids import RingGrid
from ...sphere.transforms import analyse, synthesize


@dataclass(frozen=True, eq=False)
class Term:
    """The transform of a sky times the conjugate of `weight`, times `factor` of l."""

    weight: Source
    spin: int  # the weight's
    factor: Array
    alm: Source  # the weight's, in `layout`
    layout: AlmLayout
    mean_square: float

    def times(self, sky: Source) -> Source:
        if not self.spin:
            return Product(sky, self.weight)

        def lowered(start: int, stop: int) -> Array:
            (q, u), (real, imaginary) = sky.read(start, stop), self.weight.read(start, stop)
            return np.array([q * real + u * imaginary, u * real - q * imaginary])

        return Computed(2, sky.length, lowered)


def term_of(
    name: str,
    weight: Source,
    spin: int,
    factor: Array,
    grid: RingGrid,
    layout: AlmLayout,
    workspace: Workspace,
) -> Term:
    def squares(span: Span) -> float:
        return float(np.sum(weight.read(*span).astype(float) ** 2 @ grid.areas(*span)))

    alm = workspace.storage.temporary(f"{name}-alm", weight.components, layout.size(), np.complex64)
    analyse(weight, grid, spin, layout.lmax, layout, alm, workspace)
    total = sum(workspace.map(squares, workspace.spans(grid.pixels, 64)))
    return Term(weight, spin, factor, alm, layout, total / (4 * np.pi))


def purifying_terms(
    name: str, plain: Term, smooth: FilteredAlm, rest: Source, grid: RingGrid, workspace: Workspace
) -> list[Term]:
    """The terms that undo the mixing by `smooth`, for a weight that is `smooth` times `rest`."""
    ell, lmax = np.arange(max(plain.factor.size, smooth.layout.lmax + 1.0)), smooth.layout.lmax
    gradient, curl = np.sqrt(ell * (ell + 1)), curl_factor(ell.size - 1)
    terms = []
    for spin, raising, factor in ((1, gradient, -2 * gradient), (2, curl, ell**0)):
        as_e = np.outer([1, 0], raising[: lmax + 1])
        alm = FilteredAlm(smooth.layout, [(Stacked([smooth] * 2), as_e)])
        out: Store = workspace.storage.temporary(f"{name}-{spin}", 2, grid.pixels, np.float32)
        synthesize(alm, smooth.layout, lmax, spin, grid, out, workspace)
        workspace.copy(Product(out, rest), out)
        of_l = (factor * reciprocal(curl))[: plain.factor.size]
        terms.append(term_of(f"{name}-{spin}", out, spin, of_l, grid, plain.layout, workspace))
    return terms


def coupling(
    first: Sequence[Term],
    second: Sequence[Term],
    sky_spins: tuple[int, int],
    row_weights: Array,
    edges: Array,
    workspace: Workspace,
) -> Array:
    """From C_l to the binned pseudo-spectrum of two estimates, as (2, bins, lmax + 1).

    The first matrix takes a spectrum to itself, and the second takes BB to EE and EE to BB.
    """
    symmetric = list(first) == list(second)
    total = np.zeros((2, edges.size - 1, row_weights.size))
    for one, other in (
        combinations_with_replacement(first, 2) if symmetric else product(first, second)
    ):
        both = np.diagonal(cross_spectra(one.alm, other.alm, one.layout)).T
        spectra = np.pad(both, [(0, 2 - len(both)), (0, 0)])
        weights = row_weights * one.factor * other.factor * (1 + (symmetric and one is not other))
        total += coupling_rows(
            spectra, (one.spin, other.spin), sky_spins, weights, edges, workspace
        )
    return np.array([(total[0] + total[1]) / 2, (total[0] - total[1]) / 2])


def white_response(terms: Sequence[Term]) -> Array:
    """The pseudo-spectrum of noise that is independent between pixels, with C_l = 1."""
    return np.asarray(sum(term.factor**2 * term.mean_square for term in terms))


def reciprocal(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values != 0))
