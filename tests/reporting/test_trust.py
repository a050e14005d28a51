"""The verdicts that open a result's page, on skies whose faults are known."""

import re
from functools import cache

import healpy as hp
import numpy as np
import pytest

from needlet_pilc import report
from needlet_pilc.core.progress import Progress
from needlet_pilc.core.workspace import Workspace
from needlet_pilc.engine.settings.resources import Resources
from needlet_pilc.pages.page import Level
from needlet_pilc.reporting.map_section import SkyMaps
from needlet_pilc.reporting.overview import Overview
from needlet_pilc.reporting.spectra_section import DefaultSpectra, true_spectra
from needlet_pilc.reporting.trust_section import field_noise, field_verdicts
from needlet_pilc.sky.theory import cmb_spectra

NSIDE, FWHM = 32, 120
VECTORS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
LATITUDE = np.degrees(np.arcsin(VECTORS[2]))
SIZES = np.c_[[400, 3, 3]]  # of a foreground that outshines the CMB in T, Q and U


@cache
def cmb(seed=0):
    np.random.seed(seed)  # noqa: NPY002 - healpy draws from the global generator
    spectra = [cmb_spectra(2 * NSIDE)[name] for name in ("TT", "EE", "BB", "TE")]
    return hp.synfast(spectra, NSIDE, fwhm=np.radians(FWHM / 60), new=True)


def plane(latitude=LATITUDE):
    return SIZES * np.exp(-np.abs(latitude) / 5) * (1 + 0.5 * VECTORS[0])


def channels(sky, noise=0.03, frame="G", splits=False):
    """What both channels hold alike, no weights can remove."""
    rng, found = np.random.default_rng(1), []
    for ghz in (90, 150):
        own, half = noise * rng.standard_normal((2, *sky.shape))
        maps = {"splits": [sky + own + half, sky + own - half]} if splits else {"file": sky + own}
        found.append(maps | {"frequency": ghz, "unit": "uK_CMB", "fwhm": FWHM, "frame": frame})
    return found


@pytest.fixture
def cleaned(clean):
    keys = {"method": ["ilc", "pilc"], "domain": "pixel", "pixel_window": False, "gain_error": 0}
    return lambda channels, **more: clean(channels, **keys | more)


def spectra_of(result):
    with Workspace() as workspace:
        return DefaultSpectra(result).measure(workspace, Progress())


def verdicts(result, with_spectra=False):
    """By topic."""
    spectra = spectra_of(result) if with_spectra else None
    found = []
    for field in (field for field in ("T", "QU") if field[0] in result.components):
        with Workspace() as workspace:
            maps = SkyMaps(Overview(result, field), workspace)
            found += field_verdicts(maps, spectra, field_noise(maps.overview, spectra), Resources())
    return {verdict.topic: verdict for verdict in found}


def levels(found, words):
    return [verdict.level for topic, verdict in found.items() if words in topic]


@pytest.mark.parametrize(("seed", "seen"), [(0, True), (1, VECTORS[0] > 0.5), (2, LATITUDE > 40)])
def test_a_clean_sky_raises_no_alarm(cleaned, seed, seen):
    found = verdicts(cleaned(channels(np.where(seen, cmb(seed), np.nan))), with_spectra=True)
    assert levels(found, "Foregrounds") == [Level.GOOD] * 2


@pytest.mark.parametrize(("frame", "seen"), [("G", True), ("C", True), ("E", VECTORS[1] < -0.3)])
def test_the_plane_is_found_in_any_frame_and_on_a_partial_sky(cleaned, frame, seen):
    latitude = np.degrees(np.arcsin(hp.Rotator(coord=[frame, "G"]).mat[2] @ VECTORS))
    sky = np.where(seen, cmb() + plane(latitude), np.nan)
    assert levels(verdicts(cleaned(channels(sky, frame=frame))), "Foregr") == [Level.PROBLEM] * 2


@pytest.mark.parametrize(("cut", "outside"), [(30, Level.GOOD), (2, Level.PROBLEM)])
def test_the_two_sides_of_a_mask_are_judged_apart(cleaned, cut, outside):
    found = verdicts(cleaned(channels(cmb() + 2 * plane()), mask=1.0 * (np.abs(LATITUDE) > cut)))
    assert levels(found, "the mask keeps") == [outside] * 2
    assert levels(found, "under the mask") == [Level.CAUTION] * 2


def test_a_cloud_far_from_the_plane_is_located(cleaned):
    cloud = SIZES * 3 * np.exp((hp.ang2vec(100, 60, lonlat=True) @ VECTORS - 1) * 300)
    verdict = verdicts(cleaned(channels(cmb() + cloud)))["Foregrounds left in polarization"]
    place = re.search(r"longitude (\d+)°, latitude (\d+)°", verdict.evidence).groups()
    assert verdict.level == Level.CAUTION
    assert hp.rotator.angdist((100, 60), [*map(float, place)], lonlat=True) < np.radians(7)


def test_uneven_noise_is_no_foreground_if_the_noise_map_shows_it(cleaned):
    noise = np.where(np.abs(LATITUDE) < 10, 2.0, 0.03)
    told, untold = (
        verdicts(cleaned(channels(cmb(), noise, splits=splits), method="pilc"))
        for splits in (True, False)
    )
    assert levels(told, "Foregrounds") <= [Level.NOTE]
    assert levels(untold, "Foregrounds") == [Level.PROBLEM]


