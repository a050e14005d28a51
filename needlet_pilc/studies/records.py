"""One simulation of a study: what is recorded of it, and the fast way for global weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Combination, Source, Span, spans
from ..core.workspace import Workspace
from ..domains.pixel import apply_regions
from ..domains.sums import add_moments, empty_moments
from ..ilc.methods import METHODS
from ..power.master.estimator import Master
from ..sky.observing import Observer
from .linear import ComponentMoments

#: Arrays by their name in the study file.
Record = dict[str, Array]
#: The spectra of a study of polarization, and of one of temperature.
SPECTRA = {"QU": ("EE", "BB", "EB"), "T": ("TT",)}

# Not the workspace's block, so that sums do not depend on the threads or the memory.
_SUMMED_SAMPLES = 1 << 18


class SimulationRunner(Protocol):
    """Can go to another process, and there make the record of any simulation."""

    def record(self, index: int, workspace: Workspace) -> Record: ...


@dataclass(frozen=True)
class MapStatistics:
    """Measures maps under one mask."""

    stokes: str
    mask: Source | None
    master: Master | None
    parts: Sequence[str]  # whose spectra are wanted

    def moments(self, maps: Sequence[Source], workspace: Workspace) -> Array:
        def of_span(span: Span) -> Array:
            moments, everything = empty_moments(1, maps), np.array([[0, span[1] - span[0], 0]])
            add_moments(maps, span, self.mask, everything, np.ones(1), moments)
            return moments

        total, step = empty_moments(1, maps), 1024 * max(1, _SUMMED_SAMPLES // 1024 // len(maps))
        for moments in workspace.map(of_span, spans(maps[0].length, step)):
            total += moments
        if not total[0, -1] > 0:
            raise InputError("the mask keeps no pixel that has data")
        return total

    def variance(self, sky: Source, workspace: Workspace) -> float:
        """The mean of Q^2 + U^2, or the variance of T about its mean."""
        method = METHODS["ilc" if self.stokes == "T" else "prilc"]
        return float(method.covariance(self.moments([sky], workspace)).item())

    def spectra(self, cleaned: Mapping[str, Source], workspace: Workspace) -> Record:
        if self.master is None:
            return {}
        record = {}
        for part in self.parts:
            found = self.master.measure(
                self.master.weighting.weighted_maps(cleaned[part], workspace)
            )
            record[f"spectra/{part}"] = np.array([found[name] for name in SPECTRA[self.stokes]])
        return record


def case_record(
    method: str, fit: str, weights: Array, variances: Mapping[str, Array | float], spectra: Record
) -> Record:
    """`weights` is of shape (regions, bins or bands, sets, channels)."""
    own = {f"variance/{part}": np.reshape(value, ()) for part, value in variances.items()}
    own |= {"weights": weights} | spectra
    return {f"cases/{method}/{fit}/{name}": values for name, values in own.items()}


@dataclass(frozen=True)
class OnePassRunner:
    """Built-in skies at one beam: one pass over the pixels serves all methods and covariances."""

    observer: Observer
    foregrounds: Sequence[Source]
    methods: Sequence[str]
    fits: Sequence[str]
    statistics: MapStatistics

    def record(self, index: int, workspace: Workspace) -> Record:
        observer = self.observer
        cmb = observer.empty("cmb", "QU", workspace)
        observer.cmb(index, observer.fwhm(0), "QU", cmb, workspace)
        noise = [
            observer.noise(index, k, "QU", observer.empty(f"noise-{k}", "QU", workspace), workspace)
            for k in range(len(self.foregrounds))
        ]
        packed = self.statistics.moments([cmb, *self.foregrounds, *noise], workspace)
        moments, record = ComponentMoments(packed), {"moments": packed[0]}
        for name in self.methods:
            for fit in self.fits:
                weights = moments.weights(METHODS[name], fit)
                cleaned = (
                    self._cleaned(weights, cmb, noise, workspace) if self.statistics.master else {}
                )
                variances = moments.variances(METHODS[name], weights)
                spectra = self.statistics.spectra(cleaned, workspace)
                record |= case_record(name, fit, weights, variances, spectra)
        return record

    def _cleaned(
        self, weights: Array, cmb: Source, noise: Sequence[Source], workspace: Workspace
    ) -> dict[str, Source]:
        cleaned: dict[str, Source] = {}
        for part, maps in (("foregrounds", self.foregrounds), ("noise", noise)):
            cleaned[part] = out = self.observer.empty(f"cleaned-{part}", "QU", workspace)
            apply_regions(maps, weights, None, out, workspace)
        # The weights sum to 1, so the CMB passes as it is.
        return cleaned | {"total": Combination([(1, sky) for sky in (cmb, *cleaned.values())])}
