"""Adds simulations to a study file that other jobs may be adding to at the same time.

A job writes a draft of the study with its own simulations added. It renames the draft into place
only if the study is still the one that it read, and otherwise drafts again.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from ..core.errors import InputError
from ..io.files import file_format, replacing, writing
from ..io.results import StudyFile, is_study
from .batches import Batch, Recipe, stored_batch, write_study

Value = TypeVar("Value")

_ADVICE = "Choose another output, or replace this one with --force (force=True in Python)"
# In seconds. A lock is held only for a rename, so one that stays this long is a killed job's.
_ABANDONED, _PAUSE = 120.0, 0.05


class _OvertakenError(InputError):
    """Another job has replaced the study since it was read."""


class GrowingStudy:
    """An output. With `force`, what it holds now is dropped once there is something to write."""

    def __init__(self, path: Path, *, force: bool) -> None:
        self.path, self._force = path, force
        self._doomed = _study_id(path) if force else None

    def earlier(self, recipe: Recipe, place: str) -> Batch | None:
        """The simulations that are there to add to. Refuses to lose any that cannot be kept."""
        return steadily(self.path, lambda: self._earlier(recipe, place))

    def add(
        self, recipe: Recipe, place: str, join: Callable[[Batch | None], Sequence[Batch]]
    ) -> None:
        """Write the batches that `join` makes of the earlier ones and its own."""

        def attempt() -> None:
            before = _study_id(self.path)
            batches = join(self._earlier(recipe, place))
            for batch in batches[1:]:
                if objection := batches[0].objection(batch):
                    raise InputError(f"{self.path}: was not changed, because {objection}")
            # The lock outlasts the rename. The draft's name is random, since jobs on two nodes can
            # have scratch folders of the same name.
            with ExitStack() as held, replacing([self.path]) as (draft,):
                write_study(draft, batches)
                held.enter_context(_locked(self.path))
                if _study_id(self.path) != before:
                    raise _OvertakenError(f"{self.path}: another job has replaced it")

        steadily(self.path, attempt)

    def _earlier(self, recipe: Recipe, place: str) -> Batch | None:
        if self._force and _study_id(self.path) in (self._doomed, None):
            return None
        if not self.path.exists() or file_format(self.path) == "empty":
            return None
        if not is_study(self.path):
            raise InputError(f"{self.path}: exists, and is not a study. {_ADVICE}")
        batch = stored_batch(self.path)
        objection = batch.recipe.objection(recipe, "in that study", place)
        if objection and not self._force:
            raise InputError(f"{self.path}: cannot be added to, because {objection}. {_ADVICE}")
        return None if objection else batch


def steadily(path: Path, work: Callable[[], Value]) -> Value:
    """Do something with a study, and do it again if another job replaced the study meanwhile."""
    while True:
        before = _study_id(path)
        try:
            return work()
        except InputError:
            if _study_id(path) == before:
                raise


def _study_id(path: Path) -> str | None:
    with suppress(InputError):
        return StudyFile(path).id
    return None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """By creating a file, because `flock` does not reach other nodes on many clusters."""
    lock, holder, since = path.with_name(f".{path.name[:200]}.lock"), None, time.monotonic()
    with writing(path):
        while True:
            with suppress(FileExistsError):
                os.close(os.open(lock, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
                break
            with suppress(FileNotFoundError):
                status = lock.stat()
                # Timed by our own clock, which may differ from the file server's.
                if (seen := (status.st_ino, status.st_mtime_ns)) != holder:
                    holder, since = seen, time.monotonic()
                elif time.monotonic() - since > _ABANDONED:
                    lock.unlink()
            time.sleep(_PAUSE)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)
