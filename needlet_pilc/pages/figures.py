"""The style, labels and layout that all plots share."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from .pictures import plain_unit

#: Okabe and Ito's colours, which colour-blind readers can tell apart, without the pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

# Plain Unicode, since matplotlib takes longer to typeset a formula than to draw a plot.
ELL = "\N{SCRIPT SMALL L}"
MULTIPOLE = f"multipole {ELL}"


def unit_label(unit: str) -> str:
    return literal(plain_unit(unit))


def literal(text: object) -> str:
    """Text that matplotlib shows as it is: no mathtext, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


@contextmanager
def page_style() -> Iterator[None]:
    """Draw within this, and the user's matplotlib settings do not change the page."""
    own = {"axes.prop_cycle": cycler(color=COLOURS), "font.size": 9.5, "legend.frameon": False}
    own |= {"axes.titley": 1.0}  # or matplotlib measures every label to place each title
    with style.context(["default", own]):
        yield


def new_figure(width: float = 10.0, height: float = 3.6) -> Figure:
    """A figure, in inches, that needs no display. A width of 10 fills the page."""
    return Figure(figsize=(width, height), layout="constrained")


def panel_grid(count: int, columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(10 if count > 1 else 7, rows * row_height)
    figure.set_layout_engine("constrained", h_pad=0.09)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def fixed_grid(
    count: int, columns: int, row_height: float, legend_width: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """Like `panel_grid`, with set margins in inches. Fitting them takes as long as drawing."""
    columns = min(count, columns)
    rows, width = -(-count // columns), 10 if count > 1 else 6 + legend_width
    figure, step = Figure(figsize=(width, rows * row_height)), (width - legend_width) / columns
    axes = []
    for k in range(count):
        row, column = divmod(k, columns)
        left, bottom = (column * step + 0.8) / width, (rows - row - 1 + 0.48 / row_height) / rows
        size = (step - 0.95) / width, (1 - 0.76 / row_height) / rows
        axes.append(ax := figure.add_axes((left, bottom, *size)))
        ax.xaxis.set_label_coords(0.5, -0.27 / (row_height - 0.76))
        ax.yaxis.set_label_coords(-0.6 / (step - 0.95), 0.5)
        ax.locator_params(nbins=5)
    return figure, axes
