"""From a run with splits to r, on skies that healpy makes."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import healpy as hp
import numpy as np
import pytest
from car_skies import car_map, geometry
from scipy.stats import truncnorm
from skies import (
    dust_scaling,
    random_alm,
    synchrotron_scaling,
    to_alm,
    to_maps,
    turned,
    write_channels,
    write_run,
)

import needlet_pilc
from needlet_pilc.core.errors import Findings
from needlet_pilc.io.page_files import check_numbers_and_page
from needlet_pilc.pages.page import Page
from needlet_pilc.power.coverage import Coverage
from needlet_pilc.sky.theory import cmb_spectra, tensor_spectra
from needlet_pilc.tensor import fitting
from needlet_pilc.tensor.modes import MaskedModes
from needlet_pilc.tensor.page import tensor_page
from needlet_pilc.tensor.settings import TensorSettings, prepare_fit
from needlet_pilc.tensor.theory import SpectrumFile, Theory

NSIDE, LMAX = 32, 64
GHZ = np.array([30.0, 70, 100, 150, 220, 350])
HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
MASK = 1.0 * (np.abs(HEIGHT) > 0.25)


@cache
def foregrounds():
    rng, ell = np.random.default_rng(0), np.arange(LMAX + 1)
    shape = (ell >= 2) * (np.maximum(ell, 2) / 80) ** -2.4
    dust, synchrotron = (
        to_maps(random_alm(rng, np.outer([0, a, a / 2], shape)), NSIDE)[1:] for a in (2e-3, 4e-3)
    )
    indices = hp.alm2map(random_alm(rng, [1.0 * (ell < 6)] * 2), NSIDE, pol=False)
    beta, slope = indices / indices.std(axis=1, keepdims=True) * [[0.05], [0.1]]
    ghz = GHZ[:, None, None]
    return dust * dust_scaling(ghz, 1.54 + beta) + synchrotron * synchrotron_scaling(ghz, slope - 3)


def halves(seed, r=0.0, bright=1.0, lmax=LMAX):
    """As (channels, halves, Q and U, pixels), with a depth of 3 uK arcmin."""
    rng, theory = np.random.default_rng([seed, 1]), cmb_spectra(lmax, r)
    cmb = to_maps(random_alm(rng, np.array([0 * theory["EE"], theory["EE"], theory["BB"]])), NSIDE)
    noise = rng.standard_normal((GHZ.size, 2, 2, HEIGHT.size)) * 2**0.5
    return (cmb[1:] + bright * foregrounds())[:, None] + noise * 3 / hp.nside2resol(NSIDE, True)


@pytest.fixture(scope="module")
def fit():
    def run(maps, keys=(), order=slice(None), ghz=GHZ, **options):
        channels = [
            {"splits": list(pair), "frequency": own, "unit": "uK_CMB", "fwhm": 0}
            for pair, own in zip(maps, ghz, strict=True)
        ]
        run = {"pixel_window": False, "channel": channels[order]}
        return needlet_pilc.fit_r(run | dict(keys), **{"mask": MASK, "sims": 32} | options)

    return run


@pytest.fixture(scope="module")
def faint(fit):
    """An estimate, and the r that its sky's true foregrounds leave in the cautious bandpowers."""
    with mock.patch.object(fitting, "_estimate", wraps=fitting._estimate) as spy:
        found = fit(halves(0, bright=0.3))
    inner, rows = spy.call_args.args[0], []
    for channel in 0.3 * foregrounds():
        faded = [
            hp.almxfl(a, inner.request.fade) for a in np.pad(to_alm(channel), [(1, 0), (0, 0)])
        ]
        rows.append(inner.modes.of_map(to_maps(np.array(faded), NSIDE)[1:], None)[1])
    true = inner.modes.products(np.array(rows))
    return found, np.einsum("b,bij,bij", inner.weights, inner.forms.cautious, true)


