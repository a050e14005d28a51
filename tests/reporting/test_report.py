import base64
import io
import re
from html.parser import HTMLParser

import healpy as hp
import numpy as np
import pytest
from car_skies import car_channels, geometry
from matplotlib.figure import Figure
from PIL import Image
from pixell import enmap
from skies import channels_of, make_sky, to_alm, write_channels

import needlet_pilc
from needlet_pilc import InputError, plots, report
from needlet_pilc.core.streams import InMemory
from needlet_pilc.reporting.canvas import Survey
from needlet_pilc.reporting.overview import Overview
from needlet_pilc.sphere.pixelization import Healpix
from needlet_pilc.sphere.projection import View
from needlet_pilc.sphere.resample import SkyMap

NSIDE = 16
SKY = make_sky(NSIDE)
MAPS = SKY.total[:3]
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
HOSTILE = '_<script>$\\x{$"'
SECTIONS = ["Can this map be trusted?", "Warnings", "Summary", "Maps", "Spectra", "Weights"]
SECTIONS += ["Covariances", "Time and memory", "Settings"]


class Parsed(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.headings, self.text = [], [], [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.tags[-1:] == ["h2"] and data.strip():
            self.headings.append(data)


def page_of(result):
    page = Parsed(report(result).read_text())
    for link in page.links:
        assert link[0] == "#" or base64.b64decode(link.split("base64,")[1])[1:4] == b"PNG"
    return page


def axes():
    return Figure().add_subplot()


def test_a_needlet_report_is_whole_and_names_stay_text(clean, tmp_path):
    channels = write_channels(tmp_path, MAPS)
    channels[1]["name"] = HOSTILE
    result = clean(channels, needlet={"peaks": [0, 32]}, mask=1.0 * (THETA > 0.5))
    page = page_of(result)
    assert page.headings == SECTIONS
    assert "script" not in page.tags
    assert "No input is shown" not in page.text
    assert all(text in page.text for text in (HOSTILE, "needlet windows", *result.warnings))
    assert page.tags.count("figure") == 8
    assert f"The mask keeps {np.mean(THETA > 0.5):.0%}" in page.text
    image = plots.mask(result, axes()).images[0].get_array()
    expected = View().picture(1.0 * (THETA > 0.5), len(image))[0]
    np.testing.assert_array_equal(image.filled(np.nan), expected)
    summary = Parsed(result._repr_html_())
    assert "script" not in summary.tags
    assert HOSTILE in summary.text


def test_a_patch_of_t_and_p_whose_files_are_gone(clean, tmp_path):
    channels = write_channels(tmp_path, np.where(THETA < 1.1, MAPS, hp.UNSEEN))
    result = clean(channels, method=["ilc", "ebilc"], domain="harmonic", taper=10)
    for path in tmp_path.glob("*.fits"):
        path.unlink()
    page = page_of(result)
    assert {"Weights of QU", "Weights of T"} < set(page.headings)
    assert all(text in page.text for text in ("no such file", "pure B", "Grey is unobserved"))


def test_applied_template_weights_by_region_from_arrays(clean, tmp_path, command):
    itf, regions = {"data": "c2", "templates": [["c0", "c1"]]}, 1.0 * (PHI > 3)
    keys = {"method": "quitf", "domain": "pixel", "itf": itf, "pixel": {"regions": regions}}
    other = {"output": tmp_path / "noise.h5", "channel": channels_of(SKY.noise[:3])}
    applied = needlet_pilc.apply(clean(channels_of(MAPS), **keys), other)
    done = command("report", applied.path, "-o", tmp_path / "page.html")
    assert done.returncode == 0, done.stderr
    text = Parsed((tmp_path / "page.html").read_text()).text
    assert all(part in text for part in ("Nothing was fitted", "was an array", "w Q", "w U"))


def test_a_report_replaces_neither_the_result_nor_its_inputs(clean, tmp_path):
    result = clean(write_channels(tmp_path, MAPS), domain="pixel")
    for path in (result.path, tmp_path / "c0.fits"):
        with pytest.raises(InputError, match="both an input and an output"):
            report(result, path)
    with pytest.raises(InputError, match="not a needlet-pilc result"):
        report(tmp_path / "c0.fits")


def test_the_mollweide_picture_is_that_of_healpy():
    pixels = np.arange(12.0 * NSIDE**2)
    image, inside = View().picture(pixels, 200)
    x, y = np.meshgrid((np.arange(400) + 0.5) / 100 - 2, 1 - (np.arange(200) + 0.5) / 100)
    vectors = hp.projector.MollweideProj().xy2vec(x[inside], y[inside])
    assert np.mean(image[inside] == hp.vec2pix(NSIDE, *vectors)) > 0.999


def test_a_patch_is_centred_with_north_up_and_east_left():
    seen = hp.rotator.angdist((1.2, 2.0), (THETA, PHI)) < 0.6
    view = View.around(np.c_[THETA, PHI][seen], 1 / NSIDE)
    np.testing.assert_allclose([*view.centre, view.radius], [1.2, 2.0, 0.69], atol=0.02)
    theta, phi = view.picture(THETA, 101)[0], view.picture(PHI, 101)[0]
    np.testing.assert_allclose(theta[[0, 50, 100], 50], [0.51, 1.2, 1.89], atol=0.05)
    assert phi[50, 0] > 2.5 > 1.5 > phi[50, 100]


def test_the_plots_show_the_numbers_of_the_result(clean, tmp_path):
    result = clean(write_channels(tmp_path, MAPS), domain="pixel")
    points = [line.get_xydata()[0] for line in plots.weights_in_plane(result, axes()).lines[2:]]
    np.testing.assert_allclose(np.array(points) @ [1, 1j], result.weights(), rtol=1e-6)
    plus, minus = result.covariance()
    shown = plots.covariance(result, axes(), minus=True).images[0].get_array()
    np.testing.assert_allclose(shown, minus / np.sqrt(np.outer(*[np.diag(plus)] * 2)))
    b_mode = hp.alm2map(to_alm(result.map)[1], NSIDE)
    for component, channel, values in (("U", "c1", MAPS[1, 2]), ("B", None, b_mode)):
        image = plots.sky(result, component, axes(), channel=channel).images[0].get_array()
        expected = View().picture(values, len(image))[0]
        np.testing.assert_allclose(image.filled(np.nan), expected, atol=0.01 * values.std())
    found = needlet_pilc.spectra(result)
    drawn = plots.spectrum(found, "EE", axes()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, found.ell * (found.ell + 1) / (2 * np.pi) * found["EE"])
    seconds = [bar.get_width() for bar in plots.stages(result, axes()).patches]
    assert seconds == [stage["seconds"] for stage in result.stages]


@pytest.mark.parametrize(("count", "name"), [(3, "{}GHz"), (22, "HFI_SkyMap_{}_2048_R3.01_full")])
def test_a_legend_stays_in_its_panel_and_tells_the_channels_apart(clean, count, name):
    maps = np.random.default_rng(0).normal(size=(count, 2, 192))
    channels = [{"file": m, "unit": "uK_CMB", "name": name.format(k)} for k, m in enumerate(maps)]
    result = clean(channels, domain="pixel")
    for layout, width in ((None, 10), ("constrained", 10), (None, 5)):
        figure = Figure((width, 3), layout=layout)
        left, right = figure.subplots(1, 2)
        plots.weights_by_multipole(result, left)
        plots.weights_in_plane(result, right)
        figure.draw_without_rendering()
        first, second = (ax.get_legend().get_window_extent() for ax in (left, right))
        assert first.x1 < right.bbox.x0
        assert second.x1 <= figure.bbox.x1
        assert first.y0 >= left.bbox.y0
        assert len({text.get_text() for text in left.get_legend().texts}) == count


def test_needlet_weights_are_drawn_against_multipole_and_on_the_sky(clean):
    result = clean(channels_of(MAPS, name=["a", HOSTILE, "c"]), needlet={"peaks": [0, 32]})
    ax = plots.weights_by_multipole(result, axes())
    curves = np.array([line.get_ydata() for line in ax.lines[1:]])
    np.testing.assert_allclose(curves.sum(axis=0), 1, atol=1e-5)
    np.testing.assert_allclose(curves[:, -1], result.weight_maps(1).real.mean(axis=1), atol=1e-5)
    assert len(ax.get_legend().texts) == 3
    ax.figure.savefig(io.BytesIO())
    windows = [line.get_ydata() for line in plots.windows(result, axes()).lines]
    np.testing.assert_array_equal(windows, result.windows())
    weight, stored = result.weight_maps(1), Overview(result).stored_weights(1)
    np.testing.assert_allclose(stored.at(np.c_[THETA, PHI], [0, 1, 2])[:, 0], weight, atol=1e-5)
    image = plots.weight_map(result, "a", axes(), band=1, quantity="angle").images[0].get_array()
    weight = stored.at(View().angles(*View().points(len(image))[1:]), [0])[0, 0]
    angle = np.degrees(np.arctan(weight.imag / weight.real)) / 2
    np.testing.assert_allclose(image.compressed(), angle, atol=1e-4)
    with pytest.raises(InputError, match="give a band"):
        plots.weights_in_plane(result, axes())


def test_weights_against_multipole_sum_to_one_for_windows_of_any_height(clean):
    ell = np.arange(65)
    table = np.array([ell, 3 * (ell < 40), 0.5 * (ell > 20)], float)
    result = clean(channels_of(make_sky().total), needlet={"table": table})
    lines = plots.weights_by_multipole(result, Figure().add_subplot()).get_lines()[1:]
    np.testing.assert_allclose(sum(line.get_ydata() for line in lines), 1, atol=1e-4)


def test_the_page_says_how_local_adaptive_weights_went(clean):
    result = clean(channels_of(make_sky(spread=0.2).total), adaptive=True, needlet={"peaks": [0]})
    (count,), (sigma,) = result.directions(), result.locality()
    assert count > 0
    row = f"<td>{count}</td><td>\N{GREEK SMALL LETTER SIGMA} = {sigma:.3g}°</td>"
    assert row in needlet_pilc.report(result).read_text()


def test_a_negative_weight_is_blue_and_keeps_its_sign(clean):
    result = clean(channels_of(MAPS), domain="pixel", pixel={"regions": 1.0 * (PHI > 3)})
    weights = result.weight_maps().real
    k = int(weights.mean(axis=1).argmin())
    assert weights[k].max() < 0
    ax = plots.weight_map(result, f"c{k}", axes(), quantity="real")
    image = ax.images[0].get_array()
    np.testing.assert_allclose(
        image.filled(np.nan), View().picture(weights[k], len(image))[0], 1e-6
    )
    markup = report(result).read_text()
    data = re.search(f'alt="c{k}: mean weight \N{MINUS SIGN}[^"]*" src="[^,]*,([^"]*)', markup)[1]
    colours = np.array(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB"))[~image.mask]
    assert (colours[:, 2] > colours[:, 0]).all()


def test_a_small_car_patch_is_drawn_at_its_own_resolution(clean):
    shape, wcs = geometry((-2, 2), (3, -3), degrees=0.1)
    stripes = enmap.enmap(np.ones((2, *shape)) * (-1.0) ** np.arange(shape[1]), wcs)
    noise = 0.01 * np.random.default_rng(0).standard_normal((2, *stripes.shape))
    channels = [
        {"file": stripes + n, "frequency": 90 + k, "unit": "uK_CMB"} for k, n in enumerate(noise)
    ]
    result = clean(channels, domain="pixel", pixel_window=False)
    image = plots.sky(result, "Q", axes()).images[-1].get_array()
    row = image[len(image) // 2].compressed()
    assert np.count_nonzero(np.diff(np.sign(row))) == shape[1] - 1
    np.testing.assert_allclose(np.abs(row), 1, atol=0.05)


def test_a_fine_map_is_averaged_over_the_observed_part_of_each_point():
    z, rng = hp.pix2vec(64, np.arange(12 * 64**2))[2], np.random.default_rng(0)
    values = np.where(rng.random(z.size) < 0.2, np.nan, z + 0.1 * rng.standard_normal(z.size))
    canvas = Survey(Healpix(64), lambda angles: np.ones(len(angles), bool)).canvas(30)
    error = canvas.averaged(SkyMap(InMemory(values[None])))[0] - np.cos(canvas.angles[:, 0])
    assert error.std() < 0.03


def test_a_layers_weights_are_shown_and_averaged_only_where_it_is_used(clean):
    nside = 32
    sky, theta = make_sky(nside).total, hp.pix2ang(nside, np.arange(12 * nside**2))[0]
    maps = [*sky[:2], np.where(theta < 1.4, sky[2], np.nan)]
    result = clean(channels_of(maps), footprints="each", needlet={"peaks": [0, 32]})
    counts = result.channel_count()
    for layer in result.layers():
        used, weights = counts == len(layer.channels()), layer.weight_maps(1)
        overview = Overview(layer)
        means = overview.mean_weights(1)[0]
        np.testing.assert_allclose(means, weights[:, used].mean(axis=1), rtol=1e-4, atol=1e-5)
        image = plots.weight_map(layer, "c0", axes(), band=1).images[-1].get_array()
        np.testing.assert_array_equal(~image.mask, View().picture(used, len(image))[0] == 1)
    page = page_of(result)
    assert {"Weights in layer 0", "Weights in layer 1"} < set(page.headings)
    assert "channels that cleaned QU" in page.text


def test_layers_with_equally_many_channels_are_told_apart(clean):
    east, west = (geometry((-30, 30), ra, degrees=2) for ra in ((100, 20), (-20, -100)))
    channels = car_channels(east, 0.1)[:2] + car_channels(west, 0.1)[2:]
    result = clean(channels, footprints="each", domain="pixel", lmax=40)
    centres = np.radians([[90, 60], [90, 300]])
    for layer in result.layers():
        is_east = "channel1" in layer.channels()
        assert Overview(layer).is_used(centres).tolist() == [is_east, not is_east]
