"""Redo section 4 of Fernández-Cobos et al. 2016 (arXiv:1601.01515).

    python examples/paper.py --workers 2          # the paper's size
    python examples/paper.py --nside 32 --sims 10  # a quick look
    python examples/paper.py --dust DUST_353.fits --synchrotron SYNCHROTRON_30.fits  # a real Galaxy

One study records the moments of each sky's CMB, foregrounds and noise. The rotated skies and
those without foregrounds are sums of the same maps, so `Study.refit` gives them for nothing.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

import needlet_pilc
from needlet_pilc import Study, plots

METHODS = ("quilc", "pilc", "prilc")
COVARIANCES = ("real", "ideal")
EDGES = (2, 6, 10, 15, 20, 30, 40, 55, 70, 90, 110, 135, 160, 190, 220, 260, 301)
ANGLES = np.arange(0, 10.01, 0.25)
STYLE = {"font.size": 9.5, "legend.frameon": False, "axes.titley": 1.0}
STYLE["axes.prop_cycle"] = "cycler(color=['#0072B2', '#D55E00', '#009E73'])"

#: What the paper says, what is measured here, the test between them, and whether it is passed.
Claim = tuple[str, str, str, bool]


@dataclass(frozen=True)
class Scan:
    """Variances against R45 by method, as (angles, simulations)."""

    real: dict[str, np.ndarray]  # of the cleaned map
    ideal: dict[str, np.ndarray]  # of its residual

    @classmethod
    def of(cls, study: Study) -> "Scan":
        def scan(covariance: str, part: str) -> dict[str, np.ndarray]:
            return {
                method: np.array([study.refit(method, covariance, r45=a)[1][part] for a in ANGLES])
                for method in METHODS
            }

        return cls(scan("real", "total"), scan("ideal", "residual"))


def listed(values: object, form: str) -> str:
    """Several numbers in one format."""
    return ", ".join(format(value, form) for value in values)


def standard_errors(samples: np.ndarray) -> float:
    """How far the furthest channel's mean is from 0."""
    return np.abs(samples.mean(0) / samples.std(0, ddof=1)).max() * np.sqrt(len(samples))


def variance_claims(study: Study) -> Iterator[Claim]:
    """Figures 2 and 3."""
    ideal = np.array([study.variance(method, "ideal", "residual") for method in METHODS])
    ordered = (np.diff(ideal, axis=0) >= 0).sum(axis=1)
    yield (
        "Ideal case: QUILC ≤ PILC ≤ PRILC in variance",
        (
            f"{listed(ideal.mean(axis=1), '.6f')} μK²; the first ≤ holds in {ordered[0]} and the "
            f"second in {ordered[1]} of {ideal.shape[1]} skies"
        ),
        "means in this order",
        (np.diff(ideal.mean(axis=1)) >= 0).all(),
    )
    real = np.array([study.variance(method, "real") for method in METHODS])
    spread, scatter = np.ptp(real.mean(axis=1)), real[1].std(ddof=1)
    yield (
        "Real case: the methods differ by far less than cosmic variance",
        f"means span {spread:.2g} μK², skies scatter by {scatter:.2g} μK²",
        "under a fifth",
        spread < scatter / 5,
    )
    plus, minus = (np.abs(matrices[0]) for matrices in study.channel_covariance())
    ratios = (minus / plus)[np.triu_indices_from(plus, 1)]
    yield (
        "C⁺ is far above C⁻",
        f"C⁻/C⁺ in the first sky: median {np.median(ratios):.2g}, at most {ratios.max():.2g}",
        "all under 0.1",
        ratios.max() < 0.1,
    )


def spectrum_claims(study: Study) -> Iterator[Claim]:
    """Figures 4 and 5, and the likelihood."""
    for covariance in COVARIANCES:
        residuals = {
            method: sum(
                np.array([study.spectra(method, covariance, part)[xx] for xx in ("EE", "BB")])
                for part in ("foregrounds", "noise")
            ).mean(axis=1)
            for method in METHODS
        }
        ratios = np.array([residuals[m] / residuals["pilc"] for m in ("quilc", "prilc")])
        yield (
            f"Similar residual spectra, {covariance} case",
            (
                f"EE and BB over PILC's, by bin: "
                f"QUILC {ratios[0].min():.2f} to {ratios[0].max():.2f}, "
                f"PRILC {ratios[1].min():.2f} to {ratios[1].max():.2f}"
            ),
            "within a factor 2",
            ratios.min() > 0.5 and ratios.max() < 2,
        )
    sigmas = np.array(
        [[study.sigma_r(m, covariance) for m in METHODS] for covariance in COVARIANCES]
    )
    yield (
        "sigma(r) is of order 1e-4",
        f"real {listed(sigmas[0], '.1e')}; ideal {listed(sigmas[1], '.1e')}",
        "nearer 1e-4 than 1e-3 or 1e-5, in the logarithm",
        (np.abs(np.log10(sigmas) + 4) < 0.5).all(),
    )


