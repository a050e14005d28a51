"""The checks of a fit that name their cause: the level of E and B, the channels, and the splits."""

import numpy as np

from ..core.cautions import Caution
from ..core.streams import InMemory
from ..core.workspace import Workspace
from ..ilc.quadratic import power_of
from ..power.causes import ALLOWED_R, Band, disagreement, excess_b, lacking_e
from ..power.coverage import find_coverage
from ..power.differences import null_tests_of
from ..power.null_tests import FEWEST_TO_CROSS, concluded
from .checks import Check
from .masked_fit import MaskedFit

# More would cost as much as the fit, and narrow the errors of the null tests by under 3 %.
_NULL_SIMULATIONS = 20


def named_checks(fit: MaskedFit) -> tuple[dict[str, Check], list[Caution]]:
    """By their keys, and the warnings of those that fail."""
    modes, request, form = fit.modes, fit.request, fit.forms.plain
    means, differences = np.split(fit.data, 2)
    e, b = (modes.products(means[:, field]) for field in (0, 1))
    noise = power_of(form, modes.products(differences[:, 0]))
    cmb = modes.e_windows @ request.theory.scalar[0]
    e_band = Band(modes.edges, power_of(form, e) - noise, cmb, noise, fit.counts / fit.widening)
    allowed = max(request.settings.lensing_prior[0], 1) * fit.lensing + ALLOWED_R * fit.tensor
    noise = power_of(form, fit.noise) / fit.response.transfer_b
    # The errors hold what removing the foregrounds has added to the noise.
    noise = np.maximum(
        noise, fit.errors * np.sqrt(fit.counts / 2) - np.maximum(fit.bandpowers, allowed)
    )
    causes = {
        "large_scale_e": None if fit.is_filtered else lacking_e(e_band),
        "channels": disagreement(request.job, modes.edges, e, b, fit.counts, fit.active),
        "level_of_b": excess_b(Band(modes.edges, fit.bandpowers, allowed, noise, fit.counts)),
    }
    checks = {
        k: Check(c.title, c.finding, c.probability, c.meaning) for k, c in causes.items() if c
    }
    cautions = [caution for cause in causes.values() if cause for caution in cause.cautions]
    specs = [channel.spec for channel in request.job.fields[0].channels if channel.spec.splits]
    few = [spec for spec in specs if len(spec.splits or ()) < FEWEST_TO_CROSS]
    simulations = _NULL_SIMULATIONS * any(spec.simulated_noise for spec in few)
    if simulations or len(few) < len(specs):
        with Workspace() as workspace:
            weight = find_coverage(
                [], InMemory(fit.skies.mask), request.settings.apodize, workspace
            ).weight
        given = weight.values if weight else None
        kept = fit.skies.simulated.session if fit.skies.simulated else None
        tests = null_tests_of(
            fit.skies.cleaning,
            given,
            modes.edges,
            fit.forms.weights,
            simulations,
            kept,
        )
        found = concluded(tests, modes.edges)
        meaning = "some splits hold a systematic error"
        checks["nulls"] = Check("splits", found.finding, found.probability, meaning)
        cautions += found.warnings
    return checks, cautions
