"""Weights as a run hands them to its result, and as `apply` takes them from one."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ....core.streams import Array, Records, spans
from ....domains.pixel import Regions
from ....domains.sums import Fit
from ....io import datasets
from ....io.results import ResultFile
from ...job.job import FieldJob, Job


@dataclass(frozen=True)
class Weights:
    """Records of shape (sets, active inputs), one for each region, bin or cell."""

    records: Records
    active: Array
    attributes: Mapping[str, float] = dataclasses.field(default_factory=dict)


@dataclass
class Solution:
    """The weights of one field by their name in the result, and what fitting them found."""

    weights: dict[str, Weights]
    overall: Array  # (inputs,): one set for the whole sky, on its largest scales
    fit: Fit | None
    whitening: Array | None = None
    regions: Regions | None = None
    band_filters: Array | None = None  # (bands, components, lmax + 1), under which weights act


@dataclass(frozen=True)
class SavedWeights:
    """One dataset of weights in a result."""

    result: ResultFile
    name: str
    sets: int
    templates: bool

    @classmethod
    def of(cls, job: Job, field: FieldJob, name: str) -> "SavedWeights | None":
        templates = field.method.templates
        path = datasets.weights(name, second=job.is_second(field), alphas=templates)
        return cls(job.saved, path, field.method.sets, templates) if job.saved else None

    def read(self, where: slice | tuple[()] = ()) -> Array:
        """As (records, sets, inputs)."""
        stored = self.result.array(self.name, where)
        stored = stored.reshape(-1, self.sets, stored.shape[-1])
        if self.templates:
            return np.concatenate([np.ones((len(stored), self.sets, 1)), -stored], axis=2)
        return stored

    def copy_to(self, records: Records, active: Array) -> None:
        for start, stop in spans(records.count, max(1, (1 << 17) // (self.sets * active.size))):
            records.write(start, self.read(slice(start, stop))[..., active])
