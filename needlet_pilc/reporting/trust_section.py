"""The checks that open a result's page: foregrounds left, signal lost, and noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.settings.description import Target
from ..engine.settings.resources import Resources
from ..pages.page import Level, Page, Verdict
from ..pages.pictures import number, plain_unit
from ..power.bandpowers import Spectra
from ..sphere.frames import angles_in
from .contrast import Contrast, Points, contrasts
from .levels import Noise, large_scale_excess, noise_level, standard_cmb
from .map_section import SkyMaps
from .overview import Overview
from .polarization import with_causes
from .sampling import layer_at

_FIELD_NAMES = {"T": "temperature", "QU": "polarization"}
_TRACE, _FAINT_PLANE, _BRIGHT_PLANE = 1.1, 1.3, 1.7  # the plane's rms over that of the quiet sky
_NOTABLE_LOSS, _LARGE_LOSS = 0.03, 0.1
_SUMMARIES = {
    Level.GOOD: "None of these checks found a problem.",
    Level.NOTE: "None of these checks found a problem, but read the notes.",
    Level.CAUTION: "Use this map with care, for the reasons marked below.",
    Level.PROBLEM: "Do not use this map as it is, for the reasons marked below. Foregrounds "
    "that are left call for more channels, and signal that is lost by chance for more sky or wider "
    "bands.",
}


def add_trust(page: Page, verdicts: Sequence[Verdict]) -> None:
    page.section("Can this map be trusted?")
    page.text(
        f"{_SUMMARIES[max(verdict.level for verdict in verdicts)]} The checks see foregrounds "
        "that rival the CMB or the noise. Fainter ones can still matter, above all for r."
    )
    for verdict in sorted(verdicts, key=lambda verdict: -verdict.level):
        page.verdict(verdict)


def field_noise(overview: Overview, spectra: Spectra | None) -> Noise | None:
    if spectra is None:
        return None
    beam, comparable = overview.result.beam(overview.field)[-1], _is_like_cmb(overview)
    return noise_level(spectra, 2 * overview.fields[-1], beam, subtract_cmb=comparable)


def field_verdicts(
    maps: SkyMaps, spectra: Spectra | None, noise: Noise | None, resources: Resources
) -> list[Verdict]:
    overview = maps.overview
    of_noise, foregrounds = _noise(overview, spectra, noise), _foregrounds(maps, spectra, noise)
    if of_noise.level >= Level.CAUTION:
        blind = "None stand out, but the noise would hide some that are as strong as the CMB."
        foregrounds = [
            replace(own, level=Level.NOTE, answer=blind) if own.level == Level.GOOD else own
            for own in foregrounds
        ]
    verdicts = [*foregrounds, _signal_lost(overview), of_noise]
    if spectra and noise and overview.field == "QU" and _is_like_cmb(overview):
        return with_causes(verdicts, overview, spectra, noise, resources)
    return verdicts


def _keeps_cmb(overview: Overview) -> bool:
    return Target(**overview.result.run.get("target", {})).is_cmb


def _is_like_cmb(overview: Overview) -> bool:
    """Without a stated beam, the spectra are lower than the CMB's by an unknown factor."""
    return _keeps_cmb(overview) and bool((overview.result.beam(overview.field) != 1).any())


