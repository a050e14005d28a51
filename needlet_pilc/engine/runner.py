"""The one pipeline: survey the maps, clean each field in its domain, and write the result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ..core.progress import Progress, choose_progress
from ..core.streams import Source, Store
from ..io import datasets
from ..io.files import check_unchanged, replacing
from ..io.hdf5 import allocate
from ..io.maps.writers import MarkingUnseen
from ..io.results import Entry, ResultFile, complete_result
from .archive import field_entries, job_entries, scalar_labels
from .fits_copy import write_fits_copy
from .job.channels import MapSet
from .job.job import Job
from .job.preparation import prepare
from .planner import make_plan
from .result import Result
from .runtime.executors import ProcessGroup
from .runtime.private import PrivateFolder
from .runtime.session import Session, open_session
from .settings.run_file import Description, load_run
from .stages.blending import blended, layer_store
from .stages.clean.cautions import fit_warnings
from .stages.clean.pipeline import CLEANING, DOMAIN_STAGES, Workload
from .stages.clean.target_noise import TargetNoise
from .stages.prepare.cleaning import Cleaning
from .stages.prepare.dipoles import restore_dipoles
from .stages.prepare.layers import layers_of

_UNSAVED = "unsaved-result.h5"


def clean(run: Description, *, progress: bool | Progress = False) -> Result:
    """Remove the foregrounds from a set of frequency maps.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`. In the last two,
            a NumPy array may stand for any file.
        progress: Whether to show the stages on standard error.

    Returns:
        The cleaned map with its weights. If the run has no `output`, the result lies in a
        temporary file that is removed with it, and `Result.save` keeps it.

    Raises:
        InputError: The settings or the maps have a fault. The message lists all that were found.
        PilcError: Something else went wrong, such as a full disk.
    """
    return execute(prepare(*load_run(run)), choose_progress(progress))


def execute(job: Job, progress: Progress, group: ProcessGroup | None = None) -> Result:
    with ExitStack() as on_failure:
        output = job.run.output
        if output is None:
            output = on_failure.enter_context(PrivateFolder(job.run.scratch)).path / _UNSAVED
        _write_result(job, output, progress, group)
        result = Result(output, inputs=job.inputs.protected)  # it holds on to a private folder
        on_failure.pop_all()
    return result


def _write_result(job: Job, output: Path, progress: Progress, group: ProcessGroup | None) -> None:
    run, pixels = job.run, job.geometry.pixelization.size
    with (
        planned_session(job, progress, group) as session,
        replacing([output, run.fits] if run.fits else [output], session.tag) as drafts,
    ):
        layers = [layers_of(job, field, session) for field in job.fields]
        shape = (sum(field.method.components for field in job.fields), pixels, np.float32)
        names = {
            name: "map" if name is MapSet.DATA else name.value
            for field in job.fields
            for name in field.outputs
        }
        maps = allocate(drafts[0], dict.fromkeys(names.values(), shape))
        entries, beside, row = dict[str, Entry](), dict[str, Source](), 0
        for field, cleanings in zip(job.fields, layers, strict=True):
            components = field.method.components
            outputs = {name: maps[names[name]].rows(row, components) for name in field.outputs}
            own = _clean_layers(cleanings, outputs, entries, session)
            beside = {
                datasets.beside(name, second=job.is_second(field)): values
                for name, values in own.items()
            } | beside
            row += components
        entries |= {n: Entry(m, scalar_labels(job, n).attributes()) for n, m in beside.items()}
        session.workspace.drop_buffer()
        with session.stage("Writing the result", len(drafts)) as advance:
            complete_result(drafts[0], entries | job_entries(job, session))
            advance(str(run.output or "in a temporary file"))
            if run.fits:
                write_fits_copy(ResultFile(drafts[0]), drafts[1])
                advance(str(run.fits))
        check_unchanged(job.inputs.files)


def _clean_layers(
    cleanings: Sequence[Cleaning],
    outputs: Mapping[MapSet, Store],
    entries: dict[str, Entry],
    session: Session,
) -> dict[str, Source]:
    """Write one field's maps, add to the result's `entries`, and return the maps that go beside."""
    first = cleanings[0]
    if len(cleanings) == 1:
        hidden, taper = first.footprint.hidden, first.footprint.taper
        entries |= _clean(first, {n: MarkingUnseen(out, hidden) for n, out in outputs.items()})
        return {"taper": taper} if taper else {}
    stores = [{name: layer_store(cleaning, name) for name in outputs} for cleaning in cleanings]
    for number, (cleaning, own) in enumerate(zip(cleanings, stores, strict=True)):
        entries |= {datasets.layer(number) + name: e for name, e in _clean(cleaning, own).items()}
    with session.stage(first.title("Blending layers"), len(outputs)) as advance:
        for name, out in outputs.items():
            blend = blended(cleanings, [own[name] for own in stores])
            session.workspace.copy(blend.sky, MarkingUnseen(out))
            advance(name)
        beside = {"taper": blend.taper} if blend.is_tapered else {}
        beside["channel_count"] = blend.channel_count
        return {name: session.keep(f"{name}-{first.field.stokes}", m) for name, m in beside.items()}


def _clean(cleaning: Cleaning, outputs: Mapping[MapSet, Store]) -> dict[str, Entry]:
    job, session, target_noise = cleaning.job, cleaning.session, TargetNoise(cleaning)
    solution = DOMAIN_STAGES[job.run.domain].clean(cleaning, outputs)
    if cleaning.dipoles:
        taper = cleaning.footprint.taper
        restore_dipoles(cleaning.maps, cleaning.dipoles, solution.overall, taper, outputs)
    if solution.fit:
        session.warn(*fit_warnings(job, cleaning.field, solution.fit))
    session.warn(*target_noise.warnings(solution))
    return field_entries(cleaning, solution)


@contextmanager
def planned_session(
    job: Job, progress: Progress, group: ProcessGroup | None, workload: Workload = CLEANING
) -> Iterator[Session]:
    """Refuse a job that does not fit, and else yield its session."""
    run, group = job.run, group or ProcessGroup.local(job.run.workers)
    limits = make_plan(job, group, workload).allowance
    with ExitStack() as stack:
        if run.outputs:
            named, parent = run.outputs[0], run.scratch
        else:
            # Nothing names this run, so it cannot be resumed and none of its scratch is kept.
            # MPI ranks on other nodes would not see this one's temporary folder.
            place = run.scratch or (Path.cwd() if group.executor else None)
            named, parent = stack.enter_context(PrivateFolder(place)).path / _UNSAVED, None
        session = stack.enter_context(open_session(named, parent, limits, group, progress))
        session.warn(*job.warnings)
        yield session
