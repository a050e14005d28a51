"""Warnings about weights that were fitted as asked, and may not give what the user hopes."""

from ....core.cautions import Caution
from ....domains.sums import Fit
from ....ilc.methods import moments_of_some
from ...job.channels import Role
from ...job.job import FieldJob, Job

_TYPICAL_GAIN_ERROR, _WORRYING_LOSS = 0.01, 0.05
_WORRYING_CHANCE_LOSS = 0.1
_GROUPS = {"pixel": "region", "harmonic": "bin", "needlet": "band"}


def fit_warnings(job: Job, field: FieldJob, fit: Fit) -> list[Caution]:
    return [*fit.warnings, *_few_modes(job, field, fit), *_sensitivity(job, field, fit)]


def _few_modes(job: Job, field: FieldJob, fit: Fit) -> list[Caution]:
    loss = fit.loss * (fit.modes > 0)
    if Role.FIT_FILE in field.roles or loss.max() < _WORRYING_CHANCE_LOSS:
        return []
    worst = int(loss.argmax())
    where = f" in {_GROUPS[job.run.domain]} {worst}" if loss.size > 1 else ""
    message = (
        f"the {field.method.name} weights{where} rest on only {fit.modes[worst]:.0f} modes, and "
        f"will cancel about {loss[worst]:.0%} of the signal by chance"
    )
    if job.run.subtracted_noise >= 0.5:
        message += (
            ", mostly because the noise is subtracted from their covariance. Set `adaptive = true` "
            "without `noise_share`, or set `noise_share = 0`: the noise map is still made"
        )
    return [Caution("few_modes", message, field.stokes)]


def _sensitivity(job: Job, field: FieldJob, fit: Fit) -> list[Caution]:
    """Warn of weights that calibration errors would lead to cancel the signal."""
    stated = [job.run.gain_error, *(channel.spec.gain_error for channel in field.channels)]
    if Role.FIT_FILE in field.roles or any(error is not None for error in stated):
        return []
    scales, losses = field.scales, [0.0]
    groups = [fit.moments.sum(axis=0)] if job.run.domain == "pixel" else fit.moments
    for moments, active, estimator in zip(groups, scales.active, scales.estimators, strict=True):
        own = moments[moments_of_some(active, field.method.components)]
        losses.append(estimator.gain_loss(own, _TYPICAL_GAIN_ERROR))
    if max(losses) < _WORRYING_LOSS:
        return []
    message = (
        f"the {field.method.name} weights are sensitive to calibration: gain errors of "
        f"{_TYPICAL_GAIN_ERROR:.0%} would cancel up to {max(losses):.0%} of the signal. State "
        "`gain_error` to guard against them, or `gain_error = 0` if there are none"
    )
    return [Caution("calibration", message, field.stokes)]
