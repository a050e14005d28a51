"""A result or a study as one HTML page."""

import os
from pathlib import Path

from ..core.errors import InputError
from ..core.progress import Progress, choose_progress
from ..engine.result import Result, ResultOrPath, as_result
from ..engine.settings.resources import Resources
from ..engine.settings.run_file import validated
from ..io.files import check_text_output, user_path
from ..io.results import is_study
from ..studies.study import Study
from .overview import texts_in
from .result_page import result_page
from .study_page import study_page


def report(
    result_path: ResultOrPath | Study,
    html_path: str | os.PathLike[str] | None = None,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progress: bool | Progress = False,
) -> Path:
    """Write an HTML page about a result or a study, which needs no other file to be viewed.

    Args:
        result_path: A result or a study, or the path of either.
        html_path: Where to write the page. By default it goes beside the result, with the suffix
            .html. An unsaved result needs this, unless its run wrote a `fits` copy.
        memory: The most memory to use, in bytes or as text such as "600MB".
        threads: The most threads to use.
        scratch: The folder for intermediate files.
        progress: Whether to show the stages on standard error.

    Returns:
        The path of the page.
    """
    path = (
        user_path(result_path)
        if isinstance(result_path, str | os.PathLike)
        else (result_path if isinstance(result_path, Study) else as_result(result_path)).path
    )
    if isinstance(result_path, Study) or is_study(path):
        target = user_path(html_path) if html_path else path.with_suffix(".html")
        check_text_output(target, [path])
        return study_page(Study(path)).write(target)
    result = as_result(result_path)
    target = user_path(html_path) if html_path else _page_beside(result)
    used = [Path(text) for text in texts_in(result.run) if text.startswith(os.sep)]
    check_text_output(target, [path, *used])
    resources = {"memory": memory, "threads": threads, "scratch": scratch}
    page = result_page(result, validated(Resources, resources, None), choose_progress(progress))
    return page.write(target)


def _page_beside(result: Result) -> Path:
    beside = result.path if result.is_saved else result.run.get("fits")
    if beside is None:
        raise InputError(
            "this result is unsaved, so its page has no place to go; give `html_path`, "
            'as in report(result, "cleaned.html")'
        )
    return Path(beside).with_suffix(".html")
