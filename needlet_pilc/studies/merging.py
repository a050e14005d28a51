"""Joins the studies of separate jobs into one."""

import os
from collections.abc import Iterable, Sequence

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.progress import Progress, choose_progress
from ..engine.settings.numbered import index_ranges
from ..io.files import check_output, same_file, user_path
from .batches import Batch, stored_batch
from .growing import GrowingStudy, steadily
from .study import Study


def merge(
    studies: Iterable[Study | str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    force: bool = False,
    progress: bool | Progress = False,
) -> Study:
    """Join studies that have the same settings into one.

    A simulation that several of them hold is counted once. One that failed stays in
    `Study.failures`, unless it succeeded in another study.

    Args:
        studies: The studies, or their paths.
        output: The HDF5 file to write. If it is a study with the same settings, its simulations
            are kept.
        force: Whether to replace `output` instead, whatever it holds.
        progress: Whether to print warnings on standard error, and not raise `PilcWarning`s.

    Returns:
        The study at `output`.
    """
    given = [studies] if isinstance(studies, Study | str | os.PathLike) else studies
    paths = [study.path if isinstance(study, Study) else user_path(study) for study in given]
    if not paths:
        raise InputError("there are no studies to merge")
    target, shown = user_path(output), choose_progress(progress)
    check_output(target, [])
    # An output that is also an input is read as it is written to, so that it can go on growing.
    others = [path for path in paths if not same_file(path, target)]
    growing = GrowingStudy(target, force=force and len(others) == len(paths))
    first, *rest = steadily(target, lambda: [stored_batch(path) for path in paths])
    for batch in rest or [first]:
        if objection := first.objection(batch):
            raise InputError(f"these studies cannot be merged, because {objection}")
    batches = [b for b, path in zip([first, *rest], paths, strict=True) if path in others]

    def join(earlier: Batch | None) -> list[Batch]:
        joined = [earlier, *batches] if earlier else batches
        if all(joined[0].objection(batch) is None for batch in joined):  # else `add` refuses
            _check_repeats(joined)
        return joined

    growing.add(first.recipe, first.place, join)
    if repeated := _repeats([first, *rest]):
        shown.warn(
            Caution(
                "simulations_repeated",
                "these simulations are in more than one study, and are counted once: "
                + index_ranges(index for index, _, _ in repeated),
            )
        )
    if failed := steadily(target, lambda: Study(target).failures):
        shown.warn(
            Caution(
                "simulations_missing",
                f"these simulations failed, and are missing from {target}: {index_ranges(failed)}",
            )
        )
    return steadily(target, lambda: Study(target))


def _repeats(batches: Sequence[Batch]) -> list[tuple[int, Batch, Batch]]:
    """Each simulation that a batch repeats, with the batch that had it first and that batch."""
    owners: dict[int, Batch] = {}
    return [
        (index, owners[index], batch)
        for batch in batches
        for index in batch.rows
        if owners.setdefault(index, batch) is not batch
    ]


def _check_repeats(batches: Sequence[Batch]) -> None:
    for index, one, other in _repeats(batches):
        if not one.agrees_on(index, other):
            raise InputError(
                f"these studies cannot be merged, because simulation {index} has other numbers "
                f"{one.place} than {other.place}; they were not made from the same maps"
            )
