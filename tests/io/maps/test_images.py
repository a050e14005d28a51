"""Stokes parameters in images or tables of their own, tiles, weighted maps and WCS cards."""

import warnings
from itertools import permutations

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from layouts import gzipped, read

from needlet_pilc import InputError
from needlet_pilc.io.maps.wcs import car_of, wcs_cards

CARDS = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -3.0, "CDELT2": 3.0}
CARDS |= {"CRVAL1": 100.0, "CRVAL2": 0.0, "CRPIX1": 8.5, "CRPIX2": 3.5, "BUNIT": "uK_CMB"}
IMAGE = np.random.default_rng(0).normal(size=(3, 12, 16)).astype("f4")
SKY = IMAGE[:, ::-1, ::-1].reshape(3, -1)  # from north to south, and towards higher RA
PAIRS = ["TT", "TQ", "TU", "QQ", "QU", "UU"]
LOSSLESS = {"compression_type": "GZIP_2", "quantize_level": 0}


def write_images(path, images, cards, kind=fits.ImageHDU, **options):
    units = [kind(v, fits.Header(CARDS | c), **options) for v, c in zip(images, cards, strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path, overwrite=True)
    return path


def assert_sky(path, expected=SKY, atol=0, **keys):
    found = np.vstack([read(path, "T", **keys), read(path, "QU", **keys)])
    np.testing.assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize(
    ("card", "name"), [("EXTNAME", "{}"), ("EXTNAME", "{}_150GHz"), ("POLTYPE", "{}")]
)
def test_images_and_tables_are_named_by_their_cards_in_any_order(tmp_path, card, name):
    for order in permutations(range(3)):
        cards = [{card: name.format("TQU"[k])} for k in order]
        assert_sky(write_images(tmp_path / "a.fits", IMAGE[list(order)], cards))
        tables = [fits.PrimaryHDU()]
        for k, own in zip(order, cards, strict=True):
            tables.append(fits.BinTableHDU.from_columns([fits.Column("T", "E", array=SKY[k])]))
            tables[-1].header.update(own, ORDERING="RING", NSIDE=4)
        fits.HDUList(tables).writeto(tmp_path / "b.fits", overwrite=True)
        assert_sky(tmp_path / "b.fits", unit="uK_CMB")


def test_an_image_is_never_taken_for_what_it_may_not_be(tmp_path):
    path = write_images(tmp_path / "a.fits", IMAGE, [{}] * 3)
    read(path, "T", warnings=(said := []))
    assert [w.code for w in said] == ["several_extensions"]
    assert_sky(path, SKY[[2, 0, 1]], columns=[2, 0, 1])
    for cards in ([{}, {"EXTNAME": "U"}], [{"POLTYPE": "Q"}], [{"POLTYPE": "E"}]):
        with pytest.raises(InputError, match="no T found"):
            read(write_images(path, IMAGE[: len(cards)], cards), "T")
    q, u = (write_images(tmp_path / f"{s}.fits", IMAGE[:1], [{"POLTYPE": s}]) for s in "QU")
    with pytest.raises(InputError, match="was given as Q"):
        read({"q": u, "u": q})


def test_the_primary_image_gives_its_convention_to_the_others(tmp_path):
    first = fits.PrimaryHDU(IMAGE[0], fits.Header(CARDS | {"POLCCONV": "IAU"}))
    others = [fits.ImageHDU(IMAGE[k], fits.Header(CARDS), name="TQU"[k]) for k in (2, 1)]
    fits.HDUList([first, *others]).writeto(tmp_path / "a.fits")
    assert_sky(tmp_path / "a.fits", SKY * [[1], [1], [-1]])


@pytest.mark.parametrize("tile", [None, (1, 5, 7), (3, 12, 16)])
def test_tiles_are_read_band_by_band(tmp_path, monkeypatch, tile):
    monkeypatch.setattr("needlet_pilc.io.maps.opening._BATCH", 32)
    path = tmp_path / "a.fits"
    assert_sky(write_images(path, [IMAGE], [{}], fits.CompImageHDU, tile_shape=tile, **LOSSLESS))
    path.write_bytes(path.read_bytes()[:-2880] + bytes(2880))
    with pytest.raises(InputError, match="tiles are damaged"):
        read(path)


def test_dithered_zeros_are_warned_of(tmp_path):
    path = write_images(tmp_path / "a.fits", [IMAGE], [{}], fits.CompImageHDU, quantize_method=1)
    np.testing.assert_allclose(read(path, warnings=(said := [])), SKY[1:], atol=0.1)
    assert [w.code for w in said] == ["dithered"]


def weighted(stokes):
    """The maps times a matrix, and its triangle. Pixel 0 is unseen, and 1 seen at one angle."""
    rng, rows = np.random.default_rng(1), ["TQU".index(s) for s in stokes]
    pointing = rng.normal(size=(192, len(rows), 8))
    pointing[0], pointing[1, :, 1:] = 0, 0
    matrix = 1e-8 * pointing @ pointing.transpose(0, 2, 1)
    maps = dict(zip(stokes, np.einsum("pij,jp->ip", matrix, SKY[rows]), strict=True))
    pairs = [pair for pair in PAIRS if set(pair) <= set(stokes)]
    expected = SKY[rows].copy()
    expected[:, : 1 + (len(rows) > 1)] = np.nan
    return maps | {p: matrix[:, stokes.index(p[0]), stokes.index(p[1])] for p in pairs}, expected


@pytest.mark.parametrize("stokes", ["T", "QU", "TQU"])
@pytest.mark.parametrize("layout", ["table", "gzip", "images", "tiles"])
def test_weighted_maps_are_divided_by_their_matrix(tmp_path, stokes, layout):
    (columns, expected), path = weighted(stokes), tmp_path / "a.fits"
    header = {"WEIGHTED": True, "POLCCONV": "IAU"}
    if layout in ("table", "gzip"):
        keys = {"column_names": [*columns], "extra_header": header.items(), "dtype": float}
        hp.write_map(path, [*columns.values()], column_units="uK_CMB", **keys)
        path = gzipped(path) if layout == "gzip" else path
    else:
        cards = [header | {"POLTYPE" if len(name) == 1 else "WTYPE": name} for name in columns]
        images = [values[::-1].reshape(12, 16).copy() for values in columns.values()]
        tiles = {"kind": fits.CompImageHDU, **LOSSLESS} if layout == "tiles" else {}
        write_images(path, images[::-1], cards[::-1], **tiles)
    found = np.vstack([read(path, field) for field in ("T", "QU") if field in stokes])
    expected[-1] *= -1 if "U" in stokes else 1
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("kept", [["T", "Q", "U"], ["T", "Q", "U", "TT"], ["Q", "U", *PAIRS]])
def test_a_weighted_map_is_refused_if_it_cannot_be_undone(tmp_path, kept):
    columns = weighted("TQU")[0]
    keys = {"column_names": kept, "extra_header": [("WEIGHTED", True)], "dtype": float}
    hp.write_map(tmp_path / "a.fits", [columns[name] for name in kept], **keys)
    with pytest.raises(InputError, match=r"WEIGHTED says .* needs one each of"):
        read(tmp_path / "a.fits", unit="uK_CMB")


@pytest.mark.parametrize(
    "cards",
    [
        {"PV1_1": 20.0, "PV1_2": 0.0},
        {"PV1_0": 1.0, "PV1_1": 21.0, "PV1_2": -30.0, "CRVAL2": -30.0},
        {"CUNIT1": "arcmin", "CUNIT2": "arcmin", "CDELT1": -180.0, "CDELT2": 180.0},
        {"PC001001": -1.0, "PC002002": 2.0},
        {"PC01_01": 2.0},
        {"CD1_1": 2.0, "CD2_2": -2.0},
        {"CROTA2": 180.0},
        {"PV1_3": 90.0},
        {"RADESYS": "FK5", "EQUINOX": 2000.0, "EPOCH": 2019.5},
    ],
    ids=" ".join,
)
def test_cards_that_move_a_map_put_it_where_astropy_does(cards):
    car, frame = car_of("a", CARDS | cards, 12, 16)
    pixels = np.meshgrid(np.arange(16), np.arange(12))
    with warnings.catch_warnings(action="ignore"):
        given, written = (
            np.array(WCS(fits.Header(own)).wcs_pix2world(*pixels, 0))
            for own in (CARDS | cards, wcs_cards(car, frame))
        )
    rows, columns = np.divmod(car.image(np.arange(192)[None])[0], 16)
    longitude = (car.first_column + columns) * 360 / car.per_turn
    latitude = 90 - (car.first_row + rows) * 180 / car.per_half_turn
    for found in (written, np.array([longitude, latitude])):
        np.testing.assert_allclose((found - given + 180) % 360, 180, atol=1e-2)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ({"EPOCH": 1950.0}, "equinox 2000"),
        ({"RADECSYS": "FK4"}, "equinox 2000"),
        ({"RADESYS": "GAPPT"}, "equinox 2000"),
        ({"PV1_2": 20.0}, "circles of latitude"),
        ({"PV1_4": -90.0}, "circles of latitude"),
        ({"LONPOLE": 180.0}, "circles of latitude"),
        ({"CROTA1": 10.0}, "circles of latitude"),
        ({"PC001002": 0.1}, "circles of latitude"),
        ({"PC1_3": 0.1}, "distorts"),
        ({"A_ORDER": 2}, "distorts"),
    ],
)
def test_cards_that_turn_or_bend_a_map_are_refused(cards, words):
    with pytest.raises(InputError, match=words):
        car_of("a", CARDS | cards, 12, 16)
