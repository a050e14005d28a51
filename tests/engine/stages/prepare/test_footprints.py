"""Channels that differ in sky, in their range of l or in their splits, and holes at sources."""

from contextlib import contextmanager

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from car_skies import FWHM, GHZ, LMAX, car_map, channel_alm, components, geometry
from pixell import enmap
from skies import channels_of, make_sky, random_alm, relative_error, rms, to_alm, to_maps

import needlet_pilc
from needlet_pilc.core.progress import Progress

NSIDE = 48
VECTORS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
CMB = to_maps(components()[0], NSIDE)
EACH = {"footprints": "each", "lmax": LMAX, "pixel_window": False, "method": ["ilc", "pilc"]}
DOMAINS = [{"domain": "pixel"}, {"domain": "harmonic"}, {"adaptive": True}]


def from_centre(longitude, latitude, vectors=VECTORS):
    centre = hp.ang2vec(longitude, latitude, lonlat=True)
    return np.degrees(np.arccos(np.clip(centre @ vectors, -1, 1)))


def survey(name, seen, noise, ghz=GHZ, foregrounds=True, fwhm=FWHM):
    """Channels whose sky is at FWHM, and is smoothed further if `fwhm` is wider."""
    rng, channels = np.random.default_rng(len(name)), []
    for own in ghz:
        alm = channel_alm(own) if foregrounds else components()[0]
        values = to_maps(alm, NSIDE, np.sqrt(fwhm**2 - FWHM**2))
        values = np.where(seen, values + noise * rng.standard_normal(values.shape), np.nan)
        keys = {"name": f"{name}{own:g}", "frequency": own, "fwhm": fwhm, "unit": "uK_CMB"}
        channels.append(keys | {"file": values})
    return channels


@pytest.mark.parametrize("keys", DOMAINS)
def test_each_place_is_as_clean_as_its_own_channels_make_it(clean, tmp_path, keys):
    distance = from_centre(30, -40)
    wide, deep = survey("wide", True, 1.0), survey("de", distance < 50, 0.05)
    both, alone, patch = (clean(c, **EACH | keys, fwhm=FWHM + 1) for c in (wide + deep, wide, deep))

    def error(result, where):
        return rms((result.map - CMB)[1:, where])

    inside, edge, outside = distance < 35, np.abs(distance - 47) < 8, distance > 55
    assert error(both, inside) < min(1.2 * error(patch, inside), 0.5 * error(alone, inside))
    assert error(both, edge) < 1.1 * error(alone, edge)
    np.testing.assert_allclose(both.map[:, outside], alone.map[:, outside], atol=1e-4)
    assert both.taper() is None
    assert [len(layer.channels()) for layer in both.layers()] == [8, 4]
    assert (both.channel_count()[inside].min(), both.channel_count()[outside].max()) == (8, 4)
    again = needlet_pilc.apply(both, {"output": tmp_path / "again.h5", "channel": wide + deep})
    assert relative_error(again.map, both.map) < 1e-4


def test_a_pure_cmb_crosses_the_edge_without_a_seam_whatever_the_beams_and_zero_levels(clean):
    wide = survey("wide", True, 0.01, foregrounds=False)
    deep = survey("de", from_centre(30, -40) < 50, 0.001, foregrounds=False, fwhm=1.1 * FWHM)
    result = clean(wide + shifted(deep, 300), **EACH, adaptive=True, fwhm=FWHM, taper=8)
    for row in range(3):
        assert np.abs(result.map[row] - CMB[row]).max() < 0.1 * CMB[row].std()


def shifted(channels, by):
    for channel in channels:
        channel["file"][0] += by
    return channels


