"""The paper's estimators, written plainly."""

import numpy as np


def covariances(q, u, weight=None):
    weight = np.ones(q.shape[1]) if weight is None else weight
    wq, wu = q * weight / weight.sum(), u * weight / weight.sum()
    return wq @ q.T + wu @ u.T, wq @ u.T - wu @ q.T


def pilc(q, u, weight=None):
    """The real system of 2N weights and two Lagrange multipliers."""
    plus, minus = covariances(q, u, weight)
    n = len(q)
    sums = np.kron(np.eye(2), np.ones(n))
    system = np.block(
        [[2 * np.block([[plus, -minus], [minus, plus]]), -sums.T], [sums, np.zeros((2, 2))]]
    )
    solution = np.linalg.solve(system, np.eye(2 * n + 2)[2 * n])
    return solution[:n] + 1j * solution[n : 2 * n]


def ilc(covariance):
    inverse = np.linalg.inv(covariance)
    return inverse.sum(axis=1) / inverse.sum()


def prilc(q, u, weight=None):
    return ilc(covariances(q, u, weight)[0])


def pitf(q, u):
    """The alphas. The first map is the data, and the others are the templates."""
    plus, minus = covariances(q, u)
    system = np.block([[plus[1:, 1:], -minus[1:, 1:]], [minus[1:, 1:], plus[1:, 1:]]])
    real, imaginary = np.linalg.solve(system, np.append(plus[1:, 0], minus[1:, 0])).reshape(2, -1)
    return real + 1j * imaginary


def itf(covariance):
    return np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])


def combined(weights, q, u):
    p = weights @ (q + 1j * u)
    return np.array([p.real, p.imag])
