"""The fit of r as users call it: the numbers, their JSON file and their page."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.progress import Progress, choose_progress
from ..core.streams import Array
from ..engine.job.preparation import paths_in
from ..engine.runtime.executors import ProcessGroup
from ..engine.settings.run_file import Description, load_run, validated
from ..io.files import check_text_output, reading, replacing, user_path, writing
from ..tensor.estimate import TensorEstimate
from ..tensor.fitting import estimate_r
from ..tensor.settings import TensorSettings, prepare_fit


def fit_r(
    run: Description,
    *,
    mask: str | os.PathLike[str] | Array | Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    apodize: float | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    lensing: float | None = None,
    sims: int | None = None,
    seed: int | None = None,
    progress: bool | Progress = False,
) -> TensorEstimate:
    """Measure the tensor-to-scalar ratio r from a run whose channels have `splits`.

    The run needs no `output`, and its own is left alone.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`.
        mask: The sky to use, as a file or an array. By default it is the run's own mask.
        output: A JSON file for the numbers. An HTML page is written beside it. By default
            nothing is written.
        apodize: The width in degrees over which the weight rises from the mask's edge. The
            default is 5.
        lmin: The first multipole of BB that is fitted. The default is 10, or more on a patch.
        lmax: The last multipole that is fitted. The default is 149, if the maps reach it.
        lensing: The share of the lensing BB that is in the maps. The default is 1.
        sims: The number of simulations that calibrate the fit. The default is 128.
        seed: The seed of those simulations. The default is 0.
        progress: Whether to show the stages on standard error.

    Returns:
        The estimate, with `r`, `sigma_r`, `upper_limit`, `checks` and the other names of the JSON
        file.
    """
    keys = {"mask": mask, "apodize": apodize, "lmin": lmin, "lmax": lmax}
    keys |= {"lensing": lensing, "sims": sims, "seed": seed}
    return write_fit(run, keys, output, choose_progress(progress), None)


def page_beside(output: Path) -> Path:
    return output.with_suffix(".html")


def _bytes_of(path: Path) -> bytes:
    with reading(path):
        return path.read_bytes()


def write_fit(
    run: Description,
    keys: Mapping[str, Any],
    output: str | os.PathLike[str] | None,
    progress: Progress,
    group: ProcessGroup | None,
) -> TensorEstimate:
    given, run_file = load_run(run)
    settings = validated(TensorSettings, {k: v for k, v in keys.items() if v is not None}, None)
    paths = [user_path(output), page_beside(user_path(output))] if output else []
    if paths and paths[0] == paths[1]:
        raise InputError(f"{output}: the numbers are JSON, and the page takes the name with .html")
    for path in paths:
        check_text_output(path, [*paths_in(given), *paths_in(settings), *filter(None, [run_file])])
    if paths and paths[1].is_file() and b"Bandpowers and likelihood" not in _bytes_of(paths[1]):
        raise InputError(f"{paths[1]}: is another page than a fit of r; choose another output")
    place = paths[0] if paths else given.output and given.output.with_suffix(".r")
    found = estimate_r(prepare_fit(given, run_file, settings, place), progress, group)
    if paths:
        from .tensor_page import tensor_page

        page = tensor_page(found, f"r from {run_file.name}" if run_file else "The fit of r")
        with replacing(paths) as drafts:
            for path, draft, text in zip(
                paths, drafts, (found.to_json(), page.html()), strict=True
            ):
                with writing(path):
                    draft.write_text(text, encoding="utf-8", errors="replace")
    return found
