"""From a run's target, deprojections and calibration errors to the solver's constraints."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from ...ilc.components import REFERENCE_GHZ, SpectralModel
from ...ilc.methods import Method
from ...ilc.solver import Estimator
from ..settings.description import Run, Target
from .channels import OpenChannel
from .input_filters import InputFilters

Item = TypeVar("Item")


def result_unit(target: Target) -> str:
    if target.component in REFERENCE_GHZ:
        return "uK_RJ"
    return target.unit or ("Compton_y" if target.component == "tsz" else "uK_CMB")


def kept_response(run: Run, channels: Sequence[OpenChannel]) -> Array:
    """Each channel's signal, in uK_CMB, for one unit of the target."""
    target = run.target
    if target.response is None:
        return _response(run, target.component or "cmb", channels, target.frequency)
    if len(target.response) != len(run.channel):
        raise InputError(
            f"target: `response` has {len(target.response)} values for {len(run.channel)} channels"
        )
    by_spec = {id(spec): value for spec, value in zip(run.channel, target.response, strict=True)}
    return np.array([by_spec[id(channel.spec)] for channel in channels])


def _response(
    run: Run, name: str, channels: Sequence[OpenChannel], reference: float | None = None
) -> Array:
    if name == "cmb":
        return np.array([0.0 if channel.spec.external else 1.0 for channel in channels])
    if lacking := [c.name for c in channels if c.passband is None]:
        raise InputError(f"the spectrum of {name} needs a `frequency` for: {', '.join(lacking)}")
    passbands = [channel.passband for channel in channels if channel.passband]
    return SpectralModel(**dict(run.foregrounds)).response(name, passbands, reference)


def first_pass_estimator(
    run: Run, method: Method, channels: Sequence[OpenChannel], filters: InputFilters
) -> Estimator:
    """The run's estimator on all inputs, with nothing nulled."""
    plain, active = (
        run.model_copy(update={"deproject": [[]], "noise_share": run.subtracted_noise}),
        np.ones((1, len(filters.names)), bool),
    )
    return estimators(plain, method, channels, filters, active, ["the sky"])[0]


def estimators(
    run: Run,
    method: Method,
    channels: Sequence[OpenChannel],
    filters: InputFilters,
    active: Array,
    labels: Sequence[str],
) -> list[Estimator]:
    """One for each band or bin, on the inputs that are active in it."""
    nulled = _for_each(run.deproject, labels, "deproject", "lists")
    shares = _for_each(run.noise_shares, labels, "noise_share", "shares")
    # The noise's moments are summed in all bands if the first one's share is above 0.
    shares[0] = shares[0] or float(np.finfo(float).tiny) * any(shares)
    if method.templates and any(nulled) and any(channel.spec.external for channel in channels):
        raise InputError("deproject: an external template has no known spectrum to null")
    kept = filters.signs @ kept_response(run, channels)
    known = {name: filters.signs @ _response(run, name, channels) for name in set().union(*nulled)}
    differences = (filters.signs < 0).any(axis=1) & np.array(
        [not channels[k].spec.external for k in filters.signs.argmax(axis=1)]
    )
    errors = np.sqrt(filters.signs**2 @ [_error(run, method, c) ** 2 for c in channels])
    results = []
    for label, listed, share, inputs in zip(labels, nulled, shares, active, strict=True):
        names = list(dict.fromkeys(listed))
        responses = np.array([kept, *(known[name] for name in names)])
        targets = np.append(1.0, np.zeros(len(names)))
        scale = np.maximum(np.abs(kept), 1.0 * differences)
        estimator = Estimator(method, responses, targets, differences, errors * scale, share)
        results.append(estimator.only(inputs))
        _check_solvable(results[-1].responses, label, names, method)
    return results


def _for_each(given: list[Item], labels: Sequence[str], key: str, what: str) -> list[Item]:
    if len(given) not in (1, len(labels)):
        raise InputError(
            f"{key}: {len(given)} {what} were given, and the run has {len(labels)}: "
            + ", ".join(labels)
        )
    return given * (len(labels) // len(given))


def _error(run: Run, method: Method, channel: OpenChannel) -> float:
    """The rms of a channel's complex gain error."""
    spec = channel.spec
    gain = run.gain_error if spec.gain_error is None else spec.gain_error
    angle = run.angle_error if spec.angle_error is None else spec.angle_error
    turned = 0 if method.stokes == "T" else 2 * np.radians(angle or 0)
    return 0.0 if spec.external else float(np.hypot(gain or 0, turned))


def _check_solvable(responses: Array, label: str, nulled: Sequence[str], method: Method) -> None:
    constraints, inputs = responses.shape
    what = "maps (the data and its templates)" if method.templates else "channels"
    if inputs == 0:
        raise InputError(f"{label}: no channel is usable; widen `fwhm` or lower `lmax`")
    if constraints > inputs:
        raise InputError(
            f"{label}: keeping the target and nulling {', '.join(nulled)} are {constraints} "
            f"constraints, too many for its {inputs} {what}"
        )
    for axis in (1, 0, 1):
        responses = responses / np.maximum(np.abs(responses).max(axis, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(responses, 1e-9) < constraints:
        raise InputError(
            f"{label}: its {what} cannot tell the target from {', '.join(nulled) or 'zero'}: "
            "too few distinct frequencies for these constraints, or the target itself is nulled"
        )
