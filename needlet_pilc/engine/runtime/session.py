"""A run in progress: its stages, and the steps that go on from scratch where they can."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...core.cautions import Caution
from ...core.progress import KEPT, Advance, Progress
from ...core.streams import Source, Store
from ...core.workspace import Workspace
from ...io.hdf5 import Shape
from .executors import InProcess, ProcessGroup, results
from .limits import ProcessLimits
from .machine import peak_memory, return_free_memory
from .scratch import Checkpoint, CheckpointFolder, DiskStorage, Scratch

Work = Callable[[Checkpoint, Workspace], None]


@dataclass(frozen=True)
class Step:
    """A checkpoint to be made. `key` is the fingerprint of all that it depends on."""

    name: str
    label: str
    key: str
    shapes: Mapping[str, Shape]
    #: The largest go first: their temporaries then fit the rest, and workers finish together.
    size: float = 0.0
    #: Whether it is the same for every simulation that goes through one result.
    shared: bool = False


@dataclass
class Session:
    """Runs the stages of one job."""

    store: CheckpointFolder
    common: CheckpointFolder  # for shared steps: `store`, or one that outlasts this session
    tag: str  # names the drafts of its outputs, and is the same when it is resumed
    limits: ProcessLimits
    workspace: Workspace
    executor: Executor
    progress: Progress
    stages: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)
    label: str = ""  # of the layer that this is for

    def __post_init__(self) -> None:
        #: For temporaries that outlast a stage.
        self.lasting = DiskStorage(self.store.folder)

    def of_layer(self, number: int, label: str) -> "Session":
        """It shares this one's threads, stages and warnings."""
        store, common = (
            replace(own, prefix=f"layer{number}-") for own in (self.store, self.common)
        )
        return replace(self, store=store, common=common, label=label)

    def warn(self, *messages: Caution) -> None:
        for plain in messages:
            message = plain.after(f"{self.label}: ") if self.label else plain
            if plain not in self.warnings and message not in self.warnings:
                self.warnings.append(message)
                self.progress.warn(message)

    def keep(self, name: str, source: Source) -> Store:
        store = self.lasting.temporary(name, source.components, source.length, source.dtype)
        self.workspace.copy(source, store)
        return store

    def keep_shared(self, name: str, key: str, source: Source) -> Store:
        """As `keep`, for what is the same in every simulation of a batch that has this `key`."""
        step = Step(
            name, "", key, {"map": (source.components, source.length, source.dtype)}, shared=True
        )
        return self.once(step, lambda made, workspace: workspace.copy(source, made["map"]))["map"]

    @contextmanager
    def stage(self, name: str, steps: int) -> Iterator[Advance]:
        start, name = time.monotonic(), f"{name}, {self.label}" if self.label else name
        with self.progress.stage(name, steps) as advance:
            yield advance
        self.workspace.storage.release()
        if not isinstance(self.executor, InProcess):
            self.workspace.drop_buffer()
        return_free_memory()
        seconds = round(time.monotonic() - start, 3)
        self.stages.append({"name": name, "seconds": seconds, "peak_memory": peak_memory()})

    def _store_of(self, step: Step) -> CheckpointFolder:
        return self.common if step.shared else self.store

    def once(self, step: Step, work: Work) -> Checkpoint:
        """Find or make one checkpoint here, as a part of some other stage."""
        store = self._store_of(step)
        return store.find(step.name, step.key) or _make(store, self.workspace, step, work)

    def run_steps(
        self,
        stage: str,
        steps: Sequence[Step],
        works: Callable[[], Sequence[Work]],
        *,
        here: bool = False,
    ) -> list[Checkpoint]:
        """Find the steps' checkpoints, or make them, in this process if `here`.

        `works` is called only if one is lacking, so the stages that it rests on are skipped too.
        """
        found = {step.name: self._store_of(step).find(step.name, step.key) for step in steps}
        done = {name: checkpoint for name, checkpoint in found.items() if checkpoint}
        executor = InProcess() if here else self.executor
        where = self.workspace if isinstance(executor, InProcess) else self.limits
        tasks: dict[str, Callable[[], Checkpoint]] = {}
        if len(done) < len(steps):
            for step, work in sorted(zip(steps, works(), strict=True), key=lambda p: -p[0].size):
                if step.name not in done:
                    self._store_of(step).discard(step.name)
                    tasks[step.name] = partial(_make, self._store_of(step), where, step, work)
        labels = {step.name: step.label for step in steps}
        with self.stage(stage, len(steps)) as advance:
            for name in done:
                advance(f"{labels[name]}, {KEPT}")
            for name, checkpoint in results(executor, tasks):
                done[name] = checkpoint
                advance(labels[name])
        return [done[step.name] for step in steps]


@contextmanager
def open_session(
    output: Path,
    scratch: Path | None,
    limits: ProcessLimits,
    group: ProcessGroup,
    progress: Progress,
    common: Path | None = None,
    *,
    keep: bool = False,
) -> Iterator[Session]:
    """A session in a scratch folder of its own, inside `scratch` or beside the output."""
    with (
        Scratch(scratch or output.parent, output, keep=keep) as owned,
        limits.workspace(owned.folder) as workspace,
        group.working() as executor,
    ):
        yield Session(
            CheckpointFolder(owned.folder),
            CheckpointFolder(common or owned.folder),
            owned.tag,
            limits,
            workspace,
            executor,
            progress,
        )


def _make(
    store: CheckpointFolder, where: Workspace | ProcessLimits, step: Step, work: Work
) -> Checkpoint:
    if isinstance(where, ProcessLimits):
        with where.workspace(store.folder) as workspace:
            return _make(store, workspace, step, work)
    checkpoint = store.begin(step.name, step.shapes)
    work(checkpoint, where)
    store.seal(step.name, step.key, checkpoint, where)
    return checkpoint
