"""Run files, beams and bandpasses as people save them."""

import os

import numpy as np
import pytest
from layouts import assert_same, fits_table, read_bandpass, read_beam, text_table, write_fits
from skies import make_sky, write_channels, write_run

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.engine.settings.run_file import load_run

RUN = """# Ciel d'\u00e9t\u00e9
method = "PrILC"
domain = " Pixel"
output = "r\u00e9sultat final.h5"
[[channel]]
file = "~/mes cartes/a.fits"  # 30 GHz
unit = "MK_cmb"
"""
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
ELL = np.arange(1201)
BEAM = np.round(np.exp(-ELL * (ELL + 1) / 1e6), 7)
GHZ = np.linspace(80, 120, 41)
PASSED = np.round(np.exp(-(((GHZ - 100) / 12) ** 2)), 6)


def assert_is_the_band(band):
    assert_same(band.ghz[[0, -1]], GHZ[[0, -1]])
    assert_same(band.transmission, np.interp(band.ghz, GHZ, PASSED))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_run_file_encodings(tmp_path, monkeypatch, encoding, newline):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "run.toml").write_text(RUN, encoding, newline=newline)
    run, _ = load_run(tmp_path / "run.toml")
    assert (run.method, run.domain) == (["prilc"], "pixel")
    assert run.output == tmp_path / "r\u00e9sultat final.h5"
    assert run.channel[0].file == tmp_path / "home/mes cartes/a.fits"


def test_accents_match_the_disk_and_survive_a_stray_byte(tmp_path):
    (tmp_path / "e\u0301te\u0301").mkdir()
    text = 'output = "\u00e9t\u00e9/out.h5"\n[[channel]]\nfile = "a"\n# caf'
    (tmp_path / "run.toml").write_bytes(text.encode() + b"\xe9")
    assert load_run(tmp_path / "run.toml")[0].output.parent.is_dir()