def test_a_layer_takes_the_solar_dipole_from_the_one_below(clean):
    dipole = np.array([2000, -1000, 2500]) @ VECTORS
    wide = shifted(survey("wide", True, 0.01, foregrounds=False), dipole)
    deep = survey("de", from_centre(30, -40) < 50, 0.001, foregrounds=False)
    result = clean(wide + deep, **EACH | {"method": "ilc"}, adaptive=True, fwhm=FWHM, taper=8)
    assert np.abs(result.map[0] - dipole - CMB[0]).max() < 0.1 * CMB[0].std()


@pytest.mark.parametrize("others", [GHZ[1:], GHZ[-1:]], ids=["small overlap", "lone channel"])
def test_the_residual_of_one_layer_does_not_tilt_or_lift_another(clean, others):
    east, west = from_centre(45, 0), from_centre(-35, 0)
    own = survey("east", east < 50, 0.02)
    keys = EACH | {"method": "ilc", "domain": "pixel", "fwhm": FWHM}
    both, alone = clean(own + survey("we", west < 55, 3.0, others), **keys), clean(own, **keys)
    change = (both.map - alone.map)[0, (east < 40) & (west > 60)]
    assert np.abs(change).max() < 0.05 * CMB[0].std()


def test_two_patches_give_their_union_and_a_lone_channel_is_pointed_out(clean, tmp_path):
    east, west, far = (from_centre(*centre) for centre in ((40, 0), (-10, 0), (180, 0)))
    channels = [
        *survey("east", east < 45, 0.02, GHZ, False),
        *survey("we", west < 45, 0.02, GHZ, False),
    ]
    lone = survey("x", far < 30, 0.02, GHZ[1:2])
    result = clean(channels + lone, **EACH, adaptive=True, taper=6, fits=tmp_path / "o.fits")
    taper, union = result.taper(), np.minimum(east, west)
    assert (taper[union < 30] > 0.999).all()
    assert (result.map[:, (union > 47) & (far > 32)] < -1e30).all()
    assert relative_error(result.map[1:, union < 43], (taper * CMB)[1:, union < 43]) < 0.1
    assert (result.channel_count()[far < 25] == 1).all()
    assert any("only 'x90' sees" in message for message in result.warnings)
    np.testing.assert_array_equal(hp.read_map(tmp_path / "o.fits", hdu="TAPER"), taper)
    guarded = clean(channels + lone, **EACH, domain="harmonic", deproject=["dust"])
    assert any("only x90 see is left out" in message for message in guarded.warnings)
    assert (guarded.map[:, far < 25] < -1e30).all()


@pytest.mark.parametrize("domain", ["pixel", "harmonic"])
@pytest.mark.parametrize(("radius", "said"), [(90, True), (160, False)])
def test_the_default_says_when_it_drops_much_of_a_channel(clean, domain, radius, said):
    channels = survey("wide", True, 1.0) + survey("de", from_centre(0, 0) < radius, 1.0)
    warnings = clean(channels, domain=domain).warnings
    assert any('footprints = "each"' in message for message in warnings) == said


def test_car_patches_beside_the_whole_sky_give_a_whole_car_sky_and_their_foregrounds(
    clean, tmp_path
):
    grid, wide = geometry(), [c | {"frame": "C", "depth": 70} for c in survey("wide", True, 1.0)]
    deep = [
        c | {"file": car_map(channel_alm(c["frequency"]), *grid), "name": f"de{k}", "depth": 1}
        for k, c in enumerate(wide)
    ]
    run = EACH | {"method": "pilc", "adaptive": True}
    result = clean(wide + deep, **run)
    truth = np.asarray(car_map(components()[0], (180, 360), result.wcs))[1:]
    errors, many = result.map - truth, result.channel_count() == 8
    assert (
        56 * 116 * 0.98 < many.sum() < 70 * 130
    )  # the patch, less two rises of 3 degrees and a pixel
    assert rms(errors[:, many]) < 0.3 * rms(errors[:, ~many]) < 0.3 * rms(truth)
    run |= {"output": tmp_path / "o.h5", "channel": wide + deep, "nside": NSIDE}
    files = needlet_pilc.foregrounds(run, tmp_path / "out", channels=["wide280", "de3"]).files
    dust = to_maps(channel_alm(280), NSIDE)[1:] - CMB[1:]
    assert relative_error(hp.read_map(files["wide280"], None), dust) < 0.2
    found, taper = hp.read_map(files["de3"], None), hp.read_map(files["de3"], hdu="TAPER")
    assert relative_error(found[:, taper > 0.999], dust[:, taper > 0.999]) < 0.1


