"""Instruments by name, and tables of them as people write those."""

from dataclasses import astuple

import numpy as np
import pytest
from skies import rj_to_cmb

from needlet_pilc import InputError
from needlet_pilc.sky.instruments import load_instrument

EXPECTED = [[27.5, 90, 36, 36 / 2**0.5], [93, 30, 2.4, 2.4 / 2**0.5]]


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "table.txt").write_text(text, "utf-8")
        return np.array([astuple(d)[1:] for d in load_instrument(tmp_path / "table.txt")])

    return read


@pytest.mark.parametrize(
    "text",
    [
        "27.5 90 36\n93 30 2.4",
        "name GHz fwhm depth\na 27.5 90 36\nb 93 30 2.4\nTotal 120.5 120 38.4",
        "27,5 90,0 36,0\n93,0 30,0 2,4",
        "27.5GHz 90 36\n93 30 2.4",
        "27.5 GHz 90' 36\n93000MHz 0.5deg 2.4",
        "27GHz 27.5 90 36\n90GHz 93 30 2.4",
        "LF1 27.5 90 36 a guess from 2019\nMF1 93 30 2.4",
        "Design of 2019, with 2 channels\nGHz fwhm depth\n27.5 90 36\n\n93 30 2.4 # best",
        "# frequency, beam and depth of our two channels\n27.5 90 36\n93 30 2.4",
        "freq[GHz] fwhm[deg] depth[uK arcmin]\n27.5 1.5 36\n93 0.5 2.4",
        "# nu (MHz)  beam (arcsec)  noise (\u00b5K deg)\n27500 5400 0.6\n93000 1800 0.04",
        "freq_Hz,fwhm_deg,sens_mK_arcmin\n27.5e9,1.5,0.036\n93e9,0.5,0.0024",
        "freq fwhm depth\nGHz deg uK-arcmin\n27.5 1.5 36\n93 0.5 2.4",
        "freq fwhm depth\n[GHz] [deg] [uK arcmin]\n27.5 1.5 36\n93 0.5 2.4",
        "depth name fwhm frequency\n36 LF 90 27.5\n2.4 MF 30 93",
        "name freq bandwidth_GHz fwhm depth notes\n1 27.5 8 90 36\n2 93 20 30 2.4 2 wafers only",
        (
            ",Band name,Frequency,Beam FWHM,Depth,Notes\n"
            '0,"LF, 1",27.5,90,36,\n1,MF 2,93,30,2.4,"a, b"'
        ),
        "Freq;FWHM in degrees;Pol. sensitivity;\n27,5;1,5;36;\n93;0,5;2,4;\n;;;",
        (
            "| band | GHz | arcmin | uK arcmin |\n|---|---|---|---|\n"
            "| a | 27.5 | 90 | 36 |\n| b | 93 | 30 | 2.4 |"
        ),
        "Frequency [GHz] 27.5 93\nBeam FWHM [arcmin] 90 30\nDepth [uK arcmin] 36 2.4",
        "band,LF,MF\ndepth,36,2.4\nfreq,27.5,93\nfwhm (deg),1.5,0.5\ndetectors,100,200",
        "Frequency (GHz);27,5;93\nFWHM;90;30\nDepth;36;2,4",
        "Frequency 27,5 93\nFWHM 90,0 30,0\nDepth 36,0 2,4",
        "Beams of 2019\nNoise after 5 years\nGHz fwhm depth\n27.5 90 36\n93 30 2.4",
        "Beams of 2019\nNoise after 5 years\n27.5 90 36\n93 30 2.4",
        "freq fwhmdeg depth\n27.5 1.5 36\n93 0.5 2.4",
        "freq FWHM\u00b0 depth\n27.5 1.5 36\n93 0.5 2.4",
        'freq fwhm["] depth\n27.5 5400 36\n93 1800 2.4',
        "27.5 5400\" 36\n93 1800'' 2.4",
        "freq\tfwhm\tdepth\tndet\n27.5\t\t90\t36\t100\n93\t30\t2.4\t200",
    ],
)
def test_tables(load, text):
    np.testing.assert_allclose(load(text), EXPECTED)