def test_on_the_whole_sky_the_modes_give_healpys_bandpowers():
    edges, alm = (
        np.array([10, 20, 40]),
        random_alm(np.random.default_rng(0), np.ones((3, LMAX + 1))),
    )
    modes = MaskedModes(NSIDE, edges, Coverage(1.0, None), np.ones((2, LMAX + 1)))
    found = modes.products(modes.of_map(to_maps(alm, NSIDE)[1:], None))
    spectra = hp.alm2cl(alm)[[1, 4, 4, 2]]
    expected = [spectra[:, a:b].mean(axis=1) for a, b in ((10, 20), (20, 40))]
    np.testing.assert_allclose(found.reshape(2, 4), expected, atol=1e-3)
    tensor = tensor_spectra(LMAX)["BB"]
    np.testing.assert_allclose(modes.windows @ tensor, [tensor[10:20].mean(), tensor[20:40].mean()])


@pytest.mark.parametrize("r", [0.0, 0.05])
def test_r_is_found_where_the_uncorrected_spectrum_is_far_off(fit, r):
    fits = [fit(halves(seed, r), seed=seed) for seed in range(4)]
    sigma = np.mean([found.sigma_r for found in fits])
    assert abs(np.mean([found.r for found in fits]) - r) < 1.5 * sigma  # three errors of the mean
    assert sigma < 0.005 + 0.15 * r
    for found in fits:
        assert found.upper_limit > r
        assert found.r_uncorrected + sum(found.corrections.values()) == pytest.approx(found.r)
        assert found.corrections["cancelled_power"] > 0 > found.corrections["measured_residual"]
        assert all(check.passed for check in found.checks.values())
    assert np.mean([found.r_uncorrected for found in fits]) - r > 0.004


def test_the_modelled_residual_takes_out_the_foregrounds_that_hide_below_the_noise(faint):
    found, hidden = faint
    others = found.corrections["cancelled_power"] + found.corrections["measured_residual"]
    assert hidden > 0.5 * found.sigma_r
    assert found.r_uncorrected + others - found.r == pytest.approx(hidden, rel=0.2)
    assert found.corrections["modelled_residual"] == pytest.approx(-hidden, rel=0.2)


def test_the_error_and_the_limit_allow_for_a_wrong_model_of_the_foregrounds(faint):
    found, hidden = faint
    assert 0.5 * hidden < found.sigma_foregrounds < 1.5 * hidden
    assert found.sigma_r**2 - found.sigma_statistical**2 == pytest.approx(
        found.sigma_foregrounds**2
    )
    gaussian = truncnorm(-found.r / found.sigma_r, np.inf, found.r, found.sigma_r)
    assert 1 < found.upper_limit / gaussian.ppf(0.95) < 1.15  # the likelihood has a longer tail


def test_b_modes_that_follow_the_foregrounds_fail_on_the_smaller_mask(fit, faint):
    assert faint[0].checks["smaller_mask"].passed
    spectra = np.outer([0, 0, 1], 0.05 * tensor_spectra(LMAX)["BB"])
    extra = to_maps(random_alm(np.random.default_rng(5), spectra), NSIDE)[1:]
    rise = np.clip((HEIGHT - 0.55) / 0.15, 0, 1)
    found = fit(halves(0, bright=0.05) + rise * (0.2 * foregrounds()[:, None] + extra))
    assert not found.checks["smaller_mask"].passed
    assert any(w.code == "failed_check" and "smaller mask" in w for w in found.warnings)


def test_a_fit_replaces_only_the_page_of_a_fit(faint, tmp_path):
    page, released = tmp_path / "r.html", '<h2 id="s1">Bandpowers and likelihood</h2>'
    for markup in (tensor_page(faint[0], "r").html().replace(released, ""), released):
        page.write_text(markup)
        check_numbers_and_page(tmp_path / "r.json", [], "fit-r")
    page.write_text(Page("Bandpowers and likelihood").html())
    with pytest.raises(needlet_pilc.InputError, match="not a page of `fit-r`"):
        check_numbers_and_page(tmp_path / "r.json", [], "fit-r")


def test_the_halves_threads_and_what_is_deep_under_the_mask_hardly_matter(fit):
    maps = halves(0)
    plain = fit(maps)
    assert fit(maps[:, ::-1], {"threads": 1}).r == pytest.approx(plain.r, abs=1e-3 * plain.sigma_r)
    maps[..., np.abs(HEIGHT) < 0.05] += 100 * foregrounds()[:, None][..., np.abs(HEIGHT) < 0.05]
    assert fit(maps).r == pytest.approx(plain.r, abs=0.3 * plain.sigma_r)


