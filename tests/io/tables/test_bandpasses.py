"""Bandpasses against direct integrals and Planck's coefficients, and as results keep them."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from layouts import (
    assert_same,
    fits_table,
    read,
    read_bandpass,
    text_table,
    write_act_passbands,
    write_fits,
)
from scipy.integrate import quad
from skies import channels_of, make_sky, rj_to_cmb

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.core.errors import Findings
from needlet_pilc.ilc.passband import Passband
from needlet_pilc.intake.drafting import draft_run
from needlet_pilc.intake.inspection import describe
from needlet_pilc.io.file_names import HFI_TOP_HATS

GHZ = np.linspace(24, 34, 101)
FLAT = np.ones(101)
# MJy/sr per K_CMB, from Planck 2013 results IX.
PLANCK = {100: 244.1, 143: 371.74, 217: 483.69, 353: 287.45, 545: 58.04, 857: 2.27}


def in_cmb(low, high, weight, index=0):
    """K_CMB of a spectrum of nu^index in K_RJ, given the weight of brightness temperature."""
    signal = quad(lambda nu: weight(nu) * nu**index, low, high)[0]
    return signal / quad(lambda nu: weight(nu) / rj_to_cmb(nu), low, high)[0]


@pytest.mark.parametrize("ghz", [30, 150, 280, 857])
@pytest.mark.parametrize("gap", [None, 0, 1e-5])
@pytest.mark.parametrize("order", [1, -1])
def test_a_top_hat_by_its_corners(tmp_path, ghz, gap, order):
    low, high = 0.85 * ghz, 1.15 * ghz
    corners = [[low, 1], [high, 1]]
    corners = np.array(corners if gap is None else [[low - gap, 0], *corners, [high + gap, 0]])[
        ::order
    ]
    np.savetxt(tmp_path / "columns", corners)
    np.savetxt(tmp_path / "rows", corners.T)
    for given in (tmp_path / "columns", tmp_path / "rows", corners, corners.T):
        found = read_bandpass(given, ghz).cmb_per_rj
        assert found == pytest.approx(in_cmb(low, high, np.square), rel=2e-4)


def test_a_ramp_and_the_edges_in_a_run():
    ramp = read_bandpass(np.array([[200, 300], [0, 1]]), 270).cmb_per_rj
    assert ramp == pytest.approx(in_cmb(200, 300, lambda nu: (nu - 200) * nu**2), rel=1e-4)
    found = read(np.ones((2, 12)), unit="uK_RJ", bandpass=[200, 300])[0, 0]
    assert found == pytest.approx(in_cmb(200, 300, np.square), rel=1e-4)
    for keys, message in (
        ({}, "the lower and the upper edge"),
        ({"frequency": 90}, "lies outside"),
    ):
        with pytest.raises(InputError, match=message):
            read(np.ones((2, 12)), unit="uK_RJ", bandpass=[200, 300] if keys else [3, 2], **keys)


@pytest.fixture
def model(tmp_path):
    """An instrument model with the layouts of LFI and HFI."""
    lfi = fits_table("GHz", WAVENUMBER=GHZ, TRANSMISSION=FLAT, UNCERTAINITY=0 * FLAT)
    hfi = fits_table("1/cm", WAVENUMBER=GHZ, TRANSMISSION=FLAT, UNCERTAINTY=np.nan * FLAT)
    lfi.name, hfi.name = "BANDPASS_030", "BANDPASS_F857"
    return write_fits(tmp_path / "model.fits", lfi, hfi)


def test_a_stated_unit_beats_the_name_of_a_column(model, tmp_path):
    assert read_bandpass(model, None, "BANDPASS_030").nominal == pytest.approx(29)
    assert read_bandpass(model, None, "BANDPASS_F857").ghz[0] == pytest.approx(24 * 29.9792458)
    with pytest.raises(InputError, match="centred on 29 GHz, far from the channel's 857"):
        read_bandpass(model, 857, 1)
    for head in ("wavenumber[GHz] t\n", "wavenumber t\nGHz -\n", "# all in GHz\nwavenumber t\n"):
        path = text_table(tmp_path / "b", head, "{} {}", GHZ, FLAT)
        assert read_bandpass(path, None).nominal == pytest.approx(29)
    path = text_table(path, "wavenumber t\n", "{} {}", GHZ, FLAT)
    assert read_bandpass(path, 30).ghz[0] == 24
    with pytest.raises(InputError, match="give `frequency`"):
        read_bandpass(path, None)


@pytest.mark.parametrize(
    ("name", "weighting", "power", "warns"),
    [
        ("band.txt", None, 2, False),
        ("band.txt", "brightness_temperature", 0, False),
        ("LFI_BANDPASS_F030.txt", None, 0, True),
        ("wmap_bandpass_Ka11_v5.cbp", None, 0, True),
        ("lfi_030.txt", "surface_brightness", 2, False),
    ],
)
def test_what_a_transmission_weights(tmp_path, name, weighting, power, warns):
    findings, path = Findings(), text_table(tmp_path / name, "", "{} {}", [24, 34], [1, 1])
    band = read_bandpass(path, 30, findings=findings, weighting=weighting)
    expected = in_cmb(24, 34, lambda nu: nu**power, -3)
    assert band.in_cmb_units(lambda nu: nu**-3) == pytest.approx(expected, rel=2e-5)
    assert len(findings.warnings) == warns


def test_other_columns_are_not_taken_for_the_band(tmp_path):
    passed, path, findings = np.exp(-((GHZ - 28) ** 2)), tmp_path / "b", Findings()
    for head, columns in {
        ",freq,band\n": (range(101), GHZ, passed),
        "error,nu,band\n": (FLAT, GHZ, passed),
        "GHz,other,response [dB]\n": (GHZ, FLAT, 10 * np.log10(passed)),
    }.items():
        band = read_bandpass(text_table(path, head, "{},{},{}", *columns), 30)
        assert band.shares @ band.ghz == pytest.approx(28, rel=1e-5)
    read_bandpass(text_table(path, "", "{} {} {}", GHZ, FLAT, passed), 30, findings=findings)
    assert "choose with `column`" in findings.warnings[0]
    assert read_bandpass(path, 30, None, 2).transmission[0] == passed[0]
    with pytest.raises(InputError, match="counts the rows"):
        read_bandpass(text_table(path, "", "{} {} {}", range(101), GHZ, passed), 50)
    with pytest.raises(InputError, match="several bands"):
        read_bandpass(text_table(path, "", "{} {}", [*GHZ, *GHZ], [*FLAT, *passed]), 30)


def banded_run(clean, bandpass):
    channels = channels_of(make_sky(16).total[:3])
    channels[0] |= {"unit": "uK_RJ", "frequency": 280, "bandpass": bandpass}
    own = [{key: channel[key] for key in ("file", "unit")} for channel in channels]
    return clean(channels, domain="pixel"), own


def test_apply_has_the_passband_of_the_run(clean, tmp_path):
    corners = np.array([[240.0, 320], [1, 1]])
    result, own = banded_run(clean, {"file": corners, "weighting": "Brightness temperature"})
    assert_same(
        needlet_pilc.apply(result, {"output": tmp_path / "a.h5", "channel": own}).map, result.map
    )
    with h5py.File(result.path) as file:
        ghz, passed = file["recipe/channels/0/bandpass"]
    assert_same(passed * ghz**2, np.full(ghz.size, 280**2))


def test_apply_keeps_the_coarse_samples_of_an_earlier_result(clean, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(Passband, "tabulated", Passband.sampled)
        result, own = banded_run(clean, np.array([[240.0, 280, 320], [1, 1, 1]]))
    assert_same(
        needlet_pilc.apply(result, {"output": tmp_path / "a.h5", "channel": own}).map, result.map
    )


@pytest.mark.parametrize("ghz", HFI_TOP_HATS)
def test_plancks_last_bands_without_their_tables(tmp_path, ghz):
    np.save(path := tmp_path / "map.npy", np.ones((2, 12)))

    def convert(**keys):
        warnings = []
        found = read(path, unit="MJy/sr", frequency=ghz, warnings=warnings, **keys)
        return 1e6 / found[0, 0], warnings

    assert convert(bandpass=HFI_TOP_HATS[ghz]) == (pytest.approx(PLANCK[ghz], rel=1e-3), [])
    assert {545: "2 % off", 857: "58 % off"}[ghz] in convert()[1][0]


def test_inspect_lists_a_model_and_init_uses_it(model, tmp_path):
    assert (
        "table",
        "BANDPASS_030: 101 rows of WAVENUMBER, TRANSMISSION, UNCERTAINITY",
    ) in describe(model)
    assert ("range", "24 to 34 GHz") in describe(model, extension="BANDPASS_030")
    hdu = fits_table("MJy/sr", I_STOKES=np.arange(12.0))
    hdu.header["ORDERING"] = "RING"
    path, run = write_fits(tmp_path / "HFI_SkyMap_857_2048.fits", hdu), tmp_path / "run.toml"
    assert "\nbandpass = [712.8, 1012.9]  # CHECK" in draft_run([path], run)
    assert '{file = "model.fits", extension = "BANDPASS_F857"}' in draft_run([model, path], run)


@pytest.mark.parametrize("ghz", PLANCK)
def test_hfi_model_gives_plancks_coefficients(public, ghz):
    path = public("instruments/HFI_RIMO_R1.10_onlybandpasses.fits.gz")
    band = read_bandpass(path, None, f"BANDPASS_F{ghz}")
    assert 1e-6 / band.kelvin_per_jansky == pytest.approx(PLANCK[ghz], rel=1e-3)


@pytest.mark.parametrize("name", ["030", "044", "070"])
def test_lfi_model_weights_brightness_temperature(public, name):
    path = public("instruments/LFI_RIMO_R3.31.fits")
    table = fits.getdata(path, f"BANDPASS_{name}")
    ghz, passed = table["WAVENUMBER"], table["TRANSMISSION"]
    expected = np.trapezoid(passed / ghz**3, ghz) / np.trapezoid(passed / rj_to_cmb(ghz), ghz)
    band = read_bandpass(path, None, f"BANDPASS_{name}")
    assert band.in_cmb_units(lambda nu: nu**-3) == pytest.approx(expected, rel=2e-5)


def test_acts_passbands_weight_brightness_temperature_within_their_bounds(tmp_path):
    path = write_act_passbands(tmp_path / "bands.h5", PA5_f090=(79, 112), PA5_f150=(126, 171))
    band = read_bandpass(path, 90, "pa5_f090")
    assert band.shares @ band.ghz == pytest.approx((79 + 112) / 2, abs=0.01)
    assert 74 < band.ghz[0] < band.ghz[-1] < 117
    assert read_bandpass(path, None, "PA5_f150").ghz[-1] < 176
    with pytest.raises(InputError, match=r"2 tables \(PA5_f090, PA5_f150\).*extension"):
        read_bandpass(path, 90)
