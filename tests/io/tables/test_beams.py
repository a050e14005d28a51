"""Beam tables in rows, as radial profiles, without normalization, and in Planck's files."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from layouts import assert_same, fits_table, read_beam, text_table, write_fits
from scipy.special import eval_jacobi
from skies import channels_of, make_sky

from needlet_pilc import InputError
from needlet_pilc.core.errors import Findings

ELL = np.arange(301)
BEAM = hp.gauss_beam(np.radians(1), 300)
ARCMIN = np.arange(0.0, 400, 2)
PROFILE = np.exp(-4 * np.log(2) * (ARCMIN / 60) ** 2)


@pytest.mark.parametrize("rows", [[ELL, BEAM], [BEAM], [BEAM] * 3, [ELL[::-1], BEAM[::-1]]])
def test_a_beam_in_rows(tmp_path, rows):
    np.savetxt(tmp_path / "b.txt", rows)
    np.save(tmp_path / "b.npy", rows)
    for name in ("b.txt", "b.npy"):
        assert_same(read_beam(tmp_path / name), [BEAM] * 3)


def test_rows_that_start_with_their_names(tmp_path):
    rows = {"E": BEAM**1.1, "ell": ELL, "T": BEAM}
    (tmp_path / "b").write_text("\n".join(",".join([k, *map(str, v)]) for k, v in rows.items()))
    assert_same(read_beam(tmp_path / "b"), BEAM ** np.array([[1], [1.1], [1.1]]))


@pytest.mark.parametrize(
    ("head", "per_arcmin", "values"),
    [
        ("# theta_arcmin B(theta)\n", 1, PROFILE),
        ("radius [deg],response\n", 1 / 60, 7 * PROFILE),
        ("r b\narcsec -\n", 60, PROFILE),
        ("angle(rad) gain(dB)\n", np.radians(1 / 60), 10 * np.log10(PROFILE) + 45),
        ("# The radial profile of a 60 arcmin beam\n# Column 1 is in degrees\n", 1 / 60, PROFILE),
    ],
)
def test_a_gaussian_profile_gives_healpys_beams(tmp_path, head, per_arcmin, values):
    findings, path = (
        Findings(),
        text_table(tmp_path / "b", head, "{} {}", ARCMIN * per_arcmin, values),
    )
    found = read_beam(path, findings=findings)[:, 2:501]
    np.testing.assert_allclose(found, hp.gauss_beam(np.radians(1), 500, True).T[:3, 2:], atol=3e-5)
    assert "radial profile" in findings.warnings[0]


def test_a_wide_profile_with_a_sidelobe_agrees_with_direct_integrals(tmp_path):
    def profile(degrees):
        return np.exp(-((degrees / 6) ** 2)) + 0.02 * np.exp(-(((degrees - 20) / 4) ** 2))

    degrees, fine = np.arange(0, 50, 0.25), np.radians(np.linspace(0, 50, 20001))
    found = read_beam(
        text_table(tmp_path / "b", "theta_deg b\n", "{} {}", degrees, profile(degrees))
    )
    weight, x = profile(np.degrees(fine)) * np.sin(fine), np.cos(fine)
    for ell in (2, 3, 10, 25, 40):
        wigner = eval_jacobi(ell, 0, 0, x), (1 + x) ** 2 / 4 * eval_jacobi(ell - 2, 0, 4, x)
        np.testing.assert_allclose(found[:2, ell], np.dot(wigner, weight) / weight.sum(), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "head", "columns", "message"),
    [
        ("b", "theta B\n", (ARCMIN, PROFILE), "lacks the first column's unit"),
        ("beam_profile.txt", "", (ARCMIN, PROFILE), "lacks the first column's unit"),
        ("b", "", (ARCMIN / 60, PROFILE), "not of whole numbers"),
        ("b", "", (ARCMIN / 3000, PROFILE), "if this is a radial profile"),
        ("b", "theta_arcmin B\n", (ARCMIN[:25], PROFILE[:25]), "ends at 0.17 of its peak"),
        ("b", "theta_arcmin B\n", (ARCMIN[::20], PROFILE[::20]), "needs three angles"),
        ("b", "theta_arcmin B\n", (ARCMIN - 100, PROFILE), "from 0 to 180 degrees"),
        ("b", "l Cl\n", (ELL, 1e-3 / (ELL + 1) ** 2), "is not a beam"),
        ("b", "l b\n", (ELL, BEAM * np.sqrt((2 * ELL + 1) / 4 / np.pi) / 10), "is not a beam"),
    ],
)
def test_what_does_not_settle_a_beam_is_refused(tmp_path, name, head, columns, message):
    with pytest.raises(InputError, match=message):
        read_beam(text_table(tmp_path / name, head, "{} {}", *columns))


@pytest.mark.parametrize(("head", "warned"), [("", 1), ("l B\n", 0)])
def test_a_bare_profile_in_whole_arcmin_does_not_pass_in_silence(tmp_path, head, warned):
    findings, arcmin = Findings(), np.arange(200)
    profile = np.exp(-4 * np.log(2) * (arcmin / 60) ** 2)
    read_beam(text_table(tmp_path / "x", head, "{} {}", arcmin, profile), findings=findings)
    assert sum("radial profile" in warning for warning in findings.warnings) == warned


def test_titles_that_mention_angles_leave_a_transform_alone(tmp_path):
    for head in ("# solid angle = 489 nsr\n", "# transfer function of the radial profile\n"):
        assert_same(read_beam(text_table(tmp_path / "b", head, "{} {}", ELL, BEAM))[0], BEAM)


def test_errors_that_come_first_are_not_normalized_into_a_beam(tmp_path):
    columns = ELL, BEAM**3 / 100, BEAM
    assert_same(
        read_beam(text_table(tmp_path / "b", "l dB_err B\n", "{} {} {}", *columns))[0], BEAM
    )
    with pytest.raises(InputError, match="choose with `column`"):
        read_beam(text_table(tmp_path / "b", "", "{} {} {}", *columns))


def test_a_column_of_row_numbers_and_a_squared_beam(tmp_path):
    path = text_table(tmp_path / "b", ",ell,bl\n", "{},{},{}", ELL[:-2], ELL[2:], BEAM[2:])
    assert_same(read_beam(path)[0, 2:], BEAM[2:])
    assert_same(read_beam(text_table(path, "l B_l^2\n", "{} {}", ELL, BEAM**2))[0], BEAM)


@pytest.mark.parametrize(
    ("head", "power", "warned"),
    [("l bl_sq\n", 1, 0), ("l W_l\n", 2, 1), ("l TT\n", 2, 1), ("# this is B_l^2 of V\n", 2, 1)],
)
def test_a_squared_beam_is_rooted_or_pointed_out(tmp_path, head, power, warned):
    findings = Findings()
    found = read_beam(text_table(tmp_path / "b", head, "{} {}", ELL, BEAM**2), findings=findings)
    assert_same(found[0], BEAM**power)
    assert sum("square of the beam" in warning for warning in findings.warnings) == warned


@pytest.mark.parametrize(("level", "kept"), [(7.8e-8, False), (489, False), (0.99, True)])
def test_only_a_beam_far_from_one_is_normalized(tmp_path, level, kept):
    findings, columns = Findings(), (ELL, level * BEAM, level * BEAM / 100)
    found = read_beam(text_table(tmp_path / "b", "", "{} {} {}", *columns), findings=findings)
    assert_same(found, [BEAM * (level if kept else 1)] * 3)
    assert ["not normalized" in text for text in findings.warnings] == ([] if kept else [True])


@pytest.fixture
def model(tmp_path):
    """Beams in the layouts of Planck's instrument models."""
    padded = fits_table(NOMINAL=BEAM, EIGEN_1=np.where(ELL < 200, 1e-4, np.nan))
    columns = [
        fits.Column("NMODES", "J", array=[5]),
        fits.Column("BL", "299D", array=[BEAM[2:] ** 2]),
    ]
    one_row = fits.BinTableHDU.from_columns(columns)
    padded.name, one_row.name, one_row.header["LMIN"] = "BEAMWF_100X100", "BEAMWF_030X030", 2
    return write_fits(tmp_path / "rimo.fits", padded, one_row, fits_table(V1=BEAM, V2=BEAM**1.1))


