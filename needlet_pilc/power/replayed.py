"""A result's splits and its run's simulations, put through its weights for their spectra."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..core.errors import Findings, InputError
from ..core.progress import Progress
from ..core.streams import Array
from ..core.workspace import Workspace
from ..engine.job.channels import channel_names
from ..engine.job.simulated import simulation_numbers, truths
from ..engine.replay import OWN_IN_CHANNEL, Replay
from ..engine.runtime.executors import ProcessGroup
from ..engine.runtime.limits import ProcessLimits, process_budget, worker_threads
from ..engine.runtime.session import Session, open_session
from ..engine.settings.description import Channel, Run
from ..engine.settings.resources import Resources
from ..engine.settings.run_file import Description, load_run, validated
from ..engine.settings.values import ARRAY_MARK
from ..sphere.alm import FilteredAlm
from .estimate import Estimate, Estimator
from .master.covariance import submatrix
from .master.decoupling import Bandpowers
from .result_sky import ResultSky
from .simulated import (
    calibrated_covariance,
    filtered_windows,
    jackknife,
    kept_modes,
    measure_response,
)
from .simulation_spectra import Applied, SimulationSpectra

_WEAK_TRANSFER = 0.1


class Replayed:
    """Other maps through one result, on processes that each hold `held` bytes already."""

    def __init__(
        self,
        sky: ResultSky,
        folder: Path,
        resources: Resources,
        group: ProcessGroup,
        held: int,
        findings: Findings,
    ) -> None:
        self.sky, self.resources, self.group, self.findings = sky, resources, group, findings
        memory, threads = process_budget(resources, group), worker_threads(resources.threads, group)
        self.applied = Applied(Replay(sky.result.path, folder), memory - held, threads)

    def run(self, given: Literal[True] | Description, needed: Sequence[str]) -> Run:
        """A run that was named, or else the files of the result's own."""
        if given is not True:
            return load_run(given)[0]
        stored = self.sky.result.run
        channels = [
            {key: own[key] for key in ("name", *OWN_IN_CHANNEL) if key in own}
            for own in stored["channel"]
        ]
        if any(ARRAY_MARK in str(own.get(key)) for own in channels for key in needed):
            raise InputError(
                f"{self.sky.name}: was made from arrays, which it does not hold; give its run in "
                "place of True"
            )
        return validated(Run, {"channel": channels, "simulations": stored.get("simulations")}, None)

    def splits(self, given: Literal[True] | Description, progress: Progress) -> list[ResultSky]:
        """As many as the channel with the fewest has. Another channel's are dealt out to them."""
        run, found = self.run(given, ("splits", "ivar")), []
        names = channel_names(run.channel)
        if lacking := [name for name, c in zip(names, run.channel, strict=True) if not c.splits]:
            raise InputError(
                "the cross-spectra between splits need `splits` in every channel, and would hold "
                f"the noise of {', '.join(lacking)}"
            )
        count = min(len(spec.splits or ()) for spec in run.channel)

        def part(name: str, spec: Channel, k: int) -> Channel:
            maps, ivar = (spec.splits or [])[k::count], spec.ivar
            keys: dict[str, Any] = {"name": name, "file": None, "splits": None}
            keys |= {"splits": maps} if maps[1:] else {"file": maps[0]}
            return spec.model_copy(
                update=keys | {"ivar": ivar[k::count] if ivar and ivar[1:] else ivar}
            )

        with progress.stage("Cleaning the splits", count) as advance:
            for k in range(count):
                channels = [part(*pair, k) for pair in zip(names, run.channel, strict=True)]
                found.append(self.applied(run.model_copy(update={"channel": channels})))
                advance(f"split {k}")
        return found


