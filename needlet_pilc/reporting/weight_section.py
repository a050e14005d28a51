"""The weights on a result's page, and the covariances that they were fitted to."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..core.streams import Array
from ..pages.figures import fixed_grid
from ..pages.page import Page
from ..pages.pictures import Picture, number, shortened, symmetric_limits
from . import drawing
from .drawing import MOST_NAMES
from .overview import Overview, evenly_chosen

_MAPPED_CHANNELS = 3


def add_weights(page: Page, overview: Overview) -> None:
    where = "the observed sky"
    if len(overview.layers) > 1:
        where = "the sky where this layer is used"
        page.text(f"This layer has the channels {', '.join(overview.channels)}.")
    _weight_table(page, overview, where)
    if overview.domain != "pixel":
        _weights_by_multipole(page, overview)
    elif overview.method.is_complex:
        figure, (ax,) = fixed_grid(1, 1, 3.2, _legend_width(overview))
        drawing.weights_in_plane(ax, overview, None)
        _legend_beside(figure, ax)
        page.figure(figure, "The same weights in the complex plane.")
    if overview.domain != "harmonic":
        for band in overview.shown_bands:
            _weight_maps(page, overview, band)


def _weight_table(page: Page, overview: Overview, where: str) -> None:
    is_complex, sets = overview.method.is_complex, overview.set_names
    if overview.domain == "needlet":
        page.text(f"These are the real parts of the weights in each band, averaged over {where}.")
        bands = [overview.shown_bands[i] for i in evenly_chosen(len(overview.shown_bands), 8)]
        names = [overview.group_name(band or 0) for band in bands]
        header = [name + f", w {own}" * bool(own) for name in names for own in sets]
        columns = [own.real for band in bands for own in overview.mean_weights(band)]
    else:
        over = f"{where}. In the pixel domain, they are the same at every multipole"
        if overview.domain == "harmonic":
            over = "the modes of all bins"
        page.text(f"These are the weights, averaged over {over}.")
        weights = overview.mean_weights(None)
        header = ["Re w", "Im w"] if is_complex else [f"w {name}" for name in sets]
        columns = [weights[0].real, weights[0].imag] if is_complex else list(weights.real)
    rows = zip(overview.channels, np.transpose(columns), strict=True)
    page.table(([n, *(f"{w:+.5f}" for w in row)] for n, row in rows), ["Channel", *header])


def _weights_by_multipole(page: Page, overview: Overview) -> None:
    parts = [(which, False) for which in range(len(overview.set_names))]
    turns = any(overview.mean_weights(band).imag.any() for band in overview.bands)
    parts += [(0, True)] * (turns or (overview.domain == "harmonic" and overview.method.is_complex))
    has_bands = overview.domain == "needlet"
    figure, axes = fixed_grid(len(parts) + has_bands, 3, 3.2, _legend_width(overview))
    caption = "The weights against multipole."
    if has_bands:
        drawing.windows(axes.pop(0), overview)
        caption = (
            "The needlet windows, with band 0 on the left, and the weights against multipole. Each "
            "band's mean weight counts by the band's share of that multipole."
        )
    for ax, (which, imaginary) in zip(axes, parts, strict=True):
        drawing.weights_by_multipole(ax, overview, which, imaginary=imaginary)
    _legend_beside(figure, axes[0])
    page.figure(figure, caption)


def _weight_maps(page: Page, overview: Overview, band: int | None) -> None:
    place = "The regions" if band is None else overview.group_name(band)
    if overview.stored_weights(band).is_uniform:
        if band is not None:
            page.text(f"{place}: the weights are the same everywhere.")
        return
    channels = overview.by_weight([band])[:_MAPPED_CHANNELS]
    weights = overview.weights_on_canvas(band, channels)
    rows = [("real", which) for which in range(len(overview.set_names))]
    if turns := bool(np.nan_to_num(weights.imag).any()):
        rows.append(("angle", 0))
    pictures = [
        weight_picture(overview, own, k, *row)
        for row in rows
        for k, own in zip(channels, weights, strict=True)
    ]
    caption = f"The {len(channels)} largest weights. Blue is negative and red is positive."
    if turns:
        caption += " A weight turns the polarization by the angle in w = ±|w| exp(2i angle)."
    if not overview.canvas.seen.all():
        caption += f" {overview.canvas.in_words()}. These weights are not used in the grey part."
    page.pictures(pictures, max(len(channels), 2), caption, place)


def weight_picture(
    overview: Overview, weights: Array, k: int, quantity: str, which: int = 0
) -> Picture:
    """From channel k's (sets, points) on the canvas. `quantity` is real, modulus or angle."""
    values, title = weights[which], overview.channels[k][:40]
    of = f" of {set_name}" if (set_name := overview.set_names[which]) else ""
    if quantity == "angle":
        # From the real axis, so that a negative weight does not flip between -90 and 90 degrees.
        angles = np.degrees(np.angle(values**2)) / 4
        return overview.canvas.picture(title, f"angle of w{of} [degrees]", angles)
    if quantity not in ("modulus", "real"):
        raise InputError(f"a weight map shows the modulus, angle or real, and not '{quantity}'")
    signed = quantity == "real"
    shown, seen = values.real if signed else np.abs(values), overview.canvas.seen
    label = ("Re w" if overview.method.is_complex else "w") if signed else "|w|"
    if not seen.any():
        return overview.canvas.picture(title, label + of, shown)
    low, high = np.percentile(shown[seen], [0.5, 99.5]).tolist()
    margin = 1e-3 * (abs(high) or 1.0)
    limits = low - margin, high + margin
    if signed and limits[0] < 0 < limits[1]:
        limits = symmetric_limits(shown)
    mean = float(values.real[seen].mean())
    title += f": mean weight {'+' * (mean > 0)}{number(mean, 3)}"
    return overview.canvas.picture(title, label + of, shown, limits, signed=signed)


def _legend_width(overview: Overview) -> float:
    """In inches, for the channels' names in columns of 16."""
    if (count := len(overview.channels)) > drawing.MOST_NAMES:
        return 0.0
    longest = max(map(len, shortened(overview.channels)))
    return -(-count // 16) * (0.6 + 0.07 * longest)


def _legend_beside(figure: Figure, ax: Axes) -> None:
    handles, names = ax.get_legend_handles_labels()
    if len(names) <= drawing.MOST_NAMES:
        columns = -(-len(names) // 16)
        figure.legend(handles, names, loc="upper right", ncols=columns, fontsize="small")


def add_covariances(page: Page, overview: Overview) -> None:
    result, field = overview.result, overview.field
    modes, loss = result.modes(field), result.expected_loss(field)
    groups = evenly_chosen(len(modes))
    names = [overview.group_name(group) for group in groups]
    columns = {
        overview.field + f", layer {overview.layer}" * (len(overview.layers) > 1): names,
        "Modes behind a weight": [f"{modes[group]:,.0f}" for group in groups],
        "Expected loss of amplitude": [f"{100 * loss[group]:.2g} %" for group in groups],
    }
    directions, sigma = result.directions(field), result.locality(field)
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
    names = shortened(overview.inputs) * (len(rms) <= MOST_NAMES)
    label = "scaled C\N{MINUS SIGN}" if minus else "scaled C+"
    return Picture(name, label, matrix, (-limit, limit), np.ones(matrix.shape, bool), names)
