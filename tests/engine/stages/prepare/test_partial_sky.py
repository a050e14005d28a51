"""Missing pixels, holes and footprints."""

import healpy as hp
import numpy as np
import pytest
from layouts import nested, write_listed, write_stokes, write_toast
from skies import channels_of, make_sky, relative_error, rms, to_maps

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.core.streams import InMemory
from needlet_pilc.sphere.holes import Completed
from needlet_pilc.sphere.pixelization import Healpix
from needlet_pilc.sphere.resample import SkyMap
from needlet_pilc.sphere.taper import find_taper

SKY = make_sky(32)
UNSEEN = np.float32(hp.UNSEEN)


def degrees_from(nside, longitude=40, latitude=25):
    vectors = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.degrees(np.arccos(hp.ang2vec(longitude, latitude, lonlat=True) @ vectors))


def cut(maps, kept):
    return np.where(kept, maps, np.nan)


def completed(maps, nside, step=None):
    missing = InMemory(np.isnan(maps[0]).astype(np.float32))
    source = Completed(InMemory(maps.astype(np.float32)), Healpix(nside), missing, None)
    starts = range(0, source.length, step or source.length)
    return np.hstack([source.read(s, min(s + starts.step, source.length)) for s in starts])


@pytest.mark.parametrize("method", ["ilc", "pilc"])
def test_missing_pixels_drop_out_of_the_pixel_domain(clean, method):
    maps = SKY.total.copy()
    maps[0, :, 5], maps[3, :, 900:2000], maps[5, [0, 2], 7000] = hp.UNSEEN, np.nan, np.inf
    kept = (np.abs(maps) < 1e20).all(axis=(0, 1))
    p = (maps[:, 0] if method == "ilc" else maps[:, 1] + 1j * np.nan_to_num(maps[:, 2]))[:, kept]
    solved = np.linalg.solve(np.cov(p) if method == "ilc" else p.conj() @ p.T, np.ones(6))
    result = clean(channels_of(maps), method=method, domain="pixel")
    np.testing.assert_allclose(result.weights(), solved / solved.sum(), atol=1e-4)
    assert ((result.map == UNSEEN) == ~kept).all()


@pytest.mark.parametrize(
    "keys",
    [{"domain": "needlet"}, {"domain": "needlet", "whiten": True}, {"domain": "harmonic"},
     {"domain": "pixel", "method": "ebilc"}, {"domain": "pixel", "whiten": True}],
    ids=str,
)  # fmt: skip
def test_bad_pixels_never_reach_a_transform(clean, keys):
    """One under the mask too. Each channel lacks others, and only in Q or only in U."""
    maps, mask = SKY.total.copy(), degrees_from(32) > 15
    bad = np.append(np.random.default_rng(0).choice(mask.size, 5), mask.argmin())
    for k, pixel in enumerate(bad):
        maps[k, 1 + k % 2, pixel] = [np.nan, hp.UNSEEN, UNSEEN][k % 3]
    holed, whole = (clean(channels_of(m), mask=mask, **keys) for m in (maps, SKY.total))
    kept = ~np.isin(np.arange(mask.size), bad)
    assert ((holed.map == UNSEEN) == ~kept).all()
    assert holed.taper() is None
    errors = [rms((r.map - SKY.cmb[1:])[:, kept]) for r in (holed, whole)]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


def test_a_hole_takes_the_mean_of_its_neighbours():
    maps = SKY.cmb[:1].copy()
    maps[0, 5000] = np.nan
    expected = SKY.cmb[0, hp.get_all_neighbours(32, 5000)].mean()
    assert completed(maps, 32)[0, 5000] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("pixel", [0, 6, 30, -1, -9, -25])
def test_q_and_u_are_carried_in_parallel_near_the_poles(pixel):
    """A smooth field has Q and U that wind twice around a pole, so their plain mean is off."""
    alm = np.zeros((3, hp.Alm.getsize(2)), complex)
    alm[1, hp.Alm.getidx(2, 2, 2)] = 1 + 2j
    smooth = to_maps(alm, 32)[1:]
    holed = smooth.copy()
    holed[:, pixel] = np.nan
    assert relative_error(completed(holed, 32)[:, pixel], smooth[:, pixel]) < 0.005


def test_filling_does_not_depend_on_how_the_map_is_cut():
    kept = (degrees_from(32) > 5) & (degrees_from(32, 0, 88) > 4)
    whole = completed(cut(SKY.cmb[1:], kept), 32)
    assert whole.all()
    np.testing.assert_array_equal(completed(cut(SKY.cmb[1:], kept), 32, step=701), whole)


@pytest.mark.parametrize(("nside", "width"), [(64, None), (64, 12), (256, None)])
def test_the_taper_is_a_raised_cosine_inside_the_edge(nside, width):
    depth = 37 - degrees_from(nside)
    missing = SkyMap(InMemory((depth < 0).astype(np.float32)))
    taper = find_taper([missing], None, width).on(Healpix(nside), None).read()[0]
    expected = np.sin(np.pi / 2 * np.clip(depth / (width or 5), 0, 1)) ** 2
    half_pixel = np.degrees(hp.nside2resol(min(nside, 128))) / 2
    assert np.abs(taper - expected).max() < 2 * half_pixel * np.pi / 2 / (width or 5)
    assert taper[depth < 0].max() < 0.01
    assert (taper[depth > (width or 5) + 2 * half_pixel] == 1).all()


