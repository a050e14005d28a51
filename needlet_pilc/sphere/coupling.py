"""How a weight on the sky couples multipoles, and the transform that keeps E out of B."""

from collections.abc import Iterator
from itertools import pairwise

import ducc0
import numpy as np

from ..core.streams import Array, Computed, Source, Stacked, Store
from ..core.workspace import Workspace
from .alm import AlmLayout, FilteredAlm
from .grids import RingGrid
from .transforms import analyse, synthesize

_KINDS = {"00": 0, "02": 1, "++": 2, "--": 3}


def coupling_bytes(lmax: int) -> int:
    """The memory that `coupling_rows` takes."""
    return 4 * (lmax + 1) ** 2


def coupling_rows(
    weight_spectrum: Array, kind: str, edges: Array, threads: int
) -> Iterator[tuple[slice, Array]]:
    """Each bin's rows of M, where <pseudo C_l> = sum M_ll' C_l', up to the last edge.

    `kind` is "00" between scalars and "02" between a scalar and E or B. "++" takes EE to EE, and
    "--" takes BB to EE.
    """
    size = int(edges[-1])
    matrix = np.zeros((1, size, size), np.float32)
    ducc0.misc.experimental.coupling_matrix_rect(
        weight_spectrum[None], (_KINDS[kind],), matrix, nthreads=threads
    )
    for first, last in pairwise(edges):
        # ducc0 leaves out the factor that makes the matrix asymmetric.
        yield slice(first, last), matrix[0, first:last] * (2.0 * np.arange(size) + 1)


def curl_factor(lmax: int) -> Array:
    """sqrt((l + 2)! / (l - 2)!): B_lm times this are the a_lm of a local scalar field."""
    ell = np.arange(lmax + 1.0)
    return np.asarray(np.sqrt(np.abs((ell - 1) * ell * (ell + 1) * (ell + 2))))


def weight_derivatives(
    weight_alm: Source, layout: AlmLayout, grid: RingGrid, workspace: Workspace
) -> list[Store]:
    """The first and second derivatives of a weight, as fields of spin 1 and 2."""
    ell, derivatives = np.arange(layout.lmax + 1.0), []
    for spin, factor in ((1, np.sqrt(ell * (ell + 1))), (2, curl_factor(layout.lmax))):
        gradient_only = np.array([factor, 0 * factor])
        alm = FilteredAlm(layout, [(Stacked([weight_alm] * 2), gradient_only)])
        out = workspace.storage.temporary(f"derivative-{spin}", 2, grid.pixels, np.float32)
        synthesize(alm, layout, layout.lmax, spin, grid, out, workspace)
        derivatives.append(out)
    return derivatives


def purified(
    name: str,
    weighted: Source,
    sky: Source,
    derivatives: list[Store],
    grid: RingGrid,
    layout: AlmLayout,
    workspace: Workspace,
    iterations: int,
) -> Source:
    """E and B of a weighted sky, with the terms that cancel the E in its B (Smith 2006).

    `weighted` is the spin-2 transform of the weight times `sky`, which is Q and U. The new B is
    the transform of the weight times the local scalar field, divided by `curl_factor`.
    """
    ell, curl = np.arange(layout.lmax + 1.0), curl_factor(layout.lmax)
    inverse = np.divide(1, curl, out=np.zeros_like(curl), where=curl > 0)
    terms = [(weighted, np.ones((2, ell.size)))]
    factors = (-2 * np.sqrt(ell * (ell + 1)) * inverse, inverse)
    for spin, derivative, factor in zip((1, 0), derivatives, factors, strict=True):
        alm = workspace.storage.temporary(f"{name}-{spin}", 2, layout.size(), np.complex64)
        lowered = _times_conjugate(sky, derivative)
        analyse(lowered, grid, spin, layout.lmax, layout, alm, workspace, iterations)
        terms.append((alm, np.array([0 * factor, factor])))
    return FilteredAlm(layout, terms)


def _times_conjugate(sky: Source, other: Source) -> Source:
    def product(start: int, stop: int) -> Array:
        (q, u), (real, imaginary) = sky.read(start, stop), other.read(start, stop)
        return np.array([q * real + u * imaginary, u * real - q * imaginary])

    return Computed(2, sky.length, product)
