"""The last stage of the harmonic and needlet domains: from cleaned a_lm to the map."""

from collections.abc import Mapping

from ....core.streams import Source, Store
from ....sphere.transforms import synthesize
from ...job.channels import MapSet
from ..costs import CostModel, StageCost
from ..prepare.cleaning import Cleaning


def write_maps(
    cleaning: Cleaning, alms: Mapping[MapSet, Source], outputs: Mapping[MapSet, Store]
) -> None:
    """Synthesize the cleaned a_lm of each set of maps."""
    job, session = cleaning.job, cleaning.session
    grid, spin = job.rings, cleaning.field.stokes_spin
    with session.stage(cleaning.title("Synthesizing the map"), len(alms)) as advance:
        for name, alm in alms.items():
            synthesize(
                alm, job.layout, job.geometry.lmax, spin, grid, outputs[name], session.workspace
            )
            advance(name)


def synthesis_cost(model: CostModel, scratch: float) -> StageCost:
    stage, geometry = StageCost("Synthesizing the map", scratch=scratch), model.job.geometry
    model.add_transforms(stage, model.job.rings, geometry.lmax, len(model.field.outputs))
    return stage
