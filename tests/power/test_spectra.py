import io

import healpy as hp
import numpy as np
import pytest
from skies import channels_of, random_alm, to_maps

import needlet_pilc
from needlet_pilc import InputError, PilcWarning, spectra
from needlet_pilc.sky.theory import cmb_spectra
from needlet_pilc.sphere.beams import pixel_window

NSIDE, LMAX = 64, 128
ELL = np.arange(LMAX + 1)
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
DISTANCE = hp.rotator.angdist((1.0, 1.0), (THETA, PHI))
FLAT = 1.0 * (ELL >= 2)
EDGES = [12, 32, 52, 72, 92, 112, 129]


def sky_of(seed, power=(400 * FLAT, 100 * FLAT, FLAT)):
    return random_alm(np.random.default_rng(seed), np.array(power))


def bin_means(values, edges):
    return np.add.reduceat(values[: edges[-1]], edges[:-1]) / np.diff(edges)


@pytest.fixture
def result_of(clean):
    """A result that holds this very map: every channel is the same."""

    def make(maps, fwhm=None, **keys):
        channels = channels_of([maps, maps], fwhm=[fwhm] * 2)
        return clean(channels, **({"domain": "pixel", "pixel_window": False} | keys))

    return make


@pytest.mark.parametrize("windowed", [False, True])
def test_beam_and_pixel_window_are_removed(result_of, windowed):
    alm = sky_of(0)
    windows = [pixel_window(NSIDE, LMAX, spin) ** windowed for spin in (0, 2, 2)]
    maps = to_maps(np.array([*map(hp.almxfl, alm, windows)]), NSIDE, 90)
    found = spectra(result_of(maps, 90, method=["ilc", "pilc"], pixel_window=windowed))
    assert found.edges[[0, -1]].tolist() == [2, LMAX + 1]
    for name, true in zip(("TT", "EE", "BB", "TE", "EB", "TB"), hp.alm2cl(alm), strict=True):
        np.testing.assert_allclose(found[name], bin_means(true, found.edges), 1e-3, 1e-4)


def test_cross_spectra_remove_each_beam_and_keep_the_order(result_of):
    first, second = sky_of(1), sky_of(1) + sky_of(2)
    results = result_of(to_maps(first, NSIDE, 60), 60), result_of(to_maps(second, NSIDE, 120), 120)
    found = spectra(*results, bins=EDGES)
    true = {
        name: bin_means(hp.alm2cl(first["TEB".index(name[0])], second["TEB".index(name[1])]), EDGES)
        for name in found.names
    }
    for name in ("EE", "BB", "EB", "BE"):
        np.testing.assert_allclose(found[name], true[name], 1e-3, 1e-4)
    autos = bin_means(hp.alm2cl(first[2]), EDGES) * bin_means(hp.alm2cl(second[2]), EDGES)
    variance = (autos + true["BB"] ** 2) * bin_means(1 / (2 * ELL + 1), EDGES) / np.diff(EDGES)
    np.testing.assert_allclose(found.sigma("BB"), np.sqrt(variance), rtol=0.04)


def test_a_mask_hides_its_sky_and_e_stays_out_of_b(result_of, tmp_path):
    mask = np.abs(np.cos(hp.pix2ang(32, np.arange(12 * 32**2))[0])) > 0.3
    hp.write_map(tmp_path / "mask.fits", hp.reorder(1.0 * mask, r2n=True), nest=True, dtype=float)
    alm = sky_of(3, (0 * FLAT, FLAT, 0 * FLAT))
    plane = 1000 * np.exp(-((np.cos(THETA) / 0.08) ** 2)) * np.cos(30 * PHI)
    alm[1] += hp.map2alm(plane, LMAX)
    result = result_of(to_maps(alm, NSIDE))
    found = spectra(result, mask=tmp_path / "mask.fits", bins=EDGES)
    assert spectra(result, bins=EDGES)["EE"][0] > 50
    assert np.abs((found["EE"] - 1) / found.sigma("EE")).max() < 3
    assert np.abs(found["BB"]).max() < 1e-5


