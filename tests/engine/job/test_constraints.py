"""Deprojection, other targets, and known rotations and gains."""

import healpy as hp
import numpy as np
import pytest
from skies import (
    FREQUENCIES,
    H_OVER_K,
    channels_of,
    dust_scaling,
    make_sky,
    relative_error,
    rj_to_cmb,
    rms,
    synchrotron_scaling,
    turned,
    write_channels,
    write_run,
)

import needlet_pilc
from needlet_pilc import InputError

DOMAINS = ["pixel", "harmonic", "needlet"]
GHZ = np.array(FREQUENCIES)
Z = hp.pix2vec(32, np.arange(12 * 32**2))[2]


def through_noise_weights(clean, maps, columns=None, **keys):
    """Weights fitted on noise alone know nothing of the sky: only a constraint can remove it."""
    return clean(channels_of(maps, fit_file=make_sky().noise, **(columns or {})), **keys)


def scaled(spectrum, sky):
    return np.asarray(spectrum)[:, None, None] * sky


def differences(function, step, order):
    """A central difference of a function of two parameters, for each entry of `order`."""
    if not order:
        return function(0, 0)
    shift = step * np.eye(2)[order[0]]
    moved = [
        differences(lambda a, b, s=s: function(a + s[0], b + s[1]), step, order[1:])
        for s in (shift, -shift)
    ]
    return (moved[0] - moved[1]) / (2 * step)


@pytest.mark.parametrize("domain", DOMAINS)
def test_deprojection_nulls_dust_and_synchrotron(clean, domain):
    sky = make_sky()
    errors = [
        relative_error(
            through_noise_weights(
                clean, sky.cmb + sky.foregrounds, domain=domain, deproject=names
            ).map,
            sky.cmb[1:],
        )
        for names in (["dust", "synchrotron"], [])
    ]
    assert errors[0] < 1e-4
    assert errors[1] > 1


@pytest.mark.parametrize(
    "name",
    [
        "dust_beta",
        "dust_temperature",
        "dust_beta_beta",
        "dust_beta_temperature",
        "dust_temperature_temperature",
        "synchrotron_beta",
        "synchrotron_beta_beta",
    ],
)
def test_moments_null_the_derivatives_of_the_spectrum(clean, name):
    component, *order = name.split("_")

    def spectrum(beta, temperature):
        if component == "dust":
            return dust_scaling(GHZ, 1.7 + beta, 17 + temperature)
        return synchrotron_scaling(GHZ, -2.8 + beta)

    derivative = differences(spectrum, 1e-3, [int(word != "beta") for word in order])
    model = {"dust_beta": 1.7, "dust_temperature": 17, "synchrotron_beta": -2.8}
    weights = clean(
        channels_of(make_sky().noise), domain="pixel", deproject=name, foregrounds=model
    ).weights()
    assert abs(weights @ derivative) < 1e-5 * np.abs(weights * derivative).sum()


def test_spectra_are_integrated_over_bandpasses(clean):
    sky, bands = make_sky(), [np.linspace(0.7 * ghz, 1.3 * ghz, 300) for ghz in GHZ]
    # A flat transmission to surface brightness weights brightness temperature by frequency squared.
    seen = [
        np.trapezoid(b**2 * dust_scaling(b) / rj_to_cmb(b)) / np.trapezoid(b**2 / rj_to_cmb(b))
        for b in bands
    ]
    maps, tables = sky.cmb + scaled(seen, sky.dust), [np.array([b, np.ones(300)]) for b in bands]
    errors = [
        relative_error(
            through_noise_weights(clean, maps, columns, domain="pixel", deproject="dust").map,
            sky.cmb[1:],
        )
        for columns in ({"bandpass": tables}, {})
    ]
    assert errors[0] < 1e-5
    assert errors[1] > 0.03


def test_each_band_has_its_own_constraints_on_its_own_channels(clean):
    needlet = {"peaks": [0, 30, 64], "channels": [["c1", "c3", "c5"], [], []]}
    result = clean(
        channels_of(make_sky().noise), needlet=needlet, deproject=[["dust"], [], ["synchrotron"]]
    )
    spectra = np.array([dust_scaling(GHZ), synchrotron_scaling(GHZ)]).T
    nulled = [(np.abs(result.weights(j) @ spectra).max(axis=0) < 1e-6).tolist() for j in range(3)]
    assert nulled == [[True, False], [False, False], [False, True]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"deproject": ["dust", "synchrotron"], "needlet": {"channels": [[], ["c0", "c1"], []]}},
            r"band 1 .*3 constraints, too many for its 2 channels",
        ),
        ({"deproject": "cmb"}, "the target itself is nulled"),
        ({"deproject": "dust_betta"}, "did you mean 'dust_beta'"),
        ({"target": "tsz"}, "not polarized"),
        ({"target": {"response": [1, 2], "unit": "x"}}, "2 values for 6 channels"),
    ],
)
def test_impossible_constraints_are_refused(clean, keys, message):
    with pytest.raises(InputError, match=message):
        clean(channels_of(make_sky().total), **keys)