def weight_claims(study: Study) -> Iterator[Claim]:
    """Figure 6, and the skies without foregrounds."""
    mean = study.weights("pilc").mean(axis=0)
    order = np.argsort(-mean.real)
    ghz = study.frequencies[order]
    yield (
        "The weights lie near the real axis",
        f"mean Im w is at most {np.abs(mean.imag).max():.2g}; Re w reaches {mean.real.max():.2f}",
        "under a tenth",
        np.abs(mean.imag).max() < mean.real.max() / 10,
    )
    yield (
        "The largest are at 135, 165 and 105 GHz",
        f"{listed(ghz[:3], 'g')} GHz: {listed(mean.real[order[:3]], '.3f')}",
        "the same, in order",
        ghz[:3].tolist() == [135, 165, 105],
    )
    yield (
        "The most negative is at 45 GHz",
        f"{listed(ghz[:-4:-1], 'g')} GHz: {listed(mean.real[order[:-4:-1]], '.3f')}",
        "the same",
        ghz[-1] == 45,
    )
    apart, joint = (study.refit(method, foregrounds=0)[0] for method in ("quilc", "pilc"))
    q, u = apart.real.swapaxes(0, 1)
    departures = {
        "the mean of Im w is 0": standard_errors(joint.imag),
        "the Q, U and real weights agree": max(
            map(standard_errors, (q - u, q - joint.real, u - joint.real))
        ),
    }
    for claim, departure in departures.items():
        measured = f"the furthest channel is off by {departure:.1f} standard errors"
        yield f"CMB and noise alone: {claim}", measured, "under 3.5", departure < 3.5


def rotation_claims(study: Study, scan: Scan) -> Iterator[Claim]:
    """Figures 7 and 8."""
    ideal = np.array([scan.ideal[method].mean(axis=1) for method in METHODS])
    at = int(np.searchsorted(ANGLES, 7.5))
    growth = 100 * (ideal[:, at] / ideal[:, 0] - 1)
    yield (
        "PILC's variance stays flat with R45, and the others grow",
        f"ideal case, from 0° to 7.5°: {listed(growth, '+.1f')} %",
        "PILC moves by under a fifth of either's growth",
        abs(growth[1]) < min(growth[0], growth[2]) / 5,
    )
    beaten = np.flatnonzero(ideal.argmin(axis=0) != 1)
    best_from = np.append(ANGLES, np.inf)[beaten.max(initial=-1) + 1]
    yield (
        "PILC is best from about 4°",
        f"ideal case: from {best_from:g}°",
        "3° to 5°",
        3 <= best_from <= 5,
    )
    real = np.array([scan.real[method][at] for method in METHODS])
    gaps = (real.mean(axis=1) - real[1].mean())[[0, 2]] / real[1].std(ddof=1)
    yield (
        "At 7.5° the gain shows through cosmic variance",
        f"QUILC and PRILC lie {listed(gaps, '.2f')} times the skies' scatter above PILC",
        "both over 1",
        (gaps > 1).all(),
    )
    turned = {angle: study.refit("pilc", r45=angle)[0] for angle in (0, 2.55, 5)}
    sigmas = [
        abs(turned[a][:, 0].imag.mean()) / turned[a][:, 0].imag.std(ddof=1) for a in (2.55, 5)
    ]
    yield (
        "The 45 GHz weight leaves the real axis by 1 sigma at 5°",
        f"{sigmas[0]:.2f} sigma at 2.55°, {sigmas[1]:.2f} sigma at 5°",
        "under 1, then over 1",
        sigmas[0] < 1 < sigmas[1],
    )
    before, after = (np.abs(turned[angle]).mean(axis=0) for angle in (0, 5))
    change = np.abs(after - before).max()
    yield (
        "The moduli of the weights stay",
        f"from 0° to 5° they change by at most {change:.2g}; the largest is {before.max():.2f}",
        "under a tenth",
        change < before.max() / 10,
    )


