"""Units against astropy and Planck's coefficients, and the warnings about levels."""

import healpy as hp
import numpy as np
import pytest
from astropy import units
from layouts import assert_same, read, small_sky, write_stokes
from skies import channels_of, dust_scaling, make_sky, synchrotron_scaling, write_channels

from needlet_pilc import InputError
from needlet_pilc.io.units import parse_unit

ONES = np.ones((2, 12), np.float32)
SPELLINGS = {
    "K_CMB": ["Kcmb", "K_cmb", "KCMB", "K (CMB)", "K CMB", "kelvin_cmb", "K, thermodynamic"],
    "mK_CMB": ["mK,thermodynamic", "mK, thermodynamic", "MK_CMB", "mK thermodynamic temperature"],
    "uK_CMB": [
        "muK_CMB",
        "\u00b5K_CMB",
        "\u03bcK_cmb",
        r"$\mu K_{\rm CMB}$",
        "microK_CMB",
        "uKcmb",
    ],
    "K_RJ": ["Krj", "K_b", "K Rayleigh-Jeans", "K, antenna"],
    "uK_RJ": ["UK_RJ", "uK_ant"],
    "MJy/sr": ["MJy sr-1", "MJy / sr", "MJY/SR", "mjy/sr", "MJy.sr^-1", "MJy sr**(-1)"],
    "Jy/sr": ["Jy sr-1", "jy/steradian"],
    "mJy/sr": ["mJy / sr"],
    "uK": ["muK"],
}


def factor(unit, **keys):
    return float(read(ONES, unit=unit, **keys)[0, 0])


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    assert {parse_unit(text).name for text in [name, *SPELLINGS[name]]} == {name}


@pytest.mark.parametrize("text", ["K_CMB^2", "Jy/beam", "1e-6 K_CMB", "counts", "K_CMB/sr", "MJy"])
def test_other_quantities_are_not_units_of_a_map(text):
    assert parse_unit(text) is None


@pytest.mark.parametrize("ghz", [0.408, 23, 100, 353, 857])
@pytest.mark.parametrize("unit", ["K_RJ", "mK_RJ", "uK_RJ", "MJy/sr", "Jy/sr"])
def test_conversion_agrees_with_astropy(unit, ghz):
    one = 1 * units.Unit(unit.removesuffix("_RJ"))
    flux = one.to("Jy/sr", units.brightness_temperature(ghz * units.GHz))
    expected = flux.to_value(
        "uK", units.thermodynamic_temperature(ghz * units.GHz, 2.7255 * units.K)
    )
    assert factor(unit, frequency=ghz) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("ghz", "mjy_per_kelvin"), [(100, 244.1), (353, 287.45)])
def test_planck_coefficients(public, ghz, mjy_per_kelvin):
    """The band averages of Planck 2013 results IX."""
    bandpass = public(f"bandpass/HFI_BANDPASS_F{ghz}_reformat.txt")
    found = 1e6 / factor("MJy/sr", frequency=ghz, bandpass=bandpass)
    assert found == pytest.approx(mjy_per_kelvin, rel=2e-3)


def test_rj_over_a_band_agrees_with_a_direct_integral():
    ghz = np.linspace(250, 350, 201)
    passed, nu = np.exp(-(((ghz - 290) / 25) ** 2)), ghz * units.GHz
    rj, cmb = (
        np.trapezoid(passed * (1 * units.K).to_value("Jy/sr", equivalence), ghz)
        for equivalence in (
            units.brightness_temperature(nu),
            units.thermodynamic_temperature(nu, 2.7255 * units.K),
        )
    )
    found = factor("uK_RJ", frequency=300, bandpass=np.array([ghz, passed]))
    assert found == pytest.approx(rj / cmb, rel=1e-6)


def test_the_run_file_overrides_the_header_and_says_so(tmp_path):
    path, warnings = write_stokes(tmp_path / "m.fits", small_sky(), unit="Kcmb"), []
    assert_same(read(path, unit="k_cmb"), small_sky()[1:] * 1e6)
    assert_same(read(path, unit="mK_CMB", warnings=warnings), small_sky()[1:] * 1e3)
    assert "m.fits: the header gives the unit as 'Kcmb' and the run file as 'mK_CMB'" in warnings[0]


