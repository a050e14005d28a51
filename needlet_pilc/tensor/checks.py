"""Tests that a fit of r should pass if the maps are what their run file says."""

from dataclasses import dataclass, field

import numpy as np

from ..core.streams import Array
from ..ilc.quadratic import power_of
from .masked_fit import MaskedFit

# Five checks then give a false alarm in about one fit of seventy.
_UNLIKELY = 0.003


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
        return self.probability >= _UNLIKELY


def _null_test(title: str, pulls: Array, fitted: int, meaning: str, more: str = "") -> Check:
    from scipy.special import chdtrc

    squared, freedom = float(pulls @ pulls), pulls.size - fitted
    finding = f"chi^2 = {squared:.1f} for {freedom} degrees of freedom{more}"
    return Check(title, finding, float(chdtrc(freedom, squared)), meaning, pulls.tolist())


def _either_side(distance: float, error: float) -> float:
    from scipy.special import erfc

    return float(erfc(abs(distance) / error / np.sqrt(2)))


def goodness_of_fit(fit: MaskedFit) -> Check:
    left = fit.bandpowers - fit.scalar - fit.r * fit.modes.tensor
    meaning = "BB does not have the shape of lensing and tensor modes"
    return _null_test("fit of BB", left / fit.errors, 1, meaning)


def lensing_amplitude(fit: MaskedFit) -> Check:
    """Fitted together with r."""
    errors, given = fit.errors, fit.request.settings.lensing
    design = np.array([fit.modes.lensing, fit.modes.tensor]) / errors
    weights = np.linalg.pinv(design.T)[0] / errors
    excess = float(weights @ (fit.bandpowers - fit.scalar))
    error = float(np.std(fit.simulated.cautious @ weights, ddof=1))
    return Check(
        "lensing amplitude",
        f"{given + excess:.2f} +- {error:.2f}, where r assumes {given:g}",
        _either_side(excess, error),
        "a beam, a gain or `pixel_window` is wrong, or the splits share some of their noise",
    )


def null_tests(fit: MaskedFit) -> dict[str, Check]:
    """Of the cleaned map with the cleaned half-difference, and of its E with its B."""
    weights = fit.modes.by_bin(fit.forms.weights.T)
    mean, difference = (np.einsum("km,kfm->fm", weights, half) for half in np.split(fit.data, 2))
    products = fit.modes.products(np.vstack([mean, difference]))
    (ee, bb, noise_e, noise_b), counts = np.einsum("bkk->kb", products), fit.modes.counts
    # Uneven noise has fewer modes than the mask does, which the simulations show.
    expected = 2 * (power_of(fit.forms.plain, fit.total) ** 2 + noise_b**2) / counts
    widening = max(float(np.mean(fit.simulated.plain.var(axis=0, ddof=1) / expected)), 1.0)

    # Halves of unequal depth correlate with their difference, in proportion to the noise.
    errors = np.sqrt(widening * bb * noise_b / counts)
    shape, pulls = noise_b / errors, products[:, 1, 3] / errors
    halves = _null_test(
        "half-difference",
        pulls - shape * (shape @ pulls) / (shape @ shape),
        1,
        "the halves differ by more than noise, so one of them holds a systematic error",
    )
    errors = np.sqrt(widening * (ee * bb + noise_e * noise_b) / fit.modes.counts_of_eb)
    shape, pulls = 2 * (ee - noise_e) / errors, (products[:, 0, 1] - products[:, 2, 3]) / errors
    angle, error = np.degrees([shape @ pulls / (shape @ shape), (shape @ shape) ** -0.5])
    parity = _null_test(
        "EB",
        pulls,
        0,
        "the polarization angles are off, which turns E into B, or foregrounds are left",
        f"; as a turn of all angles, {angle:.2f} +- {error:.2f} degrees",
    )
    return {"half_difference": halves, "eb": parity}


def smaller_mask(fit: MaskedFit, smaller: MaskedFit) -> Check:
    """Both were simulated with the same random numbers, which gives the error of the change."""
    changes = smaller.simulated.cautious @ smaller.weights - fit.simulated.cautious @ fit.weights
    error = float(np.hypot(changes.std(ddof=1), fit.systematic - smaller.systematic))
    return Check(
        "smaller mask",
        f"r = {smaller.r:.5f} +- {smaller.sigma:.5f} on the "
        f"cleanest {100 * smaller.modes.weighting.sky_fraction:.2g} % of the sky, a change of "
        f"{smaller.r - fit.r:+.5f} +- {error:.5f}",
        _either_side(smaller.r - fit.r, error),
        "r depends on where it is measured, so foregrounds are left; mask more of the Galaxy",
    )
