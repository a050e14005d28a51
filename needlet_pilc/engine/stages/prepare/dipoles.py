"""Takes the monopole and dipole out of temperature maps, and puts them back into the result.

A zero level or the solar dipole can be a million times the noise. Holes, tapers, transforms and
weights that vary over the sky would each turn a little of it into structure.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ....core.streams import Array, Combination, Product, Source, Store
from ....core.workspace import Workspace
from ....domains.pixel import region_moments
from ....ilc.methods import METHODS, gram_matrix
from ....ilc.solver import Estimator, variance
from ....sphere.dipole import WithDipole, dipole_in, directions
from ...job.channels import MapSet
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Step, Work
from ..costs import CostModel, StageCost
from .channel_maps import ChannelMaps, Dipoles
from .footprint import Footprint, UsableSky

_FAINT = 0.25  # of the anisotropies' variance, of which a mask can make this much a dipole


def fit_dipoles(maps: ChannelMaps, footprint: Footprint, usable: UsableSky) -> Dipoles | None:
    """By least squares, on the same usable pixels in all maps of one grid."""
    job, field, session = maps.job, maps.field, maps.session
    if not job.removes_dipoles(field):
        return None
    count, mask = len(field.channels), job.inputs.mask
    identities = [maps.identity(name, k) for name in field.map_sets for k in range(count)]
    key = fingerprint(identities, footprint.key, job.geometry, mask and mask.stored.identity())
    shapes = {str(name): (count, 4, np.float64) for name in field.map_sets}
    step = Step("dipoles-T", "monopoles and dipoles", key, shapes | {"spread": (3, 3, np.float64)})

    def work() -> list[Work]:
        return [partial(_fit, maps, footprint, usable)]

    (checkpoint,) = session.run_steps(job.title("Fitting dipoles", field), [step], work, here=True)
    return Dipoles(
        {name: checkpoint[name].read() for name in field.map_sets}, checkpoint["spread"].read(), key
    )


def _fit(
    maps: ChannelMaps,
    footprint: Footprint,
    usable: UsableSky,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    for name in maps.field.map_sets:
        amplitudes = np.zeros((len(maps.grids), 4))
        for grid in dict.fromkeys(maps.grids):
            members = [k for k, own in enumerate(maps.grids) if own == grid]
            skies = [
                maps.calibrated(name, k, Footprint()).stream(
                    f"ring-{k}", workspace.storage, workspace
                )
                for k in members
            ]
            weight = usable.on(grid)
            if present := footprint.present(grid):
                weight = Product(weight, present) if weight else present
            shapes = directions(grid[0].rings())
            moments = region_moments([*skies, *shapes], weight, None, workspace)
            gram = gram_matrix(moments[0])
            basis = [-1, -4, -3, -2]
            fitted = np.linalg.lstsq(gram[np.ix_(basis, basis)], gram[basis, :-4])[0]
            amplitudes[members] = fitted.T
        checkpoint[name].write(0, amplitudes)
    turn = np.array([dipole_in(axis, maps.job.geometry.frame, grid[1]) for axis in np.eye(4)])[
        1:, 1:
    ]
    spread = METHODS["ilc"].covariance(moments)[0, 0, -3:, -3:]
    checkpoint["spread"].write(0, turn @ spread @ turn.T)


def input_dipoles(maps: ChannelMaps, dipoles: Dipoles, map_set: MapSet) -> Array:
    """What was taken from each input, as (inputs, 4) in the result's frame and at its beam."""
    filters, frame = maps.field.filters, maps.job.geometry.frame
    taken = np.zeros((len(filters.names), 4))
    for (row, k), factor in zip(filters.terms.tolist(), filters.factors, strict=True):
        own = dipole_in(dipoles.amplitudes[map_set][k], maps.grids[k][1], frame)
        taken[row] += factor[0, [0, 1, 1, 1]] * own
    return taken


def dipole_covariance(maps: ChannelMaps, dipoles: Dipoles, map_set: MapSet) -> Array:
    """What taking the dipoles out took from the inputs' covariance."""
    taken = input_dipoles(maps, dipoles, map_set)[:, 1:]
    return np.asarray(taken @ dipoles.spread @ taken.T)


def is_faint(dipoles: Array, moments: Array, estimator: Estimator) -> bool:
    """Whether the signal is without a strong dipole, given their covariance and the rest's moments.

    Where the solar dipole is gone already, what remains is foreground with almost no signal on
    it. Weights for the whole sky and all scales learn from that, as the published ones do.
    """
    weights = estimator.weights(moments)
    rest = variance(estimator.method.covariance(moments), weights)
    return bool(variance(dipoles, weights).item() < _FAINT * rest.item())


def restore_dipoles(
    maps: ChannelMaps,
    dipoles: Dipoles,
    weights: Array,
    taper: Source | None,
    outputs: Mapping[MapSet, Store],
) -> None:
    """Add them with one set of weights for the whole sky, so that they stay what they are."""
    grid = maps.job.rings
    for name, out in outputs.items():
        added: Source = WithDipole(None, grid, weights.real @ input_dipoles(maps, dipoles, name))
        added = Product(added, taper) if taper else added
        maps.session.workspace.copy(Combination([(1, out), (1, added)]), out)


def dipoles_cost(model: CostModel) -> StageCost:
    finest, nested = max(m.length for m in model.stored), [m for m in model.stored if m.nested]
    stage = StageCost("Fitting dipoles", scratch=model.unpacked + sum(4 * m.length for m in nested))
    model.add_passes(stage, finest, len(model.field.map_sets))
    stage.per_thread *= 1 + 3 / model.inputs
    stage.seconds += 2e-8 * sum(m.length for m in model.stored)
    if nested:
        model.add_reordering(stage, max(m.nside for m in nested), 1)
    return stage
