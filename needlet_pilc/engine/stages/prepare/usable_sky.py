"""The sky that informs the weights: what the mask keeps of the footprint."""

from functools import cached_property

import numpy as np

from ....core.streams import Product, Source, Span
from ....sphere.resample import SkyMap
from ...job.job import Job
from ...job.scalar_maps import MaskWeight
from ...runtime.session import Session
from .footprint import Footprint
from .unpacking import scalar_sky


class UsableSky:
    """Maps on the result's grid, each made when it is first needed."""

    def __init__(self, job: Job, footprint: Footprint, session: Session) -> None:
        self.job, self.footprint, self.session = job, footprint, session

    @cached_property
    def mask(self) -> SkyMap | None:
        mask = self.job.inputs.mask
        if mask is None:
            return None
        sky, geometry = scalar_sky("mask", mask.stored, self.session), self.job.geometry
        weight = sky.holding(MaskWeight(sky.values, mask.peak))
        values = weight.on(*geometry.grid, average=True)
        same = values is weight.values
        return self.on_result(values if same else self.session.keep("mask-resampled", values))

    @cached_property
    def weight(self) -> SkyMap | None:
        """Each pixel's weight in the covariances, on the result's grid."""
        taper = self.footprint.taper
        if taper is None:
            return self.mask
        weight = Product(taper, taper)
        return self.on_result(Product(weight, self.mask.values) if self.mask else weight)

    @property
    def of_pixels(self) -> Source | None:
        """The same times each pixel's area, for sums over the result's own pixels."""
        areas = self.job.rings.relative_areas()
        if self.weight is None or areas is None:
            return self.weight.values if self.weight else areas
        return Product(self.weight.values, areas)

    def on_result(self, values: Source) -> SkyMap:
        return SkyMap(values, self.job.geometry.frame, self.job.geometry.pixelization)

    @cached_property
    def fraction(self) -> float:
        """The share of the sky that informs the weights."""
        mask, workspace = self.job.inputs.mask, self.session.workspace
        whole = self.job.geometry.pixelization.sky_fraction == 1
        if mask is None or self.weight is None or (self.footprint.taper is None and whole):
            return mask.sky_fraction if mask else self.footprint.sky_fraction
        weight, grid = self.weight.values, self.job.rings

        def area(span: Span) -> float:
            return float(weight.read(*span)[0] @ grid.areas(*span))

        return sum(workspace.map(area, workspace.spans(weight.length, 48))) / (4 * np.pi)
