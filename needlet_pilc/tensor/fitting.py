"""`fit_r`: the steps from a run to its r, what they cost, and the files that they write."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.errors import Findings, InputError
from ..core.progress import Progress, choose_progress
from ..core.streams import Array
from ..engine.job.preparation import paths_in
from ..engine.job.simulated import simulated_paths
from ..engine.runner import planned_session
from ..engine.runtime.executors import ProcessGroup
from ..engine.runtime.scratch import CheckpointFolder, Scratch
from ..engine.runtime.session import Session
from ..engine.settings.run_file import Description, load_run, validated
from ..engine.stages.costs import CostModel, FieldCost, StageCost, Workload
from ..engine.stages.prepare.cleaning import Cleaning
from ..engine.stages.prepare.simulated import simulated_maps, simulations_cost
from ..ilc.quadratic import power_of
from ..io.files import (
    check_unchanged,
    nearest_existing,
    user_path,
)
from ..io.page_files import check_numbers_and_page, page_beside, write_numbers_and_page
from ..power.channel_powers import MOST_BINS
from ..power.differences import null_cost
from ..power.likelihood import upper_limit
from ..power.sacc_file import check_sacc_output
from .checks import Check, goodness_of_fit, lensing_amplitude, null_tests, smaller_mask
from .diagnosis import named_checks
from .estimate import TensorEstimate
from .masked_fit import MaskedFit
from .settings import TensorJob, TensorSettings, prepare_fit
from .simulations import stock_size
from .skies import ChannelSkies

_LIBRARIES = 45e6  # SciPy's optimizer and trees, and the drawing of the page
_BUMP, _LEAST_BUMP = 10, 0.05  # the l at which it ends, and the share of r that is worth a word
_Table = str | os.PathLike[str] | Array | Mapping[str, Any]


def fit_r(
    run: Description,
    *,
    mask: _Table | None = None,
    output: str | os.PathLike[str] | None = None,
    apodize: float | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    lensing: float | str | tuple[float, float] | None = None,
    sims: int | None = None,
    seed: int | None = None,
    bins: int | Sequence[int] | None = None,
    depth_weight: bool = True,
    lensing_spectrum: _Table | None = None,
    tensor_spectrum: _Table | None = None,
    progress: bool | Progress = False,
) -> TensorEstimate:
    """Measure the tensor-to-scalar ratio r from a run with `splits` or `simulated_noise`.

    The run's own simulations are used if it has any. Its `output` is left alone.

    Args:
        run: The path of a run file, a dictionary with the same keys, or a `Run`.
        mask: The sky to use, from 0 to 1 and at any resolution: a file, a HEALPix array of shape
            (pixels,), or a table such as `{"file": path, "frame": "G"}`. By default it is the
            run's own mask.
        output: A JSON file for the numbers. An HTML page is written beside it. By default
            nothing is written.
        apodize: The width in degrees over which the weight rises from the mask's edge. The
            default is 5.
        lmin: The first multipole of BB that is fitted. The default is 10, or more on a patch.
        lmax: The last multipole that is fitted. The default is 149, if the maps reach it.
        lensing: The share of the lensing BB that is in the maps. The default is 1. It is
            marginalized over if it is "free", or a value and its error such as (0.6, 0.1).
        sims: The number of simulations that calibrate the fit. The default is 128, or the number
            of the run's own if that is more.
        seed: The seed of those simulations. The default is 0.
        bins: The width of the bins, or their edges. A bin holds its lower edge and not its upper.
        depth_weight: Whether to weight the sky by the channels' `ivar`, if they have any.
        lensing_spectrum: Your own lensing BB, as a file of CAMB or CLASS. Another file or an array
            may need a table such as `{"file": array, "form": "C_l", "unit": "uK^2", "column": 2}`.
        tensor_spectrum: The same for tensor modes. Its table may give the `r` that they have.
        progress: Whether to show the stages on standard error.

    Returns:
        The estimate, with `r`, `sigma_r`, `upper_limit`, `checks` and the other names of the JSON
        file.
    """
    keys: dict[str, Any] = {"mask": mask, "apodize": apodize, "lmin": lmin, "lmax": lmax}
    keys |= {
        "lensing": lensing,
        "sims": sims,
        "seed": seed,
        "bins": bins,
        "depth_weight": depth_weight,
    }
    keys |= {"lensing_spectrum": lensing_spectrum, "tensor_spectrum": tensor_spectrum}
    return write_fit(run, keys, output, choose_progress(progress), None)


def write_fit(
    run: Description,
    keys: Mapping[str, Any],
    output: str | os.PathLike[str] | None,
    progress: Progress,
    group: ProcessGroup | None,
    sacc: Path | None = None,
) -> TensorEstimate:
    """`fit_r` with its options as `keys`, on the ranks of `group` if a launcher started any."""
    given, run_file = load_run(run)
    settings = validated(TensorSettings, {k: v for k, v in keys.items() if v is not None}, None)
    paths = [user_path(output), page_beside(user_path(output))] if output else []
    inputs = [*paths_in(given), *paths_in(settings), *filter(None, [run_file])]
    if paths:
        check_numbers_and_page(paths[0], inputs, "fit-r")
    if sacc:
        check_sacc_output(user_path(sacc), [*inputs, *given.outputs, *paths])
    place = paths[0] if paths else given.output and given.output.with_suffix(".r")
    homes = [given.scratch] if given.scratch else [own.parent for own in (run_file, place) if own]
    found = _fit(prepare_fit(given, run_file, settings, place), homes, progress, group)
    if paths:
        from .page import tensor_page  # matplotlib is slow to import

        page = tensor_page(found, f"r from {run_file.name}" if run_file else "The fit of r")
        write_numbers_and_page(paths[0], found.to_json(), page.html())
    if sacc:
        found.to_sacc(sacc)
    return found


@contextmanager
def _kept(request: TensorJob, homes: Sequence[Path], session: Session) -> Iterator[Session | None]:
    """A session for the run's own simulations, in the first of the `homes` that can keep them."""
    homes = [home for home in homes if os.access(nearest_existing(home), os.W_OK)]
    if not (request.numbers and homes):
        yield session if request.numbers else None
        return
    named = simulated_paths(request.job.run)[0].parent / "simulations"
    with Scratch(homes[0], named, keep=True) as owned:
        session.progress.note(f"what is computed from the simulations is kept in {owned.folder}")
        yield replace(session, store=CheckpointFolder(owned.folder))


