"""Checks that name why polarized maps are not the sky that their run says they are.

They rest on the CMB's E being well known, far above the noise, and a hundred times its B. Each
allows for what honest maps can do, so its probability is an upper bound. Bandpowers are in uK^2.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array
from ..engine.job.channels import OpenChannel
from ..engine.job.job import Job
from ..ilc.components import SpectralModel
from ..ilc.solver import solve, variance
from .null_tests import UNLIKELY

#: Of the standard spectra, with the beams and the calibration.
MODEL_ERROR = 0.05
#: Above the upper limits on r, so that primordial B modes are not taken for a fault.
ALLOWED_R = 0.1
#: E is compared in the bins that start in this range. Below it, a patch has few modes, and
#: weights cancel a large share of them by chance.
E_RANGE = 16, 150
_LAST_B = 300
_NESTED_TRIALS = 3  # ranges that share their first bins count as about so many tests
_FEWEST_MODES_OF_B = 2  # with fewer, a power is far from Gaussian even as a cube root
_B_ERROR = 0.2  # of lensing, and of the noise as a noise map shows it
_FIRST_COMPARED = 30  # below this l, the Galactic plane has far more E than B
# Synchrotron has up to 4 times the EE of its BB. What is left beside it and dust is mostly noise.
_FOREGROUND_E_OVER_B, _RESIDUAL_E_OVER_B = 5.0, 2.2
_GAIN_MARGIN = 20  # so that gains within their errors cancel at most a twentieth of the EE
_LEAST_GAIN_ERROR, _FEWEST_MODES_PER_CHANNEL = 0.002, 5


class Cause(NamedTuple):
    """What a check found, the probability that honest maps do worse, and what a failure means."""

    code: str
    title: str
    finding: str
    probability: float
    meaning: str

    @property
    def cautions(self) -> list[Caution]:
        failed = self.probability < UNLIKELY
        return [Caution(self.code, f"{self.finding}: {self.meaning}")] * failed


class Band(NamedTuple):
    """Bandpowers without their noise, those that the CMB would give, the noise, and their modes."""

    edges: Array
    measured: Array
    cmb: Array
    noise: Array
    modes: Array

    def words(self, bins: slice) -> str:
        return f"l = {self.edges[bins.start]} to {self.edges[bins.stop] - 1}"


def _normal_tail(distance: float, trials: int) -> float:
    from scipy.special import ndtr

    return min(float(ndtr(-distance)) * trials, 1.0)


def lacking_e(band: Band, lost: Array | float = 0.0) -> Cause | None:
    """From the first bin to each later one. Cleaning may have `lost` these shares of the power."""
    used = np.flatnonzero((band.edges[:-1] >= E_RANGE[0]) & (band.edges[:-1] < E_RANGE[1]))
    if not used.size:
        return None
    cmb, noise = np.maximum(band.cmb, 1e-30), np.maximum(band.noise, 0)
    weights = band.modes * cmb**2 / (2 * (cmb + noise) ** 2 + 2 * noise**2)
    by_bin = np.broadcast_to(lost, cmb.shape)

    def amplitude(bins: slice) -> tuple[float, float, float]:
        ratio = float(np.average((band.measured / cmb)[bins], weights=weights[bins]))
        error = float(weights[bins].sum() ** -0.5)
        least = 1 - MODEL_ERROR - np.average(by_bin[bins], weights=weights[bins])
        return float(least - ratio) / error, ratio, error

    ranges = [slice(used[0], last + 1) for last in used]
    worst = max(ranges, key=amplitude)
    distance, ratio, error = amplitude(worst)
    meaning = (
        "the maps seem to be filtered, which lowers B and r too and turns E into B; give "
        "`simulated_signal`, which corrects for that if all channels were filtered alike"
    )
    middle = used[used.size // 2]
    if (
        used.size > 1
        and amplitude(slice(middle, used[-1] + 1))[1]
        < amplitude(slice(used[0], middle))[1] + MODEL_ERROR
    ):
        meaning += ". Smaller scales lack as much, so a gain, unit or beam may be wrong instead"
    finding = f"EE at {band.words(worst)} is {ratio:.2f} +- {error:.2f} times the standard CMB's"
    return Cause(
        "filtered_maps",
        "large-scale EE",
        finding,
        _normal_tail(distance, min(used.size, _NESTED_TRIALS)),
        meaning,
    )


def excess_b(band: Band) -> Cause | None:
    """In any run of bins. `band.cmb` is lensing with the tensor modes of `ALLOWED_R`."""
    count, noise = int((band.edges[:-1] < _LAST_B).sum()), np.maximum(band.noise, 0)
    most = np.maximum(band.cmb, 1e-30) + noise
    modes = band.modes / (1 + (noise / most) ** 2) + 1e-9

    def excess(bins: slice) -> tuple[float, float]:
        ratio = float(np.average(((band.measured + noise) / most)[bins], weights=modes[bins]))
        spread = 2 / (9 * modes[bins].sum())  # a power's cube root is close to Gaussian
        return float(np.cbrt(ratio / (1 + _B_ERROR)) - 1 + spread) / spread**0.5, ratio

    ranges = [slice(*ends) for ends in combinations(range(count + 1), 2)]
    ranges = [bins for bins in ranges if modes[bins].sum() >= _FEWEST_MODES_OF_B]
    if not ranges:
        return None
    worst = max(ranges, key=excess)
    distance, ratio = excess(worst)
    finding = (
        f"BB at {band.words(worst)} is {ratio:.2f} times what lensing, the noise and r = "
        f"{ALLOWED_R:g} give"
    )
    meaning = (
        "foregrounds are left, a filter or a wrong angle has turned E into B, or the splits "
        "share an error"
    )
    return Cause("excess_b", "level of BB", finding, _normal_tail(distance, len(ranges)), meaning)


def disagreement(
    job: Job, edges: Array, e: Array, b: Array, modes: Array, active: Array
) -> Cause | None:
    """Whether sums of channels that should be free of the CMB hold some of its E.

    `e` and `b` are the bandpowers between the channels, with their noise, as (bins, channels,
    channels). `active` flags the channels that serve each bin.
    """
    channels, found = job.fields[-1].channels, []
    active = active & ((edges[:-1] >= _FIRST_COMPARED) & (edges[:-1] < E_RANGE[1]))[:, None]
    for kept in np.unique(active, axis=0):
        bins = (active == kept).all(axis=1)
        if kept.sum() > 1 and modes[bins].sum() >= _FEWEST_MODES_PER_CHANNEL * kept.sum():
            # Weighted by l, so that the foregrounds of the largest scales do not outweigh the rest.
            pooled = (
                np.average(own[np.ix_(bins, kept, kept)], 0, (modes * edges[1:])[bins])
                for own in (e, b)
            )
            own = [channels[k] for k in np.flatnonzero(kept)]
            found += _disagreements(job, own, next(pooled), next(pooled), modes[bins].sum())
    if not found:
        return None
    probability, finding = min(found, key=lambda pair: pair[0])
    meaning = (
        "the channels disagree on the CMB's E, so they were filtered differently, or a beam or "
        "gain is wrong. No weights can clean them: filter all alike, and check the beams and gains"
    )
    return Cause(
        "channels_disagree", "channels' E", finding, min(probability * len(found), 1), meaning
    )


def _disagreements(
    job: Job, channels: Sequence[OpenChannel], e: Array, b: Array, modes: float
) -> list[tuple[float, str]]:
    """A gain leaves a copy of the CMB. A filter leaves modes in one channel that another lacks."""
    from scipy.linalg import eigh, null_space
    from scipy.special import chdtrc, fdtrc

    def between(weights: Array) -> str:
        first, second = sorted(map(int, (weights.argmin(), weights.argmax())))
        return f"mostly between '{channels[first].name}' and '{channels[second].name}'"

    count, cmb = len(channels), np.ones((1, len(channels)))
    stated = [
        job.run.gain_error if c.spec.gain_error is None else c.spec.gain_error for c in channels
    ]
    gains = np.array([max(error or 0, _LEAST_GAIN_ERROR) for error in stated])
    best_for_b = solve(b, cmb, np.ones(1)).real
    power, left = variance(e, best_for_b), variance(b, best_for_b) / (1 - count / modes)
    if not power > 0:
        return []
    # What gains that are within their errors can put into any sum of the channels.
    tolerated = np.diag(count * power * gains**2 + 1e-9 * np.diag(e + b))
    best_for_e = solve(e + _GAIN_MARGIN * tolerated, cmb, np.ones(1)).real
    removed = max(float(1 - variance(e, best_for_e) / power), 0.0)
    copied = (
        f"differences, {between(best_for_e - best_for_b)}, cancel {removed:.1%} of the cleaned EE"
    )
    beyond = max(
        removed - float(left / power), 0
    )  # foregrounds are no more than the B that is left

    bands, most = [c.passband for c in channels if c.passband], _FOREGROUND_E_OVER_B
    if len(bands) == count > 3:
        model, most = SpectralModel(**dict(job.run.foregrounds)), _RESIDUAL_E_OVER_B
        cmb = np.vstack([cmb, *(model.response(name, bands) for name in ("dust", "synchrotron"))])
    free = null_space(cmb / np.linalg.norm(cmb, axis=1, keepdims=True))
    ratios, sums = eigh(free.T @ e @ free, free.T @ (b + tolerated) @ free)
    chance = (ratios.size / modes) ** 0.5
    most *= ((1 + chance) / (1 - chance)) ** 2
    extra = (
        f"a difference, {between(free @ sums[:, -1])}, has {ratios[-1]:.1f} times the EE of its BB"
    )
    return [
        (float(chdtrc(count - 1, beyond * modes / 2)), copied),
        (float(fdtrc(modes, modes, ratios[-1] / most)), extra),
    ]
