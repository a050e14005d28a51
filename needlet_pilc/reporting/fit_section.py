"""What the fit of the weights found, on a result's page."""

import numpy as np

from .drawing import MOST_NAMES
from .overview import Overview, evenly_chosen
from .page import Page
from .pictures import Picture, shortened


def add_covariances(page: Page, overview: Overview) -> None:
    modes, loss = (
        overview.result.modes(overview.field),
        overview.result.expected_loss(overview.field),
    )
    groups = evenly_chosen(len(modes))
    names = [overview.group_name(group) for group in groups]
    columns = {
        overview.field + f", layer {overview.layer}" * (len(overview.layers) > 1): names,
        "Modes behind a weight": [f"{modes[group]:,.0f}" for group in groups],
        "Expected loss of amplitude": [f"{100 * loss[group]:.2g} %" for group in groups],
    }
    directions, sigma = (
        overview.result.directions(overview.field),
        overview.result.locality(overview.field),
    )
    if directions is not None and sigma is not None:
        columns["Directions that vary"] = [str(directions[group]) for group in groups]
        columns["Smallest window used"] = [
            "the whole sky"
            if sigma[group] >= 180
            else f"\N{GREEK SMALL LETTER SIGMA} = {sigma[group]:.3g}°"
            for group in groups
        ]
    page.table(zip(*columns.values(), strict=True), list(columns))
    signs = [False] if overview.field == "T" else [False, True]
    shown = [(groups[i], names[i]) for i in evenly_chosen(len(groups), 3)]
    pictures = [covariance_picture(overview, *own, minus=sign) for sign in signs for own in shown]
    caption = "The covariance C+ of T between the inputs"
    if len(signs) > 1:
        caption = "The covariances C+ = ⟨QQ + UU⟩ and C- = ⟨QU - UQ⟩ between the inputs"
    caption += ", after whitening" * overview.result.run["whiten"]
    caption += ". Each input is scaled to a variance of 1. The columns are in the rows' order."
    idle = not overview.file.recipe(overview.field, "active").all()
    page.pictures(pictures, max(len(shown), 2), caption + " Grey inputs take no part." * idle)


def covariance_picture(overview: Overview, group: int, name: str = "", *, minus: bool) -> Picture:
    """Scaled by the diagonal of C+, since the inputs' variances span many orders of magnitude."""
    plus, antisymmetric = overview.result.covariance(group, overview.field)
    rms = np.sqrt(np.where(np.diag(plus) > 0, np.diag(plus), np.nan))
    matrix = (antisymmetric if minus else plus) / np.outer(rms, rms)
    limit = (float(np.nan_to_num(np.abs(matrix)).max()) or 1.0) if minus else 1.0
    names = [shortened(name) for name in overview.inputs] * (len(rms) <= MOST_NAMES)
    label = "scaled C\N{MINUS SIGN}" if minus else "scaled C+"
    return Picture(name, label, matrix, (-limit, limit), np.ones(matrix.shape, bool), names)