@pytest.mark.parametrize(
    "keys", [*DOMAINS, {"adaptive": True, "mask": 1.0 * (VECTORS[2] ** 2 > 0.04)}]
)
def test_a_channel_counts_only_within_its_range_of_l(clean, keys):
    wide, deep = survey("wide", True, 0.5), survey("de", True, 0.02)
    ell, run = np.arange(LMAX + 1), EACH | keys | {"method": "pilc", "footprints": "common"}
    junk = random_alm(np.random.default_rng(3), np.outer([0, 1, 1], (ell < 18) | (ell > 70)))
    limited = [c | {"multipoles": [20, 68]} for c in deep]
    spoilt = [c | {"file": c["file"] + to_maps(junk, NSIDE)} for c in limited]
    run |= {"needlet": {"peaks": [0, 20, 40, 68, 80]}, "harmonic": {"edges": [0, 20, 68, 81]}}
    results = [clean(wide + more, **run) for more in (limited, spoilt, [])]
    assert relative_error(results[1].map, results[0].map) < 2e-3
    errors = [hp.alm2cl(to_alm(r.map - CMB[1:], LMAX)[0]) for r in results]
    assert errors[0][38:43].sum() < 0.3 * errors[2][38:43].sum()


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("weighted", [False, True])
def test_splits_are_coadded_and_their_noise_map_is_like_the_coadds_noise(clean, count, weighted):
    sky, rng = make_sky(noise=0), np.random.default_rng(0)
    ivar = rng.uniform(0.1, 10, (count, sky.cmb.shape[1])) ** (2 * weighted)
    noise = rng.standard_normal((6, count, *sky.cmb.shape)) / np.sqrt(ivar)[:, None]
    splits = sky.total[:, None] + noise
    if weighted and count > 2:
        ivar[0, :500], splits[:, 0, :, :500] = 0, 1e6
    coadds = np.einsum("ksfp,sp->kfp", splits, ivar) / ivar.sum(axis=0)
    channels = [
        channel | {"file": None, "splits": list(own), "ivar": list(ivar) if weighted else None}
        for channel, own in zip(channels_of(coadds), splits, strict=True)
    ]
    result, expected = (
        clean(c, domain="pixel", noise_share=0) for c in (channels, channels_of(coadds))
    )
    assert relative_error(result.map, expected.map) < 1e-4
    left = np.tensordot(
        result.weights(),
        coadds[:, 1] + 1j * coadds[:, 2] - sky.total[:, 1] - 1j * sky.total[:, 2],
        1,
    )
    whitened = (result.noise[0] + 1j * result.noise[1]) * np.sqrt(ivar.sum(axis=0))
    assert rms(whitened) == pytest.approx(rms(left * np.sqrt(ivar.sum(axis=0))), rel=0.03)
    assert abs(np.corrcoef(left.real * np.sqrt(ivar.sum(axis=0)), whitened.real)[0, 1]) < 0.05


def test_one_ivar_map_marks_what_is_unobserved_and_channels_may_lack_splits(clean):
    sky, ivar = make_sky(), 1.0 * (np.arange(12 * 32**2) % 97 > 0)
    channels = channels_of(sky.total)
    channels[0] |= {"splits": [sky.total[0]] * 3, "ivar": ivar, "file": None}
    result = clean(channels, domain="pixel")
    np.testing.assert_array_equal(result.map[0] > -1e30, ivar > 0)
    assert result.noise is None
    assert any("no noise map" in message for message in result.warnings)


