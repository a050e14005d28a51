"""The sections of a result's report."""

import gc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..core.progress import Progress
from ..core.streams import Array
from ..core.workspace import Workspace
from ..engine.resources import return_free_memory
from ..engine.result import Result
from ..engine.run_file import validated
from ..sphere.frames import FRAME_NAMES
from . import drawing
from .bandpowers import Spectra
from .overview import Overview
from .page import Page, new_figure
from .result_sky import ResultSky, workspace_for
from .sky_description import Resources
from .spectra import Request, Settings

_PICTURE_BYTES = 70e6  # the coarse maps, and a figure while it is rendered
_MOST_GROUPS, _MAPPED_CHANNELS = 12, 3


class ResultPage:
    """Draws one result, a section at a time."""

    def __init__(self, result: Result, resources: Resources) -> None:
        self.result, self.resources, self.sky = result, resources, ResultSky(result)
        self.page, self.domain = Page(result.path.name), result.run["domain"]
        fields = [field for field in ("QU", "T") if field[0] in result.components]
        self.overviews = [Overview(result, field) for field in fields]

    def build(self, progress: Progress) -> Page:
        self._summary()
        # Spectra come first, while the process is at its smallest.
        spectra = self._measure_spectra(progress)
        with progress.stage("Drawing", 3) as advance:
            self.page.section("Maps")
            with workspace_for(self.result, self.resources, _PICTURE_BYTES) as workspace:
                for overview in self.overviews:
                    self._maps(overview, workspace)
            advance("maps")
            self._spectra(*spectra)
            for overview in self.overviews:
                self._weights(overview)
            advance("weights")
            self.page.section("Covariances")
            for overview in self.overviews:
                self._covariances(overview)
            self._stages()
            self._settings()
            advance("covariances")
        return self.page

    def _add(self, figure: Figure, caption: str) -> None:
        has_images = any(ax.images for ax in figure.axes)
        self.page.figure(figure, caption)
        if has_images:
            gc.collect()  # they are in reference cycles
            return_free_memory()

    def _summary(self) -> None:
        result, root = self.result, self.sky.file.attributes("/")
        frame = FRAME_NAMES.get(self.sky.frame or "", "unstated")
        stated = (self.sky.beam(self.sky.fields) != 1).any()
        beam = "from a table" if stated else "none stated"
        rows = [
            ("Method", f"{' and '.join(result.run['method'])}, in the {self.domain} domain"),
            ("Map", f"{', '.join(result.components)} in {result.unit}; {frame} frame"),
            ("Resolution", f"nside {result.nside}, lmax {self.sky.lmax}"),
            ("Beam", beam if result.fwhm is None else f"{result.fwhm:g} arcmin"),
            ("Channels", ", ".join(channel["name"] for channel in result.run["channel"])),
            ("File", result.path),
            ("Made", root["created"]),
        ]
        if "weights_from" in root:
            rows.insert(1, ("Weights", f"not fitted here, but taken from {root['weights_from']}"))
        self.page.table(rows)
        self.page.section("Warnings")
        for message in result.warnings:
            self.page.warning(message)
        if not result.warnings:
            self.page.text("The run gave none.")

    def _maps(self, overview: Overview, workspace: Workspace) -> None:
        unit, view = drawing.unit_label(self.result.unit), overview.view
        columns = [("cleaned", overview.cleaned(workspace), unit)]
        columns[:0] = self._input(overview, workspace)
        panels = [
            (f"{name}, {component}", maps[row], label)
            for row, component in enumerate(overview.field)
            for name, maps, label in columns
        ]
        where = "The whole sky in Mollweide projection, with longitude 0 in the middle"
        if view.centre:
            latitude, longitude = 90 - np.degrees(view.centre[0]), np.degrees(view.centre[1])
            where = (
                f"The sky within {np.degrees(view.radius):.0f}° of longitude {longitude:.0f}°, "
                f"latitude {latitude:.0f}°"
            )
        caption = f"{where}; longitude rises to the left. Each map has its own colour scale."
        if np.isnan(columns[-1][1]).any():
            caption += " Grey is unobserved."
        if self.sky.is_tapered:
            caption += " The cleaned map is tapered towards its edge."
        self._sky_panels(overview, panels, caption)
        if overview.field == "T":
            return
        del columns, panels
        try:
            maps, lmax = overview.e_and_b(workspace)
        except InputError as error:
            self.page.text(f"E and B are not shown: {error}.")
            return
        caption = f"E and B as scalar maps, up to l = {lmax}."
        if np.isnan(maps).any():
            caption += " The sky is apodized, and B is purified, which damps its largest scales."
        panels = [(f"cleaned, {name}", maps[row], unit) for row, name in enumerate("EB")]
        self._sky_panels(overview, panels, caption)

    def _input(self, overview: Overview, workspace: Workspace) -> list[tuple[str, Array, str]]:
        """The channel of the largest weight among those that can still be read."""
        reasons = []
        for k in overview.by_weight(overview.bands):
            name = overview.channels[k]
            try:
                maps = overview.channel_map(name, workspace)
            except InputError as error:
                reasons.append(str(error))
            else:
                return [(f"input {name[:40]}", maps, drawing.unit_label("uK_CMB"))]
        self.page.text(f"No input is shown beside the cleaned {overview.field}: {reasons[0]}.")
        return []

    def _sky_panels(
        self, overview: Overview, panels: list[tuple[str, Array, str]], caption: str
    ) -> None:
        figure, axes = _grid(len(panels), 2, 4.2 if overview.view.centre else 3.3)
        for ax, (title, values, label) in zip(axes, panels, strict=True):
            drawing.sky(ax, values, overview.view, title, label)
        self._add(figure, caption)

    def _measure_spectra(self, progress: Progress) -> tuple[Spectra | None, list[str]]:
        """With the run's mask if it can still be read. Also what the reader should know."""
        mask, notes = self.result.run.get("mask"), []
        if mask and not Path(mask["file"]).is_file():
            mask = None
            notes.append("The run's mask is no longer at hand, so the spectra are without it.")
        try:
            request = Request([self.sky], validated(Settings, {"mask": mask}, None))
        except InputError as error:
            return None, [f"There are no spectra: {error}."]
        with workspace_for(self.result, self.resources, request.memory) as workspace:
            try:
                spectra = request.measure(workspace, progress)
            except InputError as error:
                return None, [f"There are no spectra: {error}."]
        return_free_memory()
        return spectra, notes + [text for text in spectra.warnings if "give `mask`" not in text]

    def _spectra(self, spectra: Spectra | None, notes: list[str]) -> None:
        self.page.section("Spectra")
        for note in notes:
            self.page.warning(note)
        if spectra is None:
            return
        names = [name for name in spectra.names if name != "TB"]
        figure, axes = _grid(len(names), 3, 3.2)
        for ax, name in zip(axes, names, strict=True):
            drawing.spectrum(ax, spectra, name)
        self._add(
            figure,
            f"{spectra.estimator}. Beam and pixel window are removed; noise and foreground "
            "residuals are not. Error bars are rough, from the number of modes.",
        )

    def _weights(self, overview: Overview) -> None:
        self.page.section("Weights" + f" of {overview.field}" * (len(self.overviews) > 1))
        if self.domain == "needlet":
            figure, (ax,) = _grid(1, 1, 2.8)
            drawing.windows(ax, overview)
            self._add(figure, "The needlet windows.")
        bands = [overview.bands[i] for i in _spread(len(overview.bands))]
        over = "the modes of all bins" if self.domain == "harmonic" else "the observed sky"
        figure, axes = _grid(len(bands), 3, 2.7 if len(bands) > 3 else 3.6)
        for ax, band in zip(axes, bands, strict=True):
            drawing.weights_in_plane(ax, overview, band)
            if band is not None:
                ax.set_title(self._group_name(overview, band), fontsize="medium")
        _legend_beside(figure, axes[0])
        caption = f"The weights in the complex plane, averaged over {over}."
        if len(overview.set_names) > 1:
            caption += " Filled markers are for {}, open ones for {}.".format(*overview.set_names)
        self._add(
            figure, caption + " This method has real weights." * (not overview.method.is_complex)
        )
        if self.domain == "pixel":
            self._weight_table(overview)
        else:
            self._weights_by_multipole(overview)
        if self.domain == "needlet" or self.result.labels.size:
            for band in bands:
                self._weight_maps(overview, band)

    def _weight_table(self, overview: Overview) -> None:
        weights, is_complex = overview.mean_weights(None), overview.method.is_complex
        header = ["Re w", "Im w"] if is_complex else [f"w {name}" for name in overview.set_names]
        columns = [weights[0].real, weights[0].imag] if is_complex else list(weights.real)
        rows = zip(overview.channels, np.transpose(columns), strict=True)
        self.page.text("In the pixel domain, the weights are the same at every multipole.")
        self.page.table(([n, *(f"{w:+.5f}" for w in row)] for n, row in rows), ["Channel", *header])

    def _weights_by_multipole(self, overview: Overview) -> None:
        parts = [(which, False) for which in range(len(overview.set_names))]
        parts += [(0, True)] * overview.method.is_complex
        figure, axes = _grid(len(parts), 2, 3.8)
        for ax, (which, imaginary) in zip(axes, parts, strict=True):
            drawing.weights_by_multipole(ax, overview, which, imaginary=imaginary)
        _legend_beside(figure, axes[0])
        mean = ": each band's mean over the sky, times its window squared"
        self._add(figure, f"The weights against multipole{mean * (self.domain == 'needlet')}.")

    def _weight_maps(self, overview: Overview, band: int | None) -> None:
        weights, channels = (
            overview.sky_weights(band),
            overview.by_weight([band])[:_MAPPED_CHANNELS],
        )
        rows = [("real", which) for which in range(len(overview.set_names))]
        rows = [("modulus", 0), ("angle", 0)] if overview.method.is_complex else rows
        height = 3.2 if overview.view.centre else 2.5
        figure, axes = _grid(len(rows) * len(channels), len(channels), height)
        for index, ax in enumerate(axes):
            row, column = divmod(index, len(channels))
            drawing.weight_map(ax, overview, weights, channels[column], *rows[row])
        place = "The regions" if band is None else self._group_name(overview, band)
        figure.suptitle(place, x=0.01, ha="left", fontweight="bold")
        caption = f"The {len(channels)} channels of the largest weight."
        angle = " The angle is the turn of the polarization: w = ±|w| exp(2i angle)."
        self._add(figure, caption + angle * overview.method.is_complex)

    def _group_name(self, overview: Overview, group: int) -> str:
        if self.domain == "needlet":
            window = np.abs(self.result.windows(overview.field)[group])
            first, last = np.flatnonzero(window > 0.01 * window.max())[[0, -1]]
            return f"Band {group}, l = {first} to {last}"
        if self.domain == "harmonic":
            first, end = self.result.edges(overview.field)[group : group + 2]
            return f"Bin {group}, l = {first} to {end - 1}"
        labels = self.result.labels
        if group < labels.size:
            return f"Region {labels[group]}"
        return "Unlabelled pixels" if labels.size else "The usable sky"

    def _covariances(self, overview: Overview) -> None:
        if "fit" not in self.sky.file:
            if overview is self.overviews[0]:
                self.page.text("Nothing was fitted: this result used another one's weights.")
            return
        modes, loss = self.result.modes(overview.field), self.result.expected_loss(overview.field)
        groups = _spread(len(modes))
        names = [self._group_name(overview, group) for group in groups]
        rows = [
            (name, f"{modes[group]:,.0f}", f"{100 * loss[group]:.2g} %")
            for name, group in zip(names, groups, strict=True)
        ]
        self.page.table(
            rows, [overview.field, "Modes behind a weight", "Expected loss of amplitude"]
        )
        signs = [False] if overview.field == "T" else [False, True]
        shown = [(names[i], groups[i]) for i in _spread(len(groups), 6)]
        panels = [(name, group, minus) for name, group in shown for minus in signs]
        for first in range(0, len(panels), 4):
            figure, axes = _grid(len(panels[first : first + 4]), 2, 3.5)
            for ax, (name, group, minus) in zip(axes, panels[first:], strict=False):
                drawing.covariance(ax, overview, group, minus=minus)
                ax.set_title(f"{name}: $C^{'-' if minus else '+'}$", fontsize="medium")
            caption = "The covariance of T between the inputs"
            if len(signs) > 1:
                caption = "C+ = ⟨QQ + UU⟩ and C- = ⟨QU - UQ⟩ between the inputs"
            whitened = ", after whitening" * self.result.run["whiten"]
            idle = not self.sky.file.array(f"recipe/{overview.field}/active").all()
            self._add(figure, f"{caption}{whitened}." + " Grey inputs take no part." * idle)

    def _stages(self) -> None:
        self.page.section("Time and memory")
        stages = self.result.stages
        figure = new_figure(height=0.9 + 0.3 * len(stages))
        for ax, memory in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
            drawing.stages(ax, self.result, memory=memory)
        total = sum(stage["seconds"] for stage in stages)
        self._add(figure, f"The stages took {total:.1f} s, start-up and the last writing aside.")

    def _settings(self) -> None:
        self.page.section("Settings")
        run = dict(self.result.run)
        channels = [dict(_flattened(channel)) for channel in run.pop("channel")]
        keys = list(dict.fromkeys(["name", *(key for channel in channels for key in channel)]))
        shared = [key for key in keys if len({channel.get(key) for channel in channels}) == 1]
        keys = [key for key in keys if key not in shared]
        self.page.table(([channel.get(key, "") for key in keys] for channel in channels), keys)
        unused = {"pixel", "harmonic", "needlet"} - {self.domain}
        rows = [*_flattened({key: value for key, value in run.items() if key not in unused})]
        rows += [(f"channel.{key}", channels[0][key]) for key in shared]
        self.page.table(rows, ["Key", "Value"])
        versions = ", ".join(f"{name} {number}" for name, number in self.result.versions.items())
        self.page.text(f"Made with {versions}.")


def _grid(count: int, columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(10 if count > 1 else 7, rows * row_height)
    figure.set_layout_engine("constrained", h_pad=0.09)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _legend_beside(figure: Figure, ax: Axes) -> None:
    handles, names = ax.get_legend_handles_labels()
    if len(names) <= drawing.MOST_NAMES:
        columns = -(-len(names) // 16)
        figure.legend(handles, names, loc="outside right upper", ncols=columns, fontsize="small")


def _spread(count: int, most: int = _MOST_GROUPS) -> list[int]:
    """All the indices, or an even choice of them."""
    return [int(i) for i in np.unique(np.linspace(0, count - 1, min(count, most)).round())]


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each setting with its dotted key. Lists of files or tables are numbered."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and (key == "splits" or key.endswith((".splits", ".templates"))):
        yield from _flattened(dict(enumerate(value, 1)), key)
    elif isinstance(value, list):
        yield key, ", ".join(map(str, value))
    else:
        yield key, str(value).lower() if isinstance(value, bool) else str(value)