def test_the_order_of_the_channels_does_not_matter_even_at_one_frequency(fit):
    twin = halves(0)[2:3] + 0.1 * np.random.default_rng(7).standard_normal((2, 2, HEIGHT.size))
    maps, ghz = np.concatenate([halves(0), twin]), [*GHZ, GHZ[2]]
    one, other = (
        fit(maps, {"gain_error": 0.01}, ghz=ghz, order=slice(None, None, step)) for step in (1, -1)
    )
    for name in ("r", "sigma_r", "upper_limit"):
        assert getattr(other, name) == pytest.approx(getattr(one, name), abs=1e-3 * one.sigma_r)


def test_the_order_of_the_channels_does_not_choose_between_their_frames():
    channels = [
        {"splits": list(pair), "frequency": ghz, "unit": "uK_CMB", "frame": frame}
        for pair, ghz, frame in zip(halves(0), GHZ, "CCCGGG", strict=True)
    ]
    for step in (1, -1):
        run = needlet_pilc.Run(channel=channels[::step])
        assert prepare_fit(run, None, TensorSettings(), None).job.geometry.frame == "G"


def test_the_seed_hardly_moves_r_even_with_few_simulations(fit, faint):
    fits = [faint[0], *(fit(halves(0, bright=0.3), seed=seed) for seed in (1, 2))]
    # The plain mean of 32 simulations would alone move it by 0.18.
    assert 0 < np.std([own.r for own in fits], ddof=1) < 0.12 * faint[0].sigma_statistical
    # This depends on the seed only through the weights of the bins.
    assert np.ptp([own.r_uncorrected for own in fits]) < 0.02 * faint[0].sigma_statistical


def test_a_patch_keeps_the_cmbs_e_out_of_r(fit):
    maps = halves(1, bright=0.3)
    maps[..., HEIGHT < 0.3] = np.nan
    found = fit(maps, mask=None)
    assert abs(found.r) < 2.5 * found.sigma_r < 0.025
    assert not any("whole sky" in message for message in found.warnings)


def test_a_car_patch_gives_the_r_of_the_same_sky_in_healpix(fit):
    maps, grid = halves(2, 0.05, bright=0.3), geometry((-90, 10), None, degrees=1.5)
    alms = [[np.pad(to_alm(half), [(1, 0), (0, 0)]) for half in pair] for pair in maps]
    mask = 1.0 * (HEIGHT < -0.1)
    found = fit([[car_map(alm, *grid)[1:] for alm in pair] for pair in alms], mask=mask, lmax=42)
    expected = fit(maps, mask=mask, lmax=42)
    assert [any(w.code == "mask_frame" for w in e.warnings) for e in (found, expected)] == [1, 0]
    assert found.r == pytest.approx(expected.r, abs=0.5 * expected.sigma_r)


@pytest.mark.parametrize("lmax", [LMAX, 3 * NSIDE - 1])
def test_the_b_that_filled_holes_make_is_taken_out(fit, lmax):
    maps, rng = halves(3, bright=0.1, lmax=lmax), np.random.default_rng(0)
    whole = fit(maps)
    holed = fit(maps, {"fill": 1.0 * (rng.random(HEIGHT.size) > 0.1)})
    assert holed.corrections["filled_holes"] < -2 * holed.sigma_r
    assert abs(holed.r - whole.r) < 0.4 * -holed.corrections["filled_holes"]


def test_holes_that_the_mask_hides_need_no_correction(fit):
    maps, fill = halves(3, bright=0.1), np.ones(HEIGHT.size)
    longitude = hp.pix2ang(NSIDE, np.arange(HEIGHT.size))[1]
    fill[(np.abs(longitude - 2) < 0.3) & (np.random.default_rng(0).random(HEIGHT.size) < 0.2)] = 0
    fill[hp.ang2pix(NSIDE, 0.7, 5)] = 0
    seen = fit(maps, {"fill": fill}).corrections["filled_holes"]
    mask = MASK * (np.abs(longitude - 2) > 0.3)
    assert abs(fit(maps, {"fill": fill}, mask=mask).corrections["filled_holes"]) < -0.1 * seen


