"""Makes the job that puts other maps through the weights of a result."""

import os
import re
import socket
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import Findings, InputError
from ..core.progress import Silent
from ..io import datasets
from ..io.files import writing
from ..io.results import ResultFile
from ..sphere.frames import FRAME_NAMES, frames_differ
from .archive import load_grids, load_recipe
from .job.channels import channel_names
from .job.input_filters import Geometry
from .job.job import FieldJob, Job
from .job.preparation import confined, methods_of, open_inputs, paths_in
from .result import Result
from .runner import execute
from .runtime.executors import ProcessGroup
from .runtime.limits import ProcessLimits
from .settings.description import Channel, RecordedBandpass, Run
from .settings.numbered import is_numbered
from .settings.rules import check_channels
from .settings.run_file import Description, read_description, validated

# The keys that are the new run's own. All others are the result's.
_OWN = ("output", "fits", "memory", "threads", "workers", "scratch", "simulations")
OWN_IN_CHANNEL = (
    "file", "splits", "noise", "unit", "ordering", "frame", "convention", "extension", "columns",
    "zero_is_missing", "ivar", "simulated_signal", "simulated_noise",
)  # fmt: skip
# Those that would change the map, and so must agree with the result if they are given.
_SHARED = ("method", "domain", "fwhm", "nside", "frame", "taper", "pixel_window", "footprints")
_OVERRULED = ("lmax", "target", "rotation_measure", "iterations", "grid", "fill")
_SHARED_IN_CHANNEL = ("frequency", "fwhm", "gain", "angle", "external", "multipoles")


@dataclass(frozen=True)
class Replay:
    """Puts one set of maps after another through a result. It can be sent to a worker.

    Each process reads the weights, and makes the tapers and masks, only once. It keeps them in a
    folder of its own inside `scratch`, which the caller removes. Without `limits`, each set of maps
    is planned within the `memory` that its run gives.
    """

    result: Path
    scratch: Path
    limits: ProcessLimits | None = None

    def job(self, other: Description) -> Job:
        return prepare_replay(self.result, other)

    def execute(self, job: Job) -> Result:
        """Its warnings are not shown, and are in the result."""
        common = self.scratch / f"common-{socket.gethostname()}-{os.getpid()}"
        with writing(common):
            common.mkdir(exist_ok=True)
        return execute(job, Silent(), ProcessGroup(), self.limits, common)


def count_differs(count: int, wanted: list[str]) -> str:
    return f"{count} channels were given, and the result has {len(wanted)}: {', '.join(wanted)}"


def prepare_replay(path: Path, other: Description) -> Job:
    saved, findings = ResultFile(path), Findings()
    keys, run_file = read_description(other)
    given, stored = validated(Run, keys, run_file), saved.json("run")
    if is_numbered([*paths_in([given.outputs, [[c.file, c.splits] for c in given.channel]])]):
        raise InputError("the run has {sim} in its paths; give the numbers, as in --sims 0-99")
    specs = _matched(given, stored["channel"])
    _check_agreement(
        given, stored | {"fwhm": saved.attributes("map").get("FWHM")}, _SHARED, "", findings
    )
    channels = []
    for k, (spec, original) in enumerate(zip(specs, stored["channel"], strict=True)):
        _check_agreement(
            spec, original, _SHARED_IN_CHANNEL, f"channel '{original['name']}': ", findings
        )
        kept = {
            key: value
            for key, value in original.items()
            if key not in (*OWN_IN_CHANNEL, "fit_file")
        }
        for table in {"beam", "bandpass"} & kept.keys():
            kept[table] = saved.array(datasets.channel_table(k, table))
        if "bandpass" in kept:
            kept["bandpass"] = RecordedBandpass(file=kept["bandpass"])
        channels.append(kept | {key: getattr(spec, key) for key in OWN_IN_CHANNEL})
    run = validated(
        Run,
        _embedded(stored, saved) | {k: getattr(given, k) for k in _OWN} | {"channel": channels},
        None,
    )
    check_channels(run, findings)
    inputs = open_inputs(run, [path, *([run_file] if run_file else [])], findings)
    if inputs.regions is not None:  # resampling may have left some out of the stored map
        inputs.labels = saved.array(datasets.LABELS)
    described = given.model_dump(mode="json", exclude_none=True)
    for key in given.model_fields_set.intersection(_OVERRULED):
        if described.get(key) != stored.get(key):
            findings.warn(
                "overruled", f"`{key}` differs from the result's, and the result's is used"
            )
    geometry = Geometry(saved.pixelization, stored["lmax"], stored.get("frame"))
    by_name, fields = {channel.name: channel for channel in inputs.channels}, []
    for method in methods_of(run):
        layers = []
        for layer in map(saved.layer, range(saved.layers(method.stokes))):
            names, filters, scales = load_recipe(layer, method.stokes)
            own = [by_name[name] for name in names]
            layers.append(FieldJob(method, own, filters, scales, run.has_noise_maps))
            _check_grids(layers[-1], layer, findings)
        findings.raise_problems()
        first, *later = (confined(field, geometry) for field in layers)
        fields.append(replace(first, later_layers=later))
    findings.raise_problems()
    return Job(run, inputs, geometry, fields, findings.warnings, saved)


