"""Reads a study file as a batch, and writes batches as one file. See io/STUDY_FORMAT.md."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..core.cautions import codes_of
from ..io.hdf5 import text_attribute, write_hdf5
from ..io.results import STUDY_FORMAT, STUDY_FORMAT_VERSION, StudyFile
from .batches import Batch, Recipe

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
