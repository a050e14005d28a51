"""The maps on a result's page, read at the points of a picture. None is ever held whole."""

from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from ..core.errors import Findings, InputError, suggestion
from ..core.streams import Array
from ..core.workspace import Workspace
from ..engine.job.channels import open_channel
from ..engine.result import Result
from ..engine.settings.description import Channel, RecordedBandpass
from ..engine.settings.run_file import validated
from ..engine.stages.prepare.unpacking import ring_ordered
from ..io import datasets
from ..io.maps.opening import MapOpener
from ..io.results import ResultFile
from ..pages.page import Page
from ..pages.pictures import Picture, plain_unit, symmetric_limits
from ..power.coverage import find_coverage
from ..power.master.weighting import Weighting, as_weights
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.frames import frames_differ
from ..sphere.pixelization import Healpix
from ..sphere.resample import SkyMap
from ..sphere.transforms import synthesize
from .canvas import Survey
from .overview import Overview, texts_in
from .sampling import channel_count, stored_map

_ROWS = 280
_WIDE_NSIDE, _WIDE_LMAX = 256, 256  # of E and B on the whole sky
# The other keys name files that a picture of the map does not need.
_NOT_OF_THE_MAP = ("beam", "bandpass", "fit_file", "noise", "ivar")


class SkyMaps:
    """Those of one field, each as (components, points of `canvas`), with NaN where missing."""

    def __init__(self, overview: Overview, workspace: Workspace) -> None:
        self.overview, self.sky, self._workspace = overview, overview.sky, workspace
        self.canvas = Survey(self.sky.pixelization, overview.is_observed).canvas(_ROWS)

    @cached_property
    def cleaned(self) -> Array:
        return self.canvas.averaged(self.sky.on_sky(self.sky.stored(self.overview.fields)))

    def untapered(self, dataset: str = "map") -> Array:
        if dataset == "map" and not self.sky.is_tapered:
            return self.cleaned
        values = self.sky.untapered(self.overview.fields, dataset)
        return self.canvas.averaged(self.sky.on_sky(values))

    @cached_property
    def mask(self) -> Array | None:
        """One value for each point. Results of format 1 do not keep their mask."""
        stored = stored_map(self.sky, datasets.MASK)
        return None if stored is None else self.canvas.averaged(stored)[0]

    def mask_picture(self) -> Picture | None:
        if self.mask is None:
            return None
        values = np.where(self.canvas.seen, self.mask, np.nan)
        return self.canvas.picture("mask", "0 is hidden, 1 is kept", values, (0, 1), signed=False)

    def count_picture(self) -> Picture | None:
        if (stored := channel_count(self.sky, self.overview.field)) is None:
            return None
        counts = np.where(self.canvas.seen, stored.at(self.canvas.angles, None)[0], np.nan)
        most = max(len(layer.channels(self.overview.field)) for layer in self.overview.layers)
        title = f"channels that cleaned {self.overview.field}"
        return self.canvas.picture(title, "number of channels", counts, (0, most), signed=False)

    def e_and_b(self) -> tuple[Array, int]:
        """Scalar maps of E and B, and their band limit. A cut sky is apodized, and B purified."""
        own, sky, workspace = self.sky.pixelization, self.sky.untapered("EB"), self._workspace
        grid = own if self.canvas.view.centre else Healpix(min(own.nside, _WIDE_NSIDE))
        lmax = min(self.sky.lmax, max(_WIDE_LMAX, int(1 / self.canvas.spacing)))
        weight, layout = find_coverage([sky], None, None, workspace, own).weight, AlmLayout(lmax)
        weighting = Weighting(own, as_weights(weight, "EB"), "EB", layout, workspace)
        kept = np.sqrt([weighting.efficiency("EE"), weighting.efficiency("BB")])
        alm = FilteredAlm(layout, [(weighting.weighted_maps(sky, workspace), kept)])
        maps = workspace.storage.temporary("e-and-b", 2, grid.size, np.float32)
        synthesize(alm, layout, lmax, 0, grid.rings(), maps, workspace)
        values = self.canvas.averaged(SkyMap(maps, None, grid, np.nan))
        return np.where(np.isnan(self.untapered()), np.nan, values), lmax

    def channel(self, name: str) -> Array:
        """An input as its file has it now, in uK_CMB. Raises InputError if it cannot be shown."""
        field, described = self.overview.field, self.overview.result.run["channel"]
        names = [own for layer in self.overview.layers for own in layer.channels(field)]
        if name not in names:
            raise InputError(
                f"no channel is named '{name}'; {suggestion(name, [*dict.fromkeys(names)])}"
            )
        k, keys = next((k, c) for k, c in enumerate(described) if c["name"] == name)
        keys = {key: value for key, value in keys.items() if key not in _NOT_OF_THE_MAP}
        if any(
            text.startswith("<array") for text in texts_in([keys.get("file"), keys.get("splits")])
        ):
            raise InputError(f"channel '{name}' was an array in memory")
        if keys["external"]:
            raise InputError(f"channel '{name}' is an external template")
        if "file" in keys:
            keys.pop("splits", None)
        if (bandpass := datasets.channel_table(k, "bandpass")) in self.sky.file:
            keys["bandpass"] = RecordedBandpass(file=self.sky.file.array(bandpass))
        opener = MapOpener(Findings())
        channel = open_channel(name, validated(Channel, keys, None), [field], opener)
        opener.findings.raise_problems()
        check_older(self.overview.result, opener.seen)
        if frames_differ(channel.grid(field)[1], self.sky.frame):
            raise InputError(f"channel '{name}' is in another frame than the result")
        halves = (ring_ordered(m, "input", self._workspace) for m in channel.maps[field].values())
        maps = [self.canvas.averaged(half.holding(half.values, np.nan)) for half in halves]
        return np.asarray(np.mean(maps, axis=0))


