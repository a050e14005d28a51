"""Maps in the CAR projection, against pixell."""

import gzip
import tomllib

import healpy as hp
import numpy as np
import pytest
from car_skies import (
    GHZ,
    LMAX,
    car_channels,
    car_map,
    channel_alm,
    components,
    geometry,
    write_car,
)
from hypothesis import given
from hypothesis import strategies as st
from pixell import enmap
from skies import relative_error, rms, to_maps, write_run

import needlet_pilc
from needlet_pilc.core.errors import Findings
from needlet_pilc.io.maps.opening import MapOpener, Stated
from needlet_pilc.io.maps.wcs import car_of, wcs_cards
from needlet_pilc.sphere.pixelization import Car

BOTH = {"method": ["ilc", "pilc"], "lmax": LMAX, "pixel_window": False}
CMB = components()[0]


def pair(values):
    return [{"file": values, "unit": "uK_CMB", "name": name} for name in "ab"]


def inner(result):
    taper = result.taper()
    return np.ones(result.map.shape[1:], bool) if taper is None else taper > 0.999


def iau(values):
    return values * np.array([1, 1, -1])[:, None, None]


VARIANTS = {
    "fejer": (geometry(), None, {}),
    "clenshaw-curtis": (geometry(variant="cc"), None, {}),
    "band": (geometry(ra=None), None, {}),
    "across 180 degrees": (geometry(ra=(230, 110)), None, {}),
    "whole, fejer": (geometry(None), None, {}),
    "whole, clenshaw-curtis": (geometry(None, variant="cc"), None, {}),
    "polar cap": (geometry((-90, -30), None), None, {}),
    "rising ra": (geometry(), lambda m: m[..., ::-1], {}),
    "north first": (geometry(), lambda m: m[:, ::-1], {}),
    "float32": (geometry(), lambda m: m.astype("f4"), {}),
    "stokes axis": (geometry(), iau, {"CTYPE3": "STOKES"}),
    "stokes axis, cosmo": (geometry(), None, {"CTYPE3": "STOKES", "POLCCONV": "COSMO"}),
    "iau": (geometry(), iau, {"POLCCONV": "IAU"}),
    "rounded steps": (geometry(degrees=2 / 3), None, {"CDELT1": -0.66667, "CDELT2": 0.66667}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_pure_cmb_comes_back_from_each_variant_on_its_own_grid_and_on_healpix(
    clean, tmp_path, name
):
    grid, change, cards = VARIANTS[name]
    values = car_map(CMB, *grid)
    path = write_car(tmp_path / "in.fits", change(values) if change else values, **cards)
    expected = values if change is iau else enmap.read_map(str(path))
    keys = BOTH | {"domain": "harmonic", "taper": 12}
    result = clean(pair(path), fits=tmp_path / "out.fits", **keys)
    found, good = enmap.read_map(str(tmp_path / "out.fits")), inner(result)
    np.testing.assert_allclose(found.posmap(), expected.posmap(), atol=1e-9)
    np.testing.assert_array_equal(result.map[:, good], found[:, good])
    assert (result.nside, result.wcs.wcs.ctype[0]) == (None, "RA---CAR")
    bound = 1e-4 if name.startswith("whole") else 0.01
    for row in range(3):
        assert relative_error(found[row][good], np.asarray(expected[row])[good]) < bound
    healpix = clean(pair(path), nside=32, **keys)
    good = inner(healpix)
    assert good.mean() > 0.05
    assert relative_error(healpix.map[1:, good], to_maps(CMB, 32)[1:, good]) < bound


@pytest.mark.parametrize("dec", [None, (-50, 20)])
def test_the_pixel_window_is_that_of_a_mean_over_each_pixel(clean, dec):
    fine, coarse = (geometry(dec, None, degrees=d) for d in (1.5 / 9, 1.5))
    means = enmap.downgrade(car_map(CMB, *fine), 9)
    # The two grids have their columns half a pixel apart, so the means bring their own WCS.
    centres = car_map(CMB, coarse[0], means.wcs)
    keys = {"domain": "harmonic", "lmax": LMAX, "taper": 15}
    channels = [channel | {"pixel_window": True} for channel in pair(means)]
    removed = clean(channels, pixel_window=False, **keys)
    good = inner(removed)
    before = relative_error(np.asarray(means)[1:, good], np.asarray(centres)[1:, good])
    assert relative_error(removed.map[:, good], np.asarray(centres)[1:, good]) < 0.15 * before
    channels = [channel | {"pixel_window": False} for channel in pair(centres)]
    applied = clean(channels, **keys)
    assert relative_error(applied.map[:, good], np.asarray(means)[1:, good]) < 0.15 * before


@pytest.mark.parametrize(
    "keys",
    [
        {"domain": "pixel", "lmax": None},
        {"domain": "pixel", "whiten": True},
        {"domain": "harmonic", "adaptive": True},
        {"domain": "needlet", "needlet": {"peaks": [0, 20, 40, 80]}},
        {"domain": "needlet", "adaptive": True},
    ],
)
def test_a_patch_is_cleaned_as_well_as_in_healpix_and_its_weights_apply_again(
    clean, tmp_path, keys
):
    grid, keys = geometry((-40, 10), None), BOTH | keys
    channels, truth = car_channels(grid, noise=0.05), np.asarray(car_map(CMB, *grid))
    result, rng = clean(channels, **keys), np.random.default_rng(0)
    latitude = 90 - np.degrees(hp.pix2ang(64, np.arange(12 * 64**2))[0])
    maps = np.array([to_maps(channel_alm(ghz), 64) for ghz in GHZ])
    maps += 0.05 * 0.98 / hp.nside2resol(64, True) * 60 * rng.standard_normal(maps.shape)
    maps[..., np.abs(latitude + 15) > 25] = np.nan
    other = clean([c | {"file": m} for c, m in zip(channels, maps, strict=True)], **keys)
    deep, other_deep = (
        np.abs(np.degrees(enmap.posmap(*grid)[0]) + 15) < 15,
        np.abs(latitude + 15) < 15,
    )
    errors = (result.map - truth)[:, deep], (other.map - to_maps(CMB, 64))[:, other_deep]
    assert rms(errors[0][1:]) < min(1.1 * rms(errors[1][1:]), 0.2 * rms(truth[1:]))
    assert rms(errors[0][0]) < 0.2 * rms(truth[0])
    again = needlet_pilc.apply(result, {"output": tmp_path / "again.h5", "channel": channels})
    assert relative_error(again.map[:, deep], result.map[:, deep]) < 1e-4


def test_healpix_channels_in_another_frame_and_masks_of_both_kinds_join_in(clean):
    grid, turn = geometry(), hp.Rotator(coord=["C", "G"])
    channels, truth = car_channels(grid), np.asarray(car_map(CMB, *grid))
    for k in (0, 3):
        alm = np.array(turn.rotate_alm(channel_alm(GHZ[k])))
        channels[k] |= {"file": to_maps(alm, 48), "frame": "galactic"}
    channels[0]["file"][:, 6000] = np.nan
    galactic = {"file": 1.0 * (np.abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.2), "frame": "G"}
    hole = enmap.enmap(1.0 * (np.hypot(*enmap.posmap(*grid)) > 0.2), grid[1])
    for mask in (None, galactic, hole):
        result = clean(channels, adaptive=True, mask=mask, taper=10, deproject=["dust"], **BOTH)
        good = inner(result) & (result.map[1] > -1e30)
        assert result.run["frame"] == "C"
        assert relative_error(result.map[1:, good], truth[1:, good]) < 0.05


def test_healpix_channels_give_a_result_on_a_named_grid(clean, tmp_path):
    channels = [c | {"frame": "equatorial"} for c in pair(to_maps(CMB, 48))]
    like = write_car(tmp_path / "like.fits", enmap.zeros(*geometry(variant="cc")))
    box = {"resolution": 90, "latitudes": [-30, 15], "longitudes": [330, 60]}
    for grid, shape in ((like, (70, 130)), (box, (30, 60))):
        clean(channels, grid=grid, fits=tmp_path / "out.fits", adaptive=True, **BOTH)
        found = enmap.read_map(str(tmp_path / "out.fits"))
        assert found.shape[1:] == shape
        assert relative_error(found, np.asarray(car_map(CMB, shape, found.wcs))) < 1e-3
    np.testing.assert_allclose(np.degrees(found.box())[:, 0], [-30, 15])


def test_spectra_on_a_car_patch_are_those_of_the_same_sky_in_healpix(clean):
    grid, keys = geometry((-50, 30), None), BOTH | {"domain": "harmonic", "pixel_window": True}
    plain = {"pixel_window": False}
    result = clean([c | plain for c in pair(car_map(CMB, *grid))], **keys)
    latitude = 90 - np.degrees(hp.pix2ang(64, np.arange(12 * 64**2))[0])
    maps = np.where(np.abs(latitude + 10) < 40, to_maps(CMB, 64), np.nan)
    other = clean([c | plain for c in pair(maps)], **keys)
    mask = {"file": 1.0 * (np.abs(latitude + 10) < 30), "frame": "C"}
    found, expected = (
        needlet_pilc.spectra(r, mask=mask, bins=[12, 24, 36, 48]) for r in (result, other)
    )
    assert found.sky_fraction == pytest.approx(expected.sky_fraction, rel=0.03)
    for name in ("TT", "EE", "BB"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.04)
    assert "pure B" in needlet_pilc.spectra(result).estimator
    assert "CAR of 360 x 80" in needlet_pilc.report(result).read_text()


def test_foregrounds_are_written_on_the_channels_grid(tmp_path):
    grid = geometry()
    channels = [c | {"depth": 3, "name": f"c{k}"} for k, c in enumerate(car_channels(grid, 0.05))]
    run = {"output": tmp_path / "o.h5", "channel": channels, "lmax": LMAX, "pixel_window": False}
    written = needlet_pilc.foregrounds(run | {"taper": 10}, tmp_path / "out", channels="c3")
    found = enmap.read_map(str(written.files["c3"]))[:, 15:-15, 20:-20]
    truth = car_map(channel_alm(GHZ[3]) - CMB, *grid)[1:, 15:-15, 20:-20]
    assert relative_error(found, np.asarray(truth)) < 0.05


@given(st.integers(1, 9), st.integers(1, 9), st.booleans(), st.booleans(), st.data())
def test_any_span_is_read_in_the_order_of_the_rings(rows, columns, south_first, ra_falls, data):
    (_, wcs), values = geometry(), np.arange(1.0, 1 + rows * columns).reshape(rows, columns)
    image = enmap.enmap(values, wcs)[:: 1 if south_first else -1, :: 1 if ra_falls else -1]
    stored = MapOpener(Findings()).scalar_map(image, None, Stated())
    start = data.draw(st.integers(0, values.size - 1))
    stop = data.draw(st.integers(start + 1, values.size))
    np.testing.assert_array_equal(
        stored.read(start, stop)[0], values[::-1, ::-1].ravel()[start:stop]
    )
    car = stored.pixelization
    theta, phi = car.rings().angles(np.arange(car.size)).T
    dec, ra = image.posmap()
    np.testing.assert_allclose(car.image(np.pi / 2 - theta), dec, atol=1e-9)
    np.testing.assert_allclose(np.exp(1j * car.image(phi)), np.exp(1j * ra), atol=1e-9)
    bare = Car(car.rows, car.columns, 180.0, 360, car.first_row, car.first_column, car.flips)
    again = car_of("", wcs_cards(bare, "C"), rows, columns)[0]
    assert (again, again.flips) == (car, car.flips)


def test_acts_own_grid_is_found_from_steps_with_few_digits():
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRPIX1": 21601, "CRPIX2": 7560.5}
    for step, columns in ((0.0083333333333333, 43200), (0.008333, 43200), (0.00833333, 5000)):
        car = car_of("", cards | {"CDELT1": -step, "CDELT2": step}, 10320, columns)[0]
        assert (car.per_turn, car.per_half_turn) == (43200, 21600)
        np.testing.assert_allclose(90 - np.degrees(car.extent), [23, -63])


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ({"CRVAL2": -30.0}, "CRVAL2 = 0"),
        ({"PC1_2": 0.1}, "no rotation"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "must be in the CAR projection"),
        ({"CDELT1": -0.7}, "whole number of pixels"),
        ({"CRPIX2": -80.0}, "beyond a pole"),
        ({"CDELT2": "wide"}, "WCS is damaged"),
    ],
)
def test_an_image_that_is_no_car_map_is_refused(clean, tmp_path, cards, words):
    path = write_car(tmp_path / "in.fits", enmap.ones((3, 20, 30), geometry()[1]), **cards)
    with pytest.raises(needlet_pilc.InputError, match=words):
        clean(pair(path))


