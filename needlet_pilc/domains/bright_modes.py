"""The few spectra of foregrounds that are still above the noise on small scales.

Only these need fading there. With z the inputs less their share of the cleaned map, each mode is
the amplitude of one spectrum in a fit to z, weighted by the noise. A mode ends at the multipole
where it sinks into the noise.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.streams import Array

_BIN_RATIO = 1.25
_BRIGHT = 1.3  # a mode's variance over the noise's
_DISTINCT = 0.1  # the least share of a spectrum that those before it do not hold
_RIDGE = 1e-12


class BrightModes(NamedTuple):
    """Mode i is the sum of `filters[i]` times z, and `spectra[i]` times it is taken from z."""

    spectra: Array  # (modes, inputs)
    filters: Array  # (modes, inputs, lmax + 1)
    limits: Array  # (modes,): the lmax of each


def bright_modes(
    covariances: Array, edges: Array, ranges: Array, kept: Array, nulled: Array, first: int
) -> BrightModes:
    """From the inputs' summed products in bins of l, as (bins, inputs, inputs), from l = `first`.

    `ranges` are each input's lowest and highest l, and `kept` its response to the signal. The
    spectra that are `nulled` are modes if any are, so that fading leaves them nulled.
    """
    ell, bounds = np.arange(edges[-1]), _wide_bins(edges, ranges, first)
    spectra, tops, metrics = list[Array](), list[int](), list[tuple[int, int, Array]]()
    for low, high in reversed([*pairwise(bounds)]):
        active = (ranges[0] <= low) & (ranges[1] >= high - 1)
        summed = covariances[np.searchsorted(edges, low) : np.searchsorted(edges, high)].sum(axis=0)
        weights, whitened = _over_the_noise(summed, active & (np.diag(summed) > 0), kept)
        metrics.append((low, high, weights))
        found = _new_spectra(whitened, weights, spectra, len(nulled)) if low >= first else []
        if found and not spectra and len(nulled):
            found = [*nulled, *_new_spectra(whitened, weights, [*nulled], len(nulled))]
        spectra, tops = spectra + found, tops + [high] * len(found)
    fall = np.clip((ell / np.reshape(tops, (-1, 1)) - 1) / (_BIN_RATIO - 1), 0, 1)
    shares, filters = (
        np.cos(np.pi / 2 * fall) ** 2 * (fall < 1),
        np.zeros((len(tops), kept.size, ell.size), np.float32),
    )
    for low, high, weights in metrics if spectra else ():
        rows, mixing = _orthonormal(spectra, weights, len(nulled))
        filters[..., low:high] = np.einsum(
            "ik,il,in->knl", mixing, shares[:, low:high], rows * weights
        )
    limits = np.minimum(np.array(tops) * (_BIN_RATIO + 0.1), ell[-1]).astype(np.int64)
    return BrightModes(np.reshape(spectra, (-1, kept.size)), filters, limits)


def _wide_bins(edges: Array, ranges: Array, first: int) -> list[int]:
    """Some of the edges: none may lie across an end of an input's range."""
    bounds, ends = [int(edges[0])], {*ranges[0].tolist(), *(ranges[1] + 1).tolist(), int(edges[-1])}
    for edge in edges[1:].tolist():
        if edge in ends or max(first, _BIN_RATIO * bounds[-1]) <= edge < edges[-1] / 1.1:
            bounds.append(edge)
    return bounds


def _over_the_noise(covariance: Array, active: Array, kept: Array) -> tuple[Array, Array]:
    """1 / rms of each active input's noise, and the covariance of z in those units.

    The noise of an input is what the others cannot predict of it.
    """
    weights, own = np.zeros(active.size), np.ix_(active, active)
    scale = np.diag(covariance)[active] ** -0.5
    unit = covariance[own] * np.outer(scale, scale) + _RIDGE * np.eye(scale.size)
    inverse = np.linalg.inv(unit) * np.outer(scale, scale)
    weights[active] = np.sqrt(np.abs(np.diag(inverse)))
    precision = kept[active] @ inverse @ kept[active]
    rest = covariance - (np.outer(kept, kept) / precision if precision > 0 else 0)
    return weights, rest * np.outer(weights, weights)


def _new_spectra(whitened: Array, weights: Array, spectra: list[Array], exact: int) -> list[Array]:
    rows = _orthonormal(spectra, weights, exact)[0]
    left = np.eye(weights.size) - rows.T @ rows
    variances, vectors = np.linalg.eigh(left @ whitened @ left)
    count = int((variances > _BRIGHT).sum())
    # One last direction cannot be told from the noise, which is then measured by it alone.
    count += np.count_nonzero(weights) - 1 - rows.any(axis=1).sum() - count == 1
    return [*(vectors.T[::-1][:count] / np.where(weights > 0, weights, np.inf))]


def _orthonormal(spectra: list[Array], weights: Array, exact: int) -> tuple[Array, Array]:
    """Gram and Schmidt's rows from the weighted spectra in turn, and the matrix that makes them.

    One that is nearly a sum of earlier ones gets zeros, unless it is among the first `exact`.
    """
    rows, mixing = np.zeros((len(spectra), weights.size)), np.zeros((len(spectra),) * 2)
    for i, spectrum in enumerate(spectra):
        row, made = spectrum * weights, np.eye(len(spectra))[i]
        least = np.linalg.norm(row) * (1e-5 if i < exact else _DISTINCT)
        for _ in range(2):  # the second round mends what rounding left
            overlaps = rows @ row
            row, made = row - overlaps @ rows, made - overlaps @ mixing
        if (size := np.linalg.norm(row)) > least:
            rows[i], mixing[i] = row / size, made / size
    return rows, mixing
