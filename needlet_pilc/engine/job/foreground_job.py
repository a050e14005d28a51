"""Makes of a run the job that maps its foregrounds, and names the files that it will write."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.cautions import Caution
from ...core.errors import Findings, InputError, suggestion
from ...core.limits import MAX_LMAX
from ...io.files import check_folder, check_output, same_file
from ...io.maps.opening import MapOpener
from ..settings.description import Run, Target
from .input_filters import FilterDesigner
from .job import FieldJob, Job
from .preparation import methods_of, paths_in, prepare

MODES = "modes"
_QUIET_BEAM = 0.02
_MOST_COLUMNS = 999  # of a FITS table


@dataclass(frozen=True)
class ForegroundJob:
    """`files` are by the channels' names. The job's own `output` is the map of `modes`."""

    job: Job
    files: dict[str, Path]
    modes: Path

    def wanted(self, field: FieldJob) -> list[int]:
        """The field's channels at which foregrounds are written."""
        return [k for k, channel in enumerate(field.channels) if channel.name in self.files]


def prepare_foregrounds(
    given: Run, run_file: Path | None, folder: Path, names: Sequence[str] | None
) -> ForegroundJob:
    check_folder(folder)
    _check_noise(given)
    modes = folder / f"{MODES}.fits"
    job, findings = prepare(_separating(given, modes), run_file), Findings()
    if lmax := _quiet_lmax(job):
        with suppress(InputError):  # the run's tables or lists may fit only the default bands
            job = prepare(job.run.model_copy(update={"lmax": lmax}), run_file)
    for field in job.fields:
        check_separable(field, findings)
    files = _files(job, folder, names, findings)
    read = [*filter(None, [run_file]), *job.inputs.files, *paths_in(_without_outputs(given))]
    for path in (modes, *files.values()):
        if any(same_file(path, own) for own in given.outputs):
            findings.problem(f"{path}: is the run's own output; choose another folder")
        with findings.checking():
            check_output(path, read)
            _check_replaceable(path)
    findings.raise_problems()
    return ForegroundJob(job.with_warnings(*_unused(given)), files, modes)


def _check_replaceable(path: Path) -> None:
    """The maps take their channels' names, which other maps of those channels may have too."""
    cards: dict[str, str] = {}
    with suppress(InputError):
        cards = MapOpener(Findings()).tables(path)[0].header.cards if path.exists() else {}
    ours = "DOMAIN" in cards and cards.get("METHOD", "g").startswith("g")
    if cards and not ours:
        raise InputError(
            f"{path}: is a map that `foregrounds` did not write; choose another folder"
        )


def _without_outputs(run: Run) -> Run:
    return run.model_copy(update=dict.fromkeys(("output", "fits", "scratch")))


def _check_noise(run: Run) -> None:
    own = {number: spec for number, spec in enumerate(run.channel, 1) if not spec.external}
    lacking = [str(number) for number, spec in own.items() if spec.depth is None]
    if run.has_noise_maps or not lacking:
        return
    if len(lacking) < len(own):
        raise InputError(
            f"`depth` is needed in all channels, and is missing in channel {', '.join(lacking)}"
            + "; `splits` and `noise` serve only if every channel has one of them"
            * any(spec.splits or spec.noise is not None for spec in own.values())
        )
    raise InputError(
        "foregrounds are told from noise by its level, which this run does not state. Give every "
        "channel `splits` (two maps with independent noise), `noise` (a simulation of it) or "
        "`depth` (its white noise in uK_CMB arcmin)"
    )


