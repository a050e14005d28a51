"""Fits a job into its memory budget and onto its disks before any work starts."""

import importlib
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from ..core.cautions import Caution
from ..core.errors import Findings
from ..core.workspace import DEFAULT_BLOCK
from ..io.files import nearest_existing
from ..kernels.compiled import load_kernels
from ..sphere.frames import load_healpy
from .job.job import Job
from .job.preparation import prepare
from .job.simulated import simulated_paths, simulation_numbers
from .runtime.executors import ProcessGroup
from .runtime.limits import ProcessLimits, node_budget, worker_threads
from .runtime.machine import library_memory, return_free_memory
from .runtime.scratch import scratch_folder
from .settings.numbered import numbered
from .settings.run_file import Description, load_run
from .settings.values import size_text
from .stages.blending import blending_cost
from .stages.clean.pipeline import CLEANING
from .stages.costs import CostModel, FieldCost, StageCost, Workload
from .stages.prepare.analysis import analysis_cost
from .stages.prepare.dipoles import dipoles_cost
from .stages.prepare.layers import likely_layers, taper_bytes
from .stages.prepare.masking import masking_costs
from .stages.prepare.simulated import USUAL_BAND_LIMIT, simulations_cost
from .stages.prepare.survey import survey_cost
from .stages.prepare.unpacking import unpacking_cost
from .stages.prepare.whitening import whitening_cost

# What is allocated once and modelled nowhere: HDF5's caches, lazily loaded code, small tables.
_UNMODELLED = 34e6
_UNMODELLED_PER_MULTIPOLE = 6e3  # filters, tables of rings, and what the allocator keeps of them
_START_UP_SECONDS, _DISK_BYTES_A_SECOND = 2.0, 7e8


@dataclass(frozen=True)
class PlannedStage:
    """One stage's share of a plan."""

    name: str
    memory: int
    scratch: int
    seconds: float


@dataclass(frozen=True)
class PlannedSimulations:
    """A run's own simulations, the bytes of their files, and what `fit-r` takes to read them."""

    numbers: list[int]
    files: int
    size: int
    kept: int
    seconds: float


@dataclass(frozen=True)
class Plan:
    """What a run will take. Sizes are in bytes, and `memory` is the peak of all its processes."""

    stages: list[PlannedStage]
    memory: int
    budget: int
    scratch: int
    output: int
    seconds: float
    threads: int
    warnings: list[Caution]
    allowance: ProcessLimits
    simulations: PlannedSimulations | None = None


def plan(run: Description) -> Plan:
    """Check a run and work out what it will take, without running it or writing anything.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`.

    Returns:
        A plan with the run's `stages`, its peak `memory`, its `scratch` space and the size of its
        `output`, all in bytes, and a rough time in `seconds`. If the run has its own
        `simulations`, that holds their `numbers`, `files` and `size`, and what `fit_r` takes to
        read them: `seconds`, and the bytes that are `kept`.

    Raises:
        InputError: The run has a fault, lacks a simulation, or does not fit into the memory or
            onto the disk.
    """
    job = prepare(*load_run(run))
    planned = make_plan(job, ProcessGroup.local(job.run.workers))
    if not (numbers := simulation_numbers(job.run)):
        return planned
    model = CostModel(job, job.fields[-1], planned.allowance.block, job.run.workers)
    cost = simulations_cost(model, numbers, USUAL_BAND_LIMIT)
    paths = [path for n in numbers for path in numbered(simulated_paths(job.run), n)]
    sizes = len(paths), sum(path.stat().st_size for path in paths), int(cost.scratch)
    own = PlannedSimulations(numbers, *sizes, cost.seconds / planned.threads)
    return replace(planned, simulations=own)


def make_plan(job: Job, group: ProcessGroup, workload: Workload = CLEANING, runs: int = 1) -> Plan:
    """Raises an InputError, with the amounts that would do, if so many `runs` do not fit."""
    base, findings = _baseline(job), Findings()
    budget = node_budget(job.run.memory, job.run.threads, group)
    threads = worker_threads(job.run.threads, group)
    # Small blocks cost less speed than idle cores do.
    # Without transforms, the calls for each block are most of the work, so larger ones pay.
    plain = not any(map(job.transforms, job.fields)) and job.inputs.regions is None
    largest = DEFAULT_BLOCK * (4 if plain else 1)
    choices = [(threads, block) for block in _halved(largest) if block > DEFAULT_BLOCK >> 3]
    choices += [(fewer, DEFAULT_BLOCK >> 3) for fewer in _halved(threads)]
    for threads, block in choices:
        costs = _costs(job, workload, block, group.workers)
        working = max(threads * cost.per_thread + cost.shared for cost in costs)
        room = (budget / group.processes) - base - working
        if room >= (needed := max(cost.instead_of_table for cost in costs)):
            break
    else:
        least = group.processes * (base + working + needed + 5e6)
        source = "`memory` is" if job.run.memory else "this machine or job has only"
        sharing = f" in {group.processes} processes" if group.processes > 1 else ""
        findings.problem(
            f"{source} {budget / 1e6:.0f}MB, too little for this run{sharing}: "
            f'memory = "{size_text(least)}" would do'
        )
    limit = max((size for cost in costs for size in cost.tables if size <= room), default=0)
    stages, held = [], 0
    for cost in costs:
        held = max([held, *(size for size in cost.tables if size <= limit)])
        spooled = group.workers * max((size for size in cost.tables if size > limit), default=0)
        memory = base + threads * cost.per_thread + cost.shared + max(held, cost.instead_of_table)
        seconds = cost.seconds / (threads * group.workers)
        stages.append(
            PlannedStage(
                cost.name, int(group.processes * memory), int(cost.scratch + spooled), seconds
            )
        )
    read = sum(path.stat().st_size for path in job.inputs.files) / _DISK_BYTES_A_SECOND
    stages[0] = replace(stages[0], seconds=stages[0].seconds + read)
    scratch, output = max(stage.scratch for stage in stages), _output_bytes(job, workload)
    _check_disks(job, scratch * min(runs, group.workers), output * runs, findings)
    findings.raise_problems()
    return Plan(
        stages,
        max(stage.memory for stage in stages),
        budget,
        scratch,
        output * _copies(job),
        _START_UP_SECONDS + sum(stage.seconds for stage in stages),
        threads * group.workers,
        list(job.warnings),
        ProcessLimits(threads, block, limit),
    )


