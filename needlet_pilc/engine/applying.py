"""Puts other maps, or many simulations, through the weights of a result."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, overload

import numpy as np

from ..core.cautions import Caution
from ..core.errors import Findings, InputError, cause_of
from ..core.progress import KEPT, Progress, choose_progress
from ..core.streams import Array
from ..io.files import check_output, identity
from ..io.maps.opening import MapOpener
from ..io.results import ResultFile, is_result
from .job.preparation import paths_in
from .planner import make_plan
from .replay import Replay, count_differs, prepare_replay
from .result import Result, ResultOrPath, as_result
from .runner import execute
from .runtime.executors import ProcessGroup, results
from .runtime.limits import ProcessLimits
from .runtime.session import open_session
from .settings.description import Channel, Run
from .settings.numbered import check_numbered, is_numbered, numbered, read_numbers
from .settings.run_file import Description, load_run
from .settings.values import ARRAY_MARK

Maps = Description | Sequence[Any] | Array
Numbers = str | int | Iterable[int]

_MOST_WARNINGS = 20
_OF_ARRAYS = ("unit", "ordering", "convention", "zero_is_missing")


@dataclass(frozen=True)
class AppliedSimulations:
    """What `apply` made of a set of simulations.

    Attributes:
        outputs: The file of each simulation that is finished, by its number. It is the `output`,
            which `Result` opens, or the `fits` file if the run names only that.
        kept: The numbers of those that an earlier call had finished.
        failures: Why each of the others has no output, by its number.
    """

    outputs: dict[int, Path]
    kept: list[int]
    failures: dict[int, str]


@overload
def apply(
    result: ResultOrPath, other: Maps, *, sims: None = None, progress: bool | Progress = False
) -> Result: ...
@overload
def apply(
    result: ResultOrPath, other: Maps, *, sims: Numbers, progress: bool | Progress = False
) -> AppliedSimulations: ...
def apply(
    result: ResultOrPath,
    other: Maps,
    *,
    sims: Numbers | None = None,
    progress: bool | Progress = False,
) -> Result | AppliedSimulations:
    """Put other maps through a result's weights, without fitting anything.

    Use it to see how much of a simulation's noise or foregrounds a cleaning lets through. The
    beams, the footprint and the bands are those of the result.

    Args:
        result: A result, or the path of one.
        other: The maps, as a run of which only the outputs, the resources and each channel's file
            matter. Its channels are matched by name if they have the result's names, and otherwise
            by position. It may also be a plain list with one channel, path or array for each
            channel of the result, or a mapping from their names to those.
            If the result was made from arrays, a bare array is taken to
            have the unit, ordering and convention that were stated for the one it replaces.
        sims: The numbers of some simulations, such as "0-99" or `range(100)`. Each takes the place
            of {sim} or {sim:04d} in the files and outputs of `other`. They are shared out over
            its `workers`, and those that an earlier call finished are skipped. One that fails
            gives a warning, and the others go on.
        progress: Whether to show the stages on standard error.

    Returns:
        The combined map. If `other` has no `output`, the result is unsaved, as that of `clean` is.
        With `sims`, the `outputs` of the simulations and the `failures`, by their numbers.
    """
    fitted = as_result(result)
    names = [channel["name"] for channel in fitted.run["channel"]]
    if isinstance(other, Mapping) and "channel" not in other and other.keys() & set(names):
        other = [other[name] for name in names if name in other]
    if isinstance(other, np.ndarray | Sequence) and not isinstance(other, str):
        other = {"channel": _listed_channels(other, fitted.run["channel"])}
    if sims is not None:
        numbers = read_numbers(sims)
        return apply_to_simulations(fitted.path, other, numbers, choose_progress(progress), None)
    return execute(prepare_replay(fitted.path, other), choose_progress(progress))


def _listed_channels(given: Sequence[Any] | Array, stored: list[dict[str, Any]]) -> list[Any]:
    count = len(given) if getattr(given, "ndim", 1) else 0
    if count != len(stored):
        raise InputError(count_differs(count, [channel["name"] for channel in stored]))
    channels = []
    for item, original in zip(given, stored, strict=True):
        if isinstance(item, Mapping | Channel):
            channels.append(item)
            continue
        # A file's header may have said what an array cannot, so only arrays pass their keys on.
        parts = item if isinstance(item, list | tuple) else [item]
        bare = all(isinstance(p, np.ndarray) and not hasattr(p, "unit") for p in parts)
        alike = bare and ARRAY_MARK in str(original.get("file") or original.get("splits"))
        channels.append(
            {"file": item} | {k: original[k] for k in _OF_ARRAYS if alike and k in original}
        )
    return channels


def apply_to_simulations(
    result: Path,
    other: Description,
    numbers: Sequence[int],
    progress: Progress,
    group: ProcessGroup | None,
) -> AppliedSimulations:
    given, run_file = load_run(other)
    if not given.outputs or not all(map(is_numbered, given.outputs)):
        raise InputError(
            "each simulation needs a file of its own: give an `output` or a `fits` file with {sim} "
            "or {sim:04d} where its number goes"
        )
    check_numbered([dict(channel) for channel in given.channel])
    runs, saved = {number: numbered(given, number) for number in numbers}, ResultFile(result)
    stamps = {number: _stamps(saved, run) for number, run in runs.items()}
    kept = [n for n, run in runs.items() if all(_is_finished(p, stamps[n]) for p in run.outputs)]
    wanted, failures = sorted(runs.keys() - set(kept)), dict[int, str]()
    if wanted:
        group = group or ProcessGroup.local(given.workers)
        limits = _limits(result, [runs[number] for number in wanted], group)
        # Not the first that is wanted: a batch that was killed must find its scratch again.
        first = runs[numbers[0]]
        with (
            open_session(
                first.outputs[0].with_suffix(".batch"), first.scratch, limits, group, progress
            ) as session,
            session.stage("Simulations", len(runs)) as advance,
        ):
            replay = Replay(result, session.store.folder, limits)
            protected = [*filter(None, [run_file])]
            tasks = {n: partial(_attempt, replay, runs[n], stamps[n], protected) for n in wanted}
            for number in kept:
                advance(f"simulation {number}, {KEPT}")
            for number, outcome in results(session.executor, tasks):
                if isinstance(outcome, str):
                    failures[number] = outcome
                    progress.warn(
                        Caution("simulation_failed", f"simulation {number} failed: {outcome}")
                    )
                elif len(session.warnings) < _MOST_WARNINGS:
                    session.warn(*outcome)
                advance(f"simulation {number}")
    outputs = {number: run.outputs[0] for number, run in runs.items() if number not in failures}
    return AppliedSimulations(outputs, kept, dict(sorted(failures.items())))


def _limits(result: Path, runs: Sequence[Run], group: ProcessGroup) -> ProcessLimits:
    """From the first simulation that can be opened. The others fail in their turn."""
    refusals = []
    for run in runs:
        try:
            job = prepare_replay(result, run)
        except InputError as error:
            refusals.append(error)
        else:
            return make_plan(job, group, runs=len(runs)).allowance
    raise refusals[0]


def _attempt(
    replay: Replay, run: Run, stamps: dict[str, str], protected: Sequence[Path]
) -> list[Caution] | str:
    """A simulation's warnings, or why it has no output."""
    try:
        for path in run.outputs:
            check_output(path, protected)
        return replay.execute(replace(replay.job(run), cards=stamps)).warnings
    except Exception as error:  # noqa: BLE001 - whatever ends one simulation must spare the rest
        return cause_of(error)


def _stamps(saved: ResultFile, run: Run) -> dict[str, str]:
    """Digests of what an output is made from: the weights, the keys, and any files that exist."""
    paths = [*paths_in([[own.file, own.splits, own.noise, own.ivar] for own in run.channel])]
    things: dict[str, object] = {
        "APPLIED": [saved.id, [channel.model_dump(mode="json") for channel in run.channel]]
    }
    with suppress(InputError):
        things["APPFILES"] = [identity(path)[1:3] for path in paths]
    return {
        key: "h" + hashlib.sha256(json.dumps(own).encode()).hexdigest()[:24]
        for key, own in things.items()
    }


def _is_finished(path: Path, stamps: dict[str, str]) -> bool:
    """An output stays if its maps have since been deleted, but not if they have changed."""
    with suppress(InputError):
        cards = (
            ResultFile(path).attributes("map")
            if is_result(path)
            else MapOpener(Findings()).tables(path)[0].header.cards
        )
        return all(cards.get(key) == value for key, value in stamps.items())
    return False
