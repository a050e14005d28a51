"""How weights on the sky couple multipoles, for weights and fields of any spin.

A weight multiplies the correlation functions of a field by its own. So with d the Wigner
functions, and S, s and a = S - s the spins of the field, the weight and their product,

    K+-[l, l'] = 2 pi int d^l_(a, +-a') xi+- (2l' + 1) / 4 pi d^l'_(S, +-S') dcos(theta),
    xi+- = sum_L (2L + 1) / 4 pi (EE_L +- BB_L of the two weights) d^L_(s, +-s').

K+ takes the sky's EE + BB to that of the products, and K- takes EE - BB. The integrand is a
polynomial, which Gauss-Legendre points sum exactly.
"""

from itertools import pairwise

import ducc0
import numpy as np

from ..core.streams import Array
from ..core.workspace import Workspace

Spins = tuple[int, int]


def coupling_rows(
    weight_spectra: Array,
    weight_spins: Spins,
    sky_spins: Spins,
    row_weights: Array,
    edges: Array,
    workspace: Workspace,
) -> Array:
    """K+ and K- as (2, bins, lmax + 1): each bin's mean of the rows times `row_weights`.

    They are between two skies, each times the conjugate of its weight. `weight_spectra` is the
    weights' EE and BB as (2, L + 1), where a scalar counts as E. `row_weights` is (lmax + 1).
    """
    size, weight_size = row_weights.size, weight_spectra.shape[1]
    points = size + weight_size // 2
    theta, areas = ducc0.misc.GL_thetas(points), ducc0.misc.GL_weights(points, 1)
    products = (sky_spins[0] - weight_spins[0], sky_spins[1] - weight_spins[1])
    ee, bb = weight_spectra * _density(weight_size)
    areas = areas * _wigner_series(np.array([ee + bb, ee - bb]), weight_spins, theta)
    # E and B are defined with a minus sign, which the a_lm of a scalar lack.
    areas *= (-1) ** np.count_nonzero([weight_spins, sky_spins, products])

    def row(span: tuple[int, int]) -> Array:
        series = np.zeros((2, max(span[1], 3)))
        series[:, slice(*span)] = row_weights[slice(*span)] / (span[1] - span[0])
        weighted = _wigner_series(series, products, theta) * areas
        return np.asarray(_wigner_sums(weighted, sky_spins, theta, size) * _density(size))

    return np.stack([*workspace.map(row, pairwise(edges))], axis=1)


def quadrature(degree: int) -> tuple[Array, Array]:
    """Angles, and weights that give the mean over the sphere of a polynomial in their cosine."""
    points = degree // 2 + 1
    return ducc0.misc.GL_thetas(points), ducc0.misc.GL_weights(points, 1) / (4 * np.pi)


def correlations(series: Array, spins: Spins, theta: Array) -> Array:
    """`_wigner_series` with the signs of fields whose a_lm are E + iB, and of their conjugates."""
    sums = _wigner_series(np.pad(series, [(0, 0), (0, 2)]), spins, theta)
    return np.asarray(sums * np.c_[[1, (-1) ** spins[1]]] * (-1) ** np.count_nonzero(spins))


def curl_factor(lmax: int) -> Array:
    """sqrt((l + 2)! / (l - 2)!): B_lm times this are the a_lm of a local scalar field."""
    ell = np.arange(lmax + 1.0)
    return np.asarray(np.sqrt(np.abs((ell - 1) * ell * (ell + 1) * (ell + 2))))


def _density(size: int) -> Array:
    return np.asarray((2 * np.arange(size) + 1) / (4 * np.pi))


def _wigner_series(series: Array, spins: Spins, theta: Array) -> Array:
    """sum_l series[0, l] d^l_(m, s) and sum_l series[1, l] d^l_(m, -s), as (2, angles).

    The harmonics of spin s at one m are these functions, so a transform's Legendre step sums them.
    """
    size = series.shape[1]
    alm = _packed(series / np.sqrt(_density(size)), spins[1], 1)
    legs = ducc0.sht.alm2leg(alm=alm, lmax=size - 1, theta=theta, **_one_m(spins))
    return _unpacked(legs[..., 0], spins[1], -1)


def _wigner_sums(values: Array, spins: Spins, theta: Array, size: int) -> Array:
    """The transpose of `_wigner_series`, as (2, size)."""
    legs = _packed(values, spins[1], -1)[..., None]
    alm = np.zeros((len(legs), size), complex)
    ducc0.sht.leg2alm(leg=legs, alm=alm, lmax=size - 1, theta=theta, **_one_m(spins))
    return np.asarray(_unpacked(alm, spins[1], 1) / np.sqrt(_density(size)))


def _one_m(spins: Spins) -> dict[str, Array | int]:
    return {
        "mval": np.array([spins[0]], np.uint64),
        "mstart": np.zeros(1, np.uint64),
        "spin": spins[1],
    }


def _packed(pair: Array, spin: int, sign: int) -> Array:
    """Two real rows as X - iY and X + iY, where X and Y are E and B (sign 1) or Q and U (-1)."""
    if spin == 0:
        return np.asarray(pair[:1] + 1j * pair[1:])
    plus, minus = sign * pair[0], sign ** (spin + 1) * pair[1]
    return np.array([(minus + plus) / 2, -0.5j * (minus - plus)])


def _unpacked(values: Array, spin: int, sign: int) -> Array:
    if spin == 0:
        return np.array([values[0].real, values[0].imag])
    plus, minus = (values[0] - 1j * values[1]).real, (values[0] + 1j * values[1]).real
    return np.array([sign * plus, sign ** (spin + 1) * minus])
