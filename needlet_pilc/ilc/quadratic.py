"""The CMB's power as a weighted sum of all cross-spectra between channels.

Weights w give the power w^T C w, which holds what they leave of the foregrounds. A symmetric
matrix Q gives tr(Q C), and can also subtract that residual, since the cross-spectra of the cleaned
map with CMB-free maps measure it. The CMB is kept if all elements of Q add up to one.
"""

import numpy as np

from ..core.streams import Array

_RIDGE = 1e-12


def cautious_form(covariance: Array, foregrounds: Array, caution: float) -> Array:
    """The Q that minimizes tr(QCQC) + caution tr(QFQF). All matrices are (bins, maps, maps).

    The first term is the estimate's variance. The second is its squared bias if the foregrounds
    are known only to be of the size F. In the basis where C is the identity, F is diag(f) and the
    CMB is the vector a, the answer is Q_ij ~ a_i a_j / (1 + caution f_i f_j). Without caution it
    is w w^T for the weights of the ILC.
    """
    scale = np.einsum("bkk->bk", covariance)[:, None] ** -0.5
    unit = covariance * scale * scale.mT + _RIDGE * np.eye(covariance.shape[-1])
    whiten = np.linalg.inv(np.linalg.cholesky(unit)) * scale
    sizes, axes = np.linalg.eigh(whiten @ foregrounds @ whiten.mT)
    rows, sizes = axes.mT @ whiten, np.maximum(sizes, 0)[:, None]
    cmb = rows.sum(axis=2)[:, None]
    form = cmb * cmb.mT / (1 + caution * sizes * sizes.mT)
    return np.asarray(rows.mT @ form @ rows / (cmb @ form @ cmb.mT))


def power_of(form: Array, covariance: Array) -> Array:
    """tr(Q C) for each bin."""
    return np.asarray((form * covariance).sum(axis=(-2, -1)))


def spread_of(form: Array, covariance: Array) -> Array:
    """sqrt(tr(QCQC)). The estimate from n modes of covariance C scatters by sqrt(2 / n) of it."""
    product = form @ covariance
    return np.asarray(np.sqrt(np.maximum(power_of(product, product.mT), 0)))


def contrasts(count: int) -> Array:
    """Orthonormal sums of maps that cancel what all of them share, as (count - 1, count)."""
    from scipy.linalg import helmert

    return np.asarray(helmert(count))
