"""The pseudo-spectra of a run's simulations, after they have gone through a result's weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array, Computed, Source, Stacked
from ..core.workspace import Workspace
from ..engine.job.preparation import paths_in
from ..engine.job.simulated import open_truth, simulated_paths, simulated_run, truths
from ..engine.replay import Replay
from ..engine.result import Result
from ..engine.runtime.scratch import Checkpoint, digest, fingerprint
from ..engine.runtime.session import Session, Step
from ..engine.settings.description import Run
from ..engine.settings.numbered import numbered
from ..engine.stages.prepare.analysis import Transform
from ..engine.stages.prepare.unpacking import ring_ordered
from ..io.files import check_unchanged, identity
from ..io.maps.opening import MapOpener
from ..io.results import ResultFile
from ..sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from ..sphere.transforms import synthesize
from .master.weighting import Weighting
from .result_sky import ResultSky
from .sky import parts_of


@dataclass(frozen=True)
class Applied:
    """Gives the unsaved result of a run's maps under saved weights."""

    replay: Replay
    memory: int
    threads: int

    def __call__(self, run: Run) -> ResultSky:
        keys = {"memory": self.memory, "threads": self.threads, "scratch": self.replay.scratch}
        keys |= {"output": None, "fits": None, "workers": 1, "simulations": None}
        return ResultSky(self.replay.execute(self.replay.job(run.model_copy(update=keys))))


@dataclass(frozen=True)
class SimulationSpectra:
    """All that a worker needs. `beams` are the result's by field, and `last` is the bins' end."""

    applied: Applied
    run: Run
    weighting: Weighting
    beams: Array
    last: int
    has_noise: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """Each truth's observed, ideal and crossed spectra, then those of the noise and of all."""
        fields = len(self.weighting.fields)
        return 3 * truths(self.run) + 2, fields, fields, self.weighting.layout.lmax + 1

    def of(self, numbers: Sequence[int], session: Session, findings: Findings) -> Iterator[Array]:
        """Those that the session has kept are not made again."""
        run, weighting = self.run, self.weighting
        for truth in range(truths(run)):
            for part in parts_of(weighting.fields):
                open_truth(run, numbers[0], truth, part, MapOpener(findings))
        shared = fingerprint(
            ResultFile(self.applied.replay.result).id,
            [[digest(term.weight) for term in own] for own in weighting.terms.values()],
            run.simulations and run.simulations.model_dump(mode="json", exclude={"numbers"}),
            (weighting.fields, self.shape, self.beams, self.has_noise),
        )
        steps, files = list[Step](), dict[Path, object]()
        shapes = {"pseudo": (1, int(np.prod(self.shape)), np.float64)}
        for number in numbers:
            channels = [
                channel
                for truth in (*range(truths(run)), None)
                for channel in simulated_run(run, number, truth).channel
            ]
            paths = [*numbered(simulated_paths(run), number), *paths_in([c.ivar for c in channels])]
            files |= (own := {path: identity(path) for path in paths})
            key = fingerprint(shared, [c.model_dump() for c in channels], [*own.values()])
            steps.append(Step(f"spectra-{number}", f"simulation {number}", key, shapes))
        found = session.run_steps(
            "Simulations", steps, lambda: [partial(self._measure, number) for number in numbers]
        )
        check_unchanged(files)
        return (checkpoint["pseudo"].read().reshape(self.shape) for checkpoint in found)

    def _measure(self, number: int, checkpoint: Checkpoint, workspace: Workspace) -> None:
        pseudo, count = partial(cross_spectra, layout=self.weighting.layout), truths(self.run)
        kinds = [*range(count), *[None] * self.has_noise]
        alms, rows = [self._observed(number, kind, workspace) for kind in kinds], []
        for truth, seen in enumerate(alms[:count]):
            ideal = self._ideal(number, truth, workspace)
            rows += [pseudo(seen, seen), pseudo(ideal, ideal), pseudo(seen, ideal)]
        whole = FilteredAlm.sum(alms)
        total = pseudo(whole, whole)
        rows += [pseudo(alms[-1], alms[-1]) if self.has_noise else 0 * total, total]
        checkpoint["pseudo"].write(0, np.reshape(rows, (1, -1)))

    def _weighted(
        self, maps: Source, name: str, sky: ResultSky, workspace: Workspace
    ) -> FilteredAlm:
        alm = self.weighting.weighted_maps(maps, workspace, name, None, sky.has_pixel_window)
        return FilteredAlm.of(self.weighting.layout, alm)

    def _observed(self, number: int, truth: int | None, workspace: Workspace) -> FilteredAlm:
        workspace.drop_buffer()
        sky = self.applied(simulated_run(self.run, number, truth))
        maps = sky.untapered(self.weighting.fields)
        try:
            return self._weighted(maps, f"simulated-{truth}", sky, workspace)
        except InputError:
            raise InputError(
                f"simulation {number} lacks some of the sky that the data have; give a `mask`"
            ) from None

    def _ideal(self, number: int, truth: int, workspace: Workspace) -> FilteredAlm:
        """The sky that went in, as a faultless map-maker and cleaning would have left it."""
        sky, fields = ResultSky(Result(self.applied.replay.result)), self.weighting.fields
        grid, parts = sky.pixelization.rings(windowed=sky.has_pixel_window), []
        for part in parts_of(fields):
            stored = open_truth(self.run, number, truth, part, MapOpener(Findings()))
            given, spin = ring_ordered(stored, "truth", workspace), 2 * (part == "QU")
            lmax = min(self.weighting.layout.lmax, 3 * given.nside - 1)
            if lmax < self.last:
                raise InputError(f"{stored.origin}: ends at l = {lmax}, before the last bin does")
            layout, own = AlmLayout(lmax), given.pixelization
            alm = workspace.storage.temporary("truth-alm", len(part), layout.size(), np.complex64)
            known = Computed(len(part), own.size, partial(_zeroed, given.values))
            transform = Transform(own.rings(), layout, lmax, own.iterations(lmax), lmax, sky.frame)
            transform.apply(known, given.frame or sky.channel_frames(fields)[0], alm, workspace)
            smoothed = FilteredAlm(layout, [(alm, self.beams[-2:] if spin else self.beams[:1])])
            parts.append(
                workspace.storage.temporary(f"ideal-{part}", len(part), grid.pixels, np.float32)
            )
            synthesize(smoothed, layout, lmax, spin, grid, parts[-1], workspace)
        return self._weighted(Stacked(parts), "ideal", sky, workspace)


def _zeroed(sky: Source, start: int, stop: int) -> Array:
    return np.asarray(np.nan_to_num(sky.read(start, stop)))
