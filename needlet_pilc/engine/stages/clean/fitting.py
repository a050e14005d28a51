"""What fitting shares between the domains: its maps, and the record of what it found."""

from collections.abc import Sequence

import numpy as np

from ....core.errors import InputError
from ....core.streams import Array
from ....domains.sums import Fit
from ....ilc.methods import moment_count, moments_of_some
from ....ilc.solver import Estimator
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ...job.channels import MapSet
from ...job.job import FieldJob
from ...runtime.scratch import Checkpoint


def for_fitting(
    alms: Sequence[FilteredAlm], factor: Array | None, estimator: Estimator
) -> list[FilteredAlm]:
    """The a_lm whose moments the estimator takes, whitened if there is a `factor`."""
    turned = [alm.times_i() for alm in alms] if estimator.unfolded else []
    return [alm if factor is None else alm.times(factor) for alm in [*alms, *turned]]


def fitted_sets(field: FieldJob) -> list[MapSet]:
    subtracts = MapSet.NOISE in field.outputs and field.scales.estimators[0].noise_share > 0
    return [field.fitted_on, MapSet.NOISE] if subtracts else [field.fitted_on]


def check_usable(moments: Array) -> None:
    if not moments[..., -1].sum() > 0:
        raise InputError("no pixel is both kept by the mask and present in every channel")


def fit_shapes(groups: int, field: FieldJob) -> dict[str, Shape]:
    """The room that `store_fit` needs in a checkpoint."""
    size = moment_count(len(field.filters.names) * field.method.components)
    return {"diagnostics": (groups, size + 2, np.float64)}


def store_fit(fit: Fit, active: Array, components: int, checkpoint: Checkpoint) -> None:
    """Moments are stored for all inputs, with zeros for those that are not active."""
    table = np.zeros((checkpoint["diagnostics"].components, checkpoint["diagnostics"].length))
    table[:, :-2][:, moments_of_some(active, components)] = fit.moments
    table[:, -2], table[:, -1] = fit.modes, fit.loss
    checkpoint["diagnostics"].write(0, table)
    if fit.directions is not None and fit.sigma is not None:
        checkpoint.notes |= {"directions": fit.directions.tolist(), "sigma": fit.sigma.tolist()}


def load_fit(checkpoints: Sequence[Checkpoint]) -> Fit:
    table = np.concatenate([checkpoint["diagnostics"].read() for checkpoint in checkpoints])
    fit = Fit(table[:, :-2], table[:, -2], table[:, -1])
    if "directions" in checkpoints[0].notes:
        fit.directions, fit.sigma = (
            np.concatenate([c.notes[name] for c in checkpoints]) for name in ("directions", "sigma")
        )
    return fit
