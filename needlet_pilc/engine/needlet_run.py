"""A run in the needlet domain: each band is one step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..core.streams import Array, Records, Source, Store
from ..core.workspace import Workspace
from ..domains.local import LocalMoments
from ..domains.needlet import Band, apply_band, band_maps, band_weight, fit_band
from ..domains.whitening import band_whitening
from ..ilc.methods import Method
from ..ilc.solver import Estimator
from ..io.hdf5 import Shape
from ..sphere.alm import FilteredAlm
from ..sphere.resample import SkyMap
from ..sphere.windows import synthesis_windows
from .fitting import (
    Outcome,
    SavedWeights,
    Weights,
    check_usable,
    fit_shapes,
    fitted_sets,
    for_fitting,
    load_fit,
    store_fit,
    whitening,
    write_maps,
)
from .scratch import Piece
from .session import Step, Work
from .skies import Skies


@dataclass(frozen=True)
class _BandWork:
    band: Band
    method: Method
    active: Array
    inputs: Mapping[str, Sequence[FilteredAlm]]  # by set of maps
    fitted: Sequence[str]
    whitening: Array | None
    usable: SkyMap | None
    solver: Estimator | SavedWeights

    def __call__(self, piece: Piece, workspace: Workspace) -> None:
        band, spin = self.band, self.method.spin
        weights = Records(piece["weights"], (self.method.sets, int(self.active.sum())))
        waiting = [name for name in self.inputs if name in piece.arrays]
        if isinstance(self.solver, SavedWeights):
            self.solver.copy_to(weights, self.active)
        else:
            maps = self._fit(self.solver, weights, piece, workspace)
            if self.whitening is None and self.fitted[0] in waiting:
                name = waiting.pop(waiting.index(self.fitted[0]))
                apply_band(maps, self._active(name), band, spin, weights, piece[name], workspace)
        for name in waiting:
            maps = band_maps(self._active(name), band, spin, workspace)
            apply_band(maps, self._active(name), band, spin, weights, piece[name], workspace)

    def _active(self, map_set: str) -> list[FilteredAlm]:
        return list(compress(self.inputs[map_set], self.active))

    def _fit(
        self, estimator: Estimator, weights: Records, piece: Piece, workspace: Workspace
    ) -> Sequence[Source]:
        """Returns the signal's band maps, which come last so that they are still there."""
        band, moments = self.band, {}
        weight = band_weight(self.usable, band, workspace)
        for name in reversed(self.fitted):
            alms = for_fitting(self._active(name), self.whitening, estimator)
            maps = band_maps(alms, band, self.method.spin, workspace)
            moments[name] = LocalMoments(
                f"cells-{name}", maps, weight, band.grid, band.cells, workspace
            )
        signal = moments[self.fitted[0]]
        fit = fit_band(signal, moments.get("noise"), band, estimator, weights, workspace)
        store_fit(fit, self.active, self.method.components, piece)
        return maps


def run_needlet(skies: Skies, outputs: Mapping[str, Store]) -> Outcome:
    job, part, grouping = skies.job, skies.part, skies.part.grouping
    components, sets = part.method.components, part.method.sets
    # The largest first: their temporaries then fit the rest, and workers finish together.
    order = sorted(range(len(grouping.bands)), key=lambda j: -grouping.bands[j].lmax)
    factor = whitening(skies)

    def step(j: int) -> Step:
        band = grouping.bands[j]
        shapes: dict[str, Shape] = {
            name: (components, job.layout.size(band.lmax), np.complex64) for name in outputs
        }
        size = band.cells.count * sets * int(grouping.active[j].sum())
        shapes |= {"weights": (1, size, np.complex128), **fit_shapes(1, part)}
        return Step(
            f"band-{part.stokes}-{j}", f"band {j}, up to l = {band.lmax}", skies.key, shapes
        )

    def work(j: int) -> Work:
        band, saved = grouping.bands[j], SavedWeights.of(job, part, f"band_{j}")
        return _BandWork(
            band,
            part.method,
            grouping.active[j],
            {name: skies.inputs(name) for name in part.map_sets},
            [] if saved else fitted_sets(part),
            skies.footprint.fit_filter(band_whitening(factor, part.method, band.lmax), band.window),
            skies.usable,
            saved or grouping.estimators[j],
        )

    made = skies.session.pieces(
        skies.title("Cleaning bands"), [step(j) for j in order], lambda: [work(j) for j in order]
    )
    pieces = [made[order.index(j)] for j in range(len(order))]
    skies.discard("alm", "unpacked")
    fit = None if job.saved else load_fit(pieces)
    if fit:
        check_usable(fit.moments)
    undo = synthesis_windows(np.array([band.window for band in grouping.bands]))
    factors = np.repeat(undo[:, None], components, axis=1)
    cleaned = {
        name: FilteredAlm(job.layout, [(p[name], f) for p, f in zip(pieces, factors, strict=True)])
        for name in outputs
    }
    write_maps(skies, cleaned, outputs)
    weights = {
        f"band_{j}": Weights(
            Records(piece["weights"], (sets, int(active.sum()))),
            active,
            {"sigma": band.sigma, "cell_rows": band.cells.rows},
        )
        for j, (piece, band, active) in enumerate(
            zip(pieces, grouping.bands, grouping.active, strict=True)
        )
    }
    return Outcome(weights, fit, factor)