@pytest.mark.parametrize("ivar", [None, [1, 5, 1]])
def test_halves_of_unequal_noise_and_weight_leave_no_noise_bias(ivar):
    first, second = halves(4, bright=0.1).swapaxes(0, 1)
    extra = np.random.default_rng(1).standard_normal(first.shape) * 0.1

    def r_of(splits, ivar):
        weights = ivar and [np.full(HEIGHT.size, float(value)) for value in ivar]
        keys = {"unit": "uK_CMB", "fwhm": 0, "ivar": weights}
        channels = [
            keys | {"splits": own, "frequency": ghz} for *own, ghz in zip(*splits, GHZ, strict=True)
        ]
        return needlet_pilc.fit_r(
            {"channel": channels, "pixel_window": False}, mask=MASK, sims=32
        ).r

    # The odd splits' mean is the first half, so the cross-spectrum is the same.
    expected = r_of([first, second], None)
    assert r_of([first + extra, second, first - extra], ivar) == pytest.approx(expected, abs=1e-5)


def _one_half_drifts(maps):
    ell = np.arange(LMAX + 1)
    stripes = random_alm(np.random.default_rng(9), np.outer([0, 1, 1], 3e-5 * (ell < 20)))
    maps[:, 0] += to_maps(stripes, NSIDE)[1:]
    return maps


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("eb", lambda maps: turned(maps, 4)),
        ("half_difference", _one_half_drifts),
    ],
)
def test_each_check_catches_its_fault(fit, name, spoil):
    found = fit(spoil(halves(0, bright=0.1)))
    assert not found.checks[name].passed
    assert any(f"'{found.checks[name].title}' fails" in message for message in found.warnings)


def test_a_wrong_beam_shows_in_the_lensing_amplitude(tmp_path):
    keys = {"instrument": "so_sat", "nside": 64, "temperature": False, "components": []}
    run = needlet_pilc.simulate(output=tmp_path, splits=True, fwhm=91, noise=0.3, **keys)
    run.write_text(run.read_text().replace("fwhm = 91", "fwhm = 150"))
    assert not needlet_pilc.fit_r(run, sims=32).checks["lensing"].passed


def test_a_bright_sky_is_said_to_limit_the_answer_and_a_faint_one_is_not(fit):
    faint, bright = (fit(halves(0, bright=bright)) for bright in (0.03, 10))
    assert (faint.foreground_limited, bright.foreground_limited) == (False, True)
    assert any("foregrounds limit" in message for message in bright.warnings)


def test_stated_gain_errors_widen_the_error(fit):
    maps = halves(0, 0.05)
    assert fit(maps, {"gain_error": 0.2}).sigma_r > 1.5 * fit(maps).sigma_r


def test_bad_input_names_its_cause(fit, tmp_path):
    maps = halves(0)
    for options, words in [
        ({"lmax": 100}, "allow at most 43"),
        ({"lmin": 30}, "does not hold 3 bins"),
        ({"sims": 3}, "sims"),
        ({"output": tmp_path / "r.html"}, "the numbers are JSON"),
        (
            {"output": tmp_path / "o.h5", "keys": {"output": tmp_path / "o.h5"}},
            "both an input and an output",
        ),
    ]:
        with pytest.raises(needlet_pilc.InputError, match=words):
            fit(maps, **options)
    with pytest.raises(needlet_pilc.InputError, match="are the same map"):
        fit(maps[:, [0, 0]])
    whole = [{"file": pair[0], "unit": "uK_CMB"} for pair in maps]
    with pytest.raises(needlet_pilc.InputError, match=r"(?s)`splits`.*`frequency`"):
        needlet_pilc.fit_r({"output": tmp_path / "o.h5", "channel": whole})
    assert all("scratch" in path.name for path in tmp_path.iterdir())


