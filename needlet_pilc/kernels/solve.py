"""Constrained minimum-variance weights for a batch of covariances."""

import numpy as np

from ..core.streams import Array
from .compiled import helper, kernel


@helper
def _factor(covariance: Array, scale: Array, ridge: float, lower: Array) -> bool:
    """Cholesky factor of the scaled covariance plus the ridge, if that is positive."""
    for i in range(scale.size):
        for j in range(i + 1):
            value = covariance[i, j] * (scale[i] * scale[j])
            for k in range(j):
                value -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = value * (1.0 / lower[j, j].real)
            elif value.real + ridge > 0.1 * ridge:
                lower[i, i] = np.sqrt(value.real + ridge)
            else:
                return False
    return True


@helper
def _orthonormalize(
    lower: Array, scale: Array, responses: Array, basis: Array, mixing: Array
) -> None:
    """QR of the whitened constraints, whose normal equations would square their condition."""
    size = scale.size
    for c in range(responses.shape[0]):
        vector = basis[c]
        for i in range(size):
            value = responses[c, i].conjugate() * scale[i]
            for k in range(i):
                value -= lower[i, k] * vector[k]
            vector[i] = value * (1.0 / lower[i, i].real)
        mixing[c, :] = 0.0
        for step in range(2 * c):  # two sweeps, to stay orthogonal
            other, overlap = step % c, 0j
            for i in range(size):
                overlap += basis[other, i].conjugate() * vector[i]
            for i in range(size):
                vector[i] -= overlap * basis[other, i]
            mixing[c, other] += overlap.conjugate()
        norm = 0.0
        for i in range(size):
            norm += vector[i].real ** 2 + vector[i].imag ** 2
        mixing[c, c] = np.sqrt(norm)
        for i in range(size):
            vector[i] *= 1.0 / np.sqrt(norm)


@kernel("void(c16[:, :, ::1], c16[:, ::1], c16[::1], f8, c16[:, ::1])")
def solve_batch(
    covariances: Array, responses: Array, targets: Array, ridge: float, out: Array
) -> None:
    """For each Hermitian C, the w with the least w^H C w among those with responses w = targets.

    `ridge` is added after C is scaled to a unit diagonal. A C that holds NaN gives NaN.
    """
    constraints, size = responses.shape
    scale, lower = np.empty(size), np.zeros((size, size), np.complex128)
    basis, step = np.empty((constraints, size), np.complex128), np.empty(size, np.complex128)
    mixing = np.empty((constraints, constraints), np.complex128)
    lacking = np.empty(constraints, np.complex128)
    for cell in range(covariances.shape[0]):
        covariance, weights = covariances[cell], out[cell]
        # An empty channel borrows the faintest one's scale, and an empty cell takes any.
        faintest = np.inf
        for i in range(size):
            if 0 < covariance[i, i].real < faintest:
                faintest = covariance[i, i].real
        if faintest == np.inf:
            faintest = 1.0
        for i in range(size):
            scale[i] = 1.0 / np.sqrt(max(covariance[i, i].real, faintest))
        lift = ridge
        while lift < 1e3 and not _factor(covariance, scale, lift, lower):
            lift *= 10
        weights[:] = 0.0 if lift < 1e3 else np.nan
        _orthonormalize(lower, scale, responses, basis, mixing)
        for _ in range(2):  # the second round mends what rounding took from the constraints
            step[:] = 0.0
            for c in range(constraints):
                value = targets[c]
                for i in range(size):
                    value -= responses[c, i] * weights[i]
                for other in range(c):
                    value -= mixing[c, other] * lacking[other]
                lacking[c] = value * (1.0 / mixing[c, c].real)
                for i in range(size):
                    step[i] += lacking[c] * basis[c, i]
            for i in range(size - 1, -1, -1):
                value = step[i]
                for k in range(i + 1, size):
                    value -= lower[k, i].conjugate() * step[k]
                step[i] = value * (1.0 / lower[i, i].real)
                weights[i] += step[i] * scale[i]