def test_tables_and_columns_are_chosen_by_name_or_number(model):
    assert_same(read_beam(model, "beamwf_100x100")[0], BEAM)
    assert_same(read_beam(model, 2)[0, 2:], BEAM[2:] ** 2)
    assert_same(read_beam(model, 3, "v2")[0], BEAM**1.1)
    for where, message in {
        (): "holds 3 tables .* `inspect` lists",
        ("BEAMWF_100",): "did you mean 'BEAMWF_100X100'",
        (3, "W"): "has no column W",
        (1, 1): "holds NaN",
    }.items():
        with pytest.raises(InputError, match=message):
            read_beam(model, *where)


def test_a_run_takes_a_table_of_a_file_and_never_writes_over_it(model, clean):
    def run(beam, **keys):
        return clean(
            [c | {"beam": beam} for c in channels_of(make_sky(16).total)], fwhm=200, **keys
        )

    table = {"file": model, "extension": "BEAMWF_100X100"}
    assert_same(run(table).map, run(BEAM).map)
    with pytest.raises(InputError, match="both an input and an output"):
        run(table, fits=model)
    with pytest.raises(
        InputError, match="'extention' in channel 1, beam; did you mean 'extension'"
    ):
        run({"file": model, "extention": 1})


def test_released_beams(public):
    act = public("instruments/coadd_pa5_f090_night_beam_tform_jitter_cmb.txt")
    column = np.loadtxt(act, usecols=1)
    assert_same(read_beam(act), [column / column[0]] * 3)
    for name, extension, column in (
        ("LFI_RIMO_R3.31.fits", "BEAMWF_030X030", "BL"),
        ("HFI_RIMO_R1.10_onlybandpasses.fits.gz", "BEAMWF_100X100", "NOMINAL"),
        ("Bl_T_R3.01_fullsky_143x143.fits", 1, "TEMPERATURE"),
    ):
        path = public(f"instruments/{name}")
        expected = fits.getdata(path, extension)[column]
        assert_same(read_beam(path, extension), [expected] * 3)
