"""Built-in components and the user's own, against spectra and band averages in plain NumPy."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skies import (
    FREQUENCIES,
    channels_of,
    dust_scaling,
    make_sky,
    relative_error,
    rj_to_cmb,
    write_channels,
    write_run,
)

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.ilc.passband import Passband
from needlet_pilc.io.tables.curves import Curve
from needlet_pilc.io.tables.emission import read_emission

GHZ, SKY = np.array(FREQUENCIES), make_sky(8)
EDGES = [[0.85 * ghz, 1.15 * ghz] for ghz in GHZ]
JANSKY = 2 * 1.380649e-23 * 1e18 / 299792458**2 * 1e20  # Jy/sr for one uK_RJ at 1 GHz
CO = {"name": "co", "response": [0, 0, 1, 0, 0.4, 0.7]}


def grey(ghz, beta=1.7, kelvin=10.7):
    return dust_scaling(ghz, beta, kelvin) / rj_to_cmb(ghz)


def bump(ghz):
    return np.exp(-(np.log(ghz / 40) ** 2))


# In uK_RJ, each with the frequency and the unit of its map.
SPECTRA = {
    "cib": (grey, 353, "uK_RJ"),
    "cib_beta": (lambda f: (grey(f, 1.7001) - grey(f, 1.6999)) / 2e-4, 353, "uK_RJ"),
    "cib_temperature": (
        lambda f: (grey(f, 1.7, 10.701) - grey(f, 1.7, 10.699)) / 2e-3, 353, "uK_RJ K"
    ),
    "cib_temperature_temperature": (
        lambda f: (grey(f, 1.7, 10.71) - 2 * grey(f) + grey(f, 1.7, 10.69)) / 1e-4, 353, "uK_RJ K^2"
    ),
    "radio": (lambda f: (f / 100) ** -0.5 / (f / 100) ** 2, 100, "uK_RJ"),
    "free_free": (lambda f: (f / 30) ** -2.14, 30, "uK_RJ"),
}  # fmt: skip


def in_bands(spectrum):
    bands = [np.linspace(*edges, 20001) for edges in EDGES]
    return np.array(
        [np.trapezoid(b**2 * spectrum(b)) / np.trapezoid(b**2 / rj_to_cmb(b)) for b in bands]
    )


def observed(response, signal=SKY.dust):
    return np.asarray(response)[:, None, None] * signal


def blind(clean, maps, **keys):
    """Weights that are fitted on noise alone: only a constraint can remove anything."""
    channels = channels_of(maps, fit_file=SKY.noise, bandpass=EDGES)
    return clean(channels, **{"method": "ilc", "domain": "pixel"} | keys)


def bump_table(folder):
    ghz = np.geomspace(20, 500, 600)
    rows = np.c_[ghz / 1e3, bump(ghz) * JANSKY * ghz**2 / 1e6]
    np.savetxt(folder / "bump.txt", rows, header="nu [THz]  I_nu [MJy/sr]")
    return {"name": "Bump", "table": folder / "bump.txt"}


@pytest.mark.parametrize("name", SPECTRA)
def test_a_component_is_cancelled_or_kept_beside_dust(clean, tmp_path, name):
    spectrum, ghz, unit = SPECTRA[name]
    signal = SKY.dust[:, ::-1] / np.abs(in_bands(spectrum)).max()
    maps = SKY.cmb + observed(in_bands(spectrum), signal)
    maps = maps + observed(in_bands(lambda f: grey(f, 1.54, 20))) / 30
    errors = [
        relative_error(blind(clean, maps, deproject=names).map, SKY.cmb[:1])
        for names in (["dust", name], ["dust"])
    ]
    assert errors[0] < 1e-4 < 0.01 < errors[1]
    kept = blind(clean, maps, target=name, deproject=["cmb", "dust"], fits=tmp_path / "copy.fits")
    assert relative_error(kept.map, signal[:1]) < 2e-4
    header = dict(hp.read_map(tmp_path / "copy.fits", h=True)[1])
    assert (kept.unit, header["TUNIT1"], header["FREQ"]) == (unit, unit, ghz)


def test_the_parameters_and_the_frequency_reach_the_map_its_spectra_and_its_page(clean, tmp_path):
    def spectrum(ghz):
        return grey(ghz, 1.2, 24.001) / grey(545, 1.2, 24.001) - grey(ghz, 1.2, 24) / grey(
            545, 1.2, 24
        )

    result = blind(
        clean,
        SKY.cmb + observed(1e3 * in_bands(spectrum)),
        target={"component": "CIB temperature", "frequency": 545},
        deproject="cmb",
        foregrounds={"cib_beta": 1.2, "cib_temperature": 24},
        fits=tmp_path / "copy.fits",
    )
    assert relative_error(result.map, SKY.dust[:1]) < 2e-4
    for measured in (result, tmp_path / "copy.fits"):
        assert needlet_pilc.spectra(measured).unit == "(uK_RJ K)^2"
    page = needlet_pilc.report(result).read_text()
    assert "T in uK_RJ K at 545 GHz" in page
    assert "cib_temperature is kept; cancelled: cmb" in page


@pytest.mark.parametrize(
    ("target", "unit", "scale"),
    [
        ({}, "bump_units", 1),
        ({"unit": "clouds"}, "clouds", 1),
        ({"frequency": 90}, "uK_RJ", bump(90)),
    ],
)
def test_a_table_is_kept_and_is_applied_without_its_file(clean, tmp_path, target, unit, scale):
    maps, table = SKY.cmb + observed(in_bands(bump)), bump_table(tmp_path)
    result = blind(
        clean,
        maps + observed(CO["response"], SKY.dust[:, ::-1]),
        component=[CO, table],
        target={"component": "bump"} | target,
        deproject=["cmb", "co"],
    )
    assert relative_error(result.map, scale * SKY.dust[:1]) < 1e-4
    table["table"].unlink()
    again = needlet_pilc.apply(needlet_pilc.apply(result, 0 * maps + SKY.noise), maps)
    assert (result.unit, again.unit) == (unit, unit)
    assert relative_error(again.map, scale * SKY.dust[:1]) < 1e-4


def test_a_masked_run_file_is_applied_to_the_same_map(tmp_path):
    """What a mask hides is replaced by the target, so here `apply` needs its spectrum."""
    channels = write_channels(tmp_path, SKY.total + observed(in_bands(bump)), column_units="uK_CMB")
    hp.write_map(tmp_path / "mask.fits", 1.0 * (np.arange(768) > 100))
    keys = {"output": "out.h5", "domain": "harmonic", "mask": "mask.fits", "target": "bump"}
    run = write_run(tmp_path / "run.toml", channel=channels, **keys)
    run.write_text(run.read_text() + '[[component]]\nname = "bump"\ntable = "bump.txt"\n')
    path = bump_table(tmp_path)["table"]
    result = needlet_pilc.clean(run)
    with pytest.raises(InputError, match=r"bump\.txt"):
        needlet_pilc.report(result, path)
    path.unlink()
    assert relative_error(needlet_pilc.apply(result, {"channel": channels}).map, result.map) < 1e-6


def test_a_response_stays_with_its_channel_when_others_sit_out(clean):
    response = [0.3, 9, 1, 0, 0.4, 0.7]
    maps = list(SKY.cmb + observed(response))
    fitted = list(SKY.noise)
    maps[2], fitted[2] = maps[2][0], fitted[2][0]
    channels = channels_of(maps, fit_file=fitted, external=[k == 1 for k in range(6)])
    keys = {"method": ["ilc", "pilc"], "domain": "pixel"}
    keys["component"] = [{"name": "co", "response": response}]
    assert relative_error(clean(channels, deproject="co", **keys).map, SKY.cmb) < 1e-4
    kept = clean(channels, target="co", deproject="cmb", **keys)
    assert relative_error(kept.map, SKY.dust) < 1e-4


def test_a_band_that_cannot_see_a_line_is_not_constrained_by_it(clean):
    needlet = {"peaks": [0, 16], "channels": [[], ["c0", "c1", "c3"]]}
    free, nulled = (
        clean(channels_of(SKY.noise), needlet=needlet, component=[CO], deproject=names)
        for names in ([], ["co"])
    )
    assert np.abs(nulled.weights(0) @ CO["response"]).max() < 1e-6
    np.testing.assert_allclose(nulled.weights(1), free.weights(1), atol=1e-6)
    assert "idle_component" in {w.code for w in free.warnings} - {w.code for w in nulled.warnings}


@pytest.mark.parametrize(("method", "warned"), [("ilc", False), (["ilc", "pilc"], True)])
def test_cancelling_in_polarization_what_has_none_is_warned_of(clean, method, warned):
    result = blind(clean, SKY.total, method=method, deproject=["cib", "dust"])
    assert any("Q and U hold no cib," in text for text in result.warnings) == warned


def table_of(ghz, **keys):
    rows = np.c_[ghz, np.ones(len(ghz))]
    own = {"name": "x", "table": rows, "unit": "uK_RJ", "frequency_unit": "ghz"}
    return {"deproject": "x", "component": [own | keys]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"deproject": "kSZ"}, "has the CMB's spectrum"),
        ({"target": "ksz"}, "has the CMB's spectrum"),
        ({"target": "cib_beta", "method": "pilc"}, "infrared background is not polarized"),
        ({"deproject": "hcn", "component": [CO]}, r"choose from co, cmb.*\[\[component\]\]"),
        ({"component": [CO, CO]}, "same name"),
        ({"component": CO}, "double brackets"),
        ({"component": [CO | {"name": "CIB"}]}, "built in"),
        ({"component": [{"name": "co"}]}, "either `response` or `table`"),
        ({"component": [CO | {"unit": "uK_RJ"}]}, "a `response` is in uK_CMB"),
        ({"component": [CO | {"response": [1, 2]}]}, "'co': `response` has 2 values for 6"),
        ({"component": [CO | {"response": [0] * 6}]}, "zero in every channel"),
        ({"component": [CO | {"response": [2] * 6}], "deproject": "co"}, "tell co from the target"),
        ({"component": [CO], "target": {"component": "co", "frequency": 9}}, "needs a `table`"),
        ({"target": {"component": "cib", "unit": "MJy/sr"}}, "`unit` goes with"),
        ({"target": {"component": "tsz", "frequency": 90}}, "not for tsz"),
        ({"foregrounds": {"radio_beta": -0.7}}, "flux density, give -2.7"),
        (
            {"deproject": ["radio", "synchrotron"], "foregrounds": {"radio_beta": -3}},
            "cannot tell synchrotron from a mixture of the target, radio",
        ),
        (table_of([20, 90, 380]), r"'c5': the table runs from 20 to 380 GHz.* cover 29\S+ to 40"),
        (table_of([20, 90, 90, 500]), "none may repeat"),
        (table_of([20, 90, 500], unit=None), "give `unit`"),
        (table_of([20, 90, 500], frequency_unit=None), "give `frequency_unit`"),
        (
            table_of([20, 90, 500]) | {"target": {"component": "x", "frequency": 600}},
            "no emission at the target's `frequency`",
        ),
    ],
)
def test_bad_components_are_refused(clean, keys, message):
    with pytest.raises(InputError, match=message):
        blind(clean, SKY.total, **keys)


@pytest.mark.parametrize(
    ("heading", "units", "message"),
    [
        ("nu [GHz], T [uK]", (None, None), "CMB or RJ"),
        ("nu [GHz], T [uK_RJ]", ("uK_CMB", None), "says that it is in uK_RJ"),
        ("nu [GHz], T [uK_RJ]", (None, "MHz"), "says that it is in GHz"),
        ("nu [GHz], power [Hz Jy/sr]", (None, None), "the unit of its values"),
        ("nu [GHz], log10 I [Jy/sr]", (None, None), "logarithms"),
        ("wavelength [mm], I [Jy/sr]", (None, "GHz"), "against wavelength"),
    ],
)
def test_headings_that_leave_a_doubt_are_refused(tmp_path, heading, units, message):
    (tmp_path / "t.csv").write_text(f"{heading}\n10,1\n20,3\n50,4\n")
    with pytest.raises(InputError, match=message):
        read_emission(Curve(tmp_path / "t.csv"), *units)


def test_a_line_far_narrower_than_the_bands_samples_is_averaged():
    rows = np.c_[[50, 115.27, 115.271, 115.272, 200], [0, 0, 1, 0, 0]]
    line = read_emission(Curve(rows), "K_RJ", "GHz")
    ghz = np.linspace(85, 120, 5001)
    expected = 1e6 * 0.001 * 115.271**2 / np.trapezoid(ghz**2 / rj_to_cmb(ghz), ghz)
    band = Passband.tabulated(None, ghz[[0, -1]], np.ones(2))
    assert line.response(band) == pytest.approx(expected, rel=1e-5)


UNITS = {
    "T [mK_RJ]": lambda ghz: 1e-3 + 0 * ghz,
    "sed_uK_CMB": rj_to_cmb,
    "I (Jy/sr)": lambda ghz: JANSKY * ghz**2,
}


@given(
    st.sampled_from(list(UNITS)),
    st.sampled_from([("freq [GHz]", 1), ("nu_Hz", 1e9), ("wavenumber (1/cm)", 1 / 29.9792458)]),
    st.sampled_from([",", "\t", " ; "]),
    st.sampled_from([1, -1]),
    st.sampled_from([1, -1]),
    st.floats(-3, 2),
)
def test_any_spelling_of_a_table_gives_the_same_response(
    tmp_path_factory, heading, axis, separator, rows, columns, beta
):
    ghz, path = np.arange(1.0, 451), tmp_path_factory.getbasetemp() / "spelling.txt"
    table = np.c_[ghz * axis[1], ghz**beta * UNITS[heading](ghz)][::rows, ::columns]
    names = separator.join([axis[0], heading][::columns])
    np.savetxt(path, table, fmt="%.9g", delimiter=separator, header=names)
    found = read_emission(Curve(path), None, None)
    responses = [found.response(Passband.tabulated(None, np.array(e), np.ones(2))) for e in EDGES]
    np.testing.assert_allclose(responses, in_bands(lambda f: f**beta), rtol=5e-5)
