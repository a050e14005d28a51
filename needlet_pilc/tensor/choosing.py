"""Chooses the weight on the sky under which r has the least error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.streams import Array
from ..ilc.quadratic import spread_of
from ..power.coverage import Coverage
from .estimator import MODEL_ERROR, BandpowerEstimator, Windows
from .modes import MaskedModes
from .skies import ChannelSkies

_LEAST_GAIN = 0.02  # of the variance, for which a weight is preferred to a plainer one


class Trial(NamedTuple):
    """The channels' B under one weight, and roughly the variance of r that it gives."""

    total: Array
    differences: Array
    counts: Array
    variance: float


def best_coverage(
    skies: ChannelSkies, coverages: Sequence[Coverage], edges: Array, active: Array, name: str
) -> tuple[Coverage, Trial | None]:
    """Also the first one's trial, if that shows bright places which the best one hides."""
    if len(coverages) < 2:
        return coverages[0], None
    trials = []
    with skies.session.stage(f"Weighting by depth ({name})", len(coverages)) as advance:
        for coverage in coverages:
            modes = MaskedModes(skies.nside, edges, coverage, skies.request.transfer)
            trials.append(_trial(skies, modes, active))
            advance(modes.description)
    variances = np.array([trial.variance for trial in trials])
    best = coverages[int(np.argmax(variances <= (1 + _LEAST_GAIN) * variances.min()))]
    return best, trials[0] if best.dimmed else None


def _trial(skies: ChannelSkies, modes: MaskedModes, active: Array) -> Trial:
    """With the usual widths: fitted ones would favour a weight under which a fit misses them."""
    request, windows = skies.request, Windows(modes.ell, modes.counts, active)
    total, noise = map(modes.products, np.split(skies.masked(modes)[:, 1], 2))
    request.check_noise(total, noise, windows.active, windows.counts)
    estimator = BandpowerEstimator.of(total, noise, windows, request.usual_spectra, widths=False)
    of_all, of_noise, possible = spread_of(
        estimator.forms(total, noise).cautious, np.array([total, noise, estimator.feared])
    )
    tensor = modes.windows @ request.theory.tensor[1]
    weights = modes.counts * tensor / (of_all**2 + of_noise**2) / 2
    information = weights @ tensor
    variance = 1 / information + (MODEL_ERROR * weights @ possible / information) ** 2
    return Trial(total, noise, modes.counts, float(variance))