def _separating(run: Run, modes: Path) -> Run:
    """The run without the settings that only shape a map of the CMB.

    That includes the mask: modes that were counted outside it would miss most of what it hides.
    """
    # The pixel domain sums the noise only if it is subtracted. Elsewhere that would widen windows.
    sums_noise = run.domain == "pixel" and run.has_noise_maps
    return run.model_copy(
        update={
            "method": ["ilc" if m.stokes == "T" else "pilc" for m in methods_of(run)],
            "output": modes,
            "fits": None,
            "mask": None,
            "itf": None,
            "target": Target(),
            "deproject": [[]],
            "component": [],
            "noise_share": float(sums_noise),
            "adaptive": False,
            # One fit for all scales must weigh them as the result does, or it drops faint modes.
            "whiten": run.domain != "pixel",
            run.domain: getattr(run, run.domain).model_copy(update={"whiten": None}),
        }
    )


def rings(job: Job, field: FieldJob) -> bool:
    """Whether T is cut off where its beam still passes so much that the Galaxy would ring."""
    return field.stokes == "T" and job.transforms(field) and field.filters.beam[0, -1] > _QUIET_BEAM


def _quiet_lmax(job: Job) -> int | None:
    """A band limit past the default one that ends the ringing, if all channels reach one."""
    if job.run.lmax is not None or not rings(job, job.fields[0]):
        return None
    finest = max(c.grid(field.stokes)[0].nside for field in job.fields for c in field.channels)
    widest = replace(job.geometry, lmax=min(3 * min(job.geometry.nside, finest) - 1, MAX_LMAX))
    designers = [FilterDesigner(job.run, f.method, f.channels, widest) for f in job.fields]
    reach = min(d.transfer(k, d.target)[1] for d in designers for k in range(len(d.channels)))
    quiet = np.flatnonzero(np.exp(designers[0].target[0, : reach + 1]) <= _QUIET_BEAM)
    return int(quiet[0]) if quiet.size else None


def _unused(run: Run) -> list[Caution]:
    given = {
        "mask": run.mask is not None,
        "target": not run.target.is_cmb,
        "deproject": any(run.deproject),
        "noise_share": run.noise_share is not None,
        "itf": any(method.templates for method in methods_of(run)),
    }
    keys = ", ".join(f"`{key}`" for key, present in given.items() if present)
    message = Caution(
        "idle_for_foregrounds",
        f"foregrounds are fitted to all channels on all the observed sky, without {keys}",
    )
    return [message] if keys else []


def check_separable(field: FieldJob, findings: Findings) -> None:
    if len(field.channels) < 2:
        findings.problem("one channel alone cannot tell its foregrounds from the CMB")
    filters = field.filters
    # Past its reach, such a channel would show the foregrounds of the one that stands in for it.
    for k in filters.terms[len(field.channels) :, 0]:
        findings.problem(
            f"channel '{filters.names[k]}' is unusable {filters.gap(k)}, and the pixel domain "
            "needs every channel on all scales to find foregrounds; lower `lmax`, or use "
            "the needlet or harmonic domain"
        )
    if len(field.scales.active) > _MOST_COLUMNS:
        findings.problem(f"harmonic, edges: a map of modes holds at most {_MOST_COLUMNS} bins")


def _files(
    job: Job, folder: Path, names: Sequence[str] | None, findings: Findings
) -> dict[str, Path]:
    known = [c.name for c in job.inputs.channels if any(c in f.channels for f in job.fields)]
    if names is not None and not names:
        findings.problem("the list of channels is empty; leave it out to have them all")
    for name in names or ():
        if name not in known:
            findings.problem(f"no channel in use is named '{name}'; {suggestion(name, known)}")
    chosen = [name for name in known if names is None or name in names]
    # Some file systems ignore case.
    taken = [MODES, *(name.casefold() for name in chosen)]
    for name in chosen:
        if {"/", "\0"} & set(name) or len(name.encode()) > 250:
            findings.problem(f"channel '{name}' cannot name a file; give it another `name`")
        elif taken.count(name.casefold()) > 1:
            findings.problem(
                f"channel '{name}' would share its file with another channel or with "
                f"{MODES}.fits; give it another `name`"
            )
    findings.raise_problems()
    return {name: folder / f"{name}.fits" for name in chosen}
