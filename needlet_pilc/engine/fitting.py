"""What the three domains' runs share: whitening, saved weights and the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Records, Source, Store, spans
from ..core.workspace import Workspace
from ..domains.harmonic import bin_moments, masked
from ..domains.pixel import Regions
from ..domains.sums import Fit
from ..domains.whitening import narrow_edges, whitening_filter
from ..ilc.methods import moment_count, moments_of_some
from ..ilc.solver import Estimator
from ..io.hdf5 import Shape
from ..io.results import ResultFile
from ..sphere.alm import FilteredAlm
from ..sphere.grids import healpix_grid
from ..sphere.resample import SkyMap
from ..sphere.transforms import synthesize
from .constraints import first_pass_estimator
from .job import Job, Part
from .scratch import Piece
from .session import Step
from .skies import Skies


@dataclass(frozen=True)
class Weights:
    """Records of shape (sets, active inputs), one for each region, bin or cell."""

    records: Records
    active: Array
    attributes: Mapping[str, float] = field(default_factory=dict)


@dataclass
class Outcome:
    """The weights of one part by their name in the result, and what fitting them found."""

    weights: dict[str, Weights]
    fit: Fit | None
    whitening: Array | None = None
    regions: Regions | None = None


def weights_group(job: Job, part: Part, root: str = "weights") -> str:
    return f"{root}/temperature" if part.stokes == "T" and len(job.parts) > 1 else root


@dataclass(frozen=True)
class SavedWeights:
    """One dataset of weights in a result."""

    result: ResultFile
    name: str
    sets: int
    templates: bool

    @classmethod
    def of(cls, job: Job, part: Part, name: str) -> "SavedWeights | None":
        templates = part.method.templates
        group = weights_group(job, part, "alphas" if templates else "weights")
        return cls(job.saved, f"{group}/{name}", part.method.sets, templates) if job.saved else None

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


def whitening(skies: Skies) -> Array | None:
    """The filter for the maps on which weights are fitted, if the run whitens."""
    job, part = skies.job, skies.part
    if not job.whitens:
        return None
    shape = (part.method.components, job.geometry.lmax + 1, np.float64)
    step = Step(
        f"whitening-{part.stokes}", "spectrum of a first pass", skies.key, {"filter": shape}
    )
    estimator = first_pass_estimator(job.run, part.method, part.channels, part.mixing)
    work = partial(_whitening, part.mixing.reach, estimator, skies.sky_fraction)
    (piece,) = skies.session.pieces(
        skies.title("Whitening"),
        [step],
        lambda: [partial(work, skies.inputs(part.fitted_on), skies.mask)],
    )
    return piece["filter"].read()


def _whitening(
    reach: Array,
    estimator: Estimator,
    sky_fraction: float,
    inputs: Sequence[FilteredAlm],
    mask: SkyMap | None,
    piece: Piece,
    workspace: Workspace,
) -> None:
    moments, edges = narrow_moments(inputs, mask, workspace)
    piece["filter"].write(0, whitening_filter(moments, edges, reach, estimator, sky_fraction))


def narrow_moments(
    inputs: Sequence[FilteredAlm], mask: SkyMap | None, workspace: Workspace
) -> tuple[Array, Array]:
    """The moments of T, or of E and B, in narrow bins, and the edges of those."""
    # E and B are masked as scalars, so that neither leaks into the other.
    alms: Sequence[Source] = masked("masked", inputs, mask, 0, workspace) if mask else inputs
    edges = narrow_edges(inputs[0].layout.lmax, 1 if inputs[0].components == 1 else 2)
    return bin_moments(alms, inputs[0].layout, edges, workspace), edges


def for_fitting(
    alms: Sequence[FilteredAlm], factor: Array | None, estimator: Estimator
) -> list[FilteredAlm]:
    """The a_lm whose moments the estimator takes, whitened if there is a `factor`."""
    turned = [alm.times_i() for alm in alms] if estimator.unfolded else []
    return [alm if factor is None else alm.times(factor) for alm in [*alms, *turned]]


def fitted_sets(part: Part) -> list[str]:
    subtracts = "noise" in part.outputs and part.grouping.estimators[0].noise_share > 0
    return [part.fitted_on, "noise"] if subtracts else [part.fitted_on]


def write_maps(skies: Skies, alms: Mapping[str, Source], outputs: Mapping[str, Store]) -> None:
    """Synthesize the cleaned a_lm of each set of maps."""
    job, session = skies.job, skies.session
    grid, spin = healpix_grid(job.geometry.nside), skies.part.stokes_spin
    with session.stage(skies.title("Synthesizing the map"), len(alms)) as advance:
        for name, alm in alms.items():
            synthesize(
                alm, job.layout, job.geometry.lmax, spin, grid, outputs[name], session.workspace
            )
            advance(name)


def check_usable(moments: Array) -> None:
    if not moments[..., -1].sum() > 0:
        raise InputError("no pixel is both kept by the mask and present in every channel")


def fit_shapes(groups: int, part: Part) -> dict[str, Shape]:
    """The room that `store_fit` needs in a piece."""
    size = moment_count(len(part.mixing.names) * part.method.components)
    return {"diagnostics": (groups, size + 2, np.float64)}


def store_fit(fit: Fit, active: Array, components: int, piece: Piece) -> None:
    """Moments are stored for all inputs, with zeros for those that are not active."""
    table = np.zeros((piece["diagnostics"].components, piece["diagnostics"].length))
    table[:, :-2][:, moments_of_some(active, components)] = fit.moments
    table[:, -2], table[:, -1] = fit.modes, fit.loss
    piece["diagnostics"].write(0, table)


def load_fit(pieces: Sequence[Piece]) -> Fit:
    table = np.concatenate([piece["diagnostics"].read() for piece in pieces])
    return Fit(table[:, :-2], table[:, -2], table[:, -1])
