"""Template fitting with beams and outside maps."""

import numpy as np
import pytest
from skies import (
    FREQUENCIES,
    channels_of,
    dust_scaling,
    make_sky,
    relative_error,
    rms,
    to_alm,
    to_maps,
    write_channels,
)

from needlet_pilc import InputError

DOMAINS = ["pixel", "harmonic", "needlet"]
FWHMS = [300, 200, 150, 100, 80, 60]
ITF = {"data": "c3", "templates": [["c0", "c1"], ["c5", "c4"]]}


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_cmb_cancels_between_different_beams_and_the_data_keeps_its_own(clean, domain):
    sky = make_sky()
    maps = [to_maps(sky.cmb_alm, 32, fwhm) for fwhm in FWHMS]
    channels = channels_of(maps, fwhm=FWHMS, fit_file=sky.smoothed(FWHMS))
    result = clean(channels, method="pitf", domain=domain, itf=ITF)
    assert result.fwhm == 100
    assert relative_error(result.map, maps[3][1:]) < 3e-5


def test_a_smoothed_template_leaves_the_data_as_it_is_past_its_reach(clean):
    maps = make_sky().total
    itf = {"data": "c3", "templates": [{"channels": ["c5", "c4"], "fwhm": 400}]}
    result = clean(channels_of(maps), method="pritf", domain="pixel", itf=itf)
    template = to_maps(to_alm(maps[5] - maps[4]), 32, 400)[1:]
    alpha = np.sum(template * maps[3, 1:]) / np.sum(template**2)
    assert result.alphas()[0] == pytest.approx(alpha, rel=1e-4)
    assert relative_error(result.map, maps[3, 1:] - alpha * template) < 1e-4


@pytest.mark.parametrize("domain", DOMAINS)
def test_an_outside_map_in_any_unit_serves_as_a_template(clean, domain):
    sky = make_sky()
    channels = [
        *channels_of([sky.cmb + 2 * sky.dust]),
        {"file": 1e-6 * sky.dust, "name": "x", "external": True},
    ]
    result = clean(
        channels, method=["itf", "pitf"], domain=domain, itf={"data": "c0", "templates": ["x"]}
    )
    assert rms(result.map - sky.cmb) < 0.03 * rms(2 * sky.dust)


def test_names_default_to_the_stems_of_the_files(clean, tmp_path):
    channels = [{**channel, "name": None} for channel in write_channels(tmp_path, make_sky().total)]
    assert clean(channels, method="pitf", domain="pixel", itf=ITF).channels() == [
        "c0",
        "c1",
        "c3",
        "c4",
        "c5",
    ]


@pytest.mark.parametrize(
    ("itf", "message"),
    [
        (None, r"needs an \[itf\] table"),
        (
            {"data": "c33", "templates": [["c0", "c1"]]},
            "no channel is named 'c33'; did you mean 'c3'",
        ),
        ({"data": "c3", "templates": ["c0"]}, "would subtract the CMB"),
        ({"data": "c3", "templates": [["c0", "c0"]]}, "two different channels"),
    ],
)
def test_bad_templates_are_refused(clean, itf, message):
    with pytest.raises(InputError, match=message):
        clean(channels_of(make_sky().total), method="pitf", itf=itf)


def test_deprojection_needs_templates_as_sharp_as_the_result(clean):
    sky = make_sky()
    dust = dust_scaling(np.array(FREQUENCIES))[:, None, None] * sky.dust
    keys = {"method": "pitf", "itf": ITF, "deproject": "dust"}
    channels = channels_of(dust, fwhm=FWHMS, fit_file=sky.total)
    with pytest.raises(InputError, match="'c0 - c1' is smoother than the result"):
        clean(channels, **keys)
    assert rms(clean(channels_of(dust, fit_file=sky.total), **keys).map) < 1e-5 * rms(dust[3])


def test_a_template_that_ends_early_is_pointed_out(clean):
    channels = channels_of(make_sky().total, beam=[np.ones(65)] * 5 + [np.ones(12)])
    warnings = clean(channels, method="pitf", itf=ITF).warnings
    assert any("'c5 - c4' ends at l = 11" in warning for warning in warnings)
