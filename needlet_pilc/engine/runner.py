"""The one pipeline: survey the maps, clean each part in its domain, and write the result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..core.progress import Progress, choose_progress
from ..core.streams import Source, Store
from ..io.files import replacing
from ..io.hdf5 import DiskArray, allocate
from ..io.map_writers import MapLabels, MarkingUnseen, write_fits_maps
from ..io.results import Entry, complete_result
from .archive import job_entries, map_cards, map_labels, part_entries, taper_name
from .cautions import fit_warnings
from .executors import Team
from .fitting import Outcome
from .harmonic_run import run_harmonic
from .job import Job, check_unchanged, prepare
from .needlet_run import run_needlet
from .pixel_run import run_pixel
from .planner import make_plan
from .result import Result
from .run_file import Description, load_run
from .scratch import Scratch, Shelf
from .session import Session
from .skies import Skies

_DOMAINS: dict[str, Callable[[Skies, Mapping[str, Store]], Outcome]] = {
    "pixel": run_pixel,
    "harmonic": run_harmonic,
    "needlet": run_needlet,
}


def clean(run: Description, *, progress: bool | Progress = False) -> Result:
    """Clean a sky, write the result and return it.

    `run` is the path of a run file, a mapping with the same keys, or a `Run`. In the last two, a
    NumPy array may stand for any file. `progress=True` shows the stages on standard error.
    Bad input raises `InputError`, and any other foreseen failure `PilcError`.
    """
    return execute(prepare(*load_run(run)), choose_progress(progress))


def execute(job: Job, progress: Progress, team: Team | None = None) -> Result:
    run, pixels = job.run, 12 * job.geometry.nside**2
    with open_session(job, progress, team) as (session, tag), replacing(run.outputs, tag) as drafts:
        all_skies = [Skies(job, part, session) for part in job.parts]
        for skies in all_skies:
            skies.survey()
        shape = (sum(part.method.components for part in job.parts), pixels, np.float32)
        names = {
            name: "map" if name == "data" else name for part in job.parts for name in part.outputs
        }
        maps = allocate(drafts[0], dict.fromkeys(names.values(), shape))
        entries, row = dict[str, Entry](), 0
        for skies in all_skies:
            part, components = skies.part, skies.part.method.components
            outputs = {
                name: MarkingUnseen(maps[names[name]].rows(row, components), skies.footprint.hidden)
                for name in part.outputs
            }
            outcome = _DOMAINS[run.domain](skies, outputs)
            if outcome.fit:
                session.warn(*fit_warnings(job, part, outcome.fit))
            entries |= part_entries(skies, outcome)
            row += components
        with session.stage("Writing the result", len(drafts)) as advance:
            if run.fits:
                _write_fits(drafts[1], job, maps, all_skies)
                advance(str(run.fits))
            complete_result(drafts[0], entries | job_entries(job, session))
            advance(str(run.output))
        check_unchanged(job.inputs)
    return Result(run.output)


@contextmanager
def open_session(job: Job, progress: Progress, team: Team | None) -> Iterator[tuple[Session, str]]:
    """Refuse a job that does not fit, else yield its session and a tag that is its alone."""
    run, team = job.run, team or Team.local(job.run.workers)
    plan = make_plan(job, team)
    with (
        Scratch(run.scratch or run.output.parent, run.output) as scratch,
        plan.allowance.workspace(scratch.folder) as workspace,
        team.working() as executor,
    ):
        session = Session(Shelf(scratch.folder), plan.allowance, workspace, executor, progress)
        session.warn(*job.warnings)
        yield session, scratch.tag


def _write_fits(
    path: Path, job: Job, maps: Mapping[str, DiskArray], all_skies: Sequence[Skies]
) -> None:
    labels = map_labels(job)
    extensions: dict[str, tuple[Source, MapLabels]] = {
        n.upper(): (m, labels) for n, m in maps.items()
    }
    for skies in reversed(all_skies):
        if skies.footprint.taper is not None:
            own = MapLabels(["TAPER"], labels.nside, "", labels.frame)
            extensions[taper_name(job, skies.part).upper()] = skies.footprint.taper, own
    write_fits_maps(path, extensions, map_cards(job))
