"""A run in the pixel domain: two passes over the maps, after any transforms that they need."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from ..core.streams import Array, Combination, Records, Source, Store
from ..core.workspace import Workspace
from ..domains.local import apply_local
from ..domains.pixel import Regions, apply_regions, blend, blend_sigma, fit_regions, region_moments
from ..domains.sums import Fit
from ..sphere.alm import FilteredAlm
from ..sphere.cells import CellGrid
from ..sphere.grids import healpix_grid
from ..sphere.ordering import to_ring
from ..sphere.transforms import analyse, synthesize
from .fitting import (
    Outcome,
    SavedWeights,
    Weights,
    check_usable,
    fitted_sets,
    for_fitting,
    whitening,
)
from .job import Job, Part
from .scratch import Piece
from .session import Step, Work
from .skies import Skies, scalar_sky


def stays_nested(job: Job, part: Part) -> bool:
    """Whether the passes can run in NESTED order, so that only the result is reordered."""
    inputs = job.inputs
    maps = [stored for channel in part.channels for stored in channel.maps[part.stokes].values()]
    others = (inputs.mask, inputs.regions, inputs.rotation_measure)
    return all(m.nested for m in maps) and not job.transforms(part) and not any(others)


class PixelRun:
    """One part in the pixel domain."""

    def __init__(self, skies: Skies) -> None:
        self.skies, self.job, self.part, self.session = skies, skies.job, skies.part, skies.session
        self.grid = healpix_grid(self.job.geometry.nside)
        self.workspace = self.session.workspace
        self.nested = stays_nested(self.job, self.part)
        self.whitening = whitening(skies)
        self._streams: dict[tuple[str, int], Source] = {}

    @cached_property
    def regions(self) -> Regions | None:
        inputs, geometry = self.job.inputs, self.job.geometry
        if inputs.regions is None or inputs.labels is None:
            return None
        sky = scalar_sky("regions", inputs.regions, self.session)
        labels = sky.at_nside(geometry.nside, geometry.frame, average=False)
        same = labels is sky.values
        return Regions(inputs.labels, labels if same else self.session.keep("labels", labels))

    def maps(self, map_set: str, *, fitted: bool = False) -> list[Source]:
        """The inputs on the result's grid. Fitted ones are whitened if the run is."""
        white = fitted and self.whitening is not None
        return [
            self._maps.get((map_set, white, row)) or self._direct(map_set, row)
            for row in self._rows(white)
        ]

    def _rows(self, whitened: bool) -> range:
        twice = whitened and self.part.grouping.estimators[0].unfolded
        return range(len(self.part.mixing.names) * (1 + twice))

    @cached_property
    def _maps(self) -> dict[tuple[str, bool, int], Source]:
        """The inputs that need a transform, by set, whether whitened, and number."""
        part, skies, white = self.part, self.skies, self.whitening is not None
        sets = [(name, False) for name in part.outputs]
        sets += [] if self.job.saved else [(name, white) for name in fitted_sets(part)]
        keys = [
            (name, whitened, row)
            for name, whitened in dict.fromkeys(sets)
            for row in self._rows(whitened)
            if whitened or not part.mixing.direct[row]
        ]
        if not keys:
            return {}
        shape = (part.method.components, self.grid.pixels, np.float32)
        steps = [
            Step(
                f"input-{part.stokes}-{name}-{whitened:d}-{row}",
                part.mixing.names[row % len(part.mixing.names)],
                skies.key,
                {"map": shape},
            )
            for name, whitened, row in keys
        ]

        def work(name: str, whitened: bool, row: int) -> Work:
            alms = skies.inputs(name)
            if whitened:
                alms = for_fitting(alms, self.whitening, part.grouping.estimators[0])
            return partial(_synthesize_input, alms[row], part.method.spin, self.job.geometry.nside)

        title = skies.title("Synthesizing inputs")
        pieces = self.session.pieces(title, steps, lambda: [work(*key) for key in keys])
        skies.discard("alm")
        return {key: piece["map"] for key, piece in zip(keys, pieces, strict=True)}

    def _direct(self, map_set: str, row: int) -> Source:
        signs = self.part.mixing.signs[row]
        for k in np.flatnonzero(signs).tolist():
            if (map_set, k) not in self._streams:
                sky = self.skies.channel_sky(map_set, k)
                name = f"ring-{map_set}-{k}"
                sky = sky.left_nested() if self.nested else sky
                self._streams[map_set, k] = sky.stream(name, self.session.lasting, self.workspace)
        terms = [(signs[k], self._streams[map_set, k]) for k in np.flatnonzero(signs).tolist()]
        return terms[0][1] if len(terms) == 1 else Combination(terms)

    def moments(self, regions: Regions | None) -> list[Array]:
        """Of the signal, and of the noise if it is subtracted."""
        sets = {name: self.maps(name, fitted=True) for name in fitted_sets(self.part)}
        usable, moments = self.skies.usable.values if self.skies.usable else None, []
        with self.session.stage(self.skies.title("Summing covariances"), len(sets)) as advance:
            for name, maps in sets.items():
                moments.append(region_moments(maps, usable, regions, self.workspace))
                advance(name)
        check_usable(moments[0])
        return moments

    def weights(self) -> tuple[Array, Fit | None]:
        saved = SavedWeights.of(self.job, self.part, "regions" if self.regions else "global")
        if saved:
            return saved.read(), None
        signal, *noise = self.moments(self.regions)
        estimator = self.part.grouping.estimators[0]
        return fit_regions(signal, noise[0] if noise else None, self.regions, estimator)

    def clean(self, outputs: Mapping[str, Store]) -> Outcome:
        weights, fit = self.weights()
        everything = np.ones(weights.shape[2], bool)
        named = {"regions" if self.regions else "global": Weights(Records.of(weights), everything)}
        sets = {name: self.maps(name) for name in outputs}
        with self.session.stage(self.skies.title("Applying weights"), len(sets)) as advance:
            if self.regions and self.job.run.pixel.blend:
                named["blended"] = self._blended(weights, self.regions)
            for name, maps in sets.items():
                self._apply(maps, weights, named.get("blended"), outputs[name])
                advance(name)
        self.skies.discard("input", "unpacked")
        self.session.lasting.release("ring-")
        return Outcome(named, fit, self.whitening, self.regions)

    def _blended(self, weights: Array, regions: Regions) -> Weights:
        sigma = blend_sigma(self.job.run.pixel.blend, self.grid)
        cells, name = CellGrid.for_window(sigma), f"blended-{self.part.stokes}"
        store = self.session.lasting.temporary(
            name, 1, cells.count * weights[0].size, np.complex128
        )
        records = Records(store, weights.shape[1:])
        blend(weights, regions, self.grid, sigma, records, self.workspace)
        return Weights(
            records, np.ones(weights.shape[2], bool), {"sigma": sigma, "cell_rows": cells.rows}
        )

    def _apply(
        self, maps: Sequence[Source], weights: Array, blended: Weights | None, out: Store
    ) -> None:
        job, workspace, scalars = self.job, self.workspace, self.part.method.fields == "EB"
        summed = out
        if scalars or self.nested:
            summed = workspace.storage.temporary("summed", out.components, out.length, np.float32)
        if blended:
            cells = CellGrid(int(blended.attributes["cell_rows"]))
            apply_local(maps, blended.records, cells, self.grid, summed, workspace)
        else:
            apply_regions(maps, weights, self.regions, summed, workspace)
        if self.nested:
            to_ring(summed, job.geometry.nside, out, workspace)
        elif scalars:
            layout, iterations = job.layout, job.iterations(job.geometry.nside, job.geometry.lmax)
            alm = workspace.storage.temporary("alm", 2, layout.size(), np.complex64)
            analyse(summed, self.grid, 0, layout.lmax, layout, alm, workspace, iterations)
            synthesize(alm, layout, layout.lmax, 2, self.grid, out, workspace)


def _synthesize_input(
    alm: FilteredAlm, spin: int, nside: int, piece: Piece, workspace: Workspace
) -> None:
    synthesize(alm, alm.layout, alm.layout.lmax, spin, healpix_grid(nside), piece["map"], workspace)


def run_pixel(skies: Skies, outputs: Mapping[str, Store]) -> Outcome:
    return PixelRun(skies).clean(outputs)