def test_rj_needs_a_frequency_unless_the_map_is_external():
    with pytest.raises(InputError, match="needs `frequency` or `bandpass`"):
        factor("K_RJ")
    assert factor("K_RJ", external=True) == 1


# GHz, and the noise of Q or U in uK_CMB arcmin
WMAP = {22.8: 600, 33: 600, 40.7: 580, 60.8: 700, 93.5: 900}
PLANCK = {28.4: 210, 44.1: 240, 70.4: 300, 100: 118, 143: 70, 217: 105, 353: 440}
CORE = {45: 9, 75: 4.7, 105: 4.6, 165: 4.6, 255: 10, 375: 119, 555: 626, 795: 22200}
SURVEYS = {
    "planck": PLANCK | {545: 1200, 857: 27000},
    "wmap": WMAP,
    "core": CORE,
    "wmap and planck": WMAP | PLANCK,
    "wmap and core": WMAP | CORE,
    "low frequencies and planck": {2.303: 24000, 11.1: 2400, 16.8: 2200} | PLANCK,
}


def survey(depths, pixel_arcmin):
    """Values as at high latitude. Only their size matters, so they have no structure."""
    rng = np.random.default_rng(0)
    cmb, dust, synchrotron = rng.standard_normal((3, 3, 768))
    cmb *= np.array([[90], [1], [1]]) * (1 if pixel_arcmin > 20 else [[1.2], [5], [5]])
    dust, synchrotron = (
        np.exp(dust[0]) * 3 * [[15], [1], [1]] * dust,
        synchrotron * [[40], [5], [5]],
    )
    return [
        {
            "file": cmb
            + dust * dust_scaling(ghz)
            + synchrotron * synchrotron_scaling(ghz)
            + rng.standard_normal(cmb.shape) * depth / pixel_arcmin,
            "name": f"f{ghz}",
            "frequency": ghz,
            "unit": "uK_CMB",
        }
        for ghz, depth in depths.items()
    ]


def level_warnings(clean, channels, method=("ilc", "pilc")):
    return [w for w in clean(channels, method=method, domain="pixel").warnings if "`unit`" in w]


@pytest.mark.parametrize("pixel_arcmin", [3.4, 55])
@pytest.mark.parametrize("name", SURVEYS)
def test_real_surveys_raise_no_alarm(clean, name, pixel_arcmin):
    assert not level_warnings(clean, survey(SURVEYS[name], pixel_arcmin))


def test_a_monopole_raises_no_alarm(clean):
    channels = survey(PLANCK, 55)
    channels[3]["file"][0] += 2.7255e6
    assert not level_warnings(clean, channels)


def test_public_maps_raise_no_alarm(clean, public):
    def total(ghz):
        paths = [public(f"pysm/{n}_{ghz}GHz.fits") for n in ("cmb_c1", "dust_d1", "synch_s1")]
        return hp.ud_grade(sum(hp.read_map(path, None) for path in paths), 32)

    channels = [{"file": total(g), "frequency": g, "unit": "uK_RJ"} for g in (30, 100, 353)]
    for band, ghz in (("V", 61), ("W", 94)):
        path = public(f"wmap/wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits")
        channels.append({"file": path, "frequency": ghz, "unit": "mK_CMB"})
    assert not level_warnings(clean, channels)


@pytest.mark.parametrize("method", ["ilc", "pilc"])
@pytest.mark.parametrize("error", [1e-3, 1e3])
@pytest.mark.parametrize("wrong", [0, 3, 6])
def test_a_wrong_prefix_is_pinned_on_its_channel(clean, wrong, error, method):
    channels = survey(PLANCK, 14)
    channels[wrong]["file"] *= error
    (warning,) = level_warnings(clean, channels, method)
    assert warning.startswith(f"channel '{channels[wrong]['name']}'")


def test_kelvin_taken_for_microkelvin_everywhere(clean):
    assert "unlike the sky's" in level_warnings(clean, channels_of(make_sky(16).total * 1e-6))[0]


def test_a_file_listed_twice_even_through_a_link(clean, tmp_path):
    channels = write_channels(tmp_path, make_sky(16).total[:3])
    (tmp_path / "link.fits").symlink_to(channels[0]["file"])
    twice = channels[0] | {"file": tmp_path / "link.fits", "name": "again"}
    warnings = clean([*channels, twice], domain="pixel").warnings
    assert sum("is listed twice, as 'c0' and 'again'" in warning for warning in warnings) == 1