def _foregrounds(maps: SkyMaps, spectra: Spectra | None, noise: Noise | None) -> list[Verdict]:
    overview = maps.overview
    topic = f"Foregrounds left in {_FIELD_NAMES[overview.field]}"
    if not _keeps_cmb(overview):
        reason = "The check needs a map of the CMB, which is equally strong all over the sky."
        return [Verdict(topic, Level.NOTE, "Not checked.", reason)]
    kept, hidden = contrasts(_points(maps), maps.sky.nside)
    level, answer, evidence = _judged(kept)
    for name in (2 * field for field in overview.fields[::-1]):
        if spectra and noise and (excess := large_scale_excess(spectra, name, noise)):
            evidence += (
                f" At {excess[1].words}, {name} is {number(excess[0])} times what the standard CMB "
                "and the noise explain."
            )
            if level < Level.CAUTION:
                level, answer = Level.CAUTION, "Probably: the largest scales have too much power."
                evidence += " Noise that rises towards large scales would look the same." * (
                    not noise.is_measured
                )
            break
    for layer in overview.layers:
        if len(names := layer.channels(overview.field)) == 1:
            evidence += f" Where only '{names[0]}' sees the sky, nothing was cleaned."
            if level < Level.CAUTION:
                level, answer = Level.CAUTION, "Yes, where there is only one channel."
    if maps.sky.frame is None and kept:
        evidence += " The maps state no frame, so they are taken to be Galactic."
    if maps.mask is None and "mask" in overview.result.run:
        evidence += " This result does not keep its mask, so the masked sky is included."
    if hidden is None:
        return [Verdict(topic, level, answer, evidence)]
    under, said, found = _judged(hidden)
    if under >= Level.CAUTION:
        said += " Use this map only with its mask."
    return [
        Verdict(f"{topic}, on the sky that the mask keeps", level, answer, evidence),
        Verdict(f"{topic}, under the mask", min(under, Level.CAUTION), said, found),
    ]


def _points(maps: SkyMaps) -> Points:
    angles, sky = maps.canvas.angles, maps.sky
    return Points(
        maps.untapered(),
        maps.untapered("noise") if "noise" in sky.file else None,
        angles_in(angles, sky.frame, "G"),
        np.ones(len(angles), bool) if maps.mask is None else maps.mask > 0.5,
        layer_at(sky, maps.overview.field, angles),
        maps.canvas.spacing,
    )


def _judged(found: Contrast | None) -> tuple[Level, str, str]:
    if found is None:
        return Level.NOTE, "Not checked.", "The map is too small or too flat to compare its parts."
    level, answer, evidence = Level.GOOD, "No sign of any.", ""
    if found.plane is not None:
        evidence = (
            f"Within about {found.latitude:.0f}° of the Galactic plane, the rms is "
            f"{found.plane:.1f} times what it is far from the plane; the CMB alone would give 1. "
        )
        if found.plane > _FAINT_PLANE and not found.is_sure:
            evidence += "Chance can explain that much. "
    if found.bright_share:
        longitude, latitude = (number(round(angle), 3) for angle in found.brightest_at)
        level, answer = Level.CAUTION, "Some places stand out, from foregrounds or uneven noise."
        evidence += (
            f"On {number(100 * found.bright_share)} % of this sky the rms is over 3 times the "
            f"usual one. It reaches {number(found.brightest)} times that near Galactic longitude "
            f"{longitude}°, latitude {latitude}°."
        )
    else:
        evidence += "No place stands out from the rest."
    if found.plane is not None and found.is_sure:
        if found.plane > _BRIGHT_PLANE:
            level, answer = Level.PROBLEM, "Yes: the Galactic plane is still in the map."
        elif found.plane > _FAINT_PLANE:
            level, answer = Level.CAUTION, "The Galactic plane shows faintly."
        elif found.plane > _TRACE and level == Level.GOOD:
            level, answer = Level.NOTE, "At most a trace, or more noise, near the Galactic plane."
    return level, answer, evidence