@pytest.mark.parametrize("domain", ["harmonic", "needlet"])
def test_the_common_footprint_is_tapered_alike_and_stored(clean, tmp_path, domain):
    one, other = degrees_from(32) < 80, degrees_from(32, 90, 0) < 80
    maps = SKY.total.astype(np.float32)
    files = [
        write_listed(tmp_path / "a", maps[0], np.flatnonzero(one)),
        write_toast(tmp_path / "b", nested(maps[1] * other), {"ORDERING": "NESTED"}),
        write_stokes(tmp_path / "c", nested(maps[2]), ORDERING="NESTED"),
        *maps[3:],
    ]
    keys = {"method": ["ilc", "pilc"], "domain": domain, "taper": 15}
    result = clean(channels_of(files), fits=tmp_path / "copy.fits", **keys)
    expected = clean(channels_of(cut(maps, one & other)), **keys)
    np.testing.assert_array_equal(result.map, expected.map)
    taper = result.taper()
    np.testing.assert_array_equal(hp.read_map(tmp_path / "copy.fits", hdu="TAPER"), taper)
    assert ((result.map == UNSEEN) == ((taper == 0) | ~(one & other))).all()
    assert taper[~(one & other)].max() < 0.05


def test_a_pure_cmb_comes_back_times_the_taper(clean):
    smooth = to_maps(SKY.cmb_alm, 32, fwhm=400)
    maps = cut([smooth] * 3, degrees_from(32) < 60)
    result = clean(channels_of(maps), method=["ilc", "pilc"], taper=15)
    seen = result.taper() > 0
    for found, expected in zip(result.map, smooth * result.taper(), strict=True):
        assert relative_error(found[seen], expected[seen]) < 0.02


def test_footprints_on_other_grids_and_in_other_frames_are_joined(clean):
    coarse = cut(hp.ud_grade(SKY.total[0], 16), degrees_from(16, 0, 90) < 60)
    result = clean(channels_of([coarse, *SKY.total[1:]], frame="CGGGGG"))
    pole = hp.Rotator(coord="CG")(0, 90, lonlat=True)
    apart = degrees_from(32, *pole)
    assert (result.map[:, apart > 64] == UNSEEN).all()
    assert (result.taper()[apart < 50] == 1).all()


@pytest.mark.parametrize("domain", ["harmonic", "needlet"])
def test_the_largest_scales_of_a_patch_are_not_cancelled_by_chance(clean, domain):
    """The CMB of this sky is red, so nearly all of its variance on the cap is in a few modes."""
    sky, apart = make_sky(64, noise=0.1), degrees_from(64)
    maps = sky.total + 5 * to_maps(sky.cmb_alm * (hp.Alm.getlm(128)[0] < 8), 64)
    true, inside = (maps - sky.foregrounds - sky.noise)[0, 1:], apart < 30
    cap, whole = (
        rms((clean(channels_of(m), domain=domain).map - true)[:, inside])
        for m in (cut(maps, apart < 37), maps)
    )
    assert cap < 1.25 * whole


@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
def test_apply_puts_complete_maps_through_the_same_footprint(clean, tmp_path, domain):
    kept = degrees_from(32) < 70
    kept[np.flatnonzero(kept)[::400]] = False
    result = clean(channels_of(cut(SKY.total, kept), fwhm=[60, 50, 40, 30, 20, 10]), domain=domain)
    again = needlet_pilc.apply(
        result, {"output": tmp_path / "a", "channel": channels_of(SKY.total)}
    )
    np.testing.assert_allclose(again.map, result.map, atol=1e-4)
    np.testing.assert_array_equal(again.taper(), result.taper())


@pytest.mark.parametrize("domain", ["pixel", "needlet"])
def test_channels_with_no_sky_in_common_are_refused(clean, domain):
    north = np.arange(12 * 32**2) < 6000
    with pytest.raises(InputError, match=r"in common|no pixel"):
        clean(channels_of([cut(SKY.total[0], north), cut(SKY.total[1], ~north)]), domain=domain)


def test_zeros_that_look_unobserved_get_a_warning(clean):
    kept = degrees_from(32) < 70
    assert any("zero_is_missing" in w for w in clean(channels_of(SKY.total * kept)).warnings)
    result = clean(channels_of(SKY.total * kept, zero_is_missing=[True] * 6), domain="pixel")
    assert ((result.map == UNSEEN) == ~kept).all()


def test_the_middle_of_a_deep_hole_is_bridged_along_its_ring():
    maps = cut(SKY.cmb[:1], degrees_from(32, 0, 0) > 20)
    ring = slice(*2 * 32 * 31 + 128 * np.array([32, 33]))
    line, middle = completed(maps, 32)[0, ring], np.arange(-1, 1)
    assert np.isnan(maps[0, ring][np.arange(-6, 6)]).all()
    np.testing.assert_allclose(line[middle], np.interp(middle, [-2, 1], line[[-2, 1]]), rtol=1e-5)
    np.testing.assert_array_equal(completed(maps, 32, step=701)[0, ring], line)