SOURCES = np.array([[0.5, -10, 200], [359, 15, 150], [40, 88.5, 240], [200, -45, 100]])


def catalogues(folder):
    """The same discs in Galactic coordinates, as each kind of file."""
    ra, dec = hp.Rotator(coord=["G", "C"])(*SOURCES.T[:2], lonlat=True)
    np.savetxt(folder / "plain.txt", SOURCES, header="bright sources here")
    rows = [
        f"J{k},{b},{a},{r / 60}"
        for k, (a, b, r) in enumerate(zip(ra, dec, SOURCES[:, 2], strict=True))
    ]
    (folder / "named.csv").write_text("\n".join(["name,Dec (deg),RA (deg),radius [deg]", *rows]))
    table = Table(
        {"RADeg": ra, "decDeg": dec, "RADIUS": 60 * SOURCES[:, 2]}, units={"RADIUS": "arcsec"}
    )
    table.write(folder / "table.fits")
    return [SOURCES, *(folder / name for name in ("plain.txt", "named.csv", "table.fits"))]


@pytest.mark.parametrize("domain", ["pixel", "harmonic"])
def test_what_lies_at_the_sources_reaches_nothing(clean, tmp_path, domain):
    holes = np.any([from_centre(a, b) < r / 60 for a, b, r in SOURCES], axis=0)
    channels = [c | {"frame": "G"} for c in survey("wide", True, 0.1)]
    keys = {"domain": domain, "method": ["ilc", "pilc"]}
    expected = clean([c | {"file": np.where(holes, np.nan, c["file"])} for c in channels], **keys)
    bright = [c | {"file": c["file"] + 1e6 * holes * k} for k, c in enumerate(channels)]
    for fill in (1.0 * ~holes, *catalogues(tmp_path)):
        result = clean(bright, fill=fill, **keys)
        np.testing.assert_array_equal(result.map[0] < -1e30, holes)
        assert relative_error(result.map[:, ~holes], expected.map[:, ~holes]) < 1e-5
        again = needlet_pilc.apply(result, {"channel": bright})
        np.testing.assert_allclose(again.map, result.map, atol=1e-4)


def test_holes_are_cut_alike_in_car_and_nested_channels(clean):
    grid, vectors = geometry(None), np.array(hp.pix2vec(64, np.arange(12 * 64**2), nest=True))
    dec, ra = enmap.posmap(*grid).reshape(2, -1)
    points = hp.ang2vec(np.pi / 2 - dec, ra).T

    def run(flux, fill=SOURCES):
        channels = []
        for k, ghz in enumerate(GHZ):
            sky = (
                hp.reorder(to_maps(channel_alm(ghz), 64), r2n=True)
                if k % 2
                else car_map(channel_alm(ghz), *grid)
            )
            near = np.any(
                [from_centre(a, b, vectors if k % 2 else points) < r / 61 for a, b, r in SOURCES], 0
            )
            own = {"ordering": "NESTED"} if k % 2 else {}
            channels.append(
                own
                | {"file": sky + flux * near.reshape(sky.shape[1:]), "unit": "uK_CMB", "frame": "C"}
            )
        return clean(channels, fill=fill, **EACH, domain="harmonic", nside=NSIDE)

    plain, bright = run(0), run(1e6)
    np.testing.assert_array_equal(bright.map, plain.map)
    far = np.all([from_centre(a, b) > 12 for a, b, _ in SOURCES], axis=0)
    errors = [rms((result.map - CMB)[1:, far]) for result in (plain, run(0, None))]
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ra dec\n1 2\n", "no column RADIUS"),
        ("x y r\n1 2 3\n", "needs the columns RA and DEC"),
        ("# RA DEC radius of each\n1 2 3\n", "one name for each of its 3 columns"),
        ("10 95 3\n", "past a pole"),
        ("ra dec radius\n12:3x:00 2 3\n", "not all numbers"),
        ("1 2 3\n4 5\n", "all of one length"),
    ],
)
def test_a_bad_catalogue_is_refused(clean, tmp_path, text, words):
    (tmp_path / "sources.txt").write_text(text)
    with pytest.raises(needlet_pilc.InputError, match=words):
        clean(channels_of(make_sky().total), fill=tmp_path / "sources.txt")


