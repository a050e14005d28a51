"""The cleaning of one field in progress: what the stages hand to one another."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ....core.errors import Findings, InputError
from ....core.streams import Array
from ....domains.harmonic import HarmonicMask
from ....io import datasets
from ....sphere.alm import FilteredAlm
from ...job.channels import MapSet
from ...job.job import FieldJob, Job
from ...job.scales import make_scales
from ...runtime.scratch import fingerprint
from ...runtime.session import Session
from .analysis import ChannelAlms
from .channel_maps import ChannelMaps
from .dipoles import fit_dipoles
from .footprint import UsableSky
from .masking import FadedAlms
from .survey import survey

_MOST_DISTORTION = 0.01  # of the signal's rms


class Cleaning:
    """Making one surveys the maps. Everything else is done when it is first asked for."""

    def __init__(self, job: Job, field: FieldJob, session: Session) -> None:
        self.job, self.field, self.session = job, field, session
        self.maps = ChannelMaps(job, field, session)
        self.footprint = survey(self.maps)
        self.usable = UsableSky(job, self.footprint, session)
        if not self.usable.fraction:
            raise InputError(job.no_usable_sky)
        if job.run.domain == "harmonic" and not job.saved and self.footprint.taper is not None:
            # A partial sky has fewer modes to a bin.
            parts, findings = (field.method, field.channels, field.filters), Findings()
            scales = make_scales(job.run, *parts, self.usable.fraction, findings)
            self.field = replace(field, scales=scales)
            session.warn(*findings.warnings)
        self.dipoles = fit_dipoles(self.maps, self.footprint, self.usable)
        self.alms = ChannelAlms(self.maps, self.footprint, self.dipoles)
        fades = job.fades(field)
        self.faded = FadedAlms(self.field, self.alms, self.usable, self.key) if fades else None

    def inputs(self, map_set: MapSet) -> list[FilteredAlm]:
        """The a_lm of the inputs, ready for filters in l."""
        return (self.faded or self.alms).inputs(map_set)

    @property
    def harmonic_mask(self) -> HarmonicMask | None:
        mask = self.usable.mask
        return HarmonicMask.of(mask, self.field.filters.raised) if mask else None

    @cached_property
    def is_trimmed(self) -> bool:
        """Whether the sky under the taper is given up, because the beams distort it there."""
        edge, saved = self.footprint.edge, self.job.saved
        if saved or edge is None:
            return bool(edge and saved and datasets.recipe(self.field.stokes, "trimmed") in saved)
        return self.field.filters.blur / edge.width > _MOST_DISTORTION

    def fit_filter(self, whitening: Array | None, window: Array) -> Array | None:
        """What the a_lm are multiplied by when the weights for `window` are fitted, if anything.

        What is left of a monopole or dipole depends on each channel's pixels, so it is left out.
        """
        factor = self.footprint.fit_filter(whitening, window)
        if self.field.stokes != "T" or not window[:2].any():
            return factor
        return np.asarray((np.arange(window.size) >= 2) * (1.0 if factor is None else factor))

    @cached_property
    def key(self) -> str:
        """The fingerprint of everything that the weights and the cleaned maps depend on."""
        job, inputs, filters, scales = (
            self.job,
            self.job.inputs,
            self.field.filters,
            self.field.scales,
        )
        elsewhere = {"output", "fits", "memory", "threads", "workers", "scratch"}
        return fingerprint(
            [step.key for step in self.alms.steps.values()],
            job.run.model_dump(mode="json", exclude=elsewhere),
            [stored.identity() for stored in inputs.scalars.values()],
            job.geometry,
            (filters.terms, filters.factors, scales.active, scales.edges),
            [band.window for band in scales.bands],
            [estimator.responses for estimator in scales.estimators],
            job.saved_key,
        )

    def title(self, stage: str) -> str:
        return self.job.title(stage, self.field)

    def discard(self, *kinds: str) -> None:
        """Delete this field's checkpoints of these kinds, once they have served."""
        for kind in kinds:
            self.session.store.discard(f"{kind}-{self.field.stokes}-*", self.session.workspace)
