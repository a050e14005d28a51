"""`nulls`: from a run to the null tests between its splits, and their page."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.limits import MAX_LMAX
from ..core.progress import Progress, choose_progress
from ..core.streams import Array
from ..engine.job.preparation import paths_in
from ..engine.runner import planned_session
from ..engine.runtime.executors import ProcessGroup
from ..engine.settings.description import MapOrPath
from ..engine.settings.run_file import Description, load_run, validated
from ..engine.settings.values import Count, Table
from ..engine.stages.costs import FieldCost, Workload
from ..engine.stages.prepare.cleaning import Cleaning
from ..ilc.solver import solve
from ..io.files import check_unchanged, user_path
from ..io.page_files import check_numbers_and_page, write_numbers_and_page
from ..pages.figures import COLOURS, ELL, MULTIPOLE, fixed_grid, literal, page_style, unit_label
from ..pages.page import Level, Page, Verdict
from ..power.channel_powers import (
    MOST_BINS,
    channel_powers,
    common_coverage,
    default_edges,
    plain_job,
    powers_cost,
)
from ..power.differences import null_cost, null_tests_of
from ..power.null_tests import NullTest, NullTests, concluded, halving_label

_FAINTEST_BEAM, _SHOWN_HALVINGS = 0.01, 3


class NullSettings(Table):
    """The keywords of `nulls`."""

    mask: MapOrPath | None = None
    lmin: Annotated[Count, Field(ge=2)] | None = None
    lmax: Annotated[Count, Field(ge=2)] | None = None


def nulls(
    run: Description,
    *,
    mask: str | os.PathLike[str] | Array | Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    progress: bool | Progress = False,
) -> NullTests:
    """Test that a run's `splits` differ by noise alone, in the cleaned map and in each channel.

    The run needs no `output`, and its own is left alone.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`.
        mask: The sky to use, from 0 to 1, as a file or an array at any resolution. By default it
            is the run's own mask.
        output: A JSON file for the numbers. An HTML page is written beside it. By default
            nothing is written.
        lmin: The first multipole. The default is the width of a bin, which is 10 or more.
        lmax: The last multipole. The default is the run's, or where its beam falls to 0.01.
        progress: Whether to show the stages on standard error.

    Returns:
        The `tests`, whether they `passed`, and `warnings` that name the splits if they did not.
    """
    keys = {"mask": mask, "lmin": lmin, "lmax": lmax}
    return write_nulls(run, keys, output, choose_progress(progress), None)


def write_nulls(
    run: Description,
    keys: Mapping[str, Any],
    output: str | os.PathLike[str] | None,
    progress: Progress,
    group: ProcessGroup | None,
) -> NullTests:
    """`nulls` with its options as `keys`, on the ranks of `group` if a launcher started any."""
    (given, run_file), settings = load_run(run), validated(NullSettings, keys, None)
    if not any(channel.splits for channel in given.channel if not channel.external):
        raise InputError("null tests compare splits, and no channel has `splits`")
    numbers = user_path(output) if output else None
    if numbers:
        inputs = [*paths_in(given), *paths_in(settings), *filter(None, [run_file])]
        check_numbers_and_page(numbers, inputs, "nulls")
    place = numbers or (given.output and given.output.with_suffix(".nulls"))
    # A mask moves power between nearby multipoles, so the maps reach a little past the bins.
    reach = 5 * settings.lmax // 4 + 10 if settings.lmax else MAX_LMAX
    job = plain_job(given, run_file, reach, output=place, mask=settings.mask or given.mask)
    costs = Workload(
        lambda m: FieldCost([powers_cost(m), null_cost(m, MOST_BINS)], 0, 0), lambda _: 0
    )
    beams = np.concatenate([field.filters.beam[:, 2:] for field in job.fields])
    most = 1 + int(np.cumprod((beams > _FAINTEST_BEAM).all(axis=0)).sum())
    if not (settings.lmin or 2) <= (lmax := settings.lmax or most) <= most:
        raise InputError(
            f"`lmin` and `lmax` must rise, and end by l = {most}, where the run's maps or its "
            "beam end"
        )
    tests, edges = list[NullTest](), None
    with planned_session(job, progress, group, costs) as session:
        for field in (own for own in job.fields if any(c.spec.splits for c in own.channels)):
            coverage = common_coverage(cleaning := Cleaning(job, field, session))
            edges = default_edges(coverage, settings.lmin, lmax) if edges is None else edges
            weight = coverage.weight.values if coverage.weight else None
            active = field.filters.usable(edges[:-1], edges[1:] - 1)
            ilc = _ilc(channel_powers(cleaning, coverage, edges)[-1], active)
            tests += null_tests_of(cleaning, weight, edges, ilc)
        found = concluded(tests, np.asarray(edges))
        session.warn(*found.warnings, *_untested(tests))
        check_unchanged(job.inputs.files)
    found = replace(found, warnings=session.warnings)
    if numbers:
        page = null_page(found, f"Null tests of {run_file.name}" if run_file else "Null tests")
        write_numbers_and_page(numbers, found.to_json(), page.html())
    return found


def _ilc(powers: Array, active: Array) -> Array:
    weights = np.zeros(active.shape)
    for own, kept, out in zip(powers, active, weights, strict=True):
        if kept.any():
            out[kept] = solve(own[np.ix_(kept, kept)], np.ones((1, kept.sum())), np.ones(1)).real
    return weights


def _untested(tests: Sequence[NullTest]) -> list[Caution]:
    message = "nothing is tested: the `splits` are the same, or share too few modes of the sky"
    if tests:
        message = (
            "with fewer than four `splits` and no `simulated_noise`, nothing says how strong their "
            "difference should be, so its power is not tested, and in polarization only its EB is"
        )
    lacking = not tests or any(test.against == "nothing" for test in tests)
    return [Caution("untested_nulls", message)] * lacking


def null_page(found: NullTests, title: str) -> Page:
    page = Page(title, "nulls")
    page.section("Answer")
    level = Level.NOTE if any(w.code == "untested_nulls" for w in found.warnings) else Level.GOOD
    evidence = f"{found.finding[0].upper()}{found.finding[1:]}. Chance alone would do worse "
    evidence += f"with a probability of {found.probability:.2g}."
    answer = (
        "No difference is seen that noise cannot explain."
        if found.passed
        else "They differ by more than noise."
    )
    page.verdict(Verdict("The splits", level if found.passed else Level.PROBLEM, answer, evidence))
    for message in found.warnings:
        page.warning(message)
    page.section("The worst test of each halving")
    header, *rows = found.table()
    page.table(rows, header)
    page.text(
        "Splits are counted from 0. The chance is that of a higher chi^2 in the one test, and then "
        "that of so low a chance among all tests. A test fails if the second is below 0.003."
    )
    page.section("Spectra")
    with page_style():
        for name in dict.fromkeys(test.map for test in found.tests):
            _add_map(page, name, [test for test in found.tests if test.map == name])
    return page


def _add_map(page: Page, name: str, tests: list[NullTest]) -> None:
    """The worst few halvings, each against what it departs from most."""
    tests = sorted(tests, key=lambda test: -(test.chi_squared or 0))
    halvings = sorted([*dict.fromkeys(test.halves for test in tests)][:_SHOWN_HALVINGS])
    for field in (["TT"], ["BB", "EE", "EB"]):
        worst = {
            (test.spectrum, test.halves): test for test in tests[::-1] if test.spectrum in field
        }
        if not worst:
            continue
        judged = [
            own
            for own in field
            if any(t.pulls is not None for (s, _), t in worst.items() if s == own)
        ]
        figure, (first, *axes) = fixed_grid(1 + len(judged), 4, 2.5, legend_width=1.0)
        for halves, colour in zip(halvings, COLOURS, strict=False):
            if (test := worst.get((field[0], halves))) is None:
                continue
            label = halving_label(halves)
            first.plot(
                test.l,
                test.measured,
                "o",
                ms=3,
                color=colour,
                label=label if len(label) < 16 else f"{label[:13]}...",
            )
            if test.expected is not None:
                first.plot(test.l, test.expected, color=colour, lw=0.8)
            for ax, spectrum in zip(axes, judged, strict=True):
                own = worst[spectrum, halves]
                ax.plot(own.l, np.asarray(own.pulls), "o-", ms=2.5, lw=0.6, color=colour)
        first.set(
            title=f"{literal(name)}: {field[0]}",
            xlabel=MULTIPOLE,
            ylabel=f"C{ELL} [{unit_label('uK_CMB^2')}]",
        )
        first.set_yscale("log")
        first.set_yticks(
            ticks := np.geomspace(*first.get_ylim(), 5)[1:-1],
            [f"{t:.1e}" for t in ticks],
            fontsize="small",
        )
        first.minorticks_off()
        for ax, spectrum in zip(axes, judged, strict=True):
            ax.axhspan(-2, 2, color="0.92", zorder=0)
            ax.set(title=f"{spectrum} less noise", xlabel=MULTIPOLE, ylabel="standard deviations")
        figure.legend(
            *first.get_legend_handles_labels(), loc="upper right", fontsize="small", title="splits"
        )
        page.figure(
            figure,
            f"{name}: half the difference between two halves of the splits. Lines show what noise "
            "alone would give.",
        )
