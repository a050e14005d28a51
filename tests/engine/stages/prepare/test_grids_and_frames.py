"""Channels that differ in nside, frame or beam, and masks on other grids."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from layouts import nested, table, write_fits, write_stokes
from skies import FREQUENCIES, channels_of, dust_scaling, make_sky, relative_error, to_alm, to_maps

from needlet_pilc import InputError
from needlet_pilc.core.streams import InMemory
from needlet_pilc.sphere.beams import log_gaussian_beam, pixel_window
from needlet_pilc.sphere.resample import SkyMap

DOMAINS = ["pixel", "harmonic", "needlet"]
BOTH = ["ilc", "pilc"]
SKY = make_sky(16, band_limited=True)
LMAX = 32


def filtered(alm, beams):
    return np.array([hp.almxfl(a, b) for a, b in zip(alm, beams, strict=True)])


def rotated(alm, source, target):
    return alm if source == target else np.array(hp.Rotator(coord=[source, target]).rotate_alm(alm))


@pytest.mark.parametrize("nside", [32, 64, 256, 1024, 2048])
def test_pixel_windows_agree_with_the_public_tables(public, nside):
    public = fits.getdata(public(f"pixwin/pixel_window_n{nside:04d}.fits"))
    for column, spin in enumerate((0, 2)):
        expected = public.field(column).ravel()[2 : 2 * nside + 1]
        np.testing.assert_allclose(pixel_window(nside, 2 * nside, spin)[2:], expected, rtol=1e-3)


def test_the_beam_of_q_and_u_is_the_spin_2_one():
    expected = hp.gauss_beam(np.radians(10), 40, pol=True).T
    for row, spin in enumerate((0, 2)):
        np.testing.assert_allclose(np.exp(log_gaussian_beam(600, 40, spin))[2:], expected[row, 2:])


@pytest.mark.parametrize("frame", ["G", "C"])
def test_frames_are_rotated_as_spin_2(clean, tmp_path, frame):
    """A wrong rotation would leave that channel's CMB, and so the whole result, different."""
    alms, own = [to_alm(maps) for maps in SKY.total], "GCEGCE"
    words = {"G": "GALACTIC", "C": "Q", "E": "ecliptic"}
    files = [
        write_stokes(tmp_path / f"{k}", to_maps(rotated(alm, "G", f), 16), COORDSYS=words[f])
        for k, (alm, f) in enumerate(zip(alms, own, strict=True))
    ]
    keys = {"method": BOTH, "domain": "harmonic"}
    found = clean(channels_of(files), frame=frame, **keys)
    expected = clean(channels_of([to_maps(rotated(a, "G", frame), 16) for a in alms]), **keys)
    assert found.run["frame"] == frame
    assert relative_error(found.map[0], expected.map[0]) < 1e-3
    assert relative_error(found.map[1:], expected.map[1:]) < 1e-2


def test_a_channel_without_a_frame_among_several_is_refused(clean):
    with pytest.raises(InputError, match="need a `frame`: c2"):
        clean(channels_of(SKY.total[:3], frame=["G", "C", None]))


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("nside", [None, 16, 24])
def test_mixed_nside_keeps_the_cmb_with_the_result_s_pixel_window(clean, domain, nside):
    def observed(own):
        windows = [pixel_window(own, LMAX, spin) for spin in (0, 2, 2)]
        return to_maps(filtered(SKY.cmb_alm, windows), own)

    # With the CMB alone, any mismatch between channels would be used to cancel it.
    channels = channels_of([observed(own) for own in (16, 32, 16)], gain_error=[0.05] * 3)
    result = clean(channels, method=BOTH, domain=domain, nside=nside, lmax=LMAX)
    expected = observed(nside or 32)
    assert relative_error(result.map[0], expected[0]) < 1e-3
    assert relative_error(result.map[1:], expected[1:]) < 1e-3


def test_a_coarse_channel_sits_out_past_its_band_limit(clean):
    sky = make_sky(32)
    maps = [*sky.total[:5], to_maps(to_alm(sky.total[5], 32), 16)]
    keys = {"domain": "harmonic", "harmonic": {"edges": [0, 33, 65]}, "pixel_window": False}
    result = clean(channels_of(maps), **keys)
    assert "channel 'c5' sits out past l = 32: its nside is 16" in result.warnings
    assert result.weights()[0, 5] != 0
    assert result.weights()[1, 5] == 0
    np.testing.assert_allclose(result.weights().sum(axis=1), 1)


