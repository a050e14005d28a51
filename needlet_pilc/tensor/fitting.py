"""The steps from a run to its r, and what they cost."""

from functools import partial

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.progress import Progress
from ..engine.runner import planned_session
from ..engine.runtime.executors import ProcessGroup
from ..engine.stages.costs import CostModel, FieldCost, StageCost, Workload
from ..engine.stages.prepare.cleaning import Cleaning
from ..ilc.quadratic import power_of
from ..io.files import check_unchanged
from .checks import Check, goodness_of_fit, lensing_amplitude, null_tests, smaller_mask
from .estimate import TensorEstimate
from .masked_fit import MaskedFit
from .posterior import upper_limit
from .settings import TensorJob
from .simulations import stock_size
from .skies import ChannelSkies

_LIBRARIES = 45e6  # SciPy's optimizer and trees, and the drawing of the page


def estimate_r(
    request: TensorJob, progress: Progress, group: ProcessGroup | None
) -> TensorEstimate:
    job, workload = request.job, Workload(partial(_costs, request), lambda _: 0)
    with planned_session(job, progress, group, workload) as session:
        skies = ChannelSkies(request, Cleaning(job, job.fields[0], session))
        session.workspace.drop_buffer()
        fit = MaskedFit(skies, skies.mask, "mask")
        if (skies.mask > 0).all():
            session.warn(
                Caution(
                    "whole_sky",
                    "r is fitted to the whole sky, the Galactic plane included; give a `mask`",
                )
            )
        session.warn(*fit.modes.cautions)
        checks = {"fit": goodness_of_fit(fit), "lensing": lensing_amplitude(fit)} | null_tests(fit)
        try:
            smaller = MaskedFit(skies, skies.smaller_mask(fit.estimator.tracers), "smaller mask")
        except InputError as error:
            session.warn(
                Caution("no_smaller_mask", f"r could not be checked on a smaller mask: {error}")
            )
        else:
            checks["smaller_mask"] = smaller_mask(fit, smaller)
        for check in checks.values():
            if not check.passed:
                session.warn(
                    Caution(
                        "failed_check",
                        f"the check '{check.title}' fails ({check.finding}): perhaps "
                        f"{check.meaning}",
                    )
                )
        sigma = float(np.hypot(fit.scatter, fit.systematic))
        if limited := sigma > np.sqrt(2) * fit.scatter_if_uncorrected:
            session.warn(
                Caution(
                    "foreground_limited",
                    "foregrounds limit this answer: removing their residual raises the error of r "
                    f"from {fit.scatter_if_uncorrected:.2g} to {sigma:.2g}. A mask of the cleaner "
                    "sky, or more frequencies, may do better",
                )
            )
        check_unchanged(job.inputs.files)
    return _estimate(fit, checks, bool(limited), session.warnings)


def _estimate(
    fit: MaskedFit, checks: dict[str, Check], limited: bool, warnings: list[Caution]
) -> TensorEstimate:
    modes, changes, job = fit.modes, fit.changes, fit.request.job
    trials, likelihood = fit.likelihood.curve(
        fit.bandpowers - fit.scalar, fit.scatter, fit.systematic
    )
    centre, widths = fit.estimator.spectra.centre, fit.estimator.spectra.widths.tolist()
    settings = fit.request.settings.model_dump(mode="json", exclude_none=True)
    if fit.request.mask:
        settings.setdefault("mask", {"file": fit.request.mask.stored.origin})
    return TensorEstimate(
        r=fit.r,
        sigma_r=float(np.hypot(fit.scatter, fit.systematic)),
        upper_limit=upper_limit(trials, likelihood),
        sigma_statistical=fit.scatter,
        sigma_foregrounds=fit.systematic,
        foreground_limited=limited,
        r_uncorrected=float(fit.weights @ (fit.plain - fit.scalar)),
        corrections={key: float(fit.weights @ change) for key, change in changes.items()},
        checks=checks,
        bandpowers={
            "l_min": modes.edges[:-1],
            "l_max": modes.edges[1:] - 1,
            "l": modes.ell,
            "BB": fit.bandpowers - modes.leak,
            "sigma": np.sqrt(fit.likelihood.variance(fit.r)),
            "uncorrected": fit.plain - modes.leak,
            "lensing": fit.scalar - modes.leak,
            "tensor": modes.tensor,
            "residual": -changes["measured_residual"] - changes["modelled_residual"],
            "noise": power_of(fit.forms.plain, fit.noise),
        },
        likelihood=np.array([trials, likelihood])[:, likelihood > 1e-8][:, ::2],
        weights={
            c.name: w for c, w in zip(job.fields[0].channels, fit.forms.weights.T, strict=True)
        },
        foregrounds={
            "dust_beta": centre.dust_beta,
            "dust_beta_rms": widths[0],
            "dust_temperature": centre.dust_temperature,
            "dust_temperature_rms": widths[1],
            "synchrotron_beta": centre.synchrotron_beta,
            "synchrotron_beta_rms": widths[2],
        },
        method=_method(fit),
        settings=settings | {"lmin": int(modes.edges[0]), "lmax": fit.request.lmax},
        warnings=warnings,
    )


def _method(fit: MaskedFit) -> list[str]:
    edges, fewest = fit.modes.edges, fit.estimator.windows.modes.min()
    sky = f"{fit.modes.description}, in {edges.size - 1} bins, l = {edges[0]} to {edges[-1] - 1}."
    weights = (
        "The weights are more cautious than a run's own, whose method and domain are not used: "
        f"they are real, fitted to B alone on at least {fewest:.0f} modes, and the same all over "
        "the mask."
    )
    simulations = (
        f"They were fitted again on each of {len(fit.simulated.plain)} simulations with "
        f"r = {fit.simulated_r:.2g}."
    )
    return [sky, weights, simulations]


def _costs(request: TensorJob, model: CostModel) -> FieldCost:
    """Everything here has the size of the fit's own small grid, whatever that of the maps."""
    row, stock = 4 * (request.lmax + 1) ** 2, stock_size(model.inputs)
    stage = StageCost("Fitting r", scratch=model.all_alms + 2 * stock * row)
    stage.shared = _LIBRARIES + 24 * model.map_bytes + (12 * model.inputs + 2 * stock) * row
    stage.per_thread = 8 * model.map_bytes + 8 * model.inputs * row
    maps = 2 * (2 * model.inputs + stock + request.settings.sims)
    stage.seconds = maps * 3e-9 * model.job.geometry.lmax**3
    return FieldCost([stage], 0, 0)