def check_older(result: Result, paths: Iterable[Path]) -> None:
    # The result's time is in whole seconds.
    made = datetime.fromisoformat(ResultFile(result.path).attributes("/")["created"]).timestamp()
    for path in paths:
        if path.stat().st_mtime > made + 1:
            raise InputError(f"{path}: has changed since the run")


def add_maps(page: Page, maps: SkyMaps) -> None:
    overview, canvas = maps.overview, maps.canvas
    unit = plain_unit(overview.result.unit)
    columns = [*_input(page, maps), ("cleaned", maps.cleaned, unit)]
    pictures = [
        canvas.picture(f"{name}, {component}", label, values[row])
        for row, component in enumerate(overview.field)
        for name, values, label in columns
    ]
    caption = f"{canvas.in_words()}; longitude rises to the left. Each map has its own scale."
    if np.isnan(maps.cleaned).any():
        caption += " Grey is unobserved."
    if overview.sky.is_tapered:
        caption += " The cleaned map is tapered towards its edge."
    page.pictures(pictures, 2, caption)
    if overview.field == "T":
        return
    try:
        values, lmax = maps.e_and_b()
    except InputError as error:
        page.text(f"E and B are not shown: {error}.")
        return
    caption = f"E and B as scalar maps, up to l = {lmax}."
    if np.isnan(values).any():
        caption += " The sky is apodized, and B is purified, which damps its largest scales."
    pictures = [canvas.picture(f"cleaned, {n}", unit, values[row]) for row, n in enumerate("EB")]
    page.pictures(pictures, 2, caption)


def add_truth(page: Page, maps: SkyMaps, truth: Array) -> None:
    """`truth` is the CMB of a simulated sky, as RING maps like the result's."""
    canvas, unit = maps.canvas, plain_unit(maps.overview.result.unit)
    true, pictures = truth[:, maps.sky.pixelization.pixel_at(canvas.angles)], list[Picture]()
    for name, own, error in zip(maps.overview.field, true, maps.cleaned - true, strict=True):
        limits = symmetric_limits(own)
        pictures.append(canvas.picture(f"true CMB, {name}", unit, own, limits))
        pictures.append(canvas.picture(f"error of the cleaned {name}", unit, error, limits))
    caption = "The CMB that was simulated, and the cleaned map minus it, on the same colour scale."
    page.pictures(pictures, 2, caption)


def add_coverage(page: Page, maps: SkyMaps, *, with_mask: bool) -> None:
    """The mask, which all fields share, and how many channels cleaned each place."""
    pictures, captions = [], []
    if with_mask and (mask := maps.mask_picture()):
        pictures.append(mask)
        captions.append(
            f"The mask keeps {np.nanmean(mask.values):.0%} of the observed sky. The weights were "
            "fitted there, and the spectra are measured there."
        )
    elif with_mask and "mask" in maps.overview.result.run:
        page.text("The mask is not drawn, because results of this age do not keep it.")
    if counts := maps.count_picture():
        pictures.append(counts)
        captions.append("Where two layers are blended, the smaller number of channels is shown.")
    if pictures:
        page.pictures(pictures, 2, " ".join(captions))


def _input(page: Page, maps: SkyMaps) -> list[tuple[str, Array, str]]:
    """The channel of the largest weight among those that can still be read."""
    overview, reasons = maps.overview, []
    for k in overview.by_weight(overview.bands):
        name = overview.channels[k]
        try:
            values = maps.channel(name)
        except InputError as error:
            reasons.append(str(error))
        else:
            return [(f"input {name[:40]}", values, plain_unit("uK_CMB"))]
    page.text(f"No input is shown beside the cleaned {overview.field}: {reasons[0]}.")
    return []
