"""A fit of r as one HTML page."""

import numpy as np
from matplotlib.axes import Axes

from ..pages.figures import COLOURS, MULTIPOLE, new_figure, page_style, panel_grid, unit_label
from ..pages.page import Page
from .estimate import TensorEstimate


def tensor_page(found: TensorEstimate, title: str) -> Page:
    page = Page(title, "fit-r")
    page.section("Answer")
    for line in (*found.headline(), *found.others()):
        page.text(line.replace("+-", "\N{PLUS-MINUS SIGN}"))
    for message in found.warnings:
        page.warning(message)
    page.table(found.steps(), ["From the cleaned maps to r", ""])
    with page_style():
        page.section("Bandpowers and likelihood")
        figure = new_figure(height=4.2)
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        _bandpowers(left, found)
        _likelihood(right, found)
        page.figure(
            figure,
            "BB after all corrections, with the residual that was subtracted and the noise of the "
            "cleaned map. Each bar spans the multipoles that its bin holds. The shaded part of "
            "the likelihood holds 95 % of what lies above r = 0.",
        )
        if "transfer" in found.bandpowers:
            _map_maker(page, found)
        page.section("Checks")
        page.table(
            (
                [c.title, c.finding, f"{c.probability:.2g}", "passed" if c.passed else "FAILED"]
                for c in found.checks.values()
            ),
            ["Check", "Finding", "Chance of worse", ""],
        )
        _null_tests(page, found)
    page.section("Method")
    page.text(" ".join(found.method))
    fitted = found.foregrounds
    page.table(
        (
            [name, f"{fitted[name]:.3g}", f"{fitted[f'{name}_rms']:.2g}"]
            for name in fitted
            if f"{name}_rms" in fitted
        ),
        ["Model of the foregrounds", "Mean", "rms over the sky"],
    )
    return page


def _bandpowers(ax: Axes, found: TensorEstimate) -> None:
    table = found.bandpowers
    ell = table["l"]
    scale = ell * (ell + 1) / (2 * np.pi)
    held = np.abs([table["l_min"] - ell, table["l_max"] - ell])
    ax.errorbar(ell, scale * table["BB"], scale * table["sigma"], held, "o", ms=4, label="measured")
    ax.plot(ell, scale * table["lensing"], color=COLOURS[1], label="lensing")
    detected = found.r > 2 * found.sigma_r
    r, name = (found.r, "best fit") if detected else (found.upper_limit, "upper limit")
    tensor = scale * r * table["tensor"]
    ax.plot(ell, tensor, "-.", color=COLOURS[2], label=f"tensor modes at the {name}, $r$ = {r:.2g}")
    if detected:
        ax.plot(ell, tensor + scale * table["lensing"], color="0.3", lw=0.8, label="their sum")
    residual = scale * table["residual"]
    ax.plot(ell, np.abs(residual), "--", color=COLOURS[3], label="foreground residual")
    if (low := residual < 0).any():
        ax.plot(ell[low], -residual[low], "o", mfc="w", color=COLOURS[3], label="where negative")
    ax.plot(ell, scale * table["noise"], ":", color="0.4", label="noise")
    quantity = r"$\ell(\ell+1)\,C_\ell^{BB}/2\pi$"
    ax.set(xlabel=MULTIPOLE, ylabel=f"{quantity} [{unit_label('uK_CMB^2')}]", yscale="log")
    ax.legend(fontsize="small", loc="lower right")


def _likelihood(ax: Axes, found: TensorEstimate) -> None:
    r, values = found.likelihood[:, found.likelihood[1] > 1e-4]
    ax.plot(r, values)
    ax.fill_between(r, values, where=((r >= 0) & (r <= found.upper_limit)).tolist(), alpha=0.25)
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="$r$", ylabel="likelihood", ylim=(0, 1.05))
    ax.locator_params("x", nbins=5)


def _map_maker(page: Page, found: TensorEstimate) -> None:
    table, moves = found.bandpowers, found.corrections
    page.section("The map-maker")
    figure, (left, right) = panel_grid(2, 2, 3.0)
    left.plot(table["l"], table["transfer"], "o-", ms=4)
    left.set(
        xlabel=MULTIPOLE,
        ylabel="transfer of BB",
        ylim=(0, max(1.05, 1.05 * table["transfer"].max())),
    )
    right.plot(table["l"], table["leak"] / table["transfer"] / table["tensor"], "o-", ms=4)
    right.axhline(0, color="0.6", linewidth=0.8)
    right.set(xlabel=MULTIPOLE, ylabel="leak of E into B, as an $r$")
    page.figure(
        figure,
        "From the run's simulations of the signal: the share of BB that the maps keep, and the B "
        f"that was made of E. Subtracting the leak has moved r by {moves['leak']:+.5f}, and "
        f"dividing by the transfer by {moves['transfer']:+.5f}.",
    )


def _null_tests(page: Page, found: TensorEstimate) -> None:
    tests = [check for check in found.checks.values() if check.pulls]
    figure, axes = panel_grid(len(tests), 3, 2.6)
    for ax, check in zip(axes, tests, strict=True):
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.errorbar(found.bandpowers["l"], check.pulls, 1, fmt="o", ms=3)
        ax.set(xlabel=MULTIPOLE, ylabel="distance from zero / error", title=check.title)
    page.figure(
        figure,
        "What the fit leaves of BB; the cleaned map times the cleaned difference of its halves; "
        "and its E times its B. Each should scatter about zero.",
    )