def test_inspect_convert_and_gzip(command, tmp_path):
    values = car_map(CMB, *geometry()).astype("f4")
    values[:, :5] = 0
    path = write_car(tmp_path / "in.fits", iau(values), BUNIT="uK_CMB", CTYPE3="STOKES")
    (tmp_path / "in.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    printed = command("inspect", path).stdout
    assert "latitudes -50.00 to 20.00" in printed
    assert "IAU; U changes sign" in printed
    for source, target in (("in.fits.gz", "a.h5"), ("a.h5", "b.fits")):
        assert command("convert", tmp_path / source, tmp_path / target).returncode == 0
    found = enmap.read_map(str(tmp_path / "b.fits"))
    np.testing.assert_array_equal(found, values)
    np.testing.assert_allclose(found.posmap(), values.posmap())


def test_init_groups_acts_files_and_its_run_weighs_the_splits(command, tmp_path):
    grid, rng, paths = geometry(), np.random.default_rng(0), []
    for ghz in GHZ[1:]:
        sky, stem = (
            car_map(channel_alm(ghz), *grid),
            f"act_dr6.02_std_AA_night_pa5_f{ghz:03.0f}_4way",
        )
        for split, rms_ in enumerate((0.05, 0.05, 5, 0.1)):
            noisy = sky + rms_ * rng.standard_normal(sky.shape)
            paths.append(write_car(tmp_path / f"{stem}_set{split}_map.fits", noisy, BUNIT="uK"))
            ivar = enmap.full(*grid, rms_**-2)
            paths.append(write_car(tmp_path / f"{stem}_set{split}_ivar.fits", ivar))
    assert command("init", *sorted(paths), "-o", tmp_path / "run.toml").returncode == 0
    run = tomllib.loads((tmp_path / "run.toml").read_text())
    assert [c["name"] for c in run["channel"]] == [f"act_pa5_f{g:03.0f}" for g in GHZ[1:]]
    for channel in run["channel"]:
        assert [name.replace("map", "ivar") for name in channel["splits"]] == channel["ivar"]
        assert len(channel["splits"]) == 4
    result = needlet_pilc.clean(write_run(tmp_path / "run.toml", **run, pixel_window=False))
    truth = np.asarray(car_map(CMB, *grid))[1:]
    assert relative_error(result.map[:, inner(result)], truth[:, inner(result)]) < 0.3
    assert result.noise.shape == result.map.shape