@pytest.mark.parametrize("domain", DOMAINS)
def test_beam_tables_with_their_own_t_e_and_b(clean, domain):
    ell = np.arange(60)
    beams = [1 / (1 + np.outer([1, 2, 4], ell**2) * 1e-4 * (k + 1)) for k in range(6)]
    alms = [to_alm(maps) for maps in SKY.total]
    maps = [to_maps(filtered(alm, beam), 16) for alm, beam in zip(alms, beams, strict=True)]
    keys = {"method": BOTH, "domain": domain, "fwhm": 200}
    found = clean(channels_of(maps, beam=[np.vstack([ell, beam]) for beam in beams]), **keys)
    expected = clean(channels_of([to_maps(alm, 16, 200) for alm in alms]), **keys)
    assert relative_error(found.map[0], expected.map[0]) < 1e-3
    assert relative_error(found.map[1:], expected.map[1:]) < 1e-2


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("beam", [np.ones(21), 1.0 * (np.arange(60) <= 20)], ids=["short", "zero"])
def test_a_channel_sits_out_where_its_beam_table_ends(clean, domain, beam):
    maps = SKY.cmb + SKY.noise / 100  # `gain_error` keeps weights from fitting so faint a noise
    maps[1] = to_maps(filtered(to_alm(maps[1]), [np.ones(21)] * 3), 16)
    keys = {"needlet": {"peaks": [0, 10, 20, 32]}, "harmonic": {"edges": [0, 21, 33]}}
    channels = channels_of(maps, beam=[np.ones(60), beam, *[np.ones(60)] * 4])
    result = clean(channels, domain=domain, gain_error=0.05, **keys)
    assert any("'c1' sits out past l = 20: its beam table ends" in w for w in result.warnings)
    assert relative_error(result.map, SKY.cmb[1:]) < 2e-3


def test_constraints_lose_the_row_of_a_channel_that_sits_out(clean):
    beams = [np.ones(21), *[np.ones(60)] * 5]
    keys = {"needlet": {"peaks": [0, 10, 20, 32]}, "deproject": "dust"}
    weights = clean(channels_of(SKY.total, beam=beams), **keys).weights(-1)
    assert not weights[:, 0].any()
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights @ dust_scaling(np.array(FREQUENCIES)), 0, atol=1e-6)


def pilc_weights(maps, weight):
    p = maps[:, 1] + 1j * maps[:, 2]
    solved = np.linalg.solve((p.conj() * weight) @ p.T, np.ones(len(p)))
    return solved / solved.sum()


def latitude_mask(nside, degrees=20):
    return np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]) > degrees


@pytest.mark.parametrize("nside", [4, 16, 64])
@pytest.mark.parametrize("dtype", ["f4", "f8", "u1", "i2", "i8", "?"])
def test_masks_of_any_type_and_nside(clean, tmp_path, nside, dtype):
    mask = latitude_mask(nside).astype(dtype)
    if mask.dtype.kind == "f":
        mask *= np.linspace(0.2, 1, mask.size)
    path = write_fits(tmp_path / "m", table({"M": nested(mask)}, None, ORDERING="NESTED", NPIX=7))
    result = clean(channels_of(SKY.total), domain="pixel", mask=path)
    expected = pilc_weights(SKY.total, hp.ud_grade(mask.astype(float), 16))
    np.testing.assert_allclose(result.weights(), expected, atol=1e-4)
    assert (result.map != hp.UNSEEN).all()


def test_a_mask_with_several_columns(clean, tmp_path):
    cuts = {"GAL020": 53, "GAL060": 24, "GAL080": 12}
    masks = {name: latitude_mask(16, cut).astype("u1") for name, cut in cuts.items()}
    path = write_fits(tmp_path / "m", table(masks, None))
    unchosen = clean(channels_of(SKY.total), domain="pixel", mask=path)
    assert any("first column, GAL020, which keeps 20 %" in w for w in unchosen.warnings)
    for column in ("gal060", 1):
        chosen = clean(
            channels_of(SKY.total), domain="pixel", mask={"file": path, "column": column}
        )
        expected = pilc_weights(SKY.total, masks["GAL060"])
        np.testing.assert_allclose(chosen.weights(), expected, atol=1e-4)


def test_a_mask_in_another_frame():
    x, y, z = hp.pix2vec(64, np.arange(12 * 64**2))
    smooth = x + 2 * y * z
    seen = SkyMap(InMemory(smooth.astype(np.float32)), "G").at_nside(16, "C", average=True)
    expected = hp.ud_grade(hp.Rotator(coord="GC").rotate_map_pixel(smooth), 16)
    assert relative_error(seen.read()[0], expected) < 0.01


@pytest.mark.parametrize("domain", ["harmonic", "needlet"])
def test_a_mask_keeps_a_contaminated_region_from_the_weights(clean, domain):
    sky, latitude = make_sky(32), hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1]
    scale = np.random.default_rng(1).uniform(-1, 1, (6, 1, 1))
    plane = to_maps(to_alm(sky.dust * np.exp(-((latitude / 8) ** 2))), 32, fwhm=400)
    dirty = sky.total + scale * plane
    far, changes = np.abs(latitude) > 50, []
    for mask in (np.abs(latitude) > 35, None):
        one, other = (
            clean(channels_of(maps), mask=mask, domain=domain, needlet={"peaks": [32]}).map[:, far]
            for maps in (dirty, sky.total)
        )
        changes.append(relative_error(one, other))
    assert changes[0] < changes[1] / 10


def test_cells_deep_inside_a_mask_widen_their_window(clean):
    sky, kept = make_sky(32), latitude_mask(32, 50)
    result = clean(channels_of(sky.total), mask=kept, needlet={"peaks": [32], "bias": 0.05})
    assert len(result.weights(0)) > 20
    # With one spectrum everywhere, weights from far away do as well as local ones.
    inside, outside = (relative_error(result.map[:, s], sky.cmb[1:, s]) for s in (~kept, kept))
    assert inside < 1.3 * outside