@pytest.mark.parametrize("domain", ["pixel", "harmonic"])
def test_a_patch_loses_its_taper_and_keeps_b_under_100_times_as_much_e(result_of, domain):
    alm, keys = sky_of(4), {"bins": [12, 32, 52, 72, 92, 110], "apodize": 8}
    maps = np.where(DISTANCE < 1, to_maps(alm, NSIDE, 60), hp.UNSEEN)
    result = result_of(maps, 60, domain=domain)
    found = spectra(result, **keys)
    # The oracle sees the whole sky, with E and B apart, through nearly the same weight.
    taper = result.taper()
    assert (taper is not None) == (domain == "harmonic")
    mask = 1.0 * (DISTANCE < 1 if taper is None else taper >= 0.5)
    whole = spectra(result_of(to_maps(alm, NSIDE, 60), 60), mask=mask, **keys)
    for name in ("EE", "BB"):
        assert np.abs((found[name] - whole[name]) / whole.sigma(name))[1:].max() < 0.5
    if taper is not None:
        with pytest.warns(PilcWarning, match="few percent of the power past l = 110"):
            spectra(result, lmax=LMAX)
    alm[2] = 0
    maps = np.where(DISTANCE < 1, to_maps(alm, NSIDE, 60), hp.UNSEEN)
    assert np.abs(spectra(result_of(maps, 60, domain=domain), **keys)["BB"]).max() < 0.01


def test_a_monopole_and_dipole_on_a_patch_change_nothing(result_of):
    maps = np.where(DISTANCE < 1, to_maps(sky_of(5), NSIDE)[:1], np.nan)
    with pytest.warns(PilcWarning, match="monopole and dipole"):
        plain = spectra(result_of(maps, 0, method="ilc"))
    shifted = spectra(result_of(maps + 3e4 + 1e4 * np.cos(THETA), 0, method="ilc"))
    np.testing.assert_allclose(shifted["TT"], plain["TT"], rtol=1e-3)


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """Results of one CMB with r = 0.05 and independent noise, the first with its splits."""
    folder, rng = tmp_path_factory.mktemp("noisy"), np.random.default_rng(6)
    theory = cmb_spectra(LMAX, 0.05)
    cmb = to_maps(sky_of(7, [theory[name] for name in ("TT", "EE", "BB")]), NSIDE)[1:]
    maps = cmb + 0.3 * rng.standard_normal((3, 2, *cmb.shape))
    keys = {"domain": "pixel", "pixel_window": False}
    split = [{"splits": [*maps[:2, k]], "unit": "uK_CMB", "fwhm": 0} for k in range(2)]
    runs = {"a.h5": split, "b.h5": channels_of(maps[2], fwhm=[0, 0])}
    return [
        needlet_pilc.clean(keys | {"output": folder / name, "channel": channels})
        for name, channels in runs.items()
    ]


def test_r_is_found_with_the_noise_of_splits_or_between_two_results(noisy):
    for found in (spectra(noisy[0], lmin=20), spectra(*noisy, lmin=20)):
        fit = found.fit_r()
        assert abs(fit.r - 0.05) < 3 * fit.sigma_r < 0.02
        assert fit.chi_squared < 2.5 * fit.degrees_of_freedom
    for other in (None, noisy[1].path):
        with pytest.raises(InputError, match="noise would be taken for r"):
            spectra(noisy[1], other).fit_r()


