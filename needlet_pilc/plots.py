"""The plots of a report, one at a time, for a notebook or a paper.

Each function returns the matplotlib axes that it drew on. To see the weights of a layer other than
the first, pass one of `result.layers()`.
"""

from matplotlib.axes import Axes

from .core.errors import InputError, suggestion
from .engine.result import ResultOrPath, as_result
from .engine.settings.resources import Resources
from .pages.figures import unit_label
from .power.bandpowers import Spectra
from .power.result_sky import workspace_for
from .reporting import drawing
from .reporting.map_section import SkyMaps
from .reporting.overview import Overview
from .reporting.study_page import plot_spectra, plot_variances
from .reporting.weight_section import covariance_picture, weight_picture
from .studies.study import Study

__all__ = [
    "covariance",
    "mask",
    "sky",
    "spectrum",
    "stages",
    "study_spectra",
    "study_variances",
    "weight_map",
    "weights_by_multipole",
    "weights_in_plane",
    "windows",
]


def sky(
    result: ResultOrPath, component: str, ax: Axes | None = None, *, channel: str | None = None
) -> Axes:
    """Draw the cleaned map in its unit, or an input in uK_CMB.

    Args:
        result: A `Result`, or its path.
        component: "T", "Q" or "U", or for the cleaned map also "E" or "B".
        ax: The axes to draw on. By default a new figure is made.
        channel: The name of the input to draw in place of the cleaned map.
    """
    _choice(component, ["T", "Q", "U"] + ["E", "B"] * (channel is None))
    overview = Overview(as_result(result), "T" if component == "T" else "QU")
    with workspace_for(overview.result, Resources()) as workspace:
        maps = SkyMaps(overview, workspace)
        if channel is not None:
            values, unit = maps.channel(channel), "uK_CMB"
        else:
            values = maps.e_and_b()[0] if component in "EB" else maps.cleaned
            unit = overview.result.unit
    title, shown = f"{channel or 'cleaned'}, {component}", values[int(component in "UB")]
    drawing.sky_picture(ax := _axes(ax), maps.canvas.picture(title, unit_label(unit), shown))
    return ax


def mask(result: ResultOrPath, ax: Axes | None = None) -> Axes:
    """Draw the run's mask, which is 1 where the sky was used to fit the weights.

    Args:
        result: A `Result`, or its path.
        ax: The axes to draw on. By default a new figure is made.
    """
    overview = Overview(as_result(result))
    with workspace_for(overview.result, Resources()) as workspace:
        picture = SkyMaps(overview, workspace).mask_picture()
    if picture is None:
        raise InputError(f"{overview.result.path}: holds no mask")
    drawing.sky_picture(ax := _axes(ax), picture)
    return ax


def windows(result: ResultOrPath, ax: Axes | None = None, *, field: str | None = None) -> Axes:
    """Draw the window of each needlet band against the multipole l.

    Args:
        result: A `Result`, or its path.
        ax: The axes to draw on. By default a new figure is made.
        field: "T" or "QU", if the run cleaned both. The default is "QU".
    """
    overview = Overview(as_result(result), field)
    drawing.windows(ax := _axes(ax), overview)
    drawing.channel_legend(ax, len(overview.bands))
    return ax


def weights_in_plane(
    result: ResultOrPath,
    ax: Axes | None = None,
    *,
    band: int | None = None,
    field: str | None = None,
) -> Axes:
    """Draw each channel's mean weight in the complex plane.

    Args:
        result: A `Result`, or its path.
        ax: The axes to draw on. By default a new figure is made.
        band: The number of a needlet band, from 0. A needlet run needs it.
        field: "T" or "QU", if the run cleaned both. The default is "QU".
    """
    overview = Overview(as_result(result), field)
    drawing.weights_in_plane(ax := _axes(ax), overview, band)
    drawing.channel_legend(ax, len(overview.channels))
    return ax


def weights_by_multipole(
    result: ResultOrPath,
    ax: Axes | None = None,
    *,
    imaginary: bool = False,
    of: str | None = None,
    field: str | None = None,
) -> Axes:
    """Draw each channel's mean weight against the multipole l.

    Args:
        result: A `Result`, or its path.
        ax: The axes to draw on. By default a new figure is made.
        imaginary: Whether to draw the imaginary part in place of the real one.
        of: For a method with two sets of weights, "Q" or "U", or "E" or "B".
        field: "T" or "QU", if the run cleaned both. The default is "QU".
    """
    overview = Overview(as_result(result), field)
    which = _choice(of, overview.set_names) if of else 0
    drawing.weights_by_multipole(ax := _axes(ax), overview, which, imaginary=imaginary)
    drawing.channel_legend(ax, len(overview.channels))
    return ax


