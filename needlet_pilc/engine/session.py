"""A run in progress: its stages, and the steps that go on from scratch where they can."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..core.progress import Advance, Progress
from ..core.streams import Source, Store
from ..core.workspace import Workspace
from ..io.hdf5 import Shape
from .executors import InProcess, results
from .resources import peak_memory, return_free_memory
from .scratch import DiskStorage, Piece, Shelf

Work = Callable[[Piece, Workspace], None]


@dataclass(frozen=True)
class Allowance:
    """What one process may use: see `Workspace`."""

    threads: int
    block: int
    buffer_limit: int

    @contextmanager
    def workspace(self, folder: Path) -> Iterator[Workspace]:
        with (
            threadpool_limits(1),
            Workspace(
                self.threads, self.block, self.buffer_limit, DiskStorage(folder)
            ) as workspace,
        ):
            yield workspace


@dataclass(frozen=True)
class Step:
    """A piece to be made. `key` is the fingerprint of all that it depends on."""

    name: str
    label: str
    key: str
    shapes: Mapping[str, Shape]


@dataclass
class Session:
    """Runs the stages of one job."""

    shelf: Shelf
    allowance: Allowance
    workspace: Workspace
    executor: Executor
    progress: Progress
    stages: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        #: For temporaries that outlast a stage.
        self.lasting = DiskStorage(self.shelf.folder)

    def warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                self.progress.warn(message)

    def keep(self, name: str, source: Source) -> Store:
        store = self.lasting.temporary(name, source.components, source.length, source.dtype)
        self.workspace.copy(source, store)
        return store

    @contextmanager
    def stage(self, name: str, steps: int) -> Iterator[Advance]:
        start = time.monotonic()
        with self.progress.stage(name, steps) as advance:
            yield advance
        self.workspace.storage.release()
        if not isinstance(self.executor, InProcess):
            self.workspace.drop_buffer()
        return_free_memory()
        seconds = round(time.monotonic() - start, 3)
        self.stages.append({"name": name, "seconds": seconds, "peak_memory": peak_memory()})

    def pieces(
        self,
        stage: str,
        steps: Sequence[Step],
        works: Callable[[], Sequence[Work]],
        *,
        here: bool = False,
    ) -> list[Piece]:
        """Find the steps' pieces, or make them, in this process if `here`.

        `works` is called only if one is lacking, so the stages that it rests on are skipped too.
        """
        found = {step.name: self.shelf.find(step.name, step.key) for step in steps}
        done = {name: piece for name, piece in found.items() if piece}
        executor = InProcess() if here else self.executor
        bench = self.workspace if isinstance(executor, InProcess) else self.allowance
        tasks: dict[str, Callable[[], Piece]] = {}
        if len(done) < len(steps):
            for step, work in zip(steps, works(), strict=True):
                if step.name not in done:
                    self.shelf.discard(step.name)
                    tasks[step.name] = partial(_make, self.shelf, bench, step, work)
        labels = {step.name: step.label for step in steps}
        with self.stage(stage, len(steps)) as advance:
            for name in done:
                advance(f"{labels[name]}, kept from an earlier run")
            for name, piece in results(executor, tasks):
                done[name] = piece
                advance(labels[name])
        return [done[step.name] for step in steps]


def _make(shelf: Shelf, bench: Workspace | Allowance, step: Step, work: Work) -> Piece:
    if isinstance(bench, Allowance):
        with bench.workspace(shelf.folder) as workspace:
            return _make(shelf, workspace, step, work)
    piece = shelf.begin(step.name, step.shapes)
    work(piece, bench)
    shelf.seal(step.name, step.key, piece)
    return piece