def _fit(
    request: TensorJob, homes: Sequence[Path], progress: Progress, group: ProcessGroup | None
) -> TensorEstimate:
    job, workload = request.job, Workload(partial(_costs, request), lambda _: 0)
    with (
        planned_session(job, progress, group, workload) as session,
        _kept(request, homes, session) as kept,
    ):
        skies = ChannelSkies(request, Cleaning(job, job.fields[0], session), kept)
        session.workspace.drop_buffer()
        fit = MaskedFit(skies, skies.mask, "mask")
        checks, findings = {"fit": goodness_of_fit(fit)}, Findings()
        if request.settings.lensing != "free":
            checks["lensing"] = lensing_amplitude(fit)
        checks |= null_tests(fit)
        if fit.observed:
            fit.observed.check(fit.differences, fit.active, fit.counts, findings)
        if (skies.mask > 0).all():
            findings.warn(
                "whole_sky",
                "r is fitted to the whole sky, the Galactic plane included; give a `mask`",
            )
        findings.add(*fit.modes.cautions)
        try:
            mask = skies.smaller_mask(fit.estimator.tracers)
            smaller = MaskedFit(skies, mask, "smaller mask", fit.estimator.spectra)
        except InputError as error:
            findings.warn("no_smaller_mask", f"r could not be checked on a smaller mask: {error}")
        else:
            checks["smaller_mask"] = smaller_mask(fit, smaller)
        for check in checks.values():
            if not check.passed:
                findings.warn(
                    "failed_check",
                    f"the check '{check.title}' fails ({check.finding}): perhaps {check.meaning}",
                )
        named, cautions = named_checks(fit)
        checks |= named
        findings.add(*cautions)
        if limited := fit.sigma > np.sqrt(2) * fit.scatter_if_uncorrected:
            findings.warn(
                "foreground_limited",
                "foregrounds limit this answer: removing their residual raises the error of r "
                f"from {fit.scatter_if_uncorrected:.2g} to {fit.sigma:.2g}. A mask of the cleaner "
                "sky, or more frequencies, may do better",
            )
        session.warn(*findings.warnings)
        check_unchanged(job.inputs.files)
    return _estimate(fit, checks, bool(limited), session.warnings)