def _matched(given: Run, stored: list[dict[str, Any]]) -> list[Channel]:
    names, wanted = channel_names(given.channel), [channel["name"] for channel in stored]
    if set(names) >= set(wanted):
        return [given.channel[names.index(name)] for name in wanted]
    if len(names) != len(wanted):
        raise InputError(count_differs(len(names), wanted))
    for name, expected in zip(names, wanted, strict=True):
        # 45GHz_noise is of the channel 45GHz, and 145GHz_noise is not.
        meant = [w for w in wanted if re.search(rf"(?<![^\W_]){re.escape(w)}(?![^\W_])", name)]
        if meant and expected not in meant:
            raise InputError(
                f"channel '{name}' stands where the result has '{expected}'; "
                f"use the result's order, or all of its names: {', '.join(wanted)}"
            )
    return given.channel


def _check_agreement(
    given: Run | Channel,
    stored: dict[str, Any],
    keys: tuple[str, ...],
    prefix: str,
    findings: Findings,
) -> None:
    for key in given.model_fields_set.intersection(keys):
        mine, theirs = getattr(given, key), stored.get(key)
        if mine is None or (key == "frequency" and theirs is None):
            continue
        if sorted(mine) != sorted(theirs) if isinstance(mine, list) and theirs else mine != theirs:
            findings.problem(
                f"{prefix}`{key}` is {mine}, but the weights were fitted with "
                f"{'none' if theirs is None else theirs}; leave it out"
            )


def _embedded(stored: dict[str, Any], saved: ResultFile) -> dict[str, Any]:
    """The stored run, reading from the result what it once read from other files."""
    keys = {
        key: value
        for key, value in stored.items()
        if key not in ("mask", "fill", "grid", "noise_share")
    }
    if "table" in stored["needlet"]:
        keys["needlet"] = stored["needlet"] | {"table": np.empty(0)}
    keys["component"] = [*stored.get("component", ())]
    for k, own in enumerate(keys["component"]):
        if (table := datasets.component_table(k)) in saved:
            units = {"unit": saved.attributes(table)["UNITS"], "frequency_unit": "GHz"}
            keys["component"][k] = own | units | {"table": saved.array(table)}
    if datasets.MASK in saved:
        keys["mask"] = {"file": saved.path, "extension": datasets.MASK}
    if datasets.FILL in saved:
        keys["fill"] = {"file": saved.path, "extension": datasets.FILL}
    if datasets.SOURCES in saved:
        frame = saved.attributes(datasets.SOURCES).get("COORDSYS")
        keys["fill"] = {"file": saved.array(datasets.SOURCES), "frame": frame}
    if datasets.REGIONS in saved:
        keys["pixel"] = stored["pixel"] | {
            "regions": {"file": saved.path, "extension": datasets.REGIONS}
        }
    if datasets.ROTATION_MEASURE in saved:
        keys["rotation_measure"] = {"file": saved.path, "extension": datasets.ROTATION_MEASURE}
    return keys


def _check_grids(field: FieldJob, saved: ResultFile, findings: Findings) -> None:
    """Each map must lie on its channel's grid. One that states no frame is taken to."""
    grids = load_grids(saved, field.stokes)
    stated = {m.frame for c in field.channels for m in c.maps.get(field.stokes, {}).values()} - {
        None
    }
    if len(stated) > 1 and "frame" not in saved.json("/run"):
        findings.problem("the maps differ in frame, and the result's channels did not")
    for channel, (pixelization, frame) in zip(field.channels, grids, strict=True):
        if field.stokes in channel.absent:
            findings.problem(f"channel '{channel.name}': {channel.absent[field.stokes]}")
        for stored in channel.maps.get(field.stokes, {}).values():
            where = f"channel '{channel.name}': {stored.origin}"
            if stored.pixelization != pixelization:
                findings.problem(
                    f"{where}: has {stored.pixelization}, and the result's channel had "
                    + (
                        str(pixelization).removeprefix("nside ")
                        if str(pixelization) != str(stored.pixelization)
                        else "others of that size"
                    )
                )
            if frames_differ(stored.frame, frame):
                findings.problem(
                    f"{where}: is not {FRAME_NAMES[frame or '']}, as the result's channel was"
                )
            stored.frame = frame
