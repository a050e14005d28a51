"""What the level of a result's E and B says of a filter, of its channels, and of what is left."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..core.progress import Silent
from ..core.streams import Array
from ..engine.archive import load_recipe
from ..engine.result import Result
from ..engine.runner import planned_session
from ..engine.settings.description import Run
from ..engine.settings.resources import Resources
from ..engine.settings.run_file import validated
from ..engine.stages.costs import FieldCost, Workload
from ..engine.stages.prepare.cleaning import Cleaning
from ..pages.page import Level, Verdict
from ..power.bandpowers import Spectra
from ..power.causes import ALLOWED_R, E_RANGE, Band, Cause, disagreement, excess_b, lacking_e
from ..power.channel_powers import (
    channel_powers,
    common_coverage,
    default_edges,
    plain_job,
    powers_cost,
)
from .levels import Noise, standard_cmb
from .map_section import check_older
from .overview import Overview
from .spectra_section import DefaultSpectra

_COMPARED_NSIDE, _COMPARED_LMAX = 128, 200
_LOST, _LEFT = "Signal lost in polarization", "Foregrounds left in polarization"


def with_causes(
    verdicts: list[Verdict],
    overview: Overview,
    spectra: Spectra,
    noise: Noise,
    resources: Resources,
) -> list[Verdict]:
    """The verdicts on a polarized map of the CMB, amended where its EE or BB is not the CMB's."""
    result, bands = overview.result, {}
    for name, r in (("EE", 0.0), ("BB", ALLOWED_R)):
        if (cmb := standard_cmb(spectra, name, r)) is None:
            return verdicts
        known, total = spectra.noise(name), spectra[name]
        # Without a noise map, each check gives the map the benefit of the doubt.
        level = np.full(cmb.size, noise.power * (name == "BB")) if known is None else known
        # Undoing the mask and uneven noise leave a bin fewer modes than its area does.
        power = cmb + level if name == "EE" else total
        modes = 2 * (power / np.maximum(spectra.sigma(name), 1e-100)) ** 2
        modes = np.minimum(spectra.modes(name), modes)
        bands[name] = Band(spectra.edges, total - level, cmb, level, modes)
    if (lacking := lacking_e(bands["EE"], 2 * _loss(overview, spectra.ell))) and lacking.cautions:
        found = _why_lacking(result, lacking, resources)
        verdicts = [_joined(found, own) if own.topic == _LOST else own for own in verdicts]
    if (excess := excess_b(bands["BB"])) and excess.cautions:
        found = Verdict("B modes", Level.CAUTION, "They are too strong.", _sentence(excess))
        if not noise.is_measured:
            doubt = " Noise that rises on large scales looks the same: give `splits` to tell."
            found = replace(found, level=Level.NOTE, evidence=found.evidence + doubt)
        hidden = "None stand out, but the B modes are too strong."
        verdicts = [
            replace(own, level=Level.NOTE, answer=hidden)
            if own.topic.startswith(_LEFT) and own.level == Level.GOOD
            else own
            for own in [*verdicts, found]
        ]
    return verdicts


def _loss(overview: Overview, ell: Array) -> Array:
    """The share of the amplitude that the weights cancel by chance, at worst, at these l."""
    worst = np.zeros(ell.size)
    for layer in overview.layers if "fit" in overview.file else ():
        loss = layer.expected_loss("QU")
        if overview.result.run["domain"] == "pixel":
            worst = np.maximum(worst, loss.max())
        else:
            of_l = loss @ load_recipe(Overview(layer, "QU").file, "QU")[2].shares
            worst = np.maximum(worst, np.interp(ell, np.arange(of_l.size), of_l))
    return worst


def _joined(found: Verdict, by_chance: Verdict) -> Verdict:
    evidence = f"{found.evidence} Cancelled by chance: {by_chance.answer}"
    return replace(found, level=max(found.level, by_chance.level), evidence=evidence)


def _sentence(cause: Cause) -> str:
    return f"{cause.finding[0].upper()}{cause.finding[1:]}: {cause.meaning}."


def _why_lacking(result: Result, lacking: Cause, resources: Resources) -> Verdict:
    """Weights cancel the CMB where channels disagree, so only now are their maps read again."""
    apart = None
    with suppress(InputError):
        apart = _compare_channels(result, resources)
    if apart and apart.cautions:
        evidence = f"{lacking.finding}. {_sentence(apart)}"
        return Verdict(_LOST, Level.PROBLEM, "Yes: the channels disagree on the CMB.", evidence)
    unknown = (
        " The channels could not be compared. If they were filtered differently, or a beam or gain "
        "is wrong, the weights cancel the CMB."
    ) * (apart is None)
    if any("simulated_signal" in channel for channel in result.run["channel"]):
        evidence = (
            f"{lacking.finding}. `fit-r` and `spectra --simulations` correct for it.{unknown}"
        )
        return Verdict(_LOST, Level.NOTE, "The run's simulations account for a filter.", evidence)
    answer = "Yes: it lacks some of the CMB on large scales."
    return Verdict(_LOST, Level.CAUTION, answer, _sentence(lacking) + unknown)


def _compare_channels(result: Result, resources: Resources) -> Cause | None:
    keys = result.run | resources.model_dump(include={"memory", "threads", "scratch"})
    keys |= {"mask": DefaultSpectra(result).mask, "lmax": None, "workers": 1}
    if (result.nside or _COMPARED_NSIDE) >= _COMPARED_NSIDE:
        keys |= {"nside": _COMPARED_NSIDE, "grid": None}
    job = plain_job(validated(Run, keys, None), None, _COMPARED_LMAX)
    check_older(result, job.inputs.files.keys() - {result.path})
    job = replace(job, fields=job.fields[-1:])
    costs = Workload(lambda model: FieldCost([powers_cost(model)], 0, 0), lambda _: 0)
    with planned_session(job, Silent(), None, costs) as session:
        coverage = common_coverage(cleaning := Cleaning(job, job.fields[0], session), weighted=True)
        edges = default_edges(coverage, None, min(E_RANGE[1], 4 * job.geometry.lmax // 5))
        e, b = channel_powers(cleaning, coverage, edges)
    # An apodized or weighted sky has about half the modes of its area.
    modes = np.diff(edges**2) * coverage.share / 2
    return disagreement(
        job, edges, e, b, modes, job.fields[0].filters.usable(edges[:-1], edges[1:])
    )