def draw_maps(
    study: Study, sky: dict[str, object], mask: np.ndarray | None, folder: Path
) -> Figure:
    """The first simulation: its CMB, what spoils it at 135 GHz, and each method's residual."""
    with TemporaryDirectory(dir=folder) as name:
        run = needlet_pilc.simulate(sky, output=name, temperature=False, components=[])

        def read(stem: str) -> np.ndarray:
            q, u = hp.read_map(run.with_name(f"{stem}.fits"), field=(0, 1), dtype=float)
            return q + 1j * u

        cmb, kept = read("cmb"), hp.read_map(run.with_name("mask.fits")) > 0
        if mask is not None:
            kept = hp.ud_grade(1.0 * mask, sky["nside"]) > 0.5
        rows = {"CMB": cmb, "135 GHz less the CMB": read("135GHz") - cmb}
        rows |= {f"{method} residual": 0 * cmb for method in METHODS}
        for k, channel in enumerate(study.channels):
            rest = read(channel) - cmb
            for method in METHODS:
                on_q, on_u = np.broadcast_to(study.weights(method)[0, ..., k], 2)
                rows[f"{method} residual"] += on_q * rest.real + on_u * 1j * rest.imag
    figure, projection = (
        Figure((9, 11), layout="constrained"),
        hp.projector.MollweideProj(xsize=600),
    )
    for pair, (title, values) in zip(figure.subplots(len(rows), 2), rows.items(), strict=True):
        limit = 2 * np.abs(values[kept]).std() + np.abs(values[kept]).mean()
        for axes, stokes, part in zip(pair, "QU", (values.real, values.imag), strict=True):
            image = projection.projmap(
                np.where(kept, part, np.nan), lambda *xyz: hp.vec2pix(sky["nside"], *xyz)
            )
            shown = axes.imshow(image, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set_title(f"{title}, {stokes}")
            axes.set_axis_off()
        figure.colorbar(shown, ax=pair, label="μK", shrink=0.8)
    return figure


def plot_complex_weights(axes: Axes, weights: np.ndarray, channels: list[str]) -> None:
    """The mean and scatter of (simulations, channels) weights in the complex plane."""
    mean = weights.mean(axis=0)
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.errorbar(mean.real, mean.imag, weights.imag.std(0), weights.real.std(0), fmt="o", ms=4)
    for name, weight in zip(channels, mean, strict=True):
        if abs(weight) > 0.1 * np.abs(mean).max():
            place = (weight.real, weight.imag)
            axes.annotate(name, place, (3, 4), textcoords="offset points", size=8, rotation=70)
    axes.set(xlabel="Re w", ylabel="Im w")


def plot_channel_matrix(axes: Axes, matrix: np.ndarray, channels: list[str]) -> AxesImage:
    """log10 of the moduli of C+ or C-, for a colour bar."""
    axes.set_xticks(range(len(channels)), channels, rotation=90)
    axes.set_yticks(range(len(channels)), channels)
    return axes.imshow(np.log10(np.where(matrix != 0, np.abs(matrix), np.nan)))


def draw_study(study: Study, scan: Scan) -> Iterator[tuple[str, Figure]]:
    """The other figures, by name."""
    figure = Figure((10, 3.2), layout="constrained")
    cases = (("real", "total"), ("real", "residual"), ("ideal", "residual"))
    for axes, (covariance, part) in zip(figure.subplots(1, 3), cases, strict=True):
        plots.study_variances(study, axes, covariance=covariance, part=part)
        axes.set_title(f"{covariance} covariance")
    yield "variances", figure

    figure = Figure((10, 4.4), layout="constrained")
    pairs = zip(figure.subplots(1, 2), study.channel_covariance(), "+-", strict=True)
    for axes, matrices, sign in pairs:
        image = plot_channel_matrix(axes, matrices[0], study.channels)
        figure.colorbar(image, label=rf"$\log_{{10}} |C^{sign}|$ [$\mu$K$^2$]")
    yield "covariances", figure

    figure = Figure((10, 6), layout="constrained")
    for row, covariance in zip(figure.subplots(2, 2, sharey="col"), COVARIANCES, strict=True):
        for axes, spectrum in zip(row, ("EE", "BB"), strict=True):
            plots.study_spectra(study, spectrum, axes, covariance=covariance)
            axes.set_title(f"{spectrum}, {covariance} covariance")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    yield "spectra", figure

    figure = Figure((10, 8), layout="constrained")
    for axes, angle in zip(figure.subplots(3, sharex=True), (0, 2.55, 5), strict=True):
        plot_complex_weights(axes, study.refit("pilc", r45=angle)[0], study.channels)
        real = study.refit("prilc", r45=angle)[0].real.mean(axis=0)
        axes.plot(real, 0 * real, "^")
        axes.set_title(f"R45 = {angle}°: pilc (dots) and prilc (triangles)")
    yield "weights", figure

    figure = Figure((10, 3.4), layout="constrained")
    titles = ("cleaned map, real covariance", "residual, ideal covariance")
    for axes, case, title in zip(
        figure.subplots(1, 2), (scan.real, scan.ideal), titles, strict=True
    ):
        for method, values in case.items():
            mean, scatter = values.mean(axis=1), values.std(axis=1, ddof=1)
            axes.plot(ANGLES, mean, label=method)
            axes.fill_between(ANGLES, mean - scatter, mean + scatter, alpha=0.15)
        axes.set(
            title=title, xlabel="R45 [degrees]", ylabel=r"$\langle |P|^2 \rangle$ [$\mu$K$^2$]"
        )
    axes.legend()
    yield "rotation", figure


def real_galaxy(dust: Path, synchrotron: Path) -> tuple[dict[str, object], np.ndarray]:
    """The keys that make two maps the templates, and a mask of their brightest fifth."""
    maps = [hp.read_map(path, field=(1, 2)) for path in (dust, synchrotron)]
    nside = min(hp.get_nside(values) for values in maps)
    amplitudes = [hp.ud_grade(np.hypot(*values), nside) for values in maps]
    brightness = hp.smoothing(sum(a / np.median(a) for a in amplitudes), fwhm=np.radians(5))
    keys = {
        name: {"file": path.absolute(), "frequency": ghz, "unit": "uK_RJ"}
        for name, path, ghz in (("dust", dust, 353), ("synchrotron", synchrotron, 30))
    }
    return keys, brightness < np.quantile(brightness, 0.8)


def main() -> None:
    """Run the study, draw the figures, and print the table of claims."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("paper-study"), help="a folder")
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--sims", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--redraw", action="store_true", help="use the study that is there")
    parser.add_argument("--force", action="store_true", help="replace the study that is there")
    parser.add_argument("--dust", type=Path, help="I, Q and U at 353 GHz, in uK_RJ")
    parser.add_argument("--synchrotron", type=Path, help="I, Q and U at 30 GHz, in uK_RJ")
    options = parser.parse_args()
    if (options.dust is None) != (options.synchrotron is None):
        parser.error("--dust and --synchrotron go together")
    if options.sims < 3 or options.nside < 16:
        parser.error("--sims must be at least 3, and --nside at least 16")
    path = options.output / "study.h5"
    sky = {"instrument": "core", "nside": options.nside, "fwhm": 25, "seed": 1}
    templates, mask = real_galaxy(options.dust, options.synchrotron) if options.dust else ({}, None)
    sky |= templates
    if options.redraw:
        study = Study(path)
        sky["nside"] = study.settings["nside"]
    else:
        study = needlet_pilc.montecarlo(
            sky,
            output=path,
            sims=options.sims,
            mask=mask,
            methods=METHODS,
            spectra=["foregrounds", "noise"],
            edges=[edge for edge in EDGES if edge <= 2 * options.nside],
            workers=options.workers,
            force=options.force,
            progress=True,
        )
    if study.failures:
        raise SystemExit(f"error: simulations {list(study.failures)} failed; run this again")
    scan = Scan.of(study)
    with style.context(["default", STYLE]):
        for name, figure in (
            ("maps", draw_maps(study, sky, mask, path.parent)),
            *draw_study(study, scan),
        ):
            figure.savefig(path.with_name(f"{name}.png"), dpi=90)
    print("| the paper | measured here | test | holds |\n|---|---|---|---|")
    for *cells, holds in (
        *variance_claims(study),
        *spectrum_claims(study),
        *weight_claims(study),
        *rotation_claims(study, scan),
    ):
        print(f"| {' | '.join(cells)} | {'yes' if holds else 'no'} |")


if __name__ == "__main__":
    try:
        main()
    except needlet_pilc.PilcError as error:
        raise SystemExit(f"error: {error}") from None