def test_the_fit_of_r_says_what_it_leaves_out(noisy, clean):
    found = spectra(noisy[0], lmin=20)
    with pytest.warns(PilcWarning, match="without a foreground term"):
        assert len(found.fit_r().warnings) == 1
    assert not found.fit_r(foreground=found.ell**-2.5).warnings
    maps = np.random.default_rng(9).standard_normal((6, 2, 12 * 16**2))
    few = clean(channels_of(maps, fwhm=[0] * 6), domain="pixel", mask=1.0 * (np.arange(3072) < 12))
    found = spectra(few)
    with pytest.warns(PilcWarning, match=r"will cancel about \d+% of the signal.*lowers r"):
        found.fit_r(noise=1e-3, foreground=found.ell**-2.5)


def test_the_command_takes_the_noise_from_a_result_of_apply(noisy, command, tmp_path):
    maps = 0.3 * np.random.default_rng(8).standard_normal((2, 2, 12 * NSIDE**2))
    run = {"output": tmp_path / "noise.h5", "channel": channels_of(maps)}
    noise = needlet_pilc.apply(noisy[1], run)
    done = command("spectra", noisy[1].path, "--lmin", 20, "--fit-r", "--noise", noise.path)
    r, sigma = map(float, done.stdout.split("# r = ")[1].split()[:3:2])
    assert abs(r - 0.05) < 3 * sigma < 0.02
    assert all("without a foreground term" in text for text in (done.stdout, done.stderr))


def test_the_command_writes_the_table_and_the_fit(noisy, command, tmp_path):
    level, shape = 0.3**2 / 2 * hp.nside2pixarea(NSIDE), 1e-3 / np.arange(1.0, 400) ** 2
    np.savetxt(tmp_path / "noise.txt", [[2, level], [200, level]])
    np.savetxt(tmp_path / "dust.txt", np.c_[1:400, shape])
    templates = ["--noise", "noise.txt", "--foreground", "dust.txt"]
    done = command(
        "spectra", noisy[1].path, "--bins", "20,40,70,100", "--fit-r", *templates, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    found, table = spectra(noisy[1], bins=[20, 40, 70, 100]), np.loadtxt(io.StringIO(done.stdout))
    expected = [[20, 40, 70], [39, 69, 99], found.ell, *(found[n] for n in ("EE", "BB", "EB"))]
    np.testing.assert_allclose(table.T[:6], expected, rtol=1e-6)
    fit = found.fit_r(noise=level, foreground=found.expected("BB", np.append(0, shape)))
    assert f"# r = {fit.r:.4g} +- {fit.sigma_r:.2g}" in done.stdout
    assert f"amplitude = {fit.amplitude:.4g}" in done.stdout


def test_the_command_does_not_write_over_a_result(noisy, command):
    before = noisy[0].path.read_bytes()
    done = command("spectra", noisy[0].path, "-o", noisy[0].path)
    assert (done.returncode, noisy[0].path.read_bytes()) == (2, before)
    assert "both an input and an output" in done.stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lmax": 150}, "past l = 128"),
        ({"lmin": 140}, "past the last multipole"),
        ({"bins": 0}, "at least 1"),
        ({"bins": [30, 20]}, "must rise"),
        ({"bins": [0, 20]}, "start from l = 2"),
        ({"bins": EDGES, "lmax": 50}, "either the edges"),
        ({"apodize": -1}, "apodize"),
        ({"mask": "nowhere.fits"}, "no such file"),
        ({"mask": 1.0 * (DISTANCE < 0.03)}, "no sky is left"),
        ({"memory": "50MB"}, "too little memory"),
    ],
)
def test_bad_settings_are_refused_and_leave_nothing(noisy, keys, message):
    with pytest.raises(InputError, match=message):
        spectra(noisy[0], **keys)
    assert sorted(path.name for path in noisy[0].path.parent.iterdir()) == ["a.h5", "b.h5"]


def test_results_that_do_not_match_are_refused(noisy, result_of):
    with pytest.raises(InputError, match="differ in nside"):
        spectra(noisy[0], result_of(to_maps(sky_of(0), 32)))
    with pytest.raises(InputError, match="only temperature"):
        spectra(noisy[0], result_of(to_maps(sky_of(0), NSIDE), method="ilc"))
