"""r through a map-maker that removes modes and mixes E into B, from the run's own simulations."""

import os
from unittest import mock

import healpy as hp
import numpy as np
import pytest
from skies import random_alm, to_maps

import needlet_pilc
from needlet_pilc.engine.stages.prepare import simulated
from needlet_pilc.power import differences
from needlet_pilc.power.simulated import (
    calibrated_covariance,
    filtered_windows,
    jackknife,
    measure_response,
)
from needlet_pilc.sky.theory import cmb_spectra
from needlet_pilc.tensor.page import tensor_page

NSIDE, LMAX, COUNT, GHZ = 32, 64, 8, (90, 150, 220)
ORDERS, KEPT_U, R = 5, 0.7, 0.05
PIXELS, RMS = 12 * NSIDE**2, 4 / hp.nside2resol(NSIDE, True)


def sky(rng, e, b, r=R):
    theory = cmb_spectra(LMAX, r)
    return random_alm(rng, np.array([0 * theory["EE"], e * theory["EE"], b * theory["BB"]]))


def observed(alm, orders=ORDERS):
    """Without the lowest m, and with U too weak."""
    return to_maps(alm * (hp.Alm.getlm(LMAX)[1] >= orders), NSIDE)[1:] * [[1], [KEPT_U]]


def noise(rng):
    """Two splits of each channel, all of which share some."""
    own = rng.standard_normal((len(GHZ), 2, 2, PIXELS))
    return RMS * (own + rng.standard_normal((2, PIXELS)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("simulations"), np.random.default_rng(0)
    for number in range(COUNT):
        maps = {}
        for name, alm in (("e", sky(rng, 1, 0)), ("b", sky(rng, 0, 1, 0.2))):
            maps |= {name: to_maps(alm, NSIDE)[1:], f"seen_{name}": observed(alm)}
            maps[f"other_{name}"] = observed(alm, 2)
        for ghz, halves in zip(GHZ, noise(rng), strict=True):
            maps |= {f"{ghz}_0": halves[0], f"{ghz}_1": halves[1], ghz: halves.mean(axis=0)}
        for name, values in maps.items():
            np.save(folder / f"{name}-{number}.npy", values.astype("f4"))
    return folder


def survey(folder, signal=True, simulated_noise=True, splits=3, seed=1, **keys):
    """The first so many channels have `splits`."""
    rng, channels = np.random.default_rng(seed), []
    alm = sky(rng, 1, 1)
    maps = (observed(alm) if signal is not None else to_maps(alm, NSIDE)[1:]) + noise(rng)
    for k, (ghz, halves) in enumerate(zip(GHZ, maps, strict=True)):
        channel = {"name": str(ghz), "frequency": ghz, "unit": "uK_CMB", "fwhm": 0}
        channel |= {"splits": list(halves)} if k < splits else {"file": halves.mean(axis=0)}
        if signal:
            channel["simulated_signal"] = [f"{folder}/seen_{n}-{{sim}}.npy" for n in "eb"]
        if simulated_noise:
            each = [f"{folder}/{ghz}_{n}-{{sim}}.npy" for n in range(2)]
            channel["simulated_noise"] = each if k < splits else f"{folder}/{ghz}-{{sim}}.npy"
        channels.append(channel)
    if signal:
        truth = [f"{folder}/{name}-{{sim}}.npy" for name in "eb"]
        keys["simulations"] = {"truth": truth, "unit": "uK_CMB"} | keys.get("simulations", {})
    return {"channel": channels, "pixel_window": False, "iterations": 0} | keys


def fit(run, **options):
    return needlet_pilc.fit_r(run, sims=32, **options)


@pytest.fixture(scope="module")
def kept(folder):
    run = survey(folder, scratch=folder / "scratch")
    return run, fit(run)


def test_the_transfer_and_the_leak_are_the_filters_own_and_r_comes_back(kept):
    found, ee = kept[1], cmb_spectra(LMAX)["EE"]
    left = 1 - (2 * ORDERS - 1) / (2 * found.bandpowers["l"] + 1)
    # On average Q and U keep (1 + u) / 2 of each mode, and (1 - u) / 2 goes to other modes.
    transfer = left * ((1 + KEPT_U) / 2) ** 2
    np.testing.assert_allclose(found.bandpowers["transfer"], transfer, rtol=0.1)
    mixed = left * ((1 - KEPT_U) / 2) ** 2 * (found.windows @ ee)
    assert (0.25 * mixed < found.bandpowers["leak"]).all()
    assert (found.bandpowers["leak"] < 4 * mixed).all()
    assert abs(found.r - R) < 2.5 * found.sigma_r < R
    assert found.corrections["transfer"] > 2 * found.sigma_r
    assert found.corrections["leak"] < -found.sigma_r
    assert found.r_uncorrected + sum(found.corrections.values()) == pytest.approx(found.r)
    assert 0.1 < found.sigma_simulations / found.sigma_r < 0.6
    assert f"{found.corrections['transfer']:+.5f}." in tensor_page(found, "r").html()
    assert {"few_simulations"} == {w.code for w in found.warnings} & {
        "few_simulations",
        "unlike_filters",
        "unlike_noise",
    }


def test_a_second_fit_reads_only_the_simulations_that_have_changed(kept, folder):
    run, first = kept
    spied = mock.patch.object(
        simulated._Reader, "_truth", autospec=True, side_effect=simulated._Reader._truth
    )
    os.utime(folder / "seen_e-3.npy", (0, 0))
    with (
        spied as spy,
        mock.patch.object(differences, "_measure", wraps=differences._measure) as nulls,
    ):
        second = fit(run, lmin=11)
    assert nulls.call_count == 1  # the data's
    assert [call.args[1].origin.rsplit("/")[-1][:3] for call in spy.call_args_list] == [
        "e-3",
        "b-3",
    ]
    assert second.r == pytest.approx(first.r, abs=0.5 * first.sigma_r)


def test_noise_simulations_serve_without_splits_and_take_out_what_splits_share(folder):
    mixed, plain = (
        fit(survey(folder, None, **keys)) for keys in ({"splits": 1}, {"simulated_noise": False})
    )
    assert abs(mixed.r - R) < 2.5 * mixed.sigma_r
    shared = np.radians(4 / 60) ** 2 / mixed.bandpowers["tensor"].mean()
    assert plain.r - mixed.r == pytest.approx(shared, rel=0.4)


def test_a_channel_that_was_filtered_differently_is_named_by_worker_processes(folder):
    run = survey(folder, simulated_noise=False, workers=2, simulations={"numbers": "0-3"})
    run["channel"][2]["simulated_signal"] = [f"{folder}/other_{n}-{{sim}}.npy" for n in "eb"]
    (warning,) = (w for w in fit(run).warnings if w.code == "unlike_filters")
    assert "of channel '220' lack" in warning


def test_a_channel_that_is_noisier_than_its_simulations_is_named(kept):
    run = kept[0] | {"channel": [*kept[0]["channel"]]}
    extra = RMS * np.random.default_rng(5).standard_normal((2, 2, PIXELS))
    run["channel"][1] = run["channel"][1] | {"splits": list(run["channel"][1]["splits"] + extra)}
    (warning,) = (w for w in fit(run).warnings if w.code == "unlike_noise")
    assert "channel '150'" in warning
    assert float(warning.split(" has ")[1].split()[0]) == pytest.approx(2, rel=0.2)


def test_simulations_are_calibrated_as_the_data_are(kept):
    run, first = kept
    scaled = run | {"channel": [channel | {"gain": 2} for channel in run["channel"]]}
    second = fit(scaled)
    np.testing.assert_allclose(
        second.bandpowers["transfer"], first.bandpowers["transfer"] / 4, rtol=1e-2
    )
    assert second.r == pytest.approx(first.r, abs=0.1 * first.sigma_r)


def test_plan_counts_them_and_clean_and_apply_pass_them_over(folder):
    run = survey(folder, domain="pixel")
    planned = needlet_pilc.plan(run).simulations
    assert (planned.numbers, planned.files) == ([*range(COUNT)], COUNT * 10)
    assert planned.size == pytest.approx(planned.files * 8 * PIXELS, rel=0.01)
    run["simulations"]["numbers"] = "0-9"
    with pytest.raises(needlet_pilc.InputError, match=r"lack 20 of their 100 files: .*seen_e-8"):
        needlet_pilc.plan(run)
    result = needlet_pilc.clean(run)
    assert result.run["simulations"]["numbers"] == "0-9"
    maps = [np.mean(channel["splits"], axis=0) for channel in run["channel"]]
    np.testing.assert_allclose(needlet_pilc.apply(result, maps).map, result.map, atol=1e-5)


def test_faults_of_the_simulations_name_their_cause(folder, tmp_path):
    for number in range(4):
        np.save(tmp_path / f"gap-{number}.npy", np.full((2, PIXELS), np.nan))
        np.save(tmp_path / f"small-{number}.npy", np.ones((2, PIXELS // 4)))
    signal = [f"{folder}/seen_{name}-{{sim}}.npy" for name in "be"]
    for channel, table, words in [
        ({"simulated_signal": signal[:1]}, {}, "one map for each `truth`"),
        ({"simulated_noise": signal[:1]}, {}, "one map for each of its `splits`"),
        ({"simulated_noise": f"{folder}/e-0.npy"}, {}, "with {sim}"),
        ({"simulated_signal": [f"{tmp_path}/gap-{{sim}}.npy"] * 2}, {}, "lacks pixels"),
        ({"simulated_signal": [f"{tmp_path}/small-{{sim}}.npy"] * 2}, {}, "must have the grid"),
        ({"simulated_signal": signal}, {}, "does not resemble"),
        ({}, {"unit": "mK_CMB"}, "check their units"),
        ({}, {"numbers": "0-2"}, "4 simulations or more"),
    ]:
        run = survey(folder, simulated_noise=False, simulations={"numbers": "0-3"} | table)
        run["channel"] = [own | channel for own in run["channel"][:2]]
        with pytest.raises(needlet_pilc.InputError, match=words):
            fit(run)


@pytest.mark.parametrize("truths", [[(9, 0), (0, 2)], [(9, 0.1), (1, 1)], [(9, 0.1)], [(9, 0)]])
def test_any_set_of_truths_gives_the_response(truths):
    of_b = 0.6 if truths[1:] else 0.5  # one truth cannot tell it from that of E
    ideal = np.array(truths, float)[None, ..., None] * np.ones(3)
    seen = np.einsum("xy,ntyb->ntxb", [[0.5, 0.01], [0.01, of_b]], ideal)
    np.testing.assert_allclose(
        measure_response(seen, ideal), np.outer([0.5, of_b, 0.01], [1, 1, 1])
    )


def test_windows_follow_a_transfer_that_changes_within_them():
    ell = np.arange(100.0)
    windows = np.exp(-0.5 * ((ell - np.c_[30:80:10]) / 8) ** 2)
    simulated_sky, other, true = 1 / (1 + ell), ell**3, ell / 100
    transfer = windows @ (true * simulated_sky) / (windows @ simulated_sky)
    seen = windows @ (true * other) / transfer
    assert np.abs(windows @ other / seen - 1).max() > 0.15
    found = filtered_windows(windows, transfer, simulated_sky) @ other
    np.testing.assert_allclose(found[:-1], seen[:-1], rtol=0.04)


def test_errors_from_few_samples_are_honest_and_tend_to_the_samples_own():
    rng, model = np.random.default_rng(0), np.eye(12)
    true = 4 * 0.5 ** np.abs(np.subtract.outer(range(12), range(12)))
    draws = rng.multivariate_normal(np.zeros(12), true, (100, 11))
    squares = [d[0] @ np.linalg.solve(calibrated_covariance(d[1:], model), d[0]) for d in draws]
    assert np.mean(squares) / 12 == pytest.approx(1, abs=0.15)
    many = draws.reshape(-1, 12)
    np.testing.assert_allclose(calibrated_covariance(many, model), true, atol=0.6)
    rows = jackknife(lambda own: own.mean(axis=0), draws[0])
    np.testing.assert_allclose(rows.T @ rows, np.cov(draws[0].T) / 11)