def test_foregrounds_that_cover_the_sky_evenly_show_in_the_spectra(cleaned):
    np.random.seed(5)  # noqa: NPY002
    steep = 30 / (np.arange(65) + 5.0) ** 3
    dust = hp.synfast([0 * steep, steep, steep, 0 * steep], NSIDE, new=True)
    result = cleaned(channels(cmb() + dust, splits=True), method="pilc")
    verdict = verdicts(result, with_spectra=True)["Foregrounds left in polarization"]
    assert verdict.level == Level.CAUTION
    assert "too much power" in verdict.answer


@pytest.mark.parametrize("splits", [True, False])
def test_the_noise_level_is_that_which_was_put_in(cleaned, splits):
    result = cleaned(channels(cmb(), 1.0, splits=splits))
    spectra = spectra_of(result)
    noise, of_t = (field_noise(Overview(result, field), spectra) for field in ("QU", "T"))
    ell = np.arange(32, 65)
    beam = hp.gauss_beam(np.radians(FWHM / 60), 64)[ell]
    of_one = hp.nside2resol(NSIDE, arcmin=True) * np.average(beam**-2, weights=2 * ell + 1) ** 0.5
    in_p, in_t = (of_one * np.linalg.norm(result.weights(field=field)) for field in ("QU", "T"))
    assert noise.is_measured == splits
    assert noise.depth == pytest.approx(in_p, rel=0.06)
    assert of_t.depth == pytest.approx(in_t, rel=0.06) if splits else of_t.depth > in_t


def test_the_signal_lost_is_the_worst_of_the_bins(cleaned):
    result = cleaned(channels(cmb()), method="pilc", domain="harmonic")
    verdict = verdicts(result)["Signal lost in polarization"]
    assert f"About {100 * result.expected_loss().max():.2g} %" in verdict.answer


def test_the_spectra_of_the_truth_and_of_the_error_are_those_of_healpy(cleaned):
    result = cleaned(channels(cmb()), method="pilc")
    spectra, sky = spectra_of(result), Overview(result).sky
    with Workspace() as workspace:
        found = true_spectra(sky, spectra, cmb()[1:], workspace)["EE"]
    for label, maps in (("true CMB", cmb()[1:]), ("error", result.map - cmb()[1:])):
        power = hp.anafast([0 * maps[0], *maps], lmax=64)[1] / result.beam()[0] ** 2
        binned = np.add.reduceat(power, spectra.edges[:-1]) / np.diff(spectra.edges)
        np.testing.assert_allclose(found[label], binned, rtol=0.05)


def test_two_wmap_channels_leave_the_plane_and_the_page_opens_with_that(clean, public):
    name = "wmap/wmap_band_iqumap_r9_7yr_{}_v4_udgraded32.fits"
    two = [
        {"file": public(name.format(band)), "frequency": ghz, "unit": "mK_CMB"}
        for band, ghz in (("V", 61), ("W", 94))
    ]
    top = report(clean(two, method=["ilc", "pilc"])).read_text().split("Warnings</h2>")[0]
    assert "Do not use this map" in top
    assert top.count("the Galactic plane is still in the map") == 2


def reweighted(sky, e=1.0, b=1.0):
    """With its E and B times these functions of l."""
    alm, ones = hp.map2alm(sky, lmax=2 * NSIDE), np.ones(2 * NSIDE + 1)
    return hp.alm2map([hp.almxfl(a, f * ones) for a, f in zip(alm, (1, e, b), strict=True)], NSIDE)


def test_a_filter_is_named_unless_the_run_simulates_it(cleaned, tmp_path):
    filtered = channels(reweighted(cmb(), e=np.minimum(np.arange(2 * NSIDE + 1) / 50, 1)), 0.003)
    lost = verdicts(cleaned(filtered), with_spectra=True)["Signal lost in polarization"]
    assert lost.level == Level.CAUTION
    assert re.search("filtered.*`simulated_signal`", lost.evidence)
    assert "gain, unit or beam" not in lost.evidence
    filtered = [own | {"simulated_signal": str(tmp_path / "{sim}.fits")} for own in filtered]
    result = cleaned(filtered, simulations={"truth": str(tmp_path / "true-{sim}.fits")})
    assert levels(verdicts(result, with_spectra=True), "lost in pol") == [Level.NOTE]


def test_channels_that_disagree_on_the_cmb_are_named(cleaned, tmp_path):
    given = channels(cmb(), 0.003)
    for own, gain in zip(given, (1, 1.2), strict=True):
        np.save(path := tmp_path / f"{own['frequency']}.npy", gain * own["file"])
        own["file"] = path
    lost = verdicts(cleaned(given), with_spectra=True)["Signal lost in polarization"]
    assert lost.level == Level.PROBLEM
    assert re.search(
        "between '90' and '150'.*filtered differently, or a beam or gain", lost.evidence
    )


@pytest.mark.parametrize(("splits", "level"), [(True, Level.CAUTION), (False, Level.NOTE)])
def test_too_much_b_is_never_good(cleaned, splits, level):
    boost = np.where(np.arange(2 * NSIDE + 1) < 30, 6.0, 1) if not splits else 3.5
    found = verdicts(cleaned(channels(reweighted(cmb(), b=boost), 0.003, splits=splits)), True)
    assert found["B modes"].level == level
    assert Level.GOOD not in levels(found, "left in pol")
    honest = verdicts(cleaned(channels(cmb(), 0.003, splits=splits)), with_spectra=True)
    assert "B modes" not in honest
    assert levels(honest, "lost in pol") == [Level.GOOD]