def test_the_command_on_worker_processes_writes_the_same_numbers_and_a_page(fit, command, tmp_path):
    maps, paths = halves(0).astype("f4"), []
    for half in range(2):
        (tmp_path / str(half)).mkdir()
        written = write_channels(tmp_path / str(half), maps[:, half], column_units="uK_CMB")
        paths.append([channel["file"] for channel in written])
    channels = [
        {"splits": pair, "frequency": ghz, "fwhm": 0}
        for *pair, ghz in zip(*paths, GHZ, strict=True)
    ]
    hp.write_map(tmp_path / "mask.fits", MASK)
    keys = {"output": "o.h5", "pixel_window": False, "workers": 2, "adaptive": True}
    run = write_run(tmp_path / "run.toml", **keys, mask="mask.fits", channel=channels)
    done = command("fit-r", run, "--sims", 32, "--output", tmp_path / "r.json")
    assert done.returncode == 0, done.stderr
    stored, expected = json.loads((tmp_path / "r.json").read_text()), fit(maps)
    assert (stored["r"], stored["sigma_r"]) == pytest.approx((expected.r, expected.sigma_r), 1e-3)
    assert f"r < {stored['upper_limit']:.5f} at 95 %" in done.stdout
    assert stored["checks"]["smaller_mask"]["finding"] in (tmp_path / "r.html").read_text()
    assert not list(tmp_path.glob("o.h5*")) + list(tmp_path.glob("*scratch*"))


def test_a_turned_sky_gives_its_angle_and_the_same_r(fit, faint):
    found, plain = fit(turned(halves(0, bright=0.3), 5)), faint[0]
    assert found.angle - plain.angle == pytest.approx(5, abs=0.5 * plain.sigma_angle)
    assert abs(plain.angle) < 3 * plain.sigma_angle < 1.5
    assert found.corrections["turned_e"] < -2 * plain.sigma_r
    assert found.r == pytest.approx(plain.r, abs=0.1 * plain.sigma_r)


def test_a_stated_angle_takes_that_much_from_the_fitted_one(faint):
    keys = {"unit": "uK_CMB", "fwhm": 0, "angle": 1}
    maps = zip(halves(0, bright=0.3), GHZ, strict=True)
    channels = [keys | {"splits": list(pair), "frequency": ghz} for pair, ghz in maps]
    found = needlet_pilc.fit_r({"channel": channels, "pixel_window": False}, mask=MASK, sims=32)
    assert found.angle == pytest.approx(faint[0].angle - 1, abs=0.05)


def test_own_spectra_and_bins_and_a_marginal_lensing_go_with_the_covariance(fit, faint, tmp_path):
    ell, maps = np.arange(120), halves(0, bright=0.3)
    lensing, tensor = 2 * cmb_spectra(119)["BB"], 0.5 * tensor_spectra(119)["BB"]
    path = tmp_path / "tensor.dat"
    columns = np.c_[ell, np.outer(0.1 * tensor * ell * (ell + 1) / (2 * np.pi), [7, 5, 1, 3])]
    np.savetxt(path, columns[2:], header="L TT EE BB TE")
    with pytest.raises(needlet_pilc.InputError, match="give the `r`"):
        fit(maps, tensor_spectrum=path)
    own = {"tensor_spectrum": {"file": path, "r": 0.1}}
    own["lensing_spectrum"] = {"file": lensing, "form": "cl", "unit": "uK2"}
    found = fit(maps, lensing=0.5, **own)
    assert (found.r, found.sigma_r) == pytest.approx((2 * faint[0].r, 2 * faint[0].sigma_r), 0.02)
    loose = fit(maps, lensing="0.5+-0.2", bins=[2, 12, 20, 30, 42], **own)
    assert 0.1 < loose.sigma_lensing < 0.2
    assert loose.sigma_r > 1.3 * found.sigma_r
    # Pure B is blind to the largest scales.
    assert loose.bandpowers["l_min"][0] > 4
    assert np.abs(loose.bandpowers["l_max"] - [11, 19, 29, 41]).max() <= 1
    templates, inverse = (
        loose.windows @ np.c_[tensor, lensing][: loose.windows.shape[1]],
        np.linalg.inv(loose.covariance),
    )
    errors = np.linalg.inv(templates.T @ inverse @ templates + np.diag([0, 0.2**-2]))
    best = errors @ (templates.T @ inverse @ loose.bandpowers["BB"] + [0, 0.5 * 0.2**-2])
    assert best[0] == pytest.approx(loose.r, abs=0.25 * loose.sigma_r)
    assert errors[0, 0] ** 0.5 == pytest.approx(loose.sigma_r, rel=0.05)


