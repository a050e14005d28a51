"""`init` on a folder as ACT and Planck release them."""

import tomllib

import healpy as hp
import numpy as np
from astropy.io import fits
from layouts import fits_table, write_act_passbands

from needlet_pilc.intake.drafting import draft_run

ELL = np.arange(300)
BEAM = np.exp(-((ELL / 900) ** 2))


def drafted(folder, *names):
    for name in names:
        unit = "uK^-2" if "xlink" in name or "ivar" in name or "div" in name else "uK_CMB"
        hp.write_map(folder / name, np.full((3, 12), 2.0), column_units=unit, dtype=float)
    text = draft_run([folder / name for name in names], folder / "run.toml")
    return text, tomllib.loads(text)["channel"]


def test_acts_maps_get_their_own_beams_and_passbands_and_nothing_else_is_a_channel(tmp_path):
    bands = ["pa5_f090", "pa6_f090", "pa5_f150"]
    (tmp_path / "beams").mkdir()
    for band in bands:
        for split, kind in (("coadd", "cmb"), ("coadd", "mono"), ("set0", "cmb")):
            name = f"beams/{split}_{band}_night_beam_tform_jitter_{kind}.txt"
            np.savetxt(tmp_path / name, np.c_[ELL, 1e-7 * BEAM])
    edges = {"PA5_f090": (79, 112), "PA6_f090": (78, 111), "PA5_f150": (126, 171)}
    write_act_passbands(tmp_path / "AdvACT_Passbands.h5", **edges)
    names = [
        f"act_dr6.02_std_AA_night_{band}_4way_set{split}_{kind}.fits"
        for band in bands
        for split in range(2)
        for kind in ("map", "map_srcfree", "ivar", "xlink", "div")
    ]
    channels = drafted(tmp_path, *names)[1]
    assert len(channels) == 3
    for band, group, channel in zip(bands, edges, channels, strict=True):
        assert channel["splits"] == [n for n in names if band in n and n.endswith("map.fits")]
        assert channel["beam"] == f"beams/coadd_{band}_night_beam_tform_jitter_cmb.txt"
        assert channel["bandpass"] == {"file": "AdvACT_Passbands.h5", "extension": group}
        assert "fwhm" not in channel


def test_a_smoothed_map_gets_no_beam_and_a_tie_is_left_to_the_user(tmp_path):
    for name in ("Bl_T_R3.01_fullsky_100x100", "Bl_T_R3.01_fullsky_143x143"):
        table = fits_table(TEMPERATURE=BEAM)
        fits.HDUList([fits.PrimaryHDU(), table]).writeto(tmp_path / f"{name}.fits")
    for name in ("beam_30GHz_old.txt", "beam_30GHz_new.txt", "beam_40GHz.txt"):
        np.savetxt(tmp_path / name, np.c_[ELL, BEAM])
    names = ["sky_30GHz", "sky_40GHz", "HFI_SkyMap_100_full", "HFI_SkyMap_143_smoothed_1deg"]
    text, channels = drafted(tmp_path, *(f"{name}.fits" for name in names))
    beams = [None, "beam_40GHz.txt", "Bl_T_R3.01_fullsky_100x100.fits", None]
    assert [channel.get("beam") for channel in channels] == beams
    assert text.count("TODO: choose one of these beam tables") == 2
