"""Simulations that were run together: whether they make one study, and their place in its file.

io/STUDY_FORMAT.md describes the file.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..core.cautions import Caution, codes_of
from ..core.streams import Array
from ..io.hdf5 import text_attribute, write_hdf5
from ..io.results import STUDY_FORMAT, STUDY_FORMAT_VERSION, StudyFile
from .provenance import differences

_MOST_DIFFERENCES = 8
# Maps are float32, and the order of their sums depends on the threads and the memory.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Recipe:
    """How simulations were made: by which release, and from which settings and files."""

    version: str
    provenance: Mapping[str, Any] | None  # None in format 1

    def objection(self, other: "Recipe", here: str, there: str) -> str | None:
        """Why the two do not make one study. `here` and `there` say where each is found."""
        if self.provenance is None or other.provenance is None:
            return (
                f"the simulations {here if self.provenance is None else there} are stored in "
                "format 1, which does not record enough to check that others were made in the "
                "same way"
            )
        if self.version != other.version:
            return (
                f"the release is {self.version} {here} and {other.version} {there}, and "
                "releases can give different numbers for the same settings"
            )
        found = [
            f"`{key}` is {mine} {here} and {theirs} {there}"
            for key, mine, theirs in differences(self.provenance, other.provenance)
        ]
        if len(found) > _MOST_DIFFERENCES:
            found[_MOST_DIFFERENCES:] = [f"and {len(found) - _MOST_DIFFERENCES} more"]
        return "the settings differ: " + "; ".join(found) if found else None


@dataclass(frozen=True)
class Batch:
    """Its records stay on disk until `read` is asked for some rows of one dataset."""

    place: str  # for messages, such as "in study.h5"
    recipe: Recipe
    settings: Mapping[str, Any]
    names: Mapping[str, list[str]]
    nside: int
    shared: Mapping[str, Array]  # the datasets that are the same for all simulations
    layout: Mapping[str, tuple[tuple[int, ...], np.dtype[Any]]]  # of one row of each of the others
    rows: Mapping[int, int]  # by the index of the simulation
    stamps: Mapping[int, str]  # of each simulation's own input files
    failures: Mapping[int, str]
    warnings: Sequence[Caution]
    read: Callable[[str, int, int], Array]

    def objection(self, other: "Batch") -> str | None:
        if found := self.recipe.objection(other.recipe, self.place, other.place):
            return found
        both = f"the simulations {self.place} and those {other.place}"
        # Channels are not compared by name: a name that comes from a file has the index in it.
        if self.nside != other.nside:
            return f"{both} differ in nside"
        same_shared = self.shared.keys() == other.shared.keys() and all(
            values.shape == other.shared[name].shape and _agree(values, other.shared[name])
            for name, values in self.shared.items()
        )
        if not same_shared or (self.rows and other.rows and self.layout != other.layout):
            return f"{both} differ in their frequencies, bins or bands"
        return None

    def agrees_on(self, index: int, other: "Batch") -> bool:
        """Whether both have the same numbers for a simulation, up to rounding."""
        mine, theirs = self.rows[index], other.rows[index]
        return all(
            _agree(self.read(name, mine, mine + 1), other.read(name, theirs, theirs + 1))
            for name in self.layout
        )


def _agree(one: Array, other: Array) -> bool:
    if one.dtype.kind == "i":
        return np.array_equal(one, other)
    size = float(np.abs(np.nan_to_num(one)).max())
    return np.allclose(one, other, rtol=0, atol=_ROUNDING * size, equal_nan=True)


_BLOCK = 2 << 20


def stored_batch(path: Path) -> Batch:
    stored = StudyFile(path)
    with stored.open() as file:
        names: list[str] = []
        file.visit(names.append)
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        texts = {name: json.loads(file[name][()]) for name in ("settings", "names", "failures")}
        provenance = json.loads(file["provenance"][()]) if stored.version > 1 else None
        indices = file["indices"][()].tolist()
        stamps = file["stamps"].asstr()[()].tolist() if stored.version > 1 else [""] * len(indices)
        return Batch(
            f"in {path}",
            Recipe(str(text_attribute(file.attrs, "version")), provenance),
            texts["settings"],
            texts["names"],
            int(file.attrs["nside"]),
            {n: d[()] for n, d in datasets.items() if n.startswith(("bins/", "frequencies"))},
            {
                name: (dataset.shape[1:], dataset.dtype)
                for name, dataset in datasets.items()
                if name.startswith(("cases/", "moments"))
            },
            {index: row for row, index in enumerate(indices)},
            dict(zip(indices, stamps, strict=True)),
            {int(index): cause for index, cause in texts["failures"].items()},
            stored.warnings,
            lambda name, start, stop: stored.array(name, slice(start, stop)),
        )


def write_study(path: Path, batches: Sequence[Batch]) -> None:
    """A simulation that several batches have is taken from the last. Rows are copied in blocks."""
    owners = {index: batch for batch in batches for index in batch.rows}
    indices, first = sorted(owners), batches[0]
    failures = {i: cause for b in batches for i, cause in b.failures.items() if i not in owners}
    tried = [*indices, *failures]
    warnings = list(dict.fromkeys(text for batch in batches for text in batch.warnings))
    texts = {
        "settings": {**first.settings, "first": min(tried), "sims": len(tried)},
        "provenance": first.recipe.provenance,
        "names": first.names,
        "failures": dict(sorted(failures.items())),
        "warnings": warnings,
        "warning_codes": codes_of(warnings),
    }
    with write_hdf5(path) as file:
        for name, value in texts.items():
            file[name] = json.dumps(value, indent=1, default=_as_text)
        file["indices"] = np.array(indices, np.int64)
        file["stamps"] = np.array([owners[index].stamps[index] for index in indices], "S16")
        for name, values in first.shared.items():
            file[name] = values
        layout = owners[indices[0]].layout
        widest = max(prod(shape) * dtype.itemsize for shape, dtype in layout.values())
        blocks = list(_blocks(owners, max(1, _BLOCK // widest)))
        for name, (shape, dtype) in layout.items():
            dataset, filled = file.create_dataset(name, (len(indices), *shape), dtype), 0
            for batch, start, stop in blocks:
                dataset[filled : filled + stop - start] = batch.read(name, start, stop)
                filled += stop - start
        file.attrs.update(
            format=STUDY_FORMAT, format_version=STUDY_FORMAT_VERSION, id=os.urandom(8).hex()
        )
        file.attrs.update(version=first.recipe.version, nside=first.nside)


def _blocks(owners: Mapping[int, Batch], most: int) -> Iterator[tuple[Batch, int, int]]:
    """The simulations in rising order, as spans of at most `most` rows of one batch."""
    indices = sorted(owners)
    batch = owners[indices[0]]
    start = stop = batch.rows[indices[0]]
    for index in indices:
        row = owners[index].rows[index]
        if owners[index] is not batch or row != stop or stop - start == most:
            yield batch, start, stop
            batch, start = owners[index], row
        stop = row + 1
    yield batch, start, stop


def _as_text(value: Any) -> str:
    return f"<array of shape {value.shape}>" if isinstance(value, np.ndarray) else str(value)
