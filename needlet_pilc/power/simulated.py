"""What a user's simulations say of a map-maker: its transfer, its leak, and the scatter.

Bandpowers of the signal are (simulations, truths, 2, bins), for EE and BB. The `observed` ones are
of the map-maker's maps, and the `ideal` ones of the skies that went in, measured in the same way.
Most of the cosmic variance then cancels between the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.streams import Array

# Truths tell the transfer of B from the leak if their ratios of B to E differ by this factor.
_DISTINCT = 3.0
# A ratio of variances is averaged over nearby bins until it rests on this many samples.
_POOLED = 200


class Response(NamedTuple):
    """Observed BB = transfer_b BB + leak EE, and observed EE = transfer_e EE + leak BB, by bin."""

    transfer_e: Array
    transfer_b: Array
    leak: Array


def measure_response(observed: Array, ideal: Array) -> Response:
    """Unless the truths differ in their share of B, E and B are taken to have one transfer."""
    observed, ideal = observed.mean(axis=0), ideal.mean(axis=0)
    (seen_e, seen_b), (e, b) = observed.sum(axis=0), ideal.sum(axis=0)
    shares = np.median(np.abs(ideal[:, 1]) / np.abs(ideal).sum(axis=1), axis=-1)
    if shares.max() <= _DISTINCT * shares.min():
        transfer = (seen_e * e - seen_b * b) / (e**2 - b**2)
        return Response(transfer, transfer, (seen_b * e - seen_e * b) / (e**2 - b**2))
    rich = shares > np.sqrt(shares.max() * max(shares.min(), 1e-30))
    (e1, b1), (e2, b2) = ideal[rich].sum(axis=0), ideal[~rich].sum(axis=0)
    seen1, seen2 = observed[rich, 1].sum(axis=0), observed[~rich, 1].sum(axis=0)
    transfer, leak = np.array([seen1 * e2 - seen2 * e1, seen2 * b1 - seen1 * b2]) / (
        b1 * e2 - b2 * e1
    )
    return Response((seen_e - leak * b) / e, transfer, leak)


def filtered_windows(windows: Array, transfer: Array, spectrum: Array) -> Array:
    """The (bins, multipoles) windows of bandpowers that were divided by their `transfer`.

    It changes within a window, so spectra of another shape than the simulated `spectrum` fare
    differently. It is interpolated between the bins, and continued in a line below the first.
    """
    ell, power = np.arange(windows.shape[1]), np.abs(windows) * spectrum
    centres = np.maximum.accumulate(power @ ell / power.sum(axis=1)) + 1e-6 * np.arange(len(power))
    slope = (
        max((transfer[1] - transfer[0]) / (centres[1] - centres[0]), 0) if transfer.size > 1 else 0
    )
    of_l = np.interp(ell, centres, transfer) + slope * np.minimum(ell - centres[0], 0)
    shaped = windows * np.maximum(of_l, 0)
    return np.asarray(shaped * (windows @ spectrum / (shaped @ spectrum))[:, None])


def kept_modes(observed: Array, ideal: Array, crossed: Array) -> Array:
    """The share of each bin's modes that a filter leaves, given `crossed`, observed times ideal.

    It is the squared correlation of the two maps: 1 if all modes are weakened alike, and the
    transfer itself if some are removed and the others are untouched.
    """
    seen, true, both = (own.sum(axis=(0, 1, 2)) for own in (observed, ideal, crossed))
    return np.asarray(np.minimum(np.maximum(both, 0) ** 2 / (seen * true), 1))


def jackknife(statistic: Callable[..., Array], *samples: Array) -> Array:
    """Rows D, one for each simulation, such that D^T D is the covariance of the statistic.

    The statistic must depend on the samples only through their means over the first axis.
    """
    count = len(samples[0])
    others = [(own.sum(axis=0) - own) / (count - 1) for own in samples]
    values = np.array([statistic(*(own[n : n + 1] for own in others)) for n in range(count)])
    return np.asarray((values - values.mean(axis=0)) * np.sqrt((count - 1) / count))


def calibrated_covariance(samples: Array, model: Array) -> Array:
    """The covariance of (simulations, ..., bins), given a `model` of it as a square matrix.

    The model's variances are scaled to those of the samples, pooled over nearby bins. The samples'
    own covariance then counts as far as it differs from that by more than chance would make it.
    The result is positive with any number of samples, and tends to their own with many.
    """
    count, bins = len(samples), samples.shape[-1]
    pulls = (samples - samples.mean(axis=0)).reshape(count, -1) / np.sqrt(np.diag(model))
    ratios = (pulls**2).sum(axis=0).reshape(-1, bins) / (count - 1)
    width = _POOLED / (count - 1) / np.sqrt(4 * np.pi)
    kernel = np.exp(-0.5 * ((np.arange(bins)[:, None] - np.arange(bins)) / width) ** 2)
    ratios = (ratios @ kernel / kernel.sum(axis=0)).ravel()
    pulls, errors = pulls / np.sqrt(ratios), np.sqrt(np.diag(model))
    expected, found = model / np.outer(errors, errors), pulls.T @ pulls / (count - 1)
    chance = np.sum(1 + expected**2) / (count - 1)
    trust = max(1 - chance / np.sum((found - expected) ** 2), 0) * count / (count + ratios.size)
    errors = errors * np.sqrt(ratios)
    return np.asarray((trust * found + (1 - trust) * expected) * np.outer(errors, errors))
