"""How work tells the user where it is."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from .cautions import Caution
from .errors import PilcWarning

Advance = Callable[[str], None]
#: Ends the name of a step whose work was found in scratch.
KEPT = "kept from an earlier run"


class Progress:
    """Shows nothing, and turns warnings into Python warnings."""

    @contextmanager
    def stage(self, name: str, steps: int) -> Iterator[Advance]:
        """Yield a function to call, with the step's name, after each step."""
        del name, steps
        yield lambda _: None

    def warn(self, message: Caution) -> None:
        warnings.warn(message, PilcWarning, stacklevel=2)

    def note(self, text: str) -> None:
        """Something that the run has found, and that is no cause for concern."""


class Silent(Progress):
    """For a run whose warnings are read from its result."""

    def warn(self, message: Caution) -> None:
        del message


class WarningsOnly(Progress):
    """Prints warnings and nothing else."""

    def warn(self, message: Caution) -> None:
        _say(f"warning: {message} [{message.code}]")


class Lines(WarningsOnly):
    """For a batch job's log: a line for each stage, and one now and then within a long one."""

    def __init__(self, seconds: float = 30.0) -> None:
        self._start, self._seconds = time.monotonic(), seconds

    @contextmanager
    def stage(self, name: str, steps: int) -> Iterator[Advance]:
        done, ended = list[str](), Event()

        def remind() -> None:
            while not ended.wait(self._seconds):
                self.note(f"{name}: {len(done)} of {steps} done")

        self.note(name)
        reminder = Thread(target=remind, daemon=True)
        reminder.start()
        try:
            yield done.append
        finally:
            ended.set()
            reminder.join()
            if kept := sum(step.endswith(KEPT) for step in done):
                self.note(f"{name}: {kept} of {steps} {KEPT}")

    def note(self, text: str) -> None:
        _say(f"[{time.monotonic() - self._start:7.1f} s] {text}")


class Bars(WarningsOnly):
    """One bar per stage, for a terminal."""

    def note(self, text: str) -> None:
        _say(text)

    @contextmanager
    def stage(self, name: str, steps: int) -> Iterator[Advance]:
        from rich import progress
        from rich.console import Console

        with progress.Progress(
            progress.TextColumn("{task.description:<32}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            refresh_per_second=4,
        ) as bars:
            task = bars.add_task(name, total=steps)
            yield lambda _: bars.advance(task)
            bars.update(task, completed=steps)


def choose_progress(progress: bool | Progress) -> Progress:
    """True means bars on a terminal and lines elsewhere."""
    if isinstance(progress, Progress):
        return progress
    if not progress:
        return Progress()
    return Bars() if sys.stderr.isatty() else Lines()


def _say(text: str) -> None:
    sys.stderr.write(text + "\n")
    sys.stderr.flush()
