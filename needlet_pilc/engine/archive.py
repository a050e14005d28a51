"""What a result keeps of its job: enough to read it, and to put other maps through it."""

import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cautions import codes_of
from ..core.streams import Array, Source, Store
from ..core.version import __version__
from ..domains.needlet import Band
from ..io import datasets
from ..io.hdf5 import allocate
from ..io.maps.wcs import car_attributes, car_in
from ..io.maps.writers import MapLabels
from ..io.results import Entry, ResultFile, Rows, as_json
from ..io.tables.catalogues import Catalogue
from ..sphere.pixelization import Car, Healpix
from .job.channels import Grid, MapSet
from .job.input_filters import InputFilters
from .job.job import FieldJob, Job
from .job.scales import Scales
from .runtime.private import PrivateFolder
from .runtime.session import Session
from .stages.clean.weights import Solution, Weights
from .stages.prepare.cleaning import Cleaning
from .stages.prepare.footprint import grid_name
from .stages.prepare.unpacking import scalar_sky

_LIBRARIES = ("numpy", "numba", "ducc0", "healpy", "h5py", "astropy", "scipy")
_MAP_NAMES = {MapSet.DATA: "map", MapSet.NOISE: "noise"}
# The arrays of InputFilters, by their names in a result.
_FILTER_ARRAYS = {"filters": "factors"} | {
    name: name for name in ("signs", "terms", "reach", "direct", "channel_lmax", "beam")
}


def map_labels(job: Job) -> MapLabels:
    columns = [column for field in job.fields for column in field.stokes]
    return MapLabels(
        columns, job.geometry.pixelization, job.run.target.result_unit, job.geometry.frame
    )


def scalar_labels(job: Job, name: str) -> MapLabels:
    """For a map without a unit on the result's grid."""
    return MapLabels([name.upper()], job.geometry.pixelization, "", job.geometry.frame)


def map_cards(job: Job) -> dict[str, Any]:
    """What both the HDF5 and the FITS map say beyond their layout."""
    run, cards = job.run, dict[str, Any]()
    if (fwhm := result_fwhm(job)) is not None:
        cards |= {"FWHM": fwhm, "FWHMUNIT": "arcmin"}
    if ghz := run.target.result_frequency:
        cards["FREQ"] = ghz
    if any(job.transforms(field) for field in job.fields):
        cards["LMAX"] = job.geometry.lmax
    return cards | {"METHOD": " ".join(run.method), "DOMAIN": run.domain, **job.cards}


def result_fwhm(job: Job) -> float | None:
    """The result's beam in arcmin, if it is one Gaussian."""
    if job.run.fwhm is not None:
        return job.run.fwhm
    found = {
        next(
            (
                c.spec.fwhm
                for c in field.channels
                if _has_beam(field, c.log_beam(field.stokes, job.geometry.lmax))
            ),
            None,
        )
        for field in job.fields
    }
    return found.pop() if len(found) == 1 else None


def _has_beam(field: FieldJob, log_beam: Array) -> bool:
    return bool(np.array_equal(np.exp(log_beam), field.filters.beam))