def _signal_lost(overview: Overview) -> Verdict:
    result, field = overview.result, overview.field
    topic = f"Signal lost in {_FIELD_NAMES[field]}"
    if "fit" not in overview.file:
        reason = "The weights were fitted in another run. See the report of that run."
        return Verdict(topic, Level.NOTE, "Not known here.", reason)
    if any("fit_file" in channel for channel in result.run["channel"]):
        reason = (
            "The weights were fitted on the maps of `fit_file`. They cancel no signal by chance "
            "unless those maps hold it."
        )
        return Verdict(topic, Level.NOTE, "Not estimated.", reason)
    losses = [own.expected_loss(field) * (own.modes(field) > 0) for own in overview.layers]
    layer = int(np.argmax([loss.max() for loss in losses]))
    worst, loss = int(losses[layer].argmax()), losses[layer]
    modes = overview.layers[layer].modes(field)
    answer = f"About {_percent(loss[worst])} of its amplitude"
    evidence = (
        "The weights are fitted on the sky that they clean, so they cancel a little signal by "
        "chance. The loss of power is about twice that of amplitude."
    )
    if loss.size > 1:
        name = Overview(overview.layers[layer], field).group_name(worst)
        answer += f" at worst ({name[0].lower()}{name[1:]})"
        evidence += (
            f" The median of all the weights' losses is {_percent(np.median(loss[modes > 0]))}."
        )
    answer += f" in layer {layer}" * (len(losses) > 1)
    level = Level.GOOD
    if loss[worst] >= _NOTABLE_LOSS:
        level = Level.CAUTION if loss[worst] >= _LARGE_LOSS else Level.NOTE
    if loss.any() and np.median(loss[modes > 0]) >= _LARGE_LOSS:
        level = Level.PROBLEM
    if any((w.code, w.field) == ("calibration", overview.field) for w in result.warnings):
        level = max(level, Level.CAUTION)
        answer += ", and more if the calibration is imperfect (see the warnings)"
    return Verdict(topic, level, answer + ".", evidence)


def _percent(share: float) -> str:
    return f"{number(100 * share)} %"


def _noise(overview: Overview, spectra: Spectra | None, noise: Noise | None) -> Verdict:
    topic = f"Noise in {_FIELD_NAMES[overview.field]}"
    if spectra is None or noise is None:
        return Verdict(
            topic, Level.NOTE, "Not measured.", "It needs the spectra, which are missing."
        )
    name = 2 * overview.fields[-1]
    depth = f"{number(noise.depth)} {plain_unit(overview.result.unit)} arcmin"
    answer = f"{depth}." if noise.is_measured else f"At most {depth} (an estimate)."
    evidence = f"This is from {name} of the noise map at {noise.span.words}."
    if not noise.is_measured:
        evidence = (
            f"There is no noise map, so this is from {name} of the cleaned map at "
            f"{noise.span.words}{', less that of the standard CMB' * noise.without_cmb}. It "
            f"includes {'any' if noise.without_cmb else 'the signal and any'} foregrounds. Give "
            "each channel `splits` to measure the noise."
        )
    evidence += " It is an average over the layers." * (len(overview.layers) > 1)
    powers = [standard_cmb(spectra, 2 * field) for field in overview.fields]
    cmb = [noise.span.mean(own) for own in powers if own is not None]
    if not cmb or not _keeps_cmb(overview):
        return Verdict(topic, Level.NOTE, answer, evidence)
    signal = "the CMB" if overview.field == "T" else "the CMB's E modes"
    if noise.power < cmb[0] and not _is_like_cmb(overview):
        answer += " It cannot be compared with the CMB, because the run stated no beam."
        return Verdict(topic, Level.NOTE, answer, evidence)
    if noise.power < cmb[-1] and overview.field == "QU":
        return Verdict(topic, Level.GOOD, f"{answer} That is below the lensing B modes.", evidence)
    if noise.power < cmb[0]:
        lensing = ", but may hide the lensing B modes" * (overview.field == "QU")
        return Verdict(topic, Level.GOOD, f"{answer} That is below {signal}{lensing}.", evidence)
    if noise.is_measured:
        return Verdict(topic, Level.CAUTION, f"{answer} That is more than {signal}.", evidence)
    if noise.is_seen or noise.power > 3 * cmb[0]:
        answer += f" Noise and foregrounds together outweigh {signal}."
        return Verdict(topic, Level.CAUTION, answer, evidence)
    return Verdict(topic, Level.NOTE, f"{answer} It cannot be told from {signal}.", evidence)
