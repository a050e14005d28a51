"""From a run's target, deprojections and calibration errors to the solver's constraints."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ...core.errors import Findings, InputError
from ...core.streams import Array
from ...ilc.components import COMPONENTS, SpectralModel
from ...ilc.methods import Method
from ...ilc.passband import Passband
from ...ilc.solver import Estimator
from ...io.tables.emission import Emission, read_emission
from ..settings.description import Run
from .channels import OpenChannel, curve_of
from .input_filters import InputFilters

Item = TypeVar("Item")

_UNNAMED = ""  # the target's own `response`


def open_components(
    run: Run, channels: Sequence[OpenChannel], findings: Findings
) -> dict[str, Emission]:
    """Give each of the run's channels its `responses`, and return the tables that were read."""
    tables = {}
    if run.target.response is not None:
        with findings.checking("target: "):
            _share_out(_UNNAMED, run.target.response, channels)
    for own in run.component:
        with findings.checking(f"component '{own.name}': "):
            response = own.response or []
            if own.table is not None:
                table = read_emission(curve_of(own.table), own.unit, own.frequency_unit)
                ghz = run.target.frequency if own.name == run.target.component else None
                tables[own.name], response = table, _averaged(table, channels, ghz)
            _share_out(own.name, response, channels)
    return tables


def _share_out(name: str, response: Sequence[float], channels: Sequence[OpenChannel]) -> None:
    if len(response) != len(channels):
        raise InputError(
            f"`response` has {len(response)} values for {len(channels)} channels; give one for "
            f"each of {', '.join(channel.name for channel in channels)}"
        )
    if not any(response):
        raise InputError("is zero in every channel")
    for channel, value in zip(channels, response, strict=True):
        channel.responses[name] = value


def _averaged(table: Emission, channels: Sequence[OpenChannel], ghz: float | None) -> list[float]:
    """Each channel's signal for the table as it is, or for one uK_RJ at a frequency."""
    findings, response = Findings(), [0.0] * len(channels)
    for k, channel in enumerate(channels):
        with findings.checking(f"channel '{channel.name}': "):
            if not channel.spec.external:
                response[k] = table.response(*_passbands("a table", [channel]))
    unit = 1.0 if ghz is None else float(table.brightness(np.array([ghz]))[0])
    if not unit:
        findings.problem(f"the table has no emission at the target's `frequency`, {ghz:g} GHz")
    findings.raise_problems()
    return [value / unit for value in response]


def _passbands(what: str, channels: Sequence[OpenChannel]) -> list[Passband]:
    if lacking := [c.name for c in channels if c.passband is None]:
        raise InputError(f"the spectrum of {what} needs a `frequency` for: {', '.join(lacking)}")
    return [channel.passband for channel in channels if channel.passband]


def kept_response(run: Run, channels: Sequence[OpenChannel]) -> Array:
    """Each channel's signal, in uK_CMB, for one unit of the target."""
    target = run.target
    name = (target.component or "cmb") if target.response is None else _UNNAMED
    return _response(run, name, channels, target.frequency)


def _response(
    run: Run, name: str, channels: Sequence[OpenChannel], reference: float | None = None
) -> Array:
    if name == "cmb":
        return np.array([0.0 if channel.spec.external else 1.0 for channel in channels])
    if name not in COMPONENTS:
        return np.array([channel.responses[name] for channel in channels])
    model = SpectralModel(**dict(run.foregrounds))
    return model.response(name, _passbands(name, channels), reference)


def first_pass_estimator(
    run: Run, method: Method, channels: Sequence[OpenChannel], filters: InputFilters
) -> Estimator:
    """The run's estimator on all inputs, with nothing nulled."""
    plain, active = (
        run.model_copy(update={"deproject": [[]], "noise_share": run.subtracted_noise}),
        np.ones((1, len(filters.names)), bool),
    )
    return estimators(plain, method, channels, filters, active, ["the sky"])[0]


def nulled_responses(
    run: Run, method: Method, channels: Sequence[OpenChannel], filters: InputFilters
) -> Array:
    """Those of the inputs to whatever any band or bin nulls, as (components, inputs)."""
    active, rows = np.ones((1, len(filters.names)), bool), []
    for name in sorted(set().union(*run.deproject)):
        alone = run.model_copy(update={"deproject": [[name]], "noise_share": None})
        rows += [*estimators(alone, method, channels, filters, active, [name])[0].responses[1:]]
    return np.reshape(rows, (-1, active.size))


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
    if method.templates and any(nulled) and any(channel.spec.external for channel in channels):
        raise InputError("deproject: an external template has no known spectrum to null")
    kept = filters.signs @ kept_response(run, channels)
    known = {name: filters.signs @ _response(run, name, channels) for name in run.nulled}
    differences = (filters.signs < 0).any(axis=1) & np.array(
        [not channels[k].spec.external for k in filters.signs.argmax(axis=1)]
    )
    errors = np.sqrt(filters.signs**2 @ [_error(run, method, c) ** 2 for c in channels])
    results = []
    for label, listed, share, inputs in zip(labels, nulled, shares, active, strict=True):
        # A line that none of these inputs sees needs no cancelling.
        names = [name for name in dict.fromkeys(listed) if known[name][inputs].any()]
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
    if not responses[0].any():
        raise InputError(f"{label}: none of its {what} sees the target")
    for count, name in enumerate(nulled):
        if np.linalg.matrix_rank(responses[: count + 2], 1e-9) < count + 2:
            raise InputError(
                f"{label}: its {what} cannot tell {name} from "
                f"{'a mixture of ' * bool(count)}{', '.join(['the target', *nulled[:count]])}: "
                "the spectra are alike, there are too few distinct frequencies, or the target "
                "itself is nulled"
            )
