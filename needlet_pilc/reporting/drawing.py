"""Each plot of a result, drawn on axes that it is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..core.streams import Array
from ..engine.result import Result
from ..pages.figures import COLOURS, ELL, MULTIPOLE, literal, unit_label
from ..pages.pictures import MISSING, Picture, number, shortened
from ..power.bandpowers import Spectra
from .levels import standard_cmb
from .overview import Overview

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>PX*"
MOST_NAMES = 32
_WIDEST_LEGEND = 0.5  # of its panel


def _channel_style(k: int) -> dict[str, Any]:
    """Colours repeat after seven channels, so dashes and markers tell the others apart."""
    turn, colour = divmod(k, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def channel_legend(ax: Axes, count: int) -> None:
    """To the right of the plot, in room that it gives up, so that no neighbour is covered."""
    if count > MOST_NAMES:
        return
    for points in (8, 6.5, 5):
        rows = max(int(ax.bbox.height * 72 / ax.figure.dpi / (1.42 * points)) - 1, 1)
        look: dict[str, Any] = {"fontsize": points, "labelspacing": 0.3, "columnspacing": 1}
        look["ncols"] = -(-count // rows)
        legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **look)
        share = (legend.get_window_extent().x1 - ax.bbox.x1) / ax.bbox.width
        if share < _WIDEST_LEGEND:
            # A layout engine, now or later, starts afresh from the grid and makes room itself.
            ax.set_position(ax.get_position().shrunk(1 - share, 1))
            ax.set_in_layout(True)
            return
    ax.legend(**look).set_in_layout(False)


def sky_picture(ax: Axes, picture: Picture) -> None:
    (low, high), image = picture.limits, picture.values
    missing = np.where(picture.missing, 0, np.nan).astype(np.float32)
    if picture.missing.any():
        ax.imshow(missing, cmap=ListedColormap([MISSING]), interpolation="nearest")
    shown = ax.imshow(image, cmap=picture.colours, vmin=low, vmax=high)
    ax.set_axis_off()
    ax.set_title(literal(picture.title), fontsize="medium")
    place: dict[str, Any] = {"location": "bottom", "shrink": 0.7, "aspect": 30, "pad": 0.03}
    bar = ax.figure.colorbar(shown, ax=ax, extend="both", label=picture.label, **place)
    bar.locator = MaxNLocator(4)
    bar.formatter = FuncFormatter(lambda value, _: number(value, 4))
    bar.ax.tick_params(labelsize="small")


def windows(ax: Axes, overview: Overview) -> None:
    shapes = overview.windows
    for band, window in enumerate(shapes):
        ax.plot(window, label=f"band {band}", **_channel_style(band))
    ax.set(xlabel=MULTIPOLE, ylabel="needlet window", xlim=(0, shapes.shape[1] - 1))


def weights_in_plane(ax: Axes, overview: Overview, band: int | None) -> None:
    """A second set of real weights, for U or B, has open markers."""
    weights = overview.mean_weights(band)
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.8", linewidth=0.8, zorder=0)
    for k, name in enumerate(shortened(overview.channels)):
        look = {"color": _channel_style(k)["color"], "marker": _MARKERS[k % len(_MARKERS)]}
        for which, weight in enumerate(weights[:, k]):
            own = {"fillstyle": "none", "markersize": 9} if which else {"label": literal(name)}
            ax.plot(weight.real, weight.imag, linestyle="", **look, **own)
    height = 1.3 * (np.abs(weights.imag).max() or 0.1)
    ax.set(xlabel="Re w", ylabel="Im w", ylim=(-height, height))


def weights_by_multipole(
    ax: Axes, overview: Overview, which: int = 0, *, imaginary: bool = False
) -> None:
    weights = overview.weights_by_multipole()[2:, which]
    ax.axhline(0, color="0.8", linewidth=0.8)
    for k, name in enumerate(shortened(overview.channels)):
        values = weights[:, k].imag if imaginary else weights[:, k].real
        ax.plot(2 + np.arange(len(values)), values, label=literal(name), **_channel_style(k))
    part = ("Im " if imaginary else "Re ") if overview.method.is_complex else ""
    of = f" of {name}" if (name := overview.set_names[which]) else ""
    ax.set(xlabel=MULTIPOLE, ylabel=f"{part}w{of}", xlim=(0, len(weights) + 1))


def matrix_picture(ax: Axes, picture: Picture) -> None:
    (low, high), names = picture.limits, [literal(name) for name in picture.row_names]
    colours = picture.colours.with_extremes(bad=MISSING)
    shown = ax.imshow(picture.values, cmap=colours, vmin=low, vmax=high)
    ax.figure.colorbar(shown, ax=ax, label=picture.label, shrink=0.9)
    if names:
        size = "small" if len(names) <= 10 else "x-small" if len(names) <= 16 else 5
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
        ax.set_yticks(range(len(names)), names, fontsize=size)
    else:
        ax.set(xlabel="input", ylabel="input")


def spectrum(
    ax: Axes, spectra: Spectra, name: str, beside: Mapping[str, Array] | None = None
) -> None:
    """As l(l + 1) C_l / 2 pi, with the noise, the lensed CMB, and the bandpowers `beside`."""
    ell, values, sigma = spectra.ell, spectra[name], spectra.sigma(name)
    scale, noise = ell * (ell + 1) / (2 * np.pi), spectra.noise(name)
    logarithmic = name[0] == name[1] and bool((values > 0).any())
    look: dict[str, Any] = {"fmt": "o", "markersize": 3, "linewidth": 1, "color": COLOURS[0]}
    ax.errorbar(ell, scale * values, scale * sigma, label="measured", **look)
    if logarithmic and (low := values < 0).any():
        ax.plot(
            ell[low], -(scale * values)[low], "o", ms=3, mfc="w", c=COLOURS[0], label="negative"
        )
    if (cmb := standard_cmb(spectra, name)) is not None:
        ax.plot(ell, scale * cmb, color=COLOURS[1], label="lensed CMB, r = 0")
    curves = ({} if noise is None else {"noise map": noise}) | dict(beside or {})
    for k, (label, curve) in enumerate(curves.items()):
        dashes, colour = (":", "--", "-.")[k % 3], (COLOURS[2], "0.2", COLOURS[3])[k % 3]
        ax.plot(ell, scale * curve, dashes, color=colour, label=label)
    if logarithmic:
        ax.set_yscale("log")
        lowest = (scale * values)[values > 0].min()
        others = [*curves.values(), *([] if cmb is None else [cmb])]
        medians = [0.1 * np.median(scale * np.abs(curve)) for curve in others]
        floor = max(min([0.03 * lowest, *medians]), 1e-5 * lowest)
        bottom, top = ax.set_ylim(bottom=max(ax.get_ylim()[0], floor))
        steps = (1.0,) if top > 100 * bottom else (1.0, 2.0, 5.0)
        ax.yaxis.set_major_locator(LogLocator(subs=steps, numticks=8))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    quantity = f"{name}: {ELL}({ELL} + 1) C / 2\N{GREEK SMALL LETTER PI}"
    ax.set(xlabel=MULTIPOLE, ylabel=f"{quantity} [{unit_label(spectra.unit)}]")
    ax.set_xlim(0, int(spectra.edges[-1]) - 1)


def stages(ax: Axes, result: Result, *, memory: bool) -> None:
    names: Sequence[str] = [literal(stage["name"]) for stage in result.stages]
    values = [s["peak_memory"] / 1e6 if memory else s["seconds"] for s in result.stages]
    bars = ax.barh(range(len(names)), values, color=COLOURS[memory], tick_label=names)
    ax.bar_label(bars, fmt="{:.0f}" if memory else "{:.2f}", padding=3, fontsize="small")
    ax.set(xlabel="peak memory so far [MB]" if memory else "time [s]")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.margins(x=0.15)
