"""The cleaning of one field: each layer in the run's domain, and then the layers together."""

from collections.abc import Mapping, Sequence

from ....core.streams import Source, Store
from ....io.maps.writers import MarkingUnseen
from ...job.channels import MapSet
from ...runtime.session import Session
from ..blending import blended, layer_store
from ..costs import Workload
from ..prepare.cleaning import Cleaning
from ..prepare.dipoles import restore_dipoles
from .cautions import fit_warnings
from .harmonic import harmonic_costs, run_harmonic
from .needlet import needlet_costs, run_needlet
from .pixel import pixel_costs, run_pixel
from .target_noise import TargetNoise
from .weights import Solution

_WORK = {"pixel": run_pixel, "harmonic": run_harmonic, "needlet": run_needlet}
_COSTS = {"pixel": pixel_costs, "harmonic": harmonic_costs, "needlet": needlet_costs}

CLEANING = Workload(
    lambda model: _COSTS[model.job.run.domain](model), lambda field: len(field.outputs)
)


def clean_field(
    layers: Sequence[Cleaning], outputs: Mapping[MapSet, Store], session: Session
) -> tuple[list[Solution], dict[str, Source]]:
    """Write the field's maps. Returns each layer's weights, and the maps that go beside."""
    top, solutions = layers[0], []
    stores = [
        {name: layer_store(layer, name) for name in outputs}
        if len(layers) > 1
        else {name: MarkingUnseen(out, top.footprint.hidden) for name, out in outputs.items()}
        for layer in layers
    ]
    for layer, own in zip(layers, stores, strict=True):
        target_noise = TargetNoise(layer)
        solution = _WORK[layer.job.run.domain](layer, own)
        if layer.dipoles:
            restore_dipoles(layer.maps, layer.dipoles, solution.overall, layer.footprint.taper, own)
        if solution.fit:
            layer.session.warn(*fit_warnings(layer.job, layer.field, solution.fit))
        layer.session.warn(*target_noise.warnings(solution))
        solutions.append(solution)
    if len(layers) == 1 and not top.is_trimmed:
        return solutions, {"taper": top.footprint.taper} if top.footprint.taper else {}

    title = top.title("Blending layers" if len(layers) > 1 else "Trimming the edge")
    with session.stage(title, len(outputs)) as advance:
        for name, out in outputs.items():
            blend = blended(layers, [own[name] for own in stores])
            session.workspace.copy(blend.sky, MarkingUnseen(out))
            advance(name)
        beside = {"taper": blend.taper} if blend.is_tapered else {}
        beside |= {"channel_count": blend.channel_count} if len(layers) > 1 else {}
        return solutions, {n: session.keep(f"{n}-{top.field.stokes}", m) for n, m in beside.items()}
