"""The stages that a field goes through, and where the three domains field ways."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ....core.streams import Store
from ...job.channels import MapSet
from ...job.job import FieldJob
from ..costs import CostModel, FieldCost
from ..prepare.analysis import analysis_cost
from ..prepare.cleaning import Cleaning
from ..prepare.dipoles import dipoles_cost
from ..prepare.masking import masking_costs
from ..prepare.survey import survey_cost
from ..prepare.unpacking import unpacking_cost
from ..prepare.whitening import whitening_cost
from .harmonic import harmonic_costs, run_harmonic
from .needlet import needlet_costs, run_needlet
from .pixel import pixel_costs, run_pixel
from .weights import Solution


class DomainStages(NamedTuple):
    """How a domain cleans one field into the stores of its maps, and what that takes."""

    clean: Callable[[Cleaning, Mapping[MapSet, Store]], Solution]
    costs: Callable[[CostModel], FieldCost]


DOMAIN_STAGES = {
    "pixel": DomainStages(run_pixel, pixel_costs),
    "harmonic": DomainStages(run_harmonic, harmonic_costs),
    "needlet": DomainStages(run_needlet, needlet_costs),
}


class Workload(NamedTuple):
    """What a command does with a field once its maps are prepared, as the planner needs it."""

    costs: Callable[[CostModel], FieldCost]
    maps: Callable[[FieldJob], int]  # how many it writes


CLEANING = Workload(
    lambda model: DOMAIN_STAGES[model.job.run.domain].costs(model),
    lambda field: len(field.outputs),
)


def field_cost(model: CostModel, workload: Workload) -> FieldCost:
    """Every stage of one field, in the order in which they run."""
    job, stages = model.job, []
    if model.unpacked:
        stages.append(unpacking_cost(model))
    if job.transforms(model.field):
        stages.append(survey_cost(model))
    if job.removes_dipoles(model.field):
        stages.append(dipoles_cost(model))
    if job.transforms(model.field):
        stages.append(analysis_cost(model))
    if job.fades(model.field):
        stages += masking_costs(model)
    if job.whitens:
        stages.append(whitening_cost(model))
    own = workload.costs(model)
    return replace(own, stages=stages + own.stages)