@pytest.mark.parametrize("domain", DOMAINS)
def test_dust_is_recovered_at_its_frequency_with_the_cmb_nulled(clean, domain):
    sky = make_sky()
    target = {"component": "dust", "frequency": 217}
    result = through_noise_weights(
        clean,
        sky.cmb + sky.foregrounds,
        domain=domain,
        target=target,
        deproject=["cmb", "synchrotron"],
    )
    assert result.unit == "uK_RJ"
    assert relative_error(result.map, sky.dust[1:] * dust_scaling(217) / rj_to_cmb(217)) < 1e-4


X = H_OVER_K * GHZ / 2.7255


@pytest.mark.parametrize(
    ("target", "spectrum", "unit"),
    [
        ("synchrotron", synchrotron_scaling(GHZ), "uK_RJ"),
        ("tsz", 2.7255e6 * (X * (np.exp(X) + 1) / np.expm1(X) - 4), "Compton_y"),
        ({"response": [0, 0, 14, 0, 45, 170], "unit": "K km/s"}, [0, 0, 14, 0, 45, 170], "K km/s"),
    ],
)
def test_other_targets_come_back_in_their_own_unit(clean, tmp_path, target, spectrum, unit):
    sky = make_sky()
    signal = sky.dust / np.abs(spectrum).max()
    keys = {
        "method": "ilc",
        "domain": "pixel",
        "target": target,
        "deproject": "cmb",
        "fits": tmp_path / "y.fits",
    }
    result = through_noise_weights(clean, sky.cmb + scaled(spectrum, signal), **keys)
    assert result.unit == dict(hp.read_map(keys["fits"], h=True)[1])["TUNIT1"] == unit
    assert relative_error(result.map, signal[:1]) < 1e-5


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("method", ["pilc", "ebilc"])
def test_stated_angles_and_gains_are_undone(clean, domain, method):
    cmb, angles, gains = make_sky().cmb, [4, -3, 10, 2, 0, 30], [1.1, 0.8, 1, 1.05, 1.3, 1]
    maps = [gain * turned(cmb, angle) for angle, gain in zip(angles, gains, strict=True)]
    keys = {"domain": domain, "method": ["ilc", method]}
    assert (
        relative_error(
            through_noise_weights(clean, maps, {"angle": angles, "gain": gains}, **keys).map, cmb
        )
        < 1e-4
    )
    assert (
        relative_error(through_noise_weights(clean, maps, {"gain": gains}, **keys).map[1:], cmb[1:])
        > 0.1
    )


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("measure", [3000, 3000 * Z])
def test_faraday_rotation_is_undone_with_the_sign_of_the_iau(clean, domain, measure):
    cmb, flip = make_sky().cmb, np.array([[1], [1], [-1]])
    # In the IAU's convention, the angle grows by RM lambda^2.
    maps = [turned(flip * cmb, np.degrees(measure * (0.299792458 / ghz) ** 2)) for ghz in GHZ]
    errors = [
        relative_error(
            through_noise_weights(
                clean, maps, {"convention": ["IAU"] * 6}, domain=domain, **keys
            ).map,
            cmb[1:],
        )
        for keys in ({"rotation_measure": measure}, {})
    ]
    assert errors[0] < 1e-4
    assert errors[1] > 0.05


def foregrounds_turned(r45, seed):
    sky = make_sky(seed=seed, spread=0.02)
    return sky.cmb + turned(sky.foregrounds, r45 * (45 / GHZ[:, None]) ** 2) + sky.noise


def test_the_rotation_of_the_foregrounds_is_found_within_its_error_bar(tmp_path):
    pulls = []
    for seed, r45 in enumerate([0, 2.55, 7.5, -4] * 3):
        run = {
            "output": tmp_path / "unused.h5",
            "channel": channels_of(foregrounds_turned(r45, seed)),
        }
        found = needlet_pilc.estimate_rotation(run)
        assert found.error < 1
        pulls.append((found.r45 - r45) / found.error)
    assert 0.5 < rms(pulls) < 1.6
    assert not list(tmp_path.iterdir())


def test_noisy_channels_do_not_bias_the_rotation():
    def found(seed, some=slice(None)):
        keys = {"instrument": "planck", "nside": 32, "r45": 7.5, "temperature": False}
        channels = needlet_pilc.simulate(keys, seed=seed)["channel"]
        return needlet_pilc.estimate_rotation({"channel": channels[some]})

    estimates = [found(seed) for seed in range(4)]
    assert max(estimate.error for estimate in estimates) < 0.6
    assert np.mean([estimate.r45 for estimate in estimates]) == pytest.approx(7.5, abs=0.5)
    with pytest.warns(needlet_pilc.PilcWarning, match="too few or too noisy"):
        found(1, slice(None, None, 2))


def test_the_rotation_command(tmp_path, command):
    channels = write_channels(tmp_path, foregrounds_turned(5, 0))
    done = command("rotation", write_run(tmp_path / "run.toml", output="cmb.h5", channel=channels))
    assert float(done.stdout.split()[2]) == pytest.approx(5, abs=0.5)
