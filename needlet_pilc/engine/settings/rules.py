"""Settings that are each valid and do not go together."""

from ...core.errors import Findings
from ...ilc.components import COMPONENTS
from ...ilc.methods import METHODS
from .description import Run


def check_settings(run: Run, findings: Findings) -> None:
    _check_methods(run, findings)
    _check_components(run, findings)
    check_channels(run, findings)
    if run.adaptive:
        _check_adaptive(run, findings)
    if run.nside and run.grid:
        findings.problem("give `nside` for a HEALPix result or `grid` for a CAR one, not both")
    if run.pixel.blend and not run.pixel.regions:
        findings.problem("pixel: `blend` needs `regions`")
    if run.pixel.regions and run.domain != "pixel":
        findings.warn(
            "idle_regions",
            f"`regions` are for the pixel domain, and the {run.domain} domain ignores them",
        )
    for domain in ("pixel", "harmonic", "needlet"):
        if getattr(run, domain).whiten and not run.whitens:
            findings.warn(
                "idle_whiten",
                f"`whiten` under [{domain}] does not apply to the {run.domain} domain",
            )


def _check_adaptive(run: Run, findings: Findings) -> None:
    if run.domain == "pixel":
        findings.warn(
            "adaptive_pixels",
            "`adaptive` only whitens in the pixel domain, whose weights have no scales",
        )
    if run.domain == "needlet" and (run.needlet.bias or run.needlet.hole):
        key = "bias" if run.needlet.bias else "hole"
        findings.warn(
            "idle_bias", f"needlet: `{key}` has no effect, since `adaptive` chooses the windows"
        )
    refused = getattr(run, run.domain).whiten is False
    if refused or ("whiten" in run.model_fields_set and not run.whiten):
        findings.warn(
            "always_whitened", "`whiten = false` has no effect, since `adaptive` always whitens"
        )


def _check_methods(run: Run, findings: Findings) -> None:
    methods = [METHODS[name] for name in run.method]
    if len({method.stokes for method in methods}) < len(methods):
        findings.problem("method: a list is of one method for temperature and one for polarization")
    for method in methods:
        if run.domain in method.undefined:
            why = method.undefined[run.domain]
            findings.problem(f"{method.name} is not defined in the {run.domain} domain: {why}")
        if method.templates and run.itf is None:
            findings.problem(f"{method.name} needs an [itf] table with `data` and `templates`")
        if method.templates and not run.target.is_cmb:
            findings.problem(
                f"{method.name} keeps the CMB by construction; for a `target`, use an ILC"
            )
    if not any(method.templates for method in methods) and any(c.external for c in run.channel):
        findings.warn(
            "idle_external",
            "external channels are for template fitting, and an ILC leaves them out",
        )


def _check_components(run: Run, findings: Findings) -> None:
    for own in run.component:
        if own.name not in (run.target.component, *run.nulled):
            findings.warn(
                "idle_component", f"component '{own.name}' is in neither `target` nor `deproject`"
            )
    if all(METHODS[name].stokes == "T" for name in run.method):
        return
    if (kept := run.target.built_in) and not kept.polarized:
        findings.problem(f"target: {kept.meaning} is not polarized; use the method ilc alone")
    if names := [n for n in run.nulled if n in COMPONENTS and not COMPONENTS[n].polarized]:
        findings.warn(
            "unpolarized",
            f"deproject: Q and U hold no {', '.join(names)}, and cancelling that there adds noise",
        )


def check_channels(run: Run, findings: Findings) -> None:
    own = {number: spec for number, spec in enumerate(run.channel, 1) if not spec.external}

    def lacking(*keys: str) -> list[str]:
        return [
            str(n) for n, spec in own.items() if all(getattr(spec, key) is None for key in keys)
        ]

    has_splits = any(spec.splits for spec in own.values())
    if has_splits and lacking("splits", "noise"):
        findings.warn(
            "missing_splits",
            f"channel {', '.join(lacking('splits', 'noise'))} has no `splits`, so those of the "
            "others are only coadded, and the result has no noise map",
        )
    for keys, instead in ((("fwhm", "beam"), ()), (("noise",), ("splits",)), (("fit_file",), ())):
        if len(lacking(*keys)) < len(own) and (others := lacking(*keys, *instead)):
            findings.problem(
                f"`{'` or `'.join(keys)}` must be given for all channels or for none, "
                f"and is missing in channel {', '.join(others)}"
            )
    if run.fwhm is not None and len(lacking("fwhm", "beam")) == len(own):
        findings.warn(
            "unsmoothed",
            f"no channel states a beam, so all are taken to have fwhm = {run.fwhm:g} already, "
            "and none is smoothed",
        )
    if run.rotation_measure is not None and lacking("frequency", "bandpass"):
        numbers = ", ".join(lacking("frequency", "bandpass"))
        findings.problem(f"`rotation_measure` needs a `frequency` in channel {numbers}")
    if run.noise_share and not run.has_noise_maps:
        findings.problem("`noise_share` needs `splits` or `noise` in all channels")
