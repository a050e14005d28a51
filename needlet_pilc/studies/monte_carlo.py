"""Runs a study: shares out the simulations, keeps each record, and writes the study file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError, PilcError, cause_of
from ..core.progress import Progress, choose_progress
from ..core.streams import Array
from ..core.version import __version__
from ..engine.result import Result
from ..engine.runtime.executors import ProcessGroup, results
from ..engine.runtime.limits import ProcessLimits, limits_for, process_budget
from ..engine.runtime.machine import return_free_memory
from ..engine.runtime.scratch import Checkpoint, CheckpointFolder
from ..engine.runtime.session import Session, open_session
from ..engine.settings.numbered import index_ranges
from ..engine.settings.run_file import Description, read_description, validated
from ..power.master.estimator import Master
from ..sky.simulation import absolute_paths
from ..sky.theory import cmb_spectra, highest_multipole, tensor_spectra
from .batches import Batch, Recipe
from .description import MonteCarlo
from .growing import GrowingStudy, steadily
from .records import SPECTRA, SimulationRunner
from .setup import Setup
from .study import Study

# Apodizing a mask loads SciPy's trees and holds a few maps of nside 256.
_FOR_SPECTRA = 70e6
_MOST_WARNINGS = 20


@dataclass(frozen=True)
class Outcome:
    """What one run did to a study. The lists are of the indices of simulations."""

    path: Path
    computed: list[int]
    failed: list[int]


def montecarlo(
    description: Description | None = None,
    *,
    force: bool = False,
    progress: bool | Progress = False,
    **keys: Any,
) -> Study:
    """Clean many skies by several methods, write the study and return it.

        montecarlo(output="study.h5", instrument="core", nside=128, sims=100, seed=1)

    If `output` is a study with the same settings, only the simulations that it lacks are computed,
    and they are added to it. Any other file there is left alone, and an `InputError` says why.

    A simulation that fails gives a warning and is listed in `Study.failures`. Calling again then
    repeats only the failed ones.

    Args:
        description: The path of a TOML file, or a mapping with the same keys.
        force: Whether to start afresh, and replace whatever is at `output`.
        progress: Whether to show the stages on standard error.
        **keys: Keys of a study, which override those of `description`. `output`, the HDF5 file,
            and `sims`, the number of skies, are needed. Others are `methods`, `domain`, `mask`,
            `edges` of the bins in l, `apodize` in degrees, `workers`, and those of `simulate`
            that describe the sky. The manual lists them all.

    Returns:
        The study, with all the simulations that its file holds.
    """
    path = run_study(description, keys, choose_progress(progress), None, force=force).path
    return steadily(path, lambda: Study(path))


def run_study(
    description: Description | None,
    keys: Mapping[str, Any],
    progress: Progress,
    group: ProcessGroup | None,
    *,
    force: bool,
) -> Outcome:
    given, source = read_description({} if description is None else description)
    if isinstance(result := keys.get("weights"), Result):
        if not result.is_saved:
            raise InputError("a study refers to its weights by their file; `save` the result first")
        keys = {**keys, "weights": result.path}
    spec = validated(MonteCarlo, given | absolute_paths(keys), source)
    setup, group = Setup(spec, source), group or ProcessGroup.local(spec.workers)
    output, recipe = GrowingStudy(spec.output, force=force), Recipe(__version__, setup.provenance)
    found = output.earlier(recipe, "in this run")
    stamps = found.stamps if found else {}
    # A finished simulation stays if its maps have since been deleted, but not if they have changed.
    outdated = {
        index: stamps[index]
        for index in spec.indices
        if stamps.get(index) and setup.stamp(index) not in (stamps[index], None)
    }
    wanted = [index for index in spec.indices if index not in stamps or index in outdated]
    if not wanted:
        return Outcome(spec.output, [], [])
    if outdated:
        progress.warn(
            Caution(
                "simulations_changed",
                "the files of these simulations have changed, so they are computed again: "
                + index_ranges(outdated),
            )
        )
    limits = limits_for(spec, group, setup.cleaned.nside, _FOR_SPECTRA * bool(spec.spectra))
    # Each job of an array has its own scratch folder, and so finds its own work when it resumes.
    job = spec.output.with_name(f"{spec.output.name}.{spec.first}") if spec.first else spec.output
    with (
        open_session(job, spec.scratch, limits, group, progress) as session,
        limits.workspace(session.store.folder) as keeping,
    ):
        session.warn(*setup.findings.warnings)
        runner, master = setup.runner(session, keeping, process_budget(spec, group))
        session.workspace.drop_buffer()
        return_free_memory()
        checkpoints, failures = _simulate(setup, wanted, runner, session)
        computed = _computed_batch(setup, master, checkpoints, failures, session.warnings)
        output.add(recipe, computed.place, partial(_joined, computed, outdated))
    return Outcome(spec.output, sorted(checkpoints), sorted(failures))


def _joined(computed: Batch, outdated: Mapping[int, str], earlier: Batch | None) -> list[Batch]:
    batches = [computed]
    if earlier:
        rows = {i: row for i, row in earlier.rows.items() if earlier.stamps[i] != outdated.get(i)}
        batches.insert(0, replace(earlier, rows=rows))
    if not any(batch.rows for batch in batches):
        index, cause = min(computed.failures.items())
        raise PilcError(f"every simulation failed; simulation {index}: {cause}")
    return batches


def _simulate(
    setup: Setup, indices: list[int], runner: SimulationRunner, session: Session
) -> tuple[dict[int, Checkpoint], dict[int, str]]:
    store = session.store
    checkpoints, failures, tasks = {}, {}, {}
    with session.stage("Simulations", len(indices)) as advance:
        for index in indices:
            key = setup.key(index)
            if checkpoint := store.find(f"sim-{index}", key):
                checkpoints[index] = checkpoint
                advance(f"simulation {index}, kept from an earlier run")
            else:
                stamp = setup.stamp(index) or ""
                tasks[index] = partial(_attempt, runner, index, key, stamp, store, session.limits)
        for index, outcome in results(session.executor, tasks):
            if isinstance(outcome, str):
                failures[index] = outcome
                session.progress.warn(
                    Caution("simulation_failed", f"simulation {index} failed: {outcome}")
                )
            else:
                checkpoints[index] = outcome
            advance(f"simulation {index}" + ", failed" * (index in failures))
    said = dict.fromkeys(
        Caution(*record) for i in sorted(checkpoints) for record in checkpoints[i].notes["warnings"]
    )
    session.warn(*list(said)[:_MOST_WARNINGS])
    return checkpoints, failures


def _attempt(
    runner: SimulationRunner,
    index: int,
    key: str,
    stamp: str,
    store: CheckpointFolder,
    limits: ProcessLimits,
) -> Checkpoint | str:
    """The simulation's record on the store, or why there is none."""
    try:
        with limits.workspace(store.folder) as workspace:
            record = runner.record(index, workspace)
        warnings = record.pop("warnings", np.empty(0)).tolist()
        if spoilt := [name for name, values in record.items() if not np.isfinite(values).all()]:
            return f"{spoilt[0]} is not finite"
        checkpoint = store.begin(
            f"sim-{index}", {n: (1, v.size, v.dtype) for n, v in record.items()}
        )
        for name, values in record.items():
            checkpoint[name].write(0, values.reshape(1, -1))
        checkpoint.notes = {"shapes": {n: v.shape for n, v in record.items()}, "warnings": warnings}
        checkpoint.notes["stamp"] = stamp
        store.seal(f"sim-{index}", key, checkpoint)
    except Exception as error:  # noqa: BLE001 - whatever ends one simulation must spare the rest
        return cause_of(error)
    return checkpoint


