"""The spectra between a result's splits, those that simulations correct, and their files."""

import os
import sys
from itertools import permutations
from unittest import mock

import healpy as hp
import numpy as np
import pytest
import sacc
from skies import random_alm, to_maps

import needlet_pilc
from needlet_pilc import InputError, PilcWarning, spectra
from needlet_pilc.power.simulation_spectra import SimulationSpectra

NSIDE, LMAX, BINS = 16, 32, [4, 14, 24, 33]
ELL = np.arange(LMAX + 1)
FLAT = 1.0 * (ELL >= 2)
KEYS = {"domain": "pixel", "pixel_window": False, "noise_share": 0}
PLAIN = {"unit": "uK_CMB", "fwhm": 0}


def sky(rng, e=100, b=1):
    return random_alm(rng, [0 * FLAT, e * FLAT, b * FLAT])


def noise(rng, *shape):
    """With C_l = 1."""
    return rng.standard_normal((*shape, 2, 12 * NSIDE**2)) / hp.nside2resol(NSIDE)


def binned(values):
    return np.add.reduceat(values[: BINS[-1]], BINS[:-1]) / np.diff(BINS)


def bb_between(first, second):
    alms = [hp.map2alm([0 * own[0], *own], LMAX)[2] for own in (first, second)]
    return binned(hp.alm2cl(*alms))


def run_of(splits):
    return KEYS | {"channel": [PLAIN | {"splits": list(own)} for own in splits]}


@pytest.mark.parametrize("rms", [[1, 1, 1], [1, 1, 1, 4]])
def test_splits_give_the_mean_over_their_pairs_with_weights_for_their_depths(rms):
    rng = np.random.default_rng(0)
    splits = to_maps(sky(rng), NSIDE)[1:] + noise(rng, 2, len(rms)) * np.c_[rms][..., None]
    result = needlet_pilc.clean(run := run_of(splits))
    found = spectra(result, bins=BINS, splits=run)
    cleaned = [needlet_pilc.apply(result, list(own)).map for own in splits.swapaxes(0, 1)]
    pairs = [*permutations(range(len(rms)), 2)]
    each = [bb_between(cleaned[i], cleaned[j]) for i, j in pairs]
    expected = np.average(each, 0, [(rms[i] * rms[j]) ** -2.0 for i, j in pairs])
    np.testing.assert_allclose(found["BB"], expected, rtol=2e-3)
    # Each cleaned split has N = 1 / 2, and the one that is 16 times noisier adds little.
    variance = 2 * (1 + 2 * 0.5 / 3 + 0.5**2 / 6) * binned(1 / (2 * ELL + 1)) / np.diff(BINS)
    assert np.mean(found.sigma("BB") / np.sqrt(variance)) == pytest.approx(1, abs=0.1)
    with pytest.raises(InputError, match="made from arrays"):
        spectra(result, splits=True)


def test_a_channel_with_more_splits_deals_them_out_and_one_with_none_is_refused():
    rng = np.random.default_rng(1)
    two, four = (to_maps(sky(rng), NSIDE)[1:] + noise(rng, count) for count in (2, 4))
    result = needlet_pilc.clean(run := run_of([two, four]))
    halves = [needlet_pilc.apply(result, [two[k], four[k::2].mean(axis=0)]).map for k in (0, 1)]
    found = spectra(result, bins=BINS, splits=run)
    np.testing.assert_allclose(found["BB"], bb_between(*halves), rtol=2e-3)
    run["channel"][1] = PLAIN | {"file": four[0], "name": "lone"}
    with pytest.raises(InputError, match="the noise of lone"):
        spectra(result, splits=run)


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    """A map-maker keeps 0.8 of E and 0.6 of B, and adds 0.1 of E to B. Also the true sky."""
    folder, rng = tmp_path_factory.mktemp("filtered"), np.random.default_rng(2)

    def write(name, maps):
        columns = {"column_names": ["Q_STOKES", "U_STOKES"], "column_units": "uK_CMB"}
        hp.write_map(folder / name, maps, dtype=np.float32, **columns)

    def observed(alm):
        return to_maps(np.array([alm[0], 0.8 * alm[1], 0.6 * alm[2] + 0.1 * alm[1]]), NSIDE)[1:]

    truth, text = sky(rng), 'output = "a.h5"\ndomain = "pixel"\npixel_window = false\n'
    text += '[simulations]\ntruth = ["e{sim}.fits", "b{sim}.fits"]\n'
    for k in range(2):
        write(f"{k}.fits", observed(truth) + noise(rng))
        text += f'[[channel]]\nfile = "{k}.fits"\nfwhm = 0\nsimulated_noise = "n{k}_{{sim}}.fits"\n'
        text += 'simulated_signal = ["seen_e{sim}.fits", "seen_b{sim}.fits"]\n'
    for number in range(4):
        for name, alm in (("e", sky(rng, 50, 0)), ("b", sky(rng, 0, 3))):
            write(f"{name}{number}.fits", to_maps(alm, NSIDE)[1:])
            write(f"seen_{name}{number}.fits", observed(alm))
        for k in range(2):
            write(f"n{k}_{number}.fits", noise(rng))
    (folder / "run.toml").write_text(text)
    return needlet_pilc.clean(folder / "run.toml"), truth