def ground_and_space():
    """Two CAR channels with weighted splits, and four of the whole sky in another frame."""
    grid, rng, turn = geometry(), np.random.default_rng(0), hp.Rotator(coord=["C", "G"])
    channels = []
    for ghz in GHZ:
        sky = to_maps(np.array(turn.rotate_alm(channel_alm(ghz))), NSIDE)
        splits = list(sky + 0.5 * rng.standard_normal((2, *sky.shape)))
        channels.append({"splits": splits, "frame": "G", "name": f"space{ghz:g}"})
    for ghz in GHZ[1:3]:
        sky = car_map(channel_alm(ghz), *grid)
        splits = [sky + 0.05 * rng.standard_normal(sky.shape) for _ in range(3)]
        channels.append(
            {"splits": splits, "ivar": [enmap.ones(*grid)] * 3, "name": f"ground{ghz:g}"}
        )
    return [
        c | {"unit": "uK_CMB", "frequency": g}
        for c, g in zip(channels, GHZ + GHZ[1:3], strict=True)
    ]


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "quilc", "noise_share": 0, "workers": 2},
        {
            "method": "ebilc",
            "domain": "pixel",
            "pixel": {"regions": np.arange(12) // 4},
            "noise_share": 0,
        },
        {
            "method": "pitf",
            "adaptive": True,
            "itf": {
                "data": "space90",
                "templates": [
                    ["space30", "space90"],
                    ["space280", "space90"],
                    ["ground90", "space90"],
                ],
            },
        },
    ],
)
def test_layers_work_with_other_methods_masks_holes_and_workers(clean, tmp_path, keys):
    channels, mask = ground_and_space(), 1.0 * (np.abs(VECTORS[2]) > 0.1)
    result = clean(channels, **EACH | keys, mask=mask, fill=SOURCES[3:], grid={"resolution": 60})
    truth = np.asarray(car_map(components()[0], (180, 360), result.wcs))[1:]
    seen, deep = result.map[0] > -1e30, result.channel_count() == result.channel_count().max()
    assert 0.99 < seen.mean() < 1
    assert rms((result.map - truth)[:, deep]) < 0.25 * rms(truth)
    assert rms(result.noise[:, deep]) < 0.7 * rms(result.noise[:, seen & ~deep])
    again = needlet_pilc.apply(result, {"output": tmp_path / "again.h5", "channel": channels})
    assert relative_error(again.map[:, seen], result.map[:, seen]) < 1e-4


class Interrupting(Progress):
    """Stops a run as its last layer begins to be cleaned, and lists the steps that were kept."""

    def __init__(self, at):
        self.at, self.kept = at, []

    @contextmanager
    def stage(self, name, steps):  # noqa: ARG002
        if name == self.at:
            raise KeyboardInterrupt
        yield lambda step: self.kept.extend([name] * ("kept" in step))


def test_an_interrupted_run_with_layers_goes_on_to_the_same_map(clean, tmp_path):
    channels = survey("wide", True, 1.0) + survey("de", from_centre(30, -40) < 50, 0.05)
    keys, later = EACH | {"method": "pilc", "domain": "harmonic"}, Interrupting(None)
    run = keys | {"output": tmp_path / "o.h5", "channel": channels}
    with pytest.raises(KeyboardInterrupt):
        needlet_pilc.clean(run, progress=Interrupting("Cleaning bins, layer 1 of 4 channels"))
    result = needlet_pilc.clean(run, progress=later)
    assert "Cleaning bins, layer 0 of 8 channels" in later.kept
    assert relative_error(result.map, clean(channels, **keys).map) < 1e-5