class Simulated:
    """A run's simulations. Making it checks that they are all there."""

    def __init__(self, replayed: Replayed, given: Literal[True] | Description) -> None:
        self._replayed, self._sky, self._findings = replayed, replayed.sky, replayed.findings
        self._run = run = replayed.run(given, ("ivar",))
        self._numbers = simulation_numbers(run)
        if len(self._numbers) < 2:
            raise InputError(
                f"{self._sky.name}: `simulations` needs at least two, and its run has "
                f"{len(self._numbers)}; name a run file with `simulated_signal` or "
                "`simulated_noise`"
            )
        if truths(run) and any(spec.external for spec in run.channel):
            raise InputError("simulations of the signal cannot go through `external` templates")
        self._has_noise = all(spec.simulated_noise for spec in run.channel)

    def correct(
        self,
        plain: Estimate,
        estimator: Estimator,
        own_map: Sequence[FilteredAlm] | None,
        workspace: Workspace,
        progress: Progress,
    ) -> tuple[Estimate, str]:
        """Also what was done, in words. `own_map` is the map's a_lm with any noise map's."""
        has_noise, count = self._has_noise and own_map is not None, len(self._numbers)
        removed, words = dict[str, Array](), []
        if own_map and not (has_noise or own_map[1:]):
            self._findings.warn(
                "noise_left",
                f"{self._sky.name}: the noise is not subtracted, since not every channel has "
                "`simulated_noise`, and not every one has `splits`",
            )
        signal, totals, noise, total = self._measure(estimator, has_noise, workspace, progress)
        if own_map and (has_noise or own_map[1:]):
            noise = noise if has_noise else estimator.pseudo(own_map[1])
            plain = estimator.of_pseudo(
                estimator.pseudo(own_map[0]), noise, count if has_noise else 1
            )
            removed = estimator.master.decoupled(noise)
            words.append(
                f"the noise of {f'{count} simulations' if has_noise else 'the splits'} is "
                "subtracted"
            )
        names, values = [*plain.values], np.array([*plain.values.values()])
        covariance, corrections = (
            plain.covariance(names),
            {f"removed_{n}": removed[n] for n in names if removed},
        )
        kept = kept_modes(*signal) if signal.size else np.ones(values.shape[1])
        scale = 1 / np.sqrt(np.tile(np.maximum(kept, 0.01), len(names)))
        covariance = covariance * np.outer(scale, scale)
        if totals.size:
            model = estimator.of_pseudo(total, noise if has_noise else 0 * total).covariance(names)
            covariance = _blended(covariance, model * np.outer(scale, scale), totals)
        smoothed = np.array([plain.smoothed[name] for name in names])
        if signal.size:
            fields = estimator.master.fields

            def corrected(observed: Array, ideal: Array) -> Array:
                return np.asarray(
                    _undoing(names, _response(fields, observed, ideal)) @ values.ravel()
                )

            response = _response(fields, *signal[:2])
            undo, errors = _undoing(names, response), jackknife(corrected, *signal[:2])
            covariance = undo @ covariance @ undo.T + errors.T @ errors
            values, smoothed = (
                (undo @ own.ravel()).reshape(own.shape) for own in (values, smoothed)
            )
            corrections |= response
            self._check(response, estimator.master.edges)
            words.append(f"the transfer and leak of {count} simulations are undone")

        def windows(name: str, source: str) -> Array:
            own, transfer = plain.windows(name, source), corrections.get(f"transfer_{name}")
            if transfer is None or source != name:
                return own
            ideal = signal[1, :, :, estimator.master.fields.index(name[0])].sum(axis=(0, 1))
            spectrum = np.interp(np.arange(own.shape[1]), estimator.master.ell, ideal)
            return filtered_windows(own, transfer, spectrum)

        def by_name(rows: Array) -> Bandpowers:
            return dict(zip(names, rows.reshape(values.shape), strict=True))

        found = replace(
            plain,
            values=by_name(values),
            smoothed=by_name(smoothed),
            variances=by_name(np.diag(covariance)),
            covariance=partial(submatrix, covariance, names),
            windows=windows,
            corrections=corrections,
        )
        return found, (", and ".join(words) or "the simulations changed nothing").capitalize()

    def _measure(
        self, estimator: Estimator, has_noise: bool, workspace: Workspace, progress: Progress
    ) -> tuple[Array, Array, Array, Array]:
        """The signal's bandpowers, whole skies', and the mean pseudo-spectra of noise and skies.

        The first are (observed or ideal or crossed, simulations, truths, fields, bins), and the
        second are (simulations, spectra, bins).
        """
        master, count, signal, totals = estimator.master, truths(self._run), [], []
        beams = np.array([master.transfer(field) for field in master.fields])
        last = int(master.edges[-1]) - 1
        work = SimulationSpectra(
            self._replayed.applied, self._run, master.weighting, beams, last, has_noise
        )
        numbers, means = self._numbers if count or has_noise else [], np.zeros((2, *work.shape[1:]))
        with self._session(workspace, progress) as session:
            for pseudo in work.of(numbers, session, self._findings):
                *of_signal, _, whole = map(master.decoupled, pseudo)
                signal.append([[own[2 * field] for field in master.fields] for own in of_signal])
                totals.append([whole[name] for name in estimator.names])
                means += pseudo[-2:] / len(numbers)
        shape = (len(numbers), count, 3, len(master.fields), master.ell.size)
        return np.moveaxis(np.reshape(signal, shape), 2, 0), np.array(totals), means[0], means[1]

    def _session(self, workspace: Workspace, progress: Progress) -> AbstractContextManager[Session]:
        """Its work is kept beside a saved result, or in `scratch`."""
        replayed, path = self._replayed, self._sky.result.path
        home = replayed.resources.scratch or path.parent
        keep = self._sky.result.is_saved and os.access(home, os.W_OK)
        workspace.drop_buffer()
        return open_session(
            path.with_suffix(".spectra"),
            home if keep else replayed.applied.replay.scratch,
            ProcessLimits(workspace.threads, workspace.block, workspace.buffer_limit or 0),
            replayed.group,
            progress,
            keep=keep,
        )

    def _check(self, response: Mapping[str, Array], edges: Array) -> None:
        transfers = np.array([own for name, own in response.items() if name != "leak"])
        if (weak := transfers.min(axis=0) < _WEAK_TRANSFER).any():
            self._findings.warn(
                "weak_transfer",
                f"{self._sky.name}: under {_WEAK_TRANSFER:.0%} of the simulated power is left in "
                f"some bins, up to l = {edges[1:][weak].max() - 1}, so their correction is unsure",
            )