def test_simulations_undo_the_map_maker_and_the_command_writes_every_file(filtered, command):
    result, truth = filtered
    words = "spectra a.h5 --simulations run.toml --bins 4,14,24,33 -o t.txt --covariance c.txt"
    done = command(*words.split(), "--sacc", "s.fits", cwd=(folder := result.path.parent))
    assert done.returncode == 0, done.stderr
    names = [line for line in (folder / "t.txt").read_text().splitlines() if "#" in line][-1]
    table = dict(zip(names.split()[1:], np.loadtxt(folder / "t.txt").T, strict=True))
    for name, value in (("transfer_EE", 0.64), ("transfer_BB", 0.36), ("leak", 0.01)):
        np.testing.assert_allclose(table[name], value, rtol=2e-3)
    np.testing.assert_allclose(table["removed_BB"], 0.5, rtol=0.15)
    for name, alm in (("EE", truth[1]), ("BB", truth[2])):
        pulls = (table[name] - binned(hp.alm2cl(alm))) / table[f"sigma_{name}"]
        assert np.abs(pulls).max() < (0.5 if name == "EE" else 3)
    assert table["sigma_BB"][-1] < 0.6  # and the uncorrected BB is about 1.9
    data, covariance = sacc.Sacc.load_fits(f"{folder}/s.fits"), np.loadtxt(folder / "c.txt")
    np.testing.assert_allclose(data.covariance.dense, covariance, rtol=1e-7)
    _, values, own = data.get_ell_cl("cl_bb", "map_P", "map_P", return_cov=True)
    np.testing.assert_allclose(
        [values, np.diag(own) ** 0.5], [table["BB"], table["sigma_BB"]], 1e-5
    )
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_simulations_of_the_stored_run_are_found_and_what_they_lack_is_said(filtered):
    result, folder = filtered[0], filtered[0].path.parent
    assert "noise of 4 simulations" in spectra(result, bins=BINS, simulations=True).estimator
    text = (folder / "run.toml").read_text().replace("simulated_noise", "#")
    (folder / "signal.toml").write_text(text.replace("truth =", 'numbers = "0-1"\ntruth ='))
    with pytest.warns(PilcWarning, match="noise is not subtracted"):
        spectra(result, bins=BINS, simulations=folder / "signal.toml")
    with pytest.raises(InputError, match="at least two"):
        spectra(result, simulations={"channel": [{"file": folder / "0.fits"}] * 2})
    with pytest.raises(InputError, match="need one result"):
        spectra(folder / "0.fits", simulations=True)


def test_only_simulations_that_have_changed_are_measured_again(filtered, tmp_path):
    result, keys = filtered[0], {"simulations": True, "scratch": tmp_path}
    first = spectra(result, bins=BINS, **keys)
    os.utime(result.path.parent / "n1_2.fits", (0, 0))
    measure = SimulationSpectra._measure
    with mock.patch.object(
        SimulationSpectra, "_measure", autospec=True, side_effect=measure
    ) as spy:
        second = spectra(result, bins=BINS[1:], **keys)
        assert [call.args[1] for call in spy.call_args_list] == [2]
        spectra(result, bins=BINS, mask=np.arange(12 * NSIDE**2) > 400, apodize=20, **keys)
        assert spy.call_count == 5
    np.testing.assert_allclose(second["BB"], first["BB"][1:], rtol=1e-5)


def test_sacc_holds_both_maps_with_their_windows_and_replaces_no_other_file(tmp_path, monkeypatch):
    rng = np.random.default_rng(3)
    maps = [to_maps(random_alm(rng, [FLAT] * 3), NSIDE) for _ in range(2)]
    found = spectra(*maps, bins=BINS, fwhm=0)
    for _ in range(2):
        data = sacc.Sacc.load_fits(str(found.to_sacc(tmp_path / "s.fits")))
    for kind, tracers, name in (
        ("cl_0e", "TP", "TE"),
        ("cl_b0", "PT", "BT"),
        ("cl_be", "PP", "BE"),
    ):
        rows = data.indices(kind, (f"first_{tracers[0]}", f"second_{tracers[1]}"))
        np.testing.assert_array_equal(data.mean[rows], found[name])
        np.testing.assert_allclose(np.diag(data.covariance.dense)[rows], found.sigma(name) ** 2)
        windows = data.get_bandpower_windows(rows)
        np.testing.assert_allclose(windows.values**2 @ windows.weight, binned(ELL**2))
    hp.write_map(tmp_path / "map.fits", maps[0], dtype=float)
    with pytest.raises(InputError, match="is no SACC file"):
        found.to_sacc(tmp_path / "map.fits")
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(InputError, match=r"needlet-pilc\[sacc\]"):
        found.to_sacc(tmp_path / "new.fits")