def test_the_sacc_file_gives_the_same_r_and_error(faint, tmp_path):
    sacc, found = pytest.importorskip("sacc"), faint[0]
    data = sacc.Sacc.load_fits(str(found.to_sacc(tmp_path / "bb.fits")))
    windows = data.get_bandpower_windows(data.indices("cl_bb")).weight
    tensor, lensing = (spectra(LMAX)["BB"] @ windows for spectra in (tensor_spectra, cmb_spectra))
    weights = np.linalg.solve(data.covariance.dense, tensor)
    assert weights @ (data.mean - lensing) / (weights @ tensor) == pytest.approx(found.r, abs=1e-5)
    assert (weights @ tensor) ** -0.5 == pytest.approx(found.sigma_r, rel=0.01)


def test_the_cobaya_example_finds_the_same_r_and_error(faint, tmp_path):
    pytest.importorskip("cobaya")
    found, example = faint[0], Path(__file__).parents[2] / "examples/cobaya_r.py"
    words = [sys.executable, example, found.to_sacc(tmp_path / "bb.fits")]
    printed = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    r, sigma = map(float, re.search(r"Cobaya: r = (\S+) \+- (\S+)", printed).groups())
    assert r == pytest.approx(found.r, abs=0.2 * found.sigma_r)
    assert sigma == pytest.approx(found.sigma_r, rel=0.15)


def test_the_sky_is_weighted_by_its_depth_unless_that_is_turned_off():
    maps, hits = halves(0, bright=0.1), np.exp(4 * (HEIGHT - 1))
    maps += np.random.default_rng(2).standard_normal(maps.shape) * 0.02 / np.sqrt(hits)
    keys = {"unit": "uK_CMB", "fwhm": 0, "ivar": hits}
    channels = [keys | {"splits": list(p), "frequency": f} for p, f in zip(maps, GHZ, strict=True)]
    run = {"channel": channels, "pixel_window": False}
    deep, even = (needlet_pilc.fit_r(run, sims=32, depth_weight=on) for on in (True, False))
    assert abs(deep.r) < 2.5 * deep.sigma_r < 2.5 * 0.6 * even.sigma_r


def test_a_bright_cloud_is_weighted_down_which_lowers_the_error():
    """The dust in it has another index, which the few channels cannot follow."""
    maps, seen = halves(0, bright=0.1)[[0, 2, 3, 5]], HEIGHT > -0.5
    cloud = np.exp(-(((HEIGHT - 1) / 0.15) ** 2)) * foregrounds()[-1]
    ratios = dust_scaling(GHZ[[0, 2, 3, 5]], 1.6) / dust_scaling(GHZ[-1], 1.6)
    maps += 3 * cloud * ratios[:, None, None, None]
    keys = {"unit": "uK_CMB", "fwhm": 0, "ivar": 1.0 * seen}
    channels = [
        keys | {"splits": list(p), "frequency": f}
        for p, f in zip(maps, GHZ[[0, 2, 3, 5]], strict=True)
    ]
    run = {"channel": channels, "pixel_window": False}
    dimmed, even = (needlet_pilc.fit_r(run, sims=32, depth_weight=on) for on in (True, False))
    assert "weighted down" in dimmed.method[0]
    assert "weighted down" not in even.method[0]
    assert dimmed.sigma_foregrounds < 0.6 * even.sigma_foregrounds
    assert abs(dimmed.r) < 2.5 * dimmed.sigma_r < 2.5 * even.sigma_r


def test_a_lensing_spectrum_that_holds_tensor_modes_is_doubted():
    findings = Findings()
    for r in (0, 0.01):
        table = SpectrumFile(file=cmb_spectra(200, r)["BB"], form="C_l", unit="uK^2")
        Theory.of(150, 100, table, None, findings)
        assert [warning.code for warning in findings.warnings] == ["odd_spectrum"] * bool(r)