def test_depths_of_temperature_and_in_rj(load):
    for text in ("90 30 4 3", "depth_i depth_p freq fwhm\n3 4 90 30", "nu fwhm depth T\n90 30 4 3"):
        np.testing.assert_allclose(load(text), [[90, 30, 4, 3]])
    np.testing.assert_allclose(load("nu fwhm noise_T\n90 30 3"), [[90, 30, 3 * 2**0.5, 3]])
    for unit in ("uK_RJ", "uK_b", "uK_A"):
        found = load(f"nu fwhm depth[{unit} arcmin]\n280 30 4")[0, 2]
        assert found == pytest.approx(4 * rj_to_cmb(280), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("27.5x 90 36\n93 30 2.4", "line 1 has '27.5x'"),
        ("27.5 90 n/a\n93 30 2.4", "line 1 has 'n/a'"),
        ("27.5 90 36\n93 30 2.4 1.7", "line 1 has ''"),
        ("freq,fwhm,depth\n27.5,,36\n93,30,2.4", "line 2 has '' where the FWHM"),
        ("freq fwhm depth\n27.5 tbd tbd\n93 30 2.4", "line 2 has 'tbd'"),
        ("795;1.3;22,200\n93;30;2.4", "do not group thousands"),
        ("1 27.5 90 36\n2 93 30 2.4", "count the rows"),
        ("# beams are in degrees\n27.5 1.5 36", "a title or note speaks of 'degrees'"),
        (
            "# beams are in degrees\nfreq fwhm depth\n27.5 1.5 36",
            "a title or note speaks of 'degrees'",
        ),
        ("freq fwhm sensitivity[uK sqrt(s)]\n27.5 90 36", "not a unit of the depth"),
        ("27.5 1.5 36\n# beams are in degrees", "a title or note speaks of 'degrees'"),
        ("x 27 93 145\nfwhm 90 30 17\ndepth 36 2 4", "name them frequency"),
        ("freq,27,,145\nfwhm,90,30,17\ndepth,36,2,4", "one number for each channel"),
        ("freq 27 93 145\nfwhm 90 n/a 17\ndepth 36 2 4", "'fwhm' must hold only numbers"),
        ("freq beam_sigma depth\n27.5 90 36", "not a unit of the FWHM"),
        ("freq bandwidth depth\n27.5 9 36", "is named as the FWHM"),
        ("freq fwhm[mrad] depth\n27.5 9 36", "is not understood"),
        ("# depth, beam and frequency of each\n36 90 27.5", "one name for each column"),
        ("93;30;2,4\n795;1,3;22 200", "line 2 has '22 200'"),
        ("nu fwhm depth\n93 30 2.4\n795 1.3 22 200", "line 3 has more numbers"),
        ("27.5e9 90 36", "from 1 to 1500 GHz"),
    ],
)
def test_doubtful_tables_are_refused(load, text, message):
    with pytest.raises(InputError, match=r"table\.txt: .*" + message):
        load(text)


def test_the_small_telescopes_have_their_published_depths_in_temperature():
    detectors = load_instrument("so_sat")
    assert [d.temperature_depth for d in detectors] == [35, 21, 2.6, 3.3, 6.3, 16]
    for detector in detectors:
        assert detector.polarization_depth == round(2**0.5 * detector.temperature_depth, 1)


def test_litebirds_channels_add_up_to_its_published_depths():
    detectors = load_instrument("litebird_2022")
    assert len({d.name for d in detectors}) == 22

    def combined(chosen):
        return sum(d.polarization_depth**-2 for d in chosen) ** -0.5

    pairs = {68: 16.87, 78: 12.07, 89: 11.30, 100: 6.56, 119: 4.58, 140: 4.79, 195: 5.85}
    for ghz, depth in pairs.items():
        assert combined(d for d in detectors if d.frequency == ghz) == pytest.approx(
            depth, abs=0.01
        )
    assert combined(detectors) == pytest.approx(2.2, abs=0.05)
