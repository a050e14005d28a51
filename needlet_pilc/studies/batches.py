"""Simulations that were run together, and the checks that several batches make one study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.streams import Array
from ..core.version import __version__
from ..engine.runtime.scratch import Checkpoint
from ..power.master.estimator import Master
from ..sky.theory import cmb_spectra, highest_multipole, tensor_spectra
from .provenance import differences
from .records import SPECTRA
from .setup import Setup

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


def recipe_of(setup: Setup) -> Recipe:
    return Recipe(__version__, setup.provenance)


def computed_batch(
    setup: Setup,
    master: Master | None,
    checkpoints: Mapping[int, Checkpoint],
    failures: Mapping[int, str],
    warnings: Sequence[Caution],
) -> Batch:
    """The simulations of this run, whose records are in scratch."""
    indices, cleaned = sorted(checkpoints), setup.cleaned
    shapes = _shapes(checkpoints[indices[0]]) if indices else {}
    if odd := [i for i in indices if _shapes(checkpoints[i]) != shapes]:
        raise InputError(f"simulations {indices[0]} and {odd[0]} differ in their bins or bands")

    def read(name: str, start: int, stop: int) -> Array:
        rows = [checkpoints[index][name].read() for index in indices[start:stop]]
        return np.reshape(rows, (-1, *shapes[name]))

    names = {"channels": cleaned.channels, "methods": setup.methods, "covariances": setup.spec.fits}
    return Batch(
        "in this run",
        recipe_of(setup),
        setup.spec.settings(),
        names,
        cleaned.nside,
        {"frequencies": np.array(cleaned.frequencies, float)} | _bins(setup, master),
        {name: (shape, checkpoints[indices[0]][name].dtype) for name, shape in shapes.items()},
        {index: row for row, index in enumerate(indices)},
        {index: checkpoints[index].notes["stamp"] for index in indices},
        failures,
        warnings,
        read,
    )


def _bins(setup: Setup, master: Master | None) -> dict[str, Array]:
    if master is None:
        return {}
    spectra = SPECTRA[setup.stokes]
    bins = {"bins/edges": master.edges, "bins/modes": master.modes_of(2 * master.fields[-1])}
    if (lmax := min(setup.cleaned.lmax, master.layout.lmax)) <= highest_multipole():
        for name, theory in (("scalar", cmb_spectra), ("tensor", tensor_spectra)):
            expected = master.expected(theory(lmax))
            bins[f"bins/{name}"] = np.array([expected[spectrum] for spectrum in spectra])
    return bins


def _shapes(checkpoint: Checkpoint) -> dict[str, tuple[int, ...]]:
    return {name: tuple(shape) for name, shape in checkpoint.notes["shapes"].items()}


def _agree(one: Array, other: Array) -> bool:
    if one.dtype.kind == "i":
        return np.array_equal(one, other)
    size = float(np.abs(np.nan_to_num(one)).max())
    return np.allclose(one, other, rtol=0, atol=_ROUNDING * size, equal_nan=True)
