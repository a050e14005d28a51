"""Two cut-outs of one CAR grid have the cross-spectra of their overlap, cut out by hand."""

import numpy as np
import pytest
from car_skies import geometry, write_car
from pixell import enmap

from needlet_pilc import InputError, clean, spectra

SKIES = np.random.default_rng(0).standard_normal((3, 2, 45, 90))
SKIES[1:] += SKIES[0]
KEYS = {"fwhm": 0, "bins": 12, "lmax": 25, "apodize": 0}


def cut(k, dec, ra, degrees=4.0, variant="fejer1"):
    """Right ascension falls from the first of `ra` to the second."""
    (rows, columns), wcs = geometry(dec, ra, variant, degrees)
    row, column = round((90 + dec[0]) / degrees), round((180 - (ra or [180])[0]) / degrees)
    values = SKIES[k].take(range(row, row + rows), 1, mode="wrap")
    return enmap.enmap(values.take(range(column, column + columns), 2, mode="wrap"), wcs)


def assert_same(found, expected):
    assert found.sky_fraction == pytest.approx(expected.sky_fraction)
    for name in ("EE", "BB", "EB", "BE"):
        assert (np.abs(found[name] - expected[name]) < 1e-3 * expected.sigma(name)).all()


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ((80, -60), (40, -100), (40, -60)),
        ((100, -60), (140, 20), (100, 20)),
        ((240, 100), (-140, -280), (220, 100)),
        (None, (60, -60), (60, -60)),
        (None, None, None),
    ],
)
def test_the_overlap_is_measured_wherever_it_lies(first, second, shared):
    one, other = cut(1, (-62, 22), first), cut(2, (-42, 50), second)
    expected = spectra(*(cut(k, (-42, 22), shared) for k in (1, 2)), **KEYS)
    assert_same(spectra(one, other, **KEYS), expected)
    plain = {"file": np.asarray(other)[:, ::-1, ::-1], "wcs": other[:, ::-1, ::-1].wcs}
    np.testing.assert_allclose(spectra(plain, one, **KEYS)["EB"], expected["BE"], rtol=1e-3)


def test_wide_cutouts_that_meet_at_both_ends_use_both_parts():
    dec = (-42, 22)
    whole = [cut(k, dec, None) for k in (1, 2)]
    whole[0][..., :5] = whole[0][..., -5:] = whole[1][..., 35:55] = np.nan
    found = spectra(cut(1, dec, (160, -160)), cut(2, dec, (320, 40)), **KEYS)
    assert_same(found, spectra(*whole, **KEYS))


def test_results_and_their_copies_are_cut_too(tmp_path):
    def cleaned(ra, order):
        channels = [{"file": cut(k, (-42, 22), ra), "unit": "uK_CMB", "fwhm": 0} for k in order]
        return clean({"channel": channels, "domain": "pixel", "method": "prilc"})

    one, other = cleaned((80, -60), (0, 1)), cleaned((40, -100), (0, 2))
    keys = {key: value for key, value in KEYS.items() if key != "fwhm"}
    wcs = geometry((-42, 22), (40, -60), degrees=4.0)[1]
    expected = spectra(one.map[..., 10:], other.map[..., :25], wcs=wcs, **KEYS)
    assert_same(spectra(one, other, **keys), expected)
    assert_same(spectra(one, other.save(tmp_path / "copy.fits"), **keys), expected)
    path = write_car(tmp_path / "map.fits", enmap.enmap(one.map, one.wcs), BUNIT="uK_CMB")
    assert_same(spectra(path, other, **KEYS), expected)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (((-42, 22), (160, 60)), "not overlap.*longitudes 322 to 42.*longitudes 62 to 162"),
        (((22, 50), None), "latitudes -42 to 22 at .* latitudes 22 to 50 at all longitudes"),
        (((-42, 22), (40, -40), 2.0), "of 240 x 240 and 120 x 120 arcmin"),
        (((-42, 22), (40, -40), 4.0, "CC"), "shifted by 0.5 of a row"),
    ],
)
def test_other_pairs_are_refused_with_how_they_differ(other, words):
    with pytest.raises(InputError, match=words):
        spectra(cut(1, (-42, 22), (40, -40)), cut(2, *other), **KEYS)


@pytest.mark.parametrize("frame", [None, "C"])
def test_a_healpix_mask_without_a_frame_gets_a_warning(frame):
    mask = {"file": np.ones(768), "frame": frame}
    found = spectra(cut(1, (-42, 22), (40, -40)), mask=mask, **KEYS)
    assert ("mask_frame" in [w.code for w in found.warnings]) == (frame is None)