def job_entries(job: Job, session: Session) -> dict[str, Entry]:
    run = job.run.model_dump(mode="json", exclude_none=True)
    geometry = job.geometry
    run |= {"lmax": geometry.lmax} | ({"frame": geometry.frame} if geometry.frame else {})
    if isinstance(geometry.pixelization, Healpix):
        run["nside"] = geometry.nside
    run["whiten"] = job.run.whitens
    entries = {}
    for k, (channel, described) in enumerate(zip(job.inputs.channels, run["channel"], strict=True)):
        described["name"] = channel.name
        if channel.beam_table is not None:
            entries[datasets.channel_table(k, "beam")] = Entry(channel.beam_table)
        if channel.passband and channel.spec.bandpass is not None:
            described["frequency"] = channel.passband.nominal
            band = np.array([channel.passband.ghz, channel.passband.transmission])
            entries[datasets.channel_table(k, "bandpass")] = Entry(band)
    for k, own in enumerate(job.run.component):
        if spectrum := job.inputs.spectra.get(own.name):
            rows = np.array([spectrum.ghz, spectrum.values])
            entries[datasets.component_table(k)] = Entry(rows, {"UNITS": spectrum.unit.name})
    if measure := job.inputs.rotation_measure:
        sky = scalar_sky("rotation", measure, session)
        labels = MapLabels(["RM"], sky.pixelization, "rad/m^2", sky.frame)
        entries[datasets.ROTATION_MEASURE] = Entry(sky.values, labels.attributes())
    if isinstance(fill := job.inputs.fill, Catalogue):
        theta, phi = np.degrees(fill.centres).T
        table = np.stack([phi, 90 - theta, 60 * np.degrees(fill.radii)], axis=1)
        entries[datasets.SOURCES] = Entry(table, {"COORDSYS": fill.frame} if fill.frame else {})
    elif fill:
        sky = scalar_sky("fill", fill, session)
        labels = MapLabels(["MASK"], sky.pixelization, "", sky.frame)
        entries[datasets.FILL] = Entry(sky.values, labels.attributes())
    root = {"id": os.urandom(16).hex(), "created": datetime.now(UTC).isoformat(timespec="seconds")}
    if job.saved:
        unsaved = PrivateFolder.holding(job.saved.path)
        root["weights_from"] = "an unsaved result" if unsaved else str(job.saved.path)
    for name in {_MAP_NAMES[own] for field in job.fields for own in field.outputs}:
        entries[name] = Entry(None, map_labels(job).attributes() | map_cards(job))
    return entries | {
        "/": Entry(None, root),
        "run": as_json(run),
        "versions": as_json({"needlet-pilc": __version__} | {n: version(n) for n in _LIBRARIES}),
        "warnings": as_json(session.warnings),
        "warning_codes": as_json(codes_of(session.warnings)),
        "stages": as_json(session.stages),
    }


def allocate_maps(job: Job, path: Path) -> list[dict[MapSet, Store]]:
    """Begin a result's file with its maps, and give each field its rows of them."""
    starts = np.cumsum([0, *(field.method.components for field in job.fields)]).tolist()
    names = {own: _MAP_NAMES[own] for field in job.fields for own in field.outputs}
    shape = (starts[-1], job.geometry.pixelization.size, np.float32)
    maps = allocate(path, dict.fromkeys(names.values(), shape))
    return [
        {own: maps[names[own]].rows(start, field.method.components) for own in field.outputs}
        for field, start in zip(job.fields, starts, strict=False)
    ]


def field_entries(
    job: Job,
    layers: Sequence[Cleaning],
    solutions: Sequence[Solution],
    beside: Mapping[str, Source],
) -> dict[str, Entry]:
    """The weights and the recipe of each layer, and the maps that go `beside` the field's."""
    entries = {
        datasets.layer(number) + name: entry
        for number, pair in enumerate(zip(layers, solutions, strict=True))
        for name, entry in _layer_entries(*pair).items()
    }
    for name, values in beside.items():
        path = datasets.beside(name, second=job.is_second(layers[0].field))
        entries[path] = Entry(values, scalar_labels(job, name).attributes())
    return entries