def _response(fields: str, observed: Array, ideal: Array) -> Bandpowers:
    """Each field's transfer, and the share of E that goes into B."""
    found = {}
    with np.errstate(all="ignore"):
        if "T" in fields:
            found["transfer_TT"] = observed[:, :, 0].sum((0, 1)) / ideal[:, :, 0].sum((0, 1))
        if "B" in fields:
            own = measure_response(observed[:, :, -2:], ideal[:, :, -2:])
            found |= dict(zip(("transfer_EE", "transfer_BB", "leak"), own, strict=True))
    return found


def _undoing(names: Sequence[str], response: Mapping[str, Array]) -> Array:
    """The matrix from the observed bandpowers of all spectra to the sky's."""
    if not all(
        np.isfinite(own).all() and (name == "leak" or own.all()) for name, own in response.items()
    ):
        raise InputError("the simulations of the signal must have power in every bin and field")
    each = [
        np.sqrt(np.abs(response[f"transfer_{a * 2}"] * response[f"transfer_{b * 2}"]))
        for a, b in map(tuple, names)
    ]
    matrix, bins = np.diag(np.ravel(each)), np.arange(each[0].size)
    if "leak" in response:
        e, b = (names.index(name) * bins.size + bins for name in ("EE", "BB"))
        matrix[e, b] = matrix[b, e] = response["leak"]
    return np.asarray(np.linalg.inv(matrix))


def _blended(of_data: Array, of_simulations: Array, samples: Array) -> Array:
    """The samples' own covariance as far as they scatter like the data, and the model's beyond.

    The first two are models. Simulations of the noise alone thus leave the signal's part as it is.
    """
    data, simulated = (np.sqrt(np.diag(own)) for own in (of_data, of_simulations))
    scale = np.minimum(data / simulated, 1)
    rest = np.sqrt(1 - np.minimum(simulated / data, 1) ** 2)
    found = calibrated_covariance(samples, of_simulations)
    return np.asarray(found * np.outer(scale, scale) + of_data * np.outer(rest, rest))
