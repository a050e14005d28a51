"""The one pipeline: survey the maps, clean each field in its domain, and write the result."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..core.progress import Progress, choose_progress
from ..io.files import check_unchanged, replacing
from ..io.results import Entry, ResultFile, complete_result
from .archive import allocate_maps, field_entries, job_entries
from .fits_copy import write_fits_copy
from .job.job import Job
from .job.preparation import prepare
from .planner import make_plan
from .result import Result
from .runtime.executors import ProcessGroup
from .runtime.limits import ProcessLimits
from .runtime.private import PrivateFolder
from .runtime.session import Session, open_session
from .settings.run_file import Description, load_run
from .stages.clean.pipeline import CLEANING, clean_field
from .stages.costs import Workload
from .stages.prepare.depth import depth_of
from .stages.prepare.layers import layers_of

_UNSAVED = "unsaved-result.h5"


def clean(run: Description, *, progress: bool | Progress = False) -> Result:
    """Remove the foregrounds from a set of frequency maps.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`. In the last two,
            a NumPy array may stand for any file. A HEALPix map has the shape (pixels) for T,
            (2, pixels) for Q and U, or (3, pixels), in the `unit` that its channel states.
        progress: Whether to show the stages on standard error.

    Returns:
        The cleaned map with its weights. If the run has no `output`, the result lies in a
        temporary file that is removed with it, and `Result.save` keeps it.

    Raises:
        InputError: The settings or the maps have a fault. The message lists all that were found.
        PilcError: Something else went wrong, such as a full disk.
    """
    return execute(prepare(*load_run(run)), choose_progress(progress))


def execute(
    job: Job,
    progress: Progress,
    group: ProcessGroup | None = None,
    limits: ProcessLimits | None = None,
    common: Path | None = None,
) -> Result:
    """Clean each field, and write the result under its name only once it is whole."""
    run = job.run
    with ExitStack() as on_failure:
        output = run.output or on_failure.enter_context(PrivateFolder(run.scratch)).path / _UNSAVED
        with (
            planned_session(job, progress, group, CLEANING, limits, common) as session,
            replacing([output, run.fits] if run.fits else [output], session.tag) as drafts,
        ):
            fields = [layers_of(job, field, session) for field in job.fields]
            entries = dict[str, Entry]()
            for layers, outputs in zip(fields, allocate_maps(job, drafts[0]), strict=True):
                if depth := depth_of([layer.maps for layer in layers]):
                    entries |= depth.entries(layers[0].field.stokes)
                solutions, beside = clean_field(layers, outputs, session)
                entries |= field_entries(job, layers, solutions, beside)
            session.workspace.drop_buffer()
            with session.stage("Writing the result", len(drafts)) as advance:
                complete_result(drafts[0], entries | job_entries(job, session), session.workspace)
                advance(str(run.output or "in a temporary file"))
                if run.fits:
                    write_fits_copy(ResultFile(drafts[0]), drafts[1])
                    advance(str(run.fits))
            check_unchanged(job.inputs.files)
        result = Result(output, inputs=job.inputs.protected)  # it holds on to a private folder
        on_failure.pop_all()
    return result


@contextmanager
def planned_session(
    job: Job,
    progress: Progress,
    group: ProcessGroup | None,
    workload: Workload = CLEANING,
    limits: ProcessLimits | None = None,
    common: Path | None = None,
) -> Iterator[Session]:
    """Refuse a job that does not fit, and else yield its session.

    A job of a batch has been given its `limits`, and a folder for the work that is `common` to all.
    """
    run, group = job.run, group or ProcessGroup.local(job.run.workers)
    limits = limits or make_plan(job, group, workload).allowance
    with ExitStack() as stack:
        if run.outputs:
            named, parent = run.outputs[0], run.scratch
        else:
            # Nothing names this run, so it cannot be resumed and none of its scratch is kept.
            # MPI ranks on other nodes would not see this one's temporary folder.
            place = run.scratch or (Path.cwd() if group.executor else None)
            named, parent = stack.enter_context(PrivateFolder(place)).path / _UNSAVED, None
        session = stack.enter_context(open_session(named, parent, limits, group, progress, common))
        session.warn(*job.warnings)
        yield session