def _layer_entries(cleaning: Cleaning, solution: Solution) -> dict[str, Entry]:
    job, field, grids = cleaning.job, cleaning.field, cleaning.maps.grids
    recipe, scales = partial(datasets.recipe, field.stokes), field.scales
    entries = {
        recipe(name): Entry(getattr(field.filters, own)) for name, own in _FILTER_ARRAYS.items()
    }
    entries |= {
        recipe("names"): as_json(
            {
                "method": field.method.name,
                "channels": [channel.name for channel in field.channels],
                "frames": [frame for _, frame in grids],
                "grids": [car_attributes(g, f) if isinstance(g, Car) else None for g, f in grids],
                "inputs": field.filters.names,
            }
        ),
        recipe("nsides"): Entry(np.array([pixelization.nside for pixelization, _ in grids])),
        recipe("starts"): Entry(field.filters.starts),
        recipe("active"): Entry(scales.active),
        recipe("edges"): Entry(scales.edges),
    }
    if scales.bands:
        entries[recipe("windows")] = Entry(np.array([band.window for band in scales.bands]))
        entries[recipe("sigma")] = Entry(
            np.array([own.attributes["sigma"] for own in solution.weights.values()])
        )
    for grid, flags in cleaning.footprint.flags.items():
        entries[datasets.missing(field.stokes, grid_name(grid))] = Entry(flags)
    if mask := cleaning.usable.mask:
        labels = scalar_labels(job, "mask")
        entries[datasets.MASK] = Entry(mask.values, labels.attributes())
    if cleaning.is_trimmed:
        entries[recipe("trimmed")] = Entry(np.array(True))
    for name, values in (cleaning.faded.recipe if cleaning.faded else {}).items():
        entries[recipe(name)] = Entry(values)
    if cleaning.dipoles:
        entries["dipoles"] = Entry(cleaning.dipoles.amplitudes[MapSet.DATA])
    if solution.regions:
        labels = scalar_labels(job, "label")
        entries[datasets.REGIONS] = Entry(solution.regions.label_map, labels.attributes())
        entries[datasets.LABELS] = Entry(solution.regions.labels)
    if solution.whitening is not None:
        entries[datasets.fit(field.stokes, "whitening")] = Entry(solution.whitening)
    for name in ("moments", "modes", "loss", "directions", "sigma"):
        if (found := getattr(solution.fit, name, None)) is not None:
            entries[datasets.fit(field.stokes, name)] = Entry(found)
    if solution.band_filters is not None:
        entries[recipe("band_filters")] = Entry(solution.band_filters)
    for name, weights in solution.weights.items():
        inputs = np.eye(len(field.filters.names))
        for alphas in {False, field.method.templates}:
            path = datasets.weights(name, second=job.is_second(field), alphas=alphas)
            matrix = -inputs[:, 1:] if alphas else field.filters.signs
            entries[path] = _weights_entry(name, weights, matrix)
    return entries


def _weights_entry(name: str, weights: Weights, matrix: Array) -> Entry:
    """The weights of the active inputs times `matrix`, without axes that have no use."""
    records, sets = weights.records, weights.records.shape[0]
    shape = (records.count, *([sets] if sets > 1 else []), matrix.shape[1])

    def read(start: int, stop: int) -> Array:
        return np.asarray(records.read(start, stop) @ matrix[weights.active]).reshape(
            -1, *shape[1:]
        )

    data = read(0, 1)[0] if name == "global" else Rows(shape, np.dtype(np.complex128), read)
    return Entry(data, weights.attributes)


def load_recipe(result: ResultFile, stokes: str) -> tuple[list[str], InputFilters, Scales]:
    """The names of a field's channels, and how they were mixed and grouped."""
    recipe = partial(datasets.recipe, stokes)
    names = result.json(recipe("names"))
    arrays = {own: result.array(recipe(name)) for name, own in _FILTER_ARRAYS.items()}
    stored = recipe("starts") in result
    starts = result.array(recipe("starts")) if stored else np.zeros_like(arrays["reach"])
    filters = InputFilters(names["inputs"], starts=starts, **arrays)
    bands = []
    if recipe("windows") in result:
        pairs = zip(result.array(recipe("windows")), result.array(recipe("sigma")), strict=True)
        bands = [Band(window, float(sigma), 0.0) for window, sigma in pairs]
    scales = Scales(result.array(recipe("active")), result.array(recipe("edges")), bands)
    return names["channels"], filters, scales


def load_grids(result: ResultFile, stokes: str) -> list[Grid]:
    """Those of a field's channels."""
    names, nsides = result.recipe_names(stokes), result.recipe(stokes, "nsides")
    cars = [car_in(str(result.path), own or {}) for own in names.get("grids", [None] * nsides.size)]
    places = zip(cars, nsides.tolist(), names["frames"], strict=True)
    return [(car or Healpix(nside), frame) for car, nside, frame in places]
