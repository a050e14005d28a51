"""Errors and warnings that are meant for the user to read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from .cautions import Caution


class PilcError(Exception):
    """A failure whose message says all that the user needs."""


class InputError(PilcError, ValueError):
    """One or several faults in what the user gave, listed in `problems`."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:" + "".join(f"\n  - {p}" for p in self.problems)


class PilcWarning(UserWarning):
    """Something that did not stop a run and deserves a look."""

    @property
    def code(self) -> str:
        """The short word under which the manual lists this warning."""
        return str(getattr(self.args[0], "code", "")) if self.args else ""


class Findings:
    """Gathers problems and warnings, so that one attempt reports them all."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.warnings: list[Caution] = []

    def problem(self, message: str) -> None:
        if message not in self.problems:
            self.problems.append(message)

    def warn(self, code: str, message: str) -> None:
        self.add(Caution(code, message))

    def add(self, *cautions: Caution) -> None:
        self.warnings += [new for new in dict.fromkeys(cautions) if new not in self.warnings]

    @contextmanager
    def checking(self, prefix: str = "") -> Iterator[None]:
        """Record an InputError from the block and carry on after it."""
        try:
            yield
        except InputError as error:
            for message in error.problems:
                self.problem(prefix + message)

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*self.problems)


def cause_of(error: Exception) -> str:
    """In words, for a failure that is reported without ending the command."""
    return str(error) if isinstance(error, PilcError) else f"{type(error).__name__}: {error}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A clause that offers the nearest choice, or else lists them all."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    longer = [
        choice for choice in by_lowercase if len(word) > 2 and choice.startswith(word.lower())
    ]
    close = get_close_matches(
        word.lower(), longer or by_lowercase, n=1, cutoff=0 if longer else 0.6
    )
    if close:
        return f"did you mean '{by_lowercase[close[0]]}'?"
    return "choose from " + ", ".join(by_lowercase.values())
