"""A result's page: the order of its sections, and those on how the result was made."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.progress import Progress
from ..core.streams import Array
from ..engine.result import Result
from ..engine.settings.resources import Resources
from ..pages.figures import page_style
from ..pages.page import Page
from ..power.bandpowers import Spectra
from ..power.result_sky import ResultSky, workspace_for
from ..sphere.frames import FRAME_NAMES
from .map_section import SkyMaps, add_coverage, add_maps, add_truth
from .overview import Overview
from .spectra_section import Curves, DefaultSpectra, add_spectra, true_spectra
from .trust_section import add_trust, field_noise, field_verdicts
from .weight_section import add_covariances, add_weights

_PICTURE_BYTES = 30e6  # the maps at the pictures' points, and a figure while it is rendered


def result_page(
    result: Result, resources: Resources, progress: Progress, truth: Array | None = None
) -> Page:
    """`truth` is the CMB of a small simulated sky of one field, to show beside the result."""
    page = Page(result.path.name if result.is_saved else "An unsaved result")
    wanted = DefaultSpectra(result)
    overviews = [Overview(result, field) for field in ("QU", "T") if field[0] in result.components]
    # One workspace for all, so that too small a budget is refused before any work is done.
    held = wanted.memory + _PICTURE_BYTES
    with page_style(), workspace_for(result, resources, held) as workspace:
        spectra = wanted.measure(workspace, progress)
        with progress.stage("Drawing", 3) as advance:
            fields = [SkyMaps(overview, workspace) for overview in overviews]
            curves = _add_checks(page, fields, spectra, resources)
            _add_warnings(page, result)
            _add_summary(page, result)
            advance("checks")
            _add_skies(page, fields, truth)
            if spectra and truth is not None:
                for name, own in true_spectra(fields[0].sky, spectra, truth, workspace).items():
                    curves[name] = curves.get(name, {}) | own
            del fields
            add_spectra(page, spectra, wanted.notes, curves)
            advance("maps")
            _add_fit(page, overviews)
            advance("weights")
    _add_stages(page, result)
    _add_settings(page, result)
    return page


def _add_checks(
    page: Page, fields: list[SkyMaps], spectra: Spectra | None, resources: Resources
) -> Curves:
    """Returns the limit on the noise to draw beside BB, if no noise map takes its place."""
    verdicts, curves = [], Curves()
    for maps in fields:
        noise = field_noise(maps.overview, spectra)
        verdicts += field_verdicts(maps, spectra, noise, resources)
        if spectra and noise and not noise.is_measured and maps.overview.field == "QU":
            curves["BB"] = {"limit on white noise": np.full(spectra.ell.size, noise.power)}
    add_trust(page, verdicts)
    return curves


def _add_skies(page: Page, fields: list[SkyMaps], truth: Array | None) -> None:
    page.section("Maps")
    for maps in fields:
        add_maps(page, maps)
        if truth is not None:
            add_truth(page, maps, truth)
        add_coverage(page, maps, with_mask=maps is fields[-1])


def _add_fit(page: Page, overviews: list[Overview]) -> None:
    layers = [
        Overview(layer, overview.field) if number else overview
        for overview in overviews
        for number, layer in enumerate(overview.layers)
    ]
    for overview in layers:
        page.section("Weights" + _of(overview, len(overviews)))
        add_weights(page, overview)
    page.section("Covariances")
    if "fit" not in overviews[0].file:
        page.text("Nothing was fitted: this result used another one's weights.")
        return
    for overview in layers:
        add_covariances(page, overview)


def _of(overview: Overview, fields: int) -> str:
    layer = f" in layer {overview.layer}" * (len(overview.layers) > 1)
    return f" of {overview.field}" * (fields > 1) + layer


def _add_summary(page: Page, result: Result) -> None:
    sky = ResultSky(result)
    root = sky.file.attributes("/")
    frame = FRAME_NAMES.get(sky.frame or "", "unstated")
    stated = (sky.beam(sky.fields) != 1).any()
    beam = "from a table" if stated else "none stated"
    ghz = sky.file.attributes("/map").get("FREQ")
    unit = result.unit + (f" at {ghz:g} GHz" if ghz else "")
    target = result.run.get("target", {})
    kept = "a spectrum given as a response" if "response" in target else target.get("component")
    nulled = dict.fromkeys(", ".join(names) or "none" for names in result.run["deproject"])
    rows = [
        ("Method", f"{' and '.join(result.run['method'])}, in the {result.run['domain']} domain"),
        ("Map", f"{', '.join(result.components)} in {unit}; {frame} frame"),
        ("Components", f"{kept or 'cmb'} is kept; cancelled: {' / '.join(nulled)}"),
        ("Resolution", f"{sky.pixelization}, lmax {sky.lmax}"),
        ("Beam", beam if result.fwhm is None else f"{result.fwhm:g} arcmin"),
        ("Channels", ", ".join(channel["name"] for channel in result.run["channel"])),
        ("File", result.name),
        ("Made", root["created"]),
    ]
    if "weights_from" in root:
        rows.insert(1, ("Weights", f"not fitted here, but taken from {root['weights_from']}"))
    page.section("Summary")
    page.table(rows)


def _add_warnings(page: Page, result: Result) -> None:
    page.section("Warnings")
    for message in result.warnings:
        page.warning(message)
    if not result.warnings:
        page.text(
            "The run gave no warnings about its inputs or settings. That does not show that the "
            "map is clean: see the checks above."
        )


def _add_stages(page: Page, result: Result) -> None:
    page.section("Time and memory")
    stages = result.stages
    page.table(
        ([s["name"], f"{s['seconds']:.2f} s", f"{s['peak_memory'] / 1e6:.0f} MB"] for s in stages),
        ["Stage", "Time", "Peak memory so far"],
    )
    total = sum(stage["seconds"] for stage in stages)
    page.text(f"The stages took {total:.1f} s, without starting up and writing the result.")


def _add_settings(page: Page, result: Result) -> None:
    page.section("Settings")
    run = dict(result.run)
    channels = [dict(_flattened(channel)) for channel in run.pop("channel")]
    keys = list(dict.fromkeys(["name", *(key for channel in channels for key in channel)]))
    shared = [key for key in keys if len({channel.get(key) for channel in channels}) == 1]
    keys = [key for key in keys if key not in shared]
    page.table(([channel.get(key, "") for key in keys] for channel in channels), keys)
    unused = {"pixel", "harmonic", "needlet"} - {result.run["domain"]}
    rows = [*_flattened({key: value for key, value in run.items() if key not in unused})]
    rows += [(f"channel.{key}", channels[0][key]) for key in shared]
    page.table(rows, ["Key", "Value"])
    versions = ", ".join(f"{name} {number}" for name, number in result.versions.items())
    page.text(f"Made with {versions}.")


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
