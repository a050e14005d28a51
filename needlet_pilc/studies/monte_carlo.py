"""Runs a study: shares out the simulations, keeps each record, and writes the study file."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import PilcError
from ..core.progress import Progress, choose_progress
from ..engine.executors import Team, results
from ..engine.resources import return_free_memory
from ..engine.run_file import Description, read_description, validated
from ..engine.scratch import Piece, Shelf
from ..engine.session import Allowance, Session
from ..io.files import replacing
from .allowances import allowance_for, process_budget, session_for
from .simulation import absolute_paths
from .study import Study
from .study_description import MonteCarlo
from .study_file import write_study
from .study_setup import Setup
from .trials import Trial

# Apodizing a mask loads SciPy's trees and holds a few maps of nside 256.
_FOR_SPECTRA = 70e6
_MOST_WARNINGS = 20


class _UnfinishedError(PilcError):
    """Leaves the finished simulations in scratch, for the next attempt."""


def montecarlo(
    description: Description | None = None, *, progress: bool | Progress = False, **keys: Any
) -> Study:
    """Clean many skies by several methods, write the study and return it.

    `description` is the path of a TOML file or a mapping, and keywords override its keys:
    `montecarlo(output="study.h5", instrument="core", nside=128, sims=100, seed=1)`.
    A simulation that fails gives a warning and is listed in `Study.failures`; the same call then
    repeats only those.
    """
    return run_study(description, keys, choose_progress(progress), None)


def run_study(
    description: Description | None, keys: Mapping[str, Any], progress: Progress, team: Team | None
) -> Study:
    given, source = read_description({} if description is None else description)
    spec = validated(MonteCarlo, given | absolute_paths(keys), source)
    setup, team = Setup(spec, source), team or Team.local(spec.workers)
    allowance = allowance_for(spec, team, setup.product.nside, _FOR_SPECTRA * bool(spec.spectra))
    with (
        suppress(_UnfinishedError),
        session_for(spec.output, spec, allowance, team, progress) as (session, tag),
        allowance.workspace(session.shelf.folder) as keeping,
    ):
        session.warn(*setup.findings.warnings)
        trial, master = setup.trial(session, keeping, process_budget(spec, team))
        session.workspace.drop_buffer()
        return_free_memory()
        pieces, failures = _simulate(setup, trial, session)
        if not pieces:
            index, cause = min(failures.items())
            raise PilcError(f"every simulation failed; simulation {index}: {cause}")
        with replacing([spec.output], tag) as (draft,):
            write_study(draft, setup, master, pieces, failures, session.warnings)
        if failures:
            raise _UnfinishedError
    return Study(spec.output)


def _simulate(
    setup: Setup, trial: Trial, session: Session
) -> tuple[dict[int, Piece], dict[int, str]]:
    shelf, indices = session.shelf, setup.spec.indices
    pieces, failures, tasks = {}, {}, {}
    with session.stage("Simulations", len(indices)) as advance:
        for index in indices:
            key = setup.key(index)
            if piece := shelf.find(f"sim-{index}", key):
                pieces[index] = piece
                advance(f"simulation {index}, kept from an earlier run")
            else:
                tasks[index] = partial(_attempt, trial, index, key, shelf, session.allowance)
        for index, outcome in results(session.executor, tasks):
            if isinstance(outcome, str):
                failures[index] = outcome
                session.progress.warn(f"simulation {index} failed: {outcome}")
            else:
                pieces[index] = outcome
            advance(f"simulation {index}" + ", failed" * (index in failures))
    said = dict.fromkeys(text for i in sorted(pieces) for text in pieces[i].notes["warnings"])
    session.warn(*list(said)[:_MOST_WARNINGS])
    return pieces, failures


def _attempt(trial: Trial, index: int, key: str, shelf: Shelf, allowance: Allowance) -> Piece | str:
    """The simulation's record on the shelf, or why there is none."""
    try:
        with allowance.workspace(shelf.folder) as workspace:
            record = trial.record(index, workspace)
        warnings = record.pop("warnings", np.empty(0)).tolist()
        if spoilt := [name for name, values in record.items() if not np.isfinite(values).all()]:
            return f"{spoilt[0]} is not finite"
        piece = shelf.begin(f"sim-{index}", {n: (1, v.size, v.dtype) for n, v in record.items()})
        for name, values in record.items():
            piece[name].write(0, values.reshape(1, -1))
        piece.notes = {"shapes": {n: v.shape for n, v in record.items()}, "warnings": warnings}
        shelf.seal(f"sim-{index}", key, piece)
    except PilcError as error:
        return str(error)
    except Exception as error:  # noqa: BLE001 - whatever ends one simulation must spare the rest
        return f"{type(error).__name__}: {error}"
    return piece