def _estimate(
    fit: MaskedFit, checks: dict[str, Check], limited: bool, warnings: list[Caution]
) -> TensorEstimate:
    modes, changes, job = fit.modes, fit.changes, fit.request.job
    trials, likelihood = fit.likelihood.curve(
        fit.bandpowers - fit.known, fit.scatter, fit.systematic
    )
    centre, widths = fit.estimator.spectra.centre, fit.estimator.spectra.widths.tolist()
    settings = fit.request.settings.model_dump(mode="json", exclude_none=True)
    if fit.request.mask:
        settings.setdefault("mask", {"file": fit.request.mask.stored.origin})
    angle, error = np.degrees(fit.parity.turn)
    transfer, labels = fit.response.transfer_b, _labels(fit.windows)
    return TensorEstimate(
        r=fit.r,
        sigma_r=fit.sigma,
        upper_limit=upper_limit(trials, likelihood),
        sigma_statistical=fit.scatter,
        sigma_foregrounds=fit.systematic,
        foreground_limited=limited,
        r_uncorrected=float(fit.linear.of(fit.uncorrected - fit.known)[0]),
        corrections={key: float(fit.weights @ change) for key, change in changes.items()},
        checks=checks,
        bandpowers=labels
        | {
            "BB": fit.bandpowers,
            "sigma": fit.errors,
            "uncorrected": fit.uncorrected,
            "lensing": fit.amplitude * fit.lensing,
            "tensor": fit.tensor,
            "residual": -(changes["measured_residual"] + changes["modelled_residual"]) / transfer,
            "noise": power_of(fit.forms.plain, fit.noise) / transfer,
        }
        | ({"transfer": transfer, "leak": fit.leak} if fit.is_filtered else {}),
        likelihood=np.array([trials, likelihood])[:, likelihood > 1e-8][:, ::2],
        weights={
            c.name: w for c, w in zip(job.fields[0].channels, fit.forms.weights.T, strict=True)
        },
        foregrounds={
            "dust_beta": centre.dust_beta,
            "dust_beta_rms": widths[0],
            "dust_temperature": centre.dust_temperature,
            "dust_temperature_rms": widths[1],
            "dust_rms_tilt": fit.estimator.spectra.tilt,
            "synchrotron_beta": centre.synchrotron_beta,
            "synchrotron_beta_rms": widths[2],
        },
        method=_method(fit, labels),
        settings=settings
        | {"lmin": int(modes.edges[0]), "lmax": fit.request.lmax, "bins": modes.edges.tolist()},
        warnings=warnings,
        lensing=fit.amplitude,
        sigma_lensing=fit.sigma_of_amplitude,
        angle=float(angle),
        sigma_angle=float(error * np.sqrt(fit.widening)),
        sigma_simulations=fit.scatter_of_corrections,
        covariance=fit.covariance,
        windows=fit.windows,
    )


def _labels(windows: Array) -> dict[str, Array]:
    """Where each window is above half of its peak, and its mean multipole."""
    held, ell = windows >= windows.max(axis=1, keepdims=True) / 2, np.arange(windows.shape[1])
    first, last = held.argmax(axis=1), (held * ell).max(axis=1)
    return {"l_min": first, "l_max": last, "l": windows @ ell / windows.sum(axis=1)}


def _method(fit: MaskedFit, labels: Mapping[str, Array]) -> list[str]:
    fewest, held = (
        fit.estimator.windows.modes.min(),
        f"{labels['l_min'][0]} to {labels['l_max'][-1]}",
    )
    sky = f"{fit.modes.description}, in {fit.tensor.size} bins that hold l = {held}."
    bump = fit.weights @ fit.windows[:, :_BUMP] @ fit.request.theory.tensor[1, :_BUMP]
    sky += f" The reionization bump, below l = {_BUMP}, is not used" + (
        "."
        if bump < _LEAST_BUMP
        else f" on its own, but gives {bump:.0%} of r through the first bins."
    )
    weights = (
        "The weights are more cautious than a run's own, whose method and domain are not used: "
        f"they are real, fitted to B alone on at least {fewest:.0f} modes, and the same all over "
        "the mask."
    )
    simulations = (
        f"They were fitted again on each of {len(fit.simulated.plain)} simulations with "
        f"r = {fit.simulated_r:.2g}."
    )
    if observed := fit.observed:
        kinds = ["the transfer", "the leak"] * observed.has_signal + ["the noise"] * bool(
            observed.has_noise.any()
        )
        simulations += (
            f" The run's own {len(fit.request.numbers)} simulations give {', '.join(kinds)} and "
            f"their scatter, and their finite number adds {fit.scatter_of_corrections:.2g} to the "
            "error in quadrature."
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
    if not request.numbers:
        return FieldCost([stage, null_cost(model, MOST_BINS)], 0, 0)
    reading = simulations_cost(model, request.numbers, model.job.geometry.lmax)
    own = len(simulated_maps(model.job, model.field))
    stage.scratch += reading.scratch
    stage.shared += 6 * own * row
    stage.per_thread += 5 * own * row
    stage.seconds *= 1 + 2 * own * len(request.numbers) / maps
    return FieldCost([reading, stage, null_cost(model, request.lmax // 3)], 0, 0)