def _halved(count: int) -> list[int]:
    return [count >> halvings for halvings in range(count.bit_length())]


def _baseline(job: Job) -> float:
    """The memory of the process before it holds any data, measured with its libraries loaded."""
    load_kernels()
    if job.changes_frames:
        load_healpy()
    if job.run.fits:
        importlib.import_module("astropy.io.fits")
    return_free_memory()
    return library_memory() + _UNMODELLED + _UNMODELLED_PER_MULTIPOLE * job.geometry.lmax


def _field_cost(model: CostModel, workload: Workload) -> FieldCost:
    """Every stage of one field, in the order in which they run."""
    job, stages = model.job, []
    if model.unpacked:
        stages.append(unpacking_cost(model))
    if job.transforms(model.field):
        stages.append(survey_cost(model))
    if job.removes_dipoles(model.field):
        stages.append(dipoles_cost(model))
    if job.transforms(model.field):
        stages.append(analysis_cost(model))
    if job.fades(model.field):
        stages += masking_costs(model)
    if job.whitens:
        stages.append(whitening_cost(model))
    own = workload.costs(model)
    return replace(own, stages=stages + own.stages)


def _costs(job: Job, workload: Workload, block: int, workers: int) -> list[StageCost]:
    """Each field's stages, with the scratch that others hold meanwhile."""
    scalars, pixels = job.inputs.scalars.values(), job.geometry.pixelization.size
    resampled = [m for m in scalars if (m.pixelization, m.frame) != job.geometry.grid]
    held: float = sum(4 * m.length * (m.nested + m.sequential) for m in scalars) + 4 * pixels * len(
        resampled
    )
    models, costs = [CostModel(job, field, block, workers) for field in job.fields], []
    # Each field keeps its flags, and tapers where the grids show a partial sky.
    partial = any(m.pixelization.sky_fraction < 1 for model in models for m in model.stored)
    held += sum(m.unpacked + pixels * job.transforms(m.field) * (0.5 + 6 * partial) for m in models)
    tapers = sum(map(taper_bytes, models))
    for model in models:
        held -= model.unpacked
        own, layers = _field_cost(model, workload), likely_layers(model)
        held += (layers > 1) * layers * workload.maps(model.field) * model.map_bytes
        for cost in own.stages + [blending_cost(model, layers)] * (layers > 1):
            cost.name = job.title(cost.name, model.field)
            cost.scratch += held
            cost.seconds *= (layers + 1) / 2
            cost.per_thread += 6e6 * bool(scalars)
            cost.shared += tapers + max((m.overhead for m in scalars), default=0)
            costs.append(cost)
        held += layers * own.kept
    seconds = _output_bytes(job, workload) * _copies(job) * 2e-9
    # A span of all Stokes maps is held several times on its way into a FITS image.
    writer = 10e6 + 5e6 * sum(model.components for model in models) + tapers
    return [*costs, StageCost("Writing the result", 0, writer, scratch=held, seconds=seconds)]


def _copies(job: Job) -> int:
    return 2 if job.run.fits else 1


def _output_bytes(job: Job, workload: Workload) -> int:
    models = [CostModel(job, field, DEFAULT_BLOCK, 1) for field in job.fields]
    maps = sum(m.map_bytes * workload.maps(m.field) for m in models)
    return maps + sum(_field_cost(m, workload).weights for m in models) + 200_000


def _check_disks(job: Job, scratch: int, output: int, findings: Findings) -> None:
    run = job.run
    folder = run.scratch_parent
    earlier = scratch_folder(folder, run.outputs[0]).glob("*") if run.outputs else ()
    needs = [(folder, max(0, scratch - sum(_size(path) for path in earlier)))]
    needs += [
        (place, output) for place in (run.result_folder, run.fits and run.fits.parent) if place
    ]
    by_disk: dict[int, tuple[Path, int]] = {}
    for place, size in needs:
        disk = nearest_existing(place).stat().st_dev
        first, total = by_disk.get(disk, (place, 0))
        by_disk[disk] = first, total + size
    for place, total in by_disk.values():
        free = shutil.disk_usage(nearest_existing(place)).free
        if free < total:
            advice = "; `scratch` can name another folder" if place == folder else ""
            findings.problem(
                f"{place}: the disk has {free / 1e6:.0f}MB free, and the run needs "
                f"{size_text(total)}{advice}"
            )


def _size(path: Path) -> int:
    try:
        return path.stat().st_blocks * 512
    except OSError:  # a run that is going on has just removed it
        return 0
