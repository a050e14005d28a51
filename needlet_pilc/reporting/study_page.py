"""A study as one HTML page, and its plots."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..core.streams import Array
from ..pages.figures import literal, new_figure, page_style
from ..pages.page import Page
from ..studies.study import Study, contents, summary_table

_HEADINGS = {
    "real": "Weights fitted with the CMB (real)",
    "ideal": "Weights fitted without the CMB (ideal)",
    "fixed": "Weights held fixed",
}
_EXPLANATIONS = {
    "real": "These weights were fitted on the sum of the CMB, the foregrounds and the noise, as "
    "they would be on real data. They cancel a little of the CMB by chance.",
    "ideal": "These weights were fitted on the foregrounds and the noise alone, which is possible "
    "only in a simulation. They cancel none of the CMB.",
    "fixed": "The weights of one result were applied to every sky.",
}


def study_page(study: Study) -> Page:
    page = Page(f"Study {study.path.name}")
    page.section("Summary")
    page.text(contents(study))
    for index, cause in study.failures.items():
        page.warning(f"Simulation {index} failed, and is left out: {cause}")
    for message in study.warnings:
        page.warning(message)
    header, *rows = summary_table(study)
    page.table(rows, header)
    page.text(
        "Each variance is that of a cleaned map under the mask, averaged over the simulations. "
        "The residual is what is left of the foregrounds and the noise together."
        + " sigma(r) is the error on the tensor-to-scalar ratio at r = 0."
        * (study.field == "QU")
    )
    with page_style():
        for covariance in study.covariances:
            page.section(_HEADINGS[covariance])
            page.text(_EXPLANATIONS[covariance])
            _variances(page, study, covariance)
            _weights(page, study, covariance)
            if study.parts("spectra"):
                _spectra(page, study, covariance)
    page.section("Settings")
    page.table(study.settings.items())
    return page


def _variances(page: Page, study: Study, covariance: str) -> None:
    parts = [part for part in ("total", "residual") if part in study.parts("variance")]
    figure = new_figure(height=3)
    for number, part in enumerate(parts, 1):
        plot_variances(figure.add_subplot(1, len(parts), number), study, covariance, part)
    page.figure(figure, "How the variance under the mask differs from one simulation to another.")


def _weights(page: Page, study: Study, covariance: str) -> None:
    figure = new_figure()
    axes = figure.add_subplot()
    for method in study.methods:
        _plot_weights(axes, study.mean_weights(method, covariance), study.channels, method)
    axes.legend()
    page.figure(
        figure,
        "Each channel's weight, averaged over any regions, bins, bands and fields. The bars show "
        "the scatter between simulations.",
    )


def _spectra(page: Page, study: Study, covariance: str) -> None:
    figure = new_figure(height=4)
    spectra = ("TT",) if study.field == "T" else ("EE", "BB")
    for number, spectrum in enumerate(spectra, 1):
        axes = figure.add_subplot(1, len(spectra), number)
        plot_spectra(axes, study, covariance, spectrum)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    page.figure(
        figure,
        "The mean spectra of the cleaned maps, with the beam and the pixel window divided out. "
        "Bins below zero are left out.",
    )


_LINE_STYLES = {"total": ":", "foregrounds": "-", "noise": "--"}


def plot_variances(axes: Axes, study: Study, covariance: str | None, part: str) -> None:
    """A histogram over the simulations for each method."""
    values = [study.variance(method, covariance, part) for method in study.methods]
    count = min(30, max(5, round(3 * values[0].size ** 0.5)))
    bins = np.histogram_bin_edges(np.concatenate(values), count).tolist()
    for method, own in zip(study.methods, values, strict=True):
        axes.hist(own, bins, histtype="step", linewidth=1.5, label=method)
    quantity = "variance of $T$" if study.field == "T" else r"$\langle |P|^2 \rangle$"
    axes.set(xlabel=rf"{quantity} of the {part} [$\mu$K$^2$]", ylabel="simulations")
    axes.locator_params("x", nbins=4)
    axes.locator_params("y", integer=True)
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    axes.legend(loc="upper center", ncols=len(values))


def plot_spectra(axes: Axes, study: Study, covariance: str | None, spectrum: str) -> None:
    """The mean TT, EE or BB of each method and part, and the CMB's. Bins below 0 are gaps."""
    ell = study.ell
    to_d = ell * (ell + 1) / (2 * np.pi)
    for number, method in enumerate(study.methods):
        for part in study.parts("spectra"):
            mean = study.spectra(method, covariance, part)[spectrum].mean(axis=0)
            shown, label = np.where(mean > 0, to_d * mean, np.nan), f"{method}, {part}"
            axes.plot(ell, shown, _LINE_STYLES[part], color=f"C{number}", label=label)
    if study.has_theory:
        scalar = study.theory()[spectrum]
        axes.plot(ell, to_d * scalar, color="0.5", linewidth=1, label="CMB, r = 0")
        if spectrum == "BB":
            tensor = study.theory(1e-3)[spectrum] - scalar
            axes.plot(
                ell, to_d * tensor, "-.", color="0.5", linewidth=1, label="tensors, r = 0.001"
            )
    axes.set(xscale="log", yscale="log", xlabel=r"$\ell$")
    _label_multipoles(axes)
    axes.set_ylabel(rf"$\ell(\ell+1)\,C_\ell^{{{spectrum}}}/2\pi$ [$\mu$K$^2$]")


def _label_multipoles(axes: Axes) -> None:
    """A few plain numbers. On a short logarithmic axis, matplotlib's own labels overlap."""
    low, high = axes.get_xlim()
    if high < 6 * low:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _plot_weights(axes: Axes, weights: Array, channels: list[str], label: str) -> None:
    """The mean and scatter of (simulations, channels) weights, real and imaginary, by channel."""
    places = np.arange(len(channels))
    parts = {"Re": weights.real, "Im": weights.imag} if weights.imag.any() else {"": weights.real}
    colour = None  # the next of the cycle, and then the same for the imaginary part
    for name, values in parts.items():
        style, title = "x" if name == "Im" else "o-", f"{name} {label}".strip()
        bars = axes.errorbar(
            places,
            values.mean(0),
            values.std(0),
            fmt=style,
            color=colour,
            markersize=4,
            label=title,
        )
        colour = bars.lines[0].get_color()
    axes.set_xticks(places, [literal(name) for name in channels], rotation=90)
    axes.set_ylabel("weight")
