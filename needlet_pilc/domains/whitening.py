"""The filter that flattens the spectrum of the signal before covariances are estimated."""

from dataclasses import replace
from math import isqrt

import numpy as np

from ..core.streams import Array
from ..ilc.methods import METHODS, Method, gram_matrix, moments_of_some
from ..ilc.solver import Estimator, variance
from .harmonic import bin_modes

_MODES_PER_MAP = 20
# The first pass has real weights. Rotated foregrounds inflate its B on the largest scales, which
# mutes the better guide to complex weights.
_LARGE_SCALE_LMAX, _LARGE_SCALE_B = 64, 2.0


def narrow_edges(lmax: int) -> Array:
    """Single multipoles from l = 2 at first, then bins of a few per cent."""
    edges = [2]
    while edges[-1] <= lmax:
        edges.append(min(edges[-1] + max(1, edges[-1] // 48), lmax + 1))
    return np.array(edges)


def whitening_filter(
    moments: Array, edges: Array, ranges: Array, estimator: Estimator, sky_fraction: float
) -> Array:
    """1 / sqrt(C_l) of each component after a harmonic ILC in sliding bins, up to a factor.

    `moments` are those of the narrow bins, and `ranges` are each map's lowest and highest l.
    """
    method, lmin = METHODS["ilc" if estimator.method.fields == "T" else "ebilc"], int(edges[0])
    first_pass, modes = replace(estimator, method=method), bin_modes(edges, lmin)
    starts, reach = ranges
    needed = _MODES_PER_MAP * reach.size / sky_fraction
    spectra = np.empty((modes.size, method.sets))
    for index in range(modes.size):
        first, last = index, index + 1
        while modes[first:last].sum() < needed and last - first < modes.size:
            first, last = max(first - 1, 0), min(last + 1, modes.size)
        begun = starts <= edges[first]
        maps = begun & (reach >= min(edges[last] - 1, reach[begun].max()))
        summed = moments[first:last].mean(axis=0)[moments_of_some(maps, method.components)][None]
        weights = first_pass.only(maps).weights(summed)
        spectra[index] = variance(method.covariance(summed), weights)[0] / modes[first:last].mean()
    # Without a floor, an empty mode would be raised to the level of the signal.
    spectra = np.maximum(spectra / max(spectra.max(), 1e-300), 1e-10)
    centres, ell = (edges[:-1] + edges[1:] - 1) / 2, np.arange(edges[-1])
    return np.exp([-0.5 * np.interp(ell, centres, np.log(of_l)) for of_l in spectra.T]) * (
        ell >= lmin
    )


def with_times_i(moments: Array) -> Array:
    """The moments of some maps of two components, followed by the same maps times i."""
    rows = isqrt(2 * moments.shape[-1]) - 1
    old = np.r_[np.arange(rows), np.arange(rows) ^ 1, rows]
    signs = np.r_[np.ones(rows), np.tile([-1, 1], rows // 2), 1]
    one, other = np.tril_indices(old.size)
    places = gram_matrix(np.arange(moments.shape[-1]))[old[one], old[other]]
    return np.asarray(moments.take(places, axis=-1) * (signs[one] * signs[other]))


def summed_under(moments: Array, factors: Array, *, unfolded: bool) -> Array:
    """The sum of the moments of bins of a_lm under a filter of shape (components, bins).

    If `unfolded`, they are of the maps followed by the maps times i, each then filtered.
    """
    sums = np.einsum("ab,cb,bm->acm", factors, factors, moments, optimize=True)
    sums = with_times_i(sums) if unfolded else sums
    row, column = np.tril_indices(isqrt(2 * sums.shape[-1]))
    summed = sums[row % len(factors), column % len(factors), np.arange(row.size)]
    summed[-1] = moments[:, -1].sum()
    return np.asarray(summed)


def band_whitening(factor: Array | None, method: Method, lmax: int) -> Array | None:
    """The filter for a needlet band that ends at `lmax`."""
    if factor is None or not method.is_complex or lmax > _LARGE_SCALE_LMAX:
        return factor
    return np.asarray(factor * np.array([[1], [_LARGE_SCALE_B]]))