def weight_map(
    result: ResultOrPath,
    channel: str,
    ax: Axes | None = None,
    *,
    band: int | None = None,
    quantity: str = "modulus",
    of: str | None = None,
    field: str | None = None,
) -> Axes:
    """Draw one channel's weight w over the sky.

    Args:
        result: A `Result`, or its path.
        channel: The channel's name.
        ax: The axes to draw on. By default a new figure is made.
        band: The number of a needlet band, from 0. A needlet run needs it.
        quantity: "modulus" for |w|, "real" for the weight with its sign, as the report shows it,
            or "angle" for the degrees by which it turns the polarization.
        of: For a method with two sets of weights, "Q" or "U", or "E" or "B".
        field: "T" or "QU", if the run cleaned both. The default is "QU".
    """
    overview = Overview(as_result(result), field)
    k, which = _choice(channel, overview.channels), _choice(of, overview.set_names) if of else 0
    (weights,) = overview.weights_on_canvas(band, [k])
    drawing.sky_picture(ax := _axes(ax), weight_picture(overview, weights, k, quantity, which))
    return ax


def covariance(
    result: ResultOrPath,
    ax: Axes | None = None,
    *,
    minus: bool = False,
    group: int = 0,
    field: str | None = None,
) -> Axes:
    """Draw the covariance C+ between the inputs, each of which is scaled to a variance of 1.

    Args:
        result: A `Result`, or its path.
        ax: The axes to draw on. By default a new figure is made.
        minus: Whether to draw the imaginary part C- in its place.
        group: The number of a region, bin or band, from 0.
        field: "T" or "QU", if the run cleaned both. The default is "QU".
    """
    picture = covariance_picture(Overview(as_result(result), field), group, minus=minus)
    drawing.matrix_picture(ax := _axes(ax), picture)
    return ax


def spectrum(spectra: Spectra, name: str, ax: Axes | None = None) -> Axes:
    """Draw one spectrum as l(l + 1) C_l / 2 pi, beside the lensed CMB and any noise.

    Args:
        spectra: What `needlet_pilc.spectra` returned.
        name: One of `spectra.names`, such as "BB".
        ax: The axes to draw on. By default a new figure is made.
    """
    drawing.spectrum(ax := _axes(ax), spectra, name)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(fontsize="small")
    return ax


def stages(result: ResultOrPath, ax: Axes | None = None, *, memory: bool = False) -> Axes:
    """Draw how many seconds each stage of the run took.

    Args:
        result: A `Result`, or its path.
        ax: The axes to draw on. By default a new figure is made.
        memory: Whether to draw the peak memory by each stage's end instead, in MB.
    """
    drawing.stages(ax := _axes(ax), as_result(result), memory=memory)
    return ax


def study_variances(
    study: Study, ax: Axes | None = None, *, covariance: str | None = None, part: str = "total"
) -> Axes:
    """Draw for each method a histogram of the simulations' variances, in uK_CMB^2.

    Args:
        study: What `montecarlo` returned.
        ax: The axes to draw on. By default a new figure is made.
        covariance: One of `study.covariances`, by default the first.
        part: "total", "foregrounds", "noise" or "residual", as for `Study.variance`.
    """
    plot_variances(ax := _axes(ax), study, covariance, part)
    return ax


def study_spectra(
    study: Study, name: str, ax: Axes | None = None, *, covariance: str | None = None
) -> Axes:
    """Draw each method's mean l(l + 1) C_l / 2 pi in uK_CMB^2, by part, beside the CMB's.

    The lines have labels, for `ax.legend()`.

    Args:
        study: What `montecarlo` returned.
        name: "EE" or "BB", or "TT" in a study of temperature.
        ax: The axes to draw on. By default a new figure is made.
        covariance: One of `study.covariances`, by default the first.
    """
    _choice(name, ["TT"] if study.field == "T" else ["EE", "BB"])
    plot_spectra(ax := _axes(ax), study, covariance, name)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _choice(word: str, choices: list[str]) -> int:
    if word not in choices:
        advice = suggestion(word, choices) if any(choices) else "this method has one set of weights"
        raise InputError(f"'{word}' cannot be shown; {advice}")
    return choices.index(word)
