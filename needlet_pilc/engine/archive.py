"""What a result keeps of its job: enough to read it, and to put other maps through it."""

import os
from dataclasses import fields
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np

from ..core.streams import Array
from ..core.version import __version__
from ..domains.needlet import Band
from ..ilc.components import REFERENCE_GHZ
from ..io.map_writers import MapLabels
from ..io.results import Entry, ResultFile, Rows, as_json
from .constraints import result_unit
from .fitting import Outcome, Weights, weights_group
from .footprint import grid_name
from .grouping import Grouping
from .job import Job, Part
from .mixing import Mixing
from .session import Session
from .skies import Skies, scalar_sky

_LIBRARIES = ("numpy", "numba", "ducc0", "healpy", "h5py", "astropy", "scipy")
_MIXING_ARRAYS = [field.name for field in fields(Mixing) if field.name != "names"]


def map_labels(job: Job) -> MapLabels:
    columns = [column for part in job.parts for column in part.stokes]
    return MapLabels(columns, job.geometry.nside, result_unit(job.run.target), job.geometry.frame)


def map_cards(job: Job) -> dict[str, Any]:
    """What both the HDF5 and the FITS map say beyond their layout."""
    run, cards = job.run, dict[str, Any]()
    if (fwhm := result_fwhm(job)) is not None:
        cards |= {"FWHM": fwhm, "FWHMUNIT": "arcmin"}
    if run.target.component in REFERENCE_GHZ:
        cards["FREQ"] = run.target.frequency or REFERENCE_GHZ[run.target.component]
    if any(job.transforms(part) for part in job.parts):
        cards["LMAX"] = job.geometry.lmax
    return cards | {"METHOD": " ".join(run.method), "DOMAIN": run.domain}


def result_fwhm(job: Job) -> float | None:
    """The result's beam in arcmin, if it is one Gaussian."""
    if job.run.fwhm is not None:
        return job.run.fwhm
    found = {
        next(
            (
                c.spec.fwhm
                for c in part.channels
                if _has_beam(part, c.log_beam(part.stokes, job.geometry.lmax))
            ),
            None,
        )
        for part in job.parts
    }
    return found.pop() if len(found) == 1 else None


def _has_beam(part: Part, log_beam: Array) -> bool:
    return bool(np.array_equal(np.exp(log_beam), part.mixing.beam))


def job_entries(job: Job, session: Session) -> dict[str, Entry]:
    run = job.run.model_dump(mode="json", exclude_none=True)
    run |= {key: value for key, value in vars(job.geometry).items() if value is not None}
    run["whiten"] = job.run.whitens
    entries = {}
    for k, (channel, described) in enumerate(zip(job.inputs.channels, run["channel"], strict=True)):
        described["name"] = channel.name
        if channel.beam_table is not None:
            entries[f"recipe/channels/{k}/beam"] = Entry(channel.beam_table)
        if channel.passband and channel.spec.bandpass is not None:
            described["frequency"] = channel.passband.nominal
            band = np.array([channel.passband.ghz, channel.passband.transmission])
            entries[f"recipe/channels/{k}/bandpass"] = Entry(band)
    if measure := job.inputs.rotation_measure:
        sky = scalar_sky("rotation", measure, session)
        labels = MapLabels(["RM"], sky.nside, "rad/m^2", sky.frame)
        entries["recipe/rotation_measure"] = Entry(sky.values, labels.attributes())
    root = {"id": os.urandom(16).hex(), "created": datetime.now(UTC).isoformat(timespec="seconds")}
    if job.saved:
        root["weights_from"] = str(job.saved.path)
    for name in ("map", "noise")[: max(len(part.outputs) for part in job.parts)]:
        entries[name] = Entry(None, map_labels(job).attributes() | map_cards(job))
    return entries | {
        "/": Entry(None, root),
        "run": as_json(run),
        "versions": as_json({"needlet-pilc": __version__} | {n: version(n) for n in _LIBRARIES}),
        "warnings": as_json(session.warnings),
        "stages": as_json(session.stages),
    }


def part_entries(skies: Skies, outcome: Outcome) -> dict[str, Entry]:
    job, part, geometry = skies.job, skies.part, skies.job.geometry
    recipe, grouping = f"recipe/{part.stokes}", part.grouping
    entries = {f"{recipe}/{name}": Entry(getattr(part.mixing, name)) for name in _MIXING_ARRAYS}
    entries |= {
        f"{recipe}/names": as_json(
            {
                "method": part.method.name,
                "channels": [channel.name for channel in part.channels],
                "frames": [grid[1] for grid in skies.grids],
                "inputs": part.mixing.names,
            }
        ),
        f"{recipe}/nsides": Entry(np.array([grid[0] for grid in skies.grids])),
        f"{recipe}/active": Entry(grouping.active),
        f"{recipe}/edges": Entry(grouping.edges),
    }
    if grouping.bands:
        entries[f"{recipe}/windows"] = Entry(np.array([band.window for band in grouping.bands]))
        entries[f"{recipe}/sigma"] = Entry(np.array([band.sigma for band in grouping.bands]))
    for grid, flags in skies.footprint.flags.items():
        entries[f"{recipe}/missing/{grid_name(grid)}"] = Entry(flags)
    if skies.footprint.taper is not None:
        labels = MapLabels(["TAPER"], geometry.nside, "", geometry.frame)
        entries[taper_name(job, part)] = Entry(skies.footprint.taper, labels.attributes())
    if outcome.regions:
        labels = MapLabels(["LABEL"], geometry.nside, "", geometry.frame)
        entries["recipe/regions"] = Entry(outcome.regions.label_map, labels.attributes())
        entries["recipe/labels"] = Entry(outcome.regions.labels)
    if outcome.whitening is not None:
        entries[f"fit/{part.stokes}/whitening"] = Entry(outcome.whitening)
    for name in ("moments", "modes", "loss") if outcome.fit else ():
        entries[f"fit/{part.stokes}/{name}"] = Entry(getattr(outcome.fit, name))
    for name, weights in outcome.weights.items():
        inputs = np.eye(len(part.mixing.names))
        forms = {"weights": part.mixing.signs} | (
            {"alphas": -inputs[:, 1:]} if part.method.templates else {}
        )
        for root, matrix in forms.items():
            entries[f"{weights_group(job, part, root)}/{name}"] = _weights_entry(
                name, weights, matrix
            )
    return entries


def taper_name(job: Job, part: Part) -> str:
    return "taper_temperature" if part.stokes == "T" and len(job.parts) > 1 else "taper"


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


def load_recipe(result: ResultFile, stokes: str) -> tuple[list[str], Mixing, Grouping]:
    """The names of a part's channels, and how they were mixed and grouped."""
    recipe = f"recipe/{stokes}"
    names = result.json(f"{recipe}/names")
    mixing = Mixing(names["inputs"], **{n: result.array(f"{recipe}/{n}") for n in _MIXING_ARRAYS})
    grouping = Grouping(result.array(f"{recipe}/active"), result.array(f"{recipe}/edges"))
    if f"{recipe}/windows" in result:
        pairs = zip(result.array(f"{recipe}/windows"), result.array(f"{recipe}/sigma"), strict=True)
        grouping.bands = [Band(window, float(sigma), 0.0) for window, sigma in pairs]
    return names["channels"], mixing, grouping