def test_accents_in_an_ascii_locale(tmp_path, command):
    (tmp_path / "run.toml").write_text(RUN, "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = command("plan", tmp_path / "run.toml", env=os.environ | ascii_only)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr


def test_a_run_in_a_folder_with_spaces_and_accents(tmp_path):
    folder = tmp_path / "donn\u00e9es [2] *"
    folder.mkdir()
    channels = write_channels(folder, make_sky(16).total)
    run = write_run(folder / "run.toml", output="\u00e9 b.h5", fits="\u00e9.fits", channel=channels)
    assert needlet_pilc.clean(run).map.shape == (2, 3072)
    assert len(list(folder.iterdir())) == 9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("method", "methd", "unknown key 'methd'; did you mean 'method'"),
        ("unit", "Units", "unknown key 'Units' in channel 1; did you mean 'unit'"),
        ('unit = "MK_cmb"', "lmax = 10", "it belongs at the top"),
        ('domain = " Pixel"', "bias = 0.1", r"it belongs under \["),
        ("PrILC", "pilk", "did you mean 'pilc'"),
        ('"PrILC"', "pilc", "line 2.*put text in quotes"),
        ('"PrILC"', "\u201cpilc\u201d", "use straight quotes"),
        ("[[channel]]", "[channel]", "double brackets"),
        ("MK_cmb", "mK", "does not say CMB or RJ"),
        ('unit = "MK_cmb"', "frequency = 28,4", "use a decimal point"),
        ('unit = "MK_cmb"', "fwhm = true", "must be a number"),
        ("~/mes cartes/a", r"C:\maps\a", "single quotes"),
        ("~/mes cartes/a", r"data\two", "single quotes"),
    ],
)
def test_mistakes_in_a_run_file(tmp_path, old, new, message):
    (tmp_path / "run.toml").write_text(RUN.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=r"run\.toml: .*" + message):
        load_run(tmp_path / "run.toml")


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", "{} {}"),
        ("# l  B_l\n\n", "  {:.18e}\t{:.18e}  # fitted"),
        ("Beam of 2018, 100 GHz\nell,beam\n", "{},{}\r"),
        ('"l";"B(l)"\n', '"{}";"{}";'),
        ("28.4 GHz\nl;B\n-;-\n", "{};{}"),
        ("ell,beam,flag\n", "{},{},seen twice"),
        ("% measured\n! twice\n", "{} | {} | 0.001"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_beam_tables(tmp_path, head, row, encoding):
    path = text_table(tmp_path / "b", head, row, ELL, BEAM, encoding=encoding)
    assert_same(read_beam(path), [BEAM] * 3)


def test_decimal_commas_and_fortran_exponents(tmp_path):
    for cells in (
        [str(b).replace(".", ",") for b in BEAM],
        [f"{b:E}".replace("E", "D") for b in BEAM],
    ):
        assert_same(read_beam(text_table(tmp_path / "b", "", "{};{}", ELL, cells)), [BEAM] * 3)


def test_quoted_decimal_commas_between_semicolons(tmp_path):
    cells = [str(b).replace(".", ",") for b in BEAM]
    assert_same(read_beam(text_table(tmp_path / "b", "", '"{}";"{}"', ELL, cells)), [BEAM] * 3)


def test_beams_that_start_at_two_skip_rows_or_have_no_multipoles(tmp_path):
    path = tmp_path / "b"
    assert_same(read_beam(text_table(path, "", "{}", BEAM))[0], BEAM)
    assert_same(read_beam(text_table(path, "", "{} {}", ELL[2:], BEAM[2:]))[0, 2:], BEAM[2:])
    assert_same(read_beam(text_table(path, "", "{} {}", ELL[::10], BEAM[::10]))[0], BEAM, 1e-4)


def test_separate_beams_for_t_e_and_b(tmp_path):
    t, e, b = beams = BEAM ** np.array([[1], [1.1], [1.2]])
    e[:2] = b[:2] = 0
    path = tmp_path / "b"
    assert_same(read_beam(write_fits(path, fits_table(T=t, E=e, B=b))), beams)
    assert_same(read_beam(write_fits(path, fits_table(INT_BEAM=t, POL_BEAM=e))), [t, e, e])
    assert_same(read_beam(text_table(path, "# B E ell T\n", "{} {} {} {}", b, e, ELL, t)), beams)
    assert_same(read_beam(text_table(path, "", "{} {} {} {}", ELL, *beams)), beams)


def test_the_square_of_a_beam_is_not_taken_for_that_of_e(tmp_path):
    for columns in ((BEAM, BEAM**2), (BEAM**2, BEAM)):
        path = text_table(tmp_path / "b", "", "{} {} {}", ELL, *columns)
        assert_same(read_beam(path), [BEAM] * 3)


def test_ambiguous_beam_files_are_refused(tmp_path):
    path = tmp_path / "b"
    with pytest.raises(InputError, match="any of V1, V2 could be the beam"):
        read_beam(text_table(path, "l V1 V2\n", "{} {} {}", ELL, BEAM, BEAM**1.1))
    with pytest.raises(InputError, match="holds 2 tables"):
        read_beam(write_fits(path, fits_table(T=BEAM), fits_table(T=BEAM**1.1)))
    with pytest.raises(InputError, match="windows of power spectra"):
        read_beam(write_fits(path, fits_table(TT_2_TT=BEAM**2, TT_2_EE=0 * BEAM)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n1 1\n2 x\n3 0.9\n", "line 3 is not all numbers"),
        ("0 1\n1 1\n2\n3 0.9\n", "line 3 has 1 numbers"),
        ("0 1\n1 1\n2 nan\n", "line 3 holds NaN"),
        ("0 1\n1 1\n1 1\n2 1\n", "not repeat"),
        ("0 100\n1 99\n2 98\n", "is not a beam"),
        ("l B\n0 n/a 1.0\n1 1 1\n2 1 1\n", "line 2 is not all numbers"),
        ("0,1\n#N/A,1\n2,1\n3,1\n", "line 2 is not all numbers"),
        ("0;1,0\n2;0,9\n1.000;0,5\n", "line 1 has a comma inside a number"),
        ('0,"1,0"\n2,"0,9"\n', "line 1 has a comma inside a number"),
        ("l,T,E,B\n0,1,,1\n1,1,,1\n2,1,,1\n", "line 2 has an empty cell"),
        ("l,B\n0,n/a\n1,1\n2,1\n", "line 2 is not all numbers"),
        ("only words\n", "holds no table"),
    ],
)
def test_bad_beam_tables(tmp_path, text, message):
    (tmp_path / "beam.txt").write_text(text)
    with pytest.raises(InputError, match=r"beam\.txt: .*" + message):
        read_beam(tmp_path / "beam.txt")


@pytest.mark.parametrize(
    ("head", "per_ghz", "nominal"),
    [
        ("", 1, 100),
        ("", 1 / 29.9792458, 100),
        ("100 GHz channel\n", 1 / 29.9792458, 100),
        ("# wavenumber [1/cm], transmission\n", 1 / 29.9792458, None),
        ("frequency (GHz),response\n", 1, None),
        ("# freq[Hz] weight\n", 1e9, None),
    ],
)
def test_bandpass_units(tmp_path, head, per_ghz, nominal):
    path = text_table(tmp_path / "b", head, "{} {}", GHZ[::-1] * per_ghz, PASSED[::-1])
    band = read_bandpass(path, nominal)
    assert_is_the_band(band)
    assert band.nominal == pytest.approx(100)


def test_planck_hfi_bandpass_in_fits(tmp_path):
    columns = {"WAVENUMBER": GHZ / 29.9792458, "TRANSMISSION": PASSED, "UNCERTAINTY": 0 * GHZ}
    band = read_bandpass(write_fits(tmp_path / "b", fits_table(**columns)), None)
    assert_is_the_band(band)


@pytest.mark.parametrize(
    ("head", "columns", "nominal", "message"),
    [
        ("", (GHZ, PASSED), 353, "far from the channel's 353 GHz"),
        ("", (GHZ, PASSED), None, "give `frequency`"),
        ("", (GHZ, 10 * np.log10(PASSED)), 100, "rather than in dB"),
        ("wavelength transmission\n", (299.79 / GHZ, PASSED), 100, "is against wavelength"),
    ],
)
def test_bad_bandpasses(tmp_path, head, columns, nominal, message):
    with pytest.raises(InputError, match=message):
        read_bandpass(text_table(tmp_path / "b", head, "{} {}", *columns), nominal)
