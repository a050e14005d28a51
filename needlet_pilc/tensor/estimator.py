"""From the bandpowers between all channels to those of the CMB.

Matrices are (bins, channels, channels). `total` is of the mean of the halves and `noise` of half
their difference, so that `total - noise` is the cross-spectrum of the halves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.streams import Array
from ..ilc.quadratic import cautious_form
from ..ilc.solver import solve
from ..ilc.subspace import foreground_matrices
from ..ilc.varying_spectra import Measured, VaryingSpectra, amplitudes, tracers

# Weights rest on so many modes for each channel, and then cancel about 2 % of the power by chance.
_MODES_PER_CHANNEL = 100
# A bias is the same in all modes, so it is charged in proportion to their number. This gives
# the least error when half of what the foregrounds could leave counts as one.
_CAUTION_PER_MODE = 0.125
#: The model of the foregrounds is trusted to this share of what it could leave.
MODEL_ERROR = 0.5
_ROUNDING = 1e-12


class Group(NamedTuple):
    """Bins that have the same channels."""

    bins: Array
    channels: Array

    def part(self, matrices: Array) -> Array:
        return np.asarray(matrices[np.ix_(self.bins, self.channels, self.channels)])

    def put(self, matrices: Array, values: Array) -> None:
        matrices[np.ix_(self.bins, self.channels, self.channels)] = values


class Windows:
    """For each bin, the nearby bins on which its weights are fitted."""

    def __init__(self, ell: Array, counts: Array, active: Array) -> None:
        self.ell, self.counts, self.active = ell, counts, active
        able = (active[None] >= active[:, None]).all(axis=2)
        distance = np.abs(np.sqrt(ell)[:, None] - np.sqrt(ell))
        self.shares, self.modes = np.zeros(able.shape), np.zeros(ell.size)
        for width in np.geomspace(0.1, 30, 60):
            short = self.modes < _MODES_PER_CHANNEL * active.sum(axis=1)
            kernel = (able * np.exp(-0.5 * (distance / width) ** 2))[short]
            self.shares[short] = kernel * counts / (kernel @ counts)[:, None]
            self.modes[short] = (kernel @ counts) ** 2 / (kernel**2 @ counts)

    def groups(self) -> Iterator[Group]:
        for channels in np.unique(self.active, axis=0):
            yield Group((self.active == channels).all(axis=1), channels)

    def smoothed(self, matrices: Array) -> Array:
        return np.asarray(np.tensordot(self.shares, matrices, 1))


class Forms(NamedTuple):
    """What was fitted in each bin."""

    weights: Array  # of the ILC, as (bins, channels)
    cautious: Array  # the Q of `ilc.quadratic`

    @property
    def plain(self) -> Array:
        return np.asarray(self.weights[:, :, None] * self.weights[:, None])


@dataclass(frozen=True)
class BandpowerEstimator:
    """The model of the foregrounds, which is fitted once, and the fit of weights to any sky."""

    windows: Windows
    spectra: VaryingSpectra
    likely: Array  # the foregrounds' covariance as it was fitted
    feared: Array  # the same if their spectra vary no less than usual
    tracers: Array  # (2, channels): CMB-free weights for dust and for synchrotron

    @classmethod
    def of(
        cls, total: Array, noise: Array, windows: Windows, start: VaryingSpectra, *, widths: bool
    ) -> "BandpowerEstimator":
        """Unless the model's `widths` are to be fitted, they stay those of `start`."""

        def measured(bins: Array, channels: Array) -> Measured:
            counts, own = windows.counts[bins], Group(bins, channels)
            means = (np.average(own.part(matrices), 0, counts) for matrices in (total, noise))
            ell = np.average(windows.ell[bins], weights=counts)
            return Measured(channels, next(means), next(means), counts.sum(), float(ell))

        # Larger and smaller scales are fitted side by side, which gives the model's power of l.
        groups, large = [*windows.groups()], windows.ell**2 <= windows.ell[0] * windows.ell[-1]
        spectra = start.fitted(
            [
                measured(bins, group.channels)
                for group in groups
                for own in (large, ~large)
                if (bins := group.bins & own).any()
            ],
            widths=widths,
        )
        at_pivot, each = spectra.shapes(), [spectra.at(ell) for ell in windows.ell]
        shapes = np.array([[own.shapes(), own.cautious().shapes()] for own in each])
        models, weights = np.zeros((2, *total.shape)), np.zeros((2, total.shape[1]))
        for group in groups:
            own = shapes[..., group.channels, :][..., group.channels]
            typical = at_pivot[:, group.channels][..., group.channels]
            seeing, seen = tracers(typical, measured(*group).total), group.part(total - noise)
            pairs = zip(own[group.bins], seen, strict=True)
            found = [np.tensordot(amplitudes(s[0], seeing, c), s, (0, 1)) for s, c in pairs]
            for model, values in zip(models, np.swapaxes(found, 0, 1), strict=True):
                group.put(model, values)
            if group.bins[0]:
                weights[:, group.channels] = seeing
        return cls(windows, spectra, models[0], models[1], weights)

    def forms(self, total: Array, noise: Array) -> Forms:
        """What stands out above the noise and the model is guarded against as well."""
        windows, caution = self.windows, _CAUTION_PER_MODE * self.windows.counts.sum()
        weights, cautious = np.zeros(total.shape[:2]), np.zeros(total.shape)
        smooth, explained = windows.smoothed(total), windows.smoothed(noise + self.feared)
        for group in windows.groups():
            own, ones = group.part(smooth), np.ones((1, group.channels.sum()))
            weights[np.ix_(*group)] = solve(own, ones, np.ones(1)).real
            excess = _foreground_mixing(own, group.part(explained), windows.modes[group.bins])
            guarded = group.part(self.feared) + excess @ own @ excess.mT
            group.put(cautious, cautious_form(own, guarded, caution))
        return Forms(weights, cautious)

    def foreground_mixing(self, total: Array, noise: Array) -> Array:
        """The matrices that take the channels to the foregrounds that are seen in them."""
        windows, mixing = self.windows, np.zeros(total.shape)
        for group in windows.groups():
            own, known = (group.part(windows.smoothed(matrices)) for matrices in (total, noise))
            group.put(mixing, _foreground_mixing(own, known, windows.modes[group.bins]))
        return mixing


def _foreground_mixing(covariance: Array, known: Array, modes: Array) -> Array:
    rounding = _ROUNDING * (covariance + known) * np.eye(covariance.shape[-1])
    cmb = np.ones(covariance.shape[-1])
    return foreground_matrices(covariance + rounding, known + rounding, cmb, modes)[0]