def _computed_batch(
    setup: Setup,
    master: Master | None,
    checkpoints: Mapping[int, Checkpoint],
    failures: Mapping[int, str],
    warnings: Sequence[Caution],
) -> Batch:
    """The simulations of this run, whose records are in scratch."""
    indices, cleaned = sorted(checkpoints), setup.cleaned
    shapes = _shapes(checkpoints[indices[0]]) if indices else {}
    if odd := [i for i in indices if _shapes(checkpoints[i]) != shapes]:
        raise InputError(f"simulations {indices[0]} and {odd[0]} differ in their bins or bands")

    def read(name: str, start: int, stop: int) -> Array:
        rows = [checkpoints[index][name].read() for index in indices[start:stop]]
        return np.reshape(rows, (-1, *shapes[name]))

    names = {"channels": cleaned.channels, "methods": setup.methods, "covariances": setup.spec.fits}
    return Batch(
        "in this run",
        Recipe(__version__, setup.provenance),
        setup.spec.settings(),
        names,
        cleaned.nside,
        {"frequencies": np.array(cleaned.frequencies, float)} | _bins(setup, master),
        {name: (shape, checkpoints[indices[0]][name].dtype) for name, shape in shapes.items()},
        {index: row for row, index in enumerate(indices)},
        {index: checkpoints[index].notes["stamp"] for index in indices},
        failures,
        warnings,
        read,
    )


def _bins(setup: Setup, master: Master | None) -> dict[str, Array]:
    if master is None:
        return {}
    spectra = SPECTRA[setup.stokes]
    bins = {"bins/edges": master.edges, "bins/modes": master.modes_of(2 * master.fields[-1])}
    if (lmax := min(setup.cleaned.lmax, master.layout.lmax)) <= highest_multipole():
        for name, theory in (("scalar", cmb_spectra), ("tensor", tensor_spectra)):
            expected = master.expected(theory(lmax))
            bins[f"bins/{name}"] = np.array([expected[spectrum] for spectrum in spectra])
    return bins


def _shapes(checkpoint: Checkpoint) -> dict[str, tuple[int, ...]]:
    return {name: tuple(shape) for name, shape in checkpoint.notes["shapes"].items()}
