"""Tests that a fit of r should pass if the maps are what their run file says."""

from dataclasses import dataclass, field

import numpy as np

from ..core.streams import Array
from ..power.likelihood import Likelihood
from ..power.null_tests import UNLIKELY
from .masked_fit import MaskedFit
from .skies import SMALLER_SHARE


@dataclass(frozen=True)
class Check:
    """What a test found, and the probability that chance alone does worse."""

    title: str
    finding: str
    probability: float
    #: What a failure points to.
    meaning: str
    #: For a null test, each bin's distance from zero in units of its error.
    pulls: list[float] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return self.probability >= UNLIKELY


def _null_test(
    title: str, pulls: Array, fitted: int, meaning: str, squared: float | None = None
) -> Check:
    from scipy.special import chdtrc

    squared, freedom = float(pulls @ pulls) if squared is None else squared, pulls.size - fitted
    finding = f"chi^2 = {squared:.1f} for {freedom} degrees of freedom"
    return Check(title, finding, float(chdtrc(freedom, squared)), meaning, pulls.tolist())


def _either_side(distance: float, error: float) -> float:
    from scipy.special import erfc

    return float(erfc(abs(distance) / error / np.sqrt(2)))


def goodness_of_fit(fit: MaskedFit) -> Check:
    pulls = (fit.bandpowers - fit.known - fit.best @ fit.likelihood.templates) / fit.errors
    doubts = fit.model_errors / fit.errors
    squared = float(pulls @ np.linalg.solve(fit.modes.correlation + doubts.T @ doubts, pulls))
    meaning = "BB does not have the shape of lensing and tensor modes"
    return _null_test("fit of BB", pulls, fit.best.size, meaning, squared)


def lensing_amplitude(fit: MaskedFit) -> Check:
    """Fitted together with r, and without its prior."""
    given, stated = fit.request.settings.lensing_prior
    both = Likelihood(
        np.array([fit.tensor, fit.lensing]), lambda _: fit.errors**2, fit.modes.correlation
    )
    weights = both.near(np.zeros(2)).weights[1]
    found, error = float(weights @ fit.bandpowers), float(np.std(fit.samples @ weights, ddof=1))
    return Check(
        "lensing amplitude",
        f"{found:.2f} +- {error:.2f}, where r assumes {given:g}" + f" +- {stated:g}" * bool(stated),
        _either_side(found - given, float(np.hypot(error, stated))),
        "a beam, a gain or `pixel_window` is wrong, or the splits share some of their noise",
    )


def null_tests(fit: MaskedFit) -> dict[str, Check]:
    """Of the cleaned map with the cleaned half-difference, and of its E with its B."""
    parity = _null_test(
        "EB",
        fit.parity.eb / fit.parity.errors / np.sqrt(fit.widening),
        0,
        "the polarization angles are off, or foregrounds are left. A turn of all by one `angle` "
        "is undone before r is fitted",
    )
    return ({"half_difference": _halves(fit)} if fit.differences.any() else {}) | {"eb": parity}


def _halves(fit: MaskedFit) -> Check:
    weights, simulated = fit.modes.by_bin(fit.forms.weights.T), fit.simulated.halves
    products = fit.modes.products(
        np.array([np.sum(weights * half[:, 1], axis=0) for half in np.split(fit.data, 2)])
    )
    bb, noise = np.einsum("bkk->kb", products)
    errors = np.sqrt(np.mean(simulated.var(axis=0, ddof=1) * fit.counts) * bb * noise / fit.counts)
    # Halves of unequal depth correlate with their difference, in proportion to the noise.
    shape, pulls = noise / errors, products[:, 0, 1] / errors
    inverse = np.linalg.inv(fit.modes.correlation)
    pulls -= shape * (shape @ inverse @ pulls) / (shape @ inverse @ shape)
    meaning = "the halves differ by more than noise, so one of them holds a systematic error"
    return _null_test("half-difference", pulls, 1, meaning, float(pulls @ inverse @ pulls))


def smaller_mask(fit: MaskedFit, smaller: MaskedFit) -> Check:
    """Both were simulated with the same random numbers, which gives the error of the change."""
    changes = smaller.samples @ smaller.weights - fit.samples @ fit.weights
    # The errors of the model are alike only as far as the skies are.
    both = np.sqrt(SMALLER_SHARE) * fit.systematic * smaller.systematic
    error = (changes.var(ddof=1) + fit.systematic**2 + smaller.systematic**2 - 2 * both) ** 0.5
    return Check(
        "smaller mask",
        f"r = {smaller.r:.5f} +- {smaller.sigma:.5f} on the "
        f"cleanest {100 * smaller.modes.weighting.sky_fraction:.2g} % of the sky, a change of "
        f"{smaller.r - fit.r:+.5f} +- {error:.5f}",
        _either_side(smaller.r - fit.r, error),
        "r depends on where it is measured, so foregrounds are left; mask more of the Galaxy",
    )
