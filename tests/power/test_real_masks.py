"""Default spectra of WMAP's and Planck's maps under their own masks."""

import healpy as hp
import numpy as np
from skies import channels_of

from needlet_pilc import spectra


def by_sky_fraction(sky, mask, edges):
    """TT as the masked map's spectrum over the share of the sky, which is good to about sigma."""
    centred = hp.remove_dipole(np.where(mask > 0, sky, hp.UNSEEN))
    power = hp.anafast(np.where(mask > 0, centred, 0), lmax=edges[-1] - 1) / mask.mean()
    return np.add.reduceat(power, edges[:-1]) / np.diff(edges)


def test_wmap_gives_the_same_sound_spectra_masked_or_with_unseen_pixels(public, clean):
    mask = public("wmap/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    name = "wmap_band_iqumap_r9_7yr_{}_v4_udgraded32{}.fits"
    whole, cut = (
        clean(
            [{"file": mask.with_name(name.format(band, end)), "unit": "mK_CMB"} for band in "VW"],
            method=["ilc", "pilc"],
            domain="pixel",
            mask=mask,
            pixel_window=False,
        )
        for end in ("", "_masked")
    )
    found, unseen = spectra(whole, mask=mask), spectra(cut)
    for name in ("TT", "EE", "BB"):
        assert (found[name] > 0).all()
        np.testing.assert_allclose(unseen[name], found[name], rtol=1e-3)
    rough = by_sky_fraction(whole.map[0].astype(float), hp.read_map(mask), found.edges)
    assert np.abs((found["TT"] - rough) / found.sigma("TT")).max() < 3
    assert 0.35 < found.sky_fraction < hp.read_map(mask).mean()
    assert f"effective {100 * found.sky_fraction:.3g} %" in found.table()


def test_smica_under_the_common_mask_is_smica_on_the_whole_sky(public, clean):
    sky = hp.read_map(public("real/map_smica_nside_128.fits"))
    result = clean(channels_of([sky, sky], fwhm=[60, 60]), method="ilc", domain="pixel")
    mask = public("real/com_mask_cutoff_0.9_nside_128.fits")
    found, whole = spectra(result, mask=mask, lmin=12), spectra(result, lmin=12)
    assert found.sky_fraction > 0.5
    assert np.abs((found["TT"] - whole["TT"]) / found.sigma("TT")).max() < 3
