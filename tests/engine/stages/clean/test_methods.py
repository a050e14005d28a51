"""Each method against its formula, and the laws that the methods obey."""

from functools import cache

import healpy as hp
import numpy as np
import oracles
import pytest
from skies import FREQUENCIES, channels_of, make_sky, relative_error, rms, to_alm, to_maps, turned

from needlet_pilc import InputError

ILCS = ["pilc", "prilc", "quilc", "ebilc", "ilc"]
ITFS = ["pitf", "pritf", "quitf", "ebitf", "itf"]
ITF = {"data": "c3", "templates": [["c0", "c1"], ["c5", "c4"]]}
TEMPLATES = np.array([[0, 0, 0, 1, 0, 0], [1, -1, 0, 0, 0, 0], [0, 0, 0, 0, -1, 1]])
EVERY_RUN = [
    (method, domain)
    for method in ILCS + ITFS
    for domain in ("pixel", "harmonic", "needlet")
    if not (method.startswith("qu") and domain == "harmonic")
]


def rows_of(method):
    return slice(0, 1) if method in ("ilc", "itf") else slice(1, 3)


def rotated_sky(**options):
    sky = make_sky(**options)
    angles = 5 * (45 / np.array(FREQUENCIES)[:, None]) ** 2
    return sky.cmb + turned(sky.foregrounds, angles) + sky.noise


@cache
def fine_sky():
    return [to_maps(to_alm(maps), 128) for maps in rotated_sky(band_limited=True, noise=0.2)]


def formula(method, maps):
    """The weights of the given maps, as (sets, maps), and the result."""
    t, q, u = maps.transpose(1, 0, 2)
    real = oracles.ilc if method in ILCS else lambda c: np.append(1, -oracles.itf(c))
    if method in ("ilc", "itf"):
        weights = real(np.cov(t))
        return [weights], [weights @ t]
    if method.startswith("p"):
        weights = real(q @ q.T + u @ u.T)
        if not method.startswith("pr"):
            weights = oracles.pilc(q, u) if method == "pilc" else np.append(1, -oracles.pitf(q, u))
        return [weights], oracles.combined(weights, q, u)
    if method.startswith("qu"):
        weights = [real(x @ x.T) for x in (q, u)]
        return weights, [weights[0] @ q, weights[1] @ u]
    e, b = np.array([to_alm(m[1:]) for m in maps]).transpose(1, 0, 2)
    weights = [real(x @ x.T) for x in (hp.alm2map(alm, 32, pol=False) for alm in (e, b))]
    return weights, to_maps(np.array([0 * e[0], weights[0] @ e, weights[1] @ b]), 32)[1:]


@pytest.mark.parametrize("method", ILCS + ITFS)
def test_the_pixel_domain_equals_the_formula(clean, method):
    maps = rotated_sky(spread=0.05, band_limited=True) + np.array([[40], [0], [0]])
    mixing = TEMPLATES if method in ITFS else np.eye(6)
    weights, expected = formula(method, np.tensordot(mixing, maps, 1))
    result = clean(channels_of(maps), method=method, domain="pixel", itf=ITF)
    used = mixing.any(axis=0)
    np.testing.assert_allclose(
        np.atleast_2d(result.weights()), (weights @ mixing)[:, used], atol=1e-4
    )
    assert relative_error(result.map, np.array(expected)) < 1e-4
    if method in ITFS:
        np.testing.assert_allclose(
            np.atleast_2d(result.alphas()), -np.array(weights)[:, 1:], atol=1e-5
        )
        assert result.templates() == ["c0 - c1", "c5 - c4"]


@pytest.mark.parametrize(("method", "domain"), EVERY_RUN)
def test_a_pure_cmb_comes_back_unchanged(clean, method, domain):
    cmb = make_sky().cmb
    result = clean(
        channels_of([cmb] * 6), method=method, domain=domain, itf=ITF, needlet={"bias": 0.05}
    )
    assert relative_error(result.map, cmb[rows_of(method)]) < 2e-5


@pytest.mark.parametrize(("method", "domain"), [run for run in EVERY_RUN if run[0] in ILCS])
def test_foregrounds_with_fixed_spectra_are_removed_to_rounding(clean, method, domain):
    foregrounds = make_sky().foregrounds
    result = clean(channels_of(foregrounds), method=method, domain=domain, needlet={"bias": 0.05})
    assert rms(result.map) < 2e-6 * rms(foregrounds[2, rows_of(method)])


@pytest.mark.parametrize("method", [*ILCS, "pitf"])
def test_one_all_pass_bin_or_band_reproduces_the_pixel_weights(clean, method):
    # Fine pixels, whose sums are close to the integrals that the other domains take.
    channels = channels_of(fine_sky())
    options = {
        "method": method,
        "itf": ITF,
        "lmax": 64,
        "harmonic": {"edges": [0, 64]},
        "needlet": {"peaks": [0], "local": False},
    }
    expected = clean(channels, domain="pixel", **options).weights()
    assert np.abs(expected.imag).max() > 0.01 or method not in ("pilc", "pitf")
    np.testing.assert_allclose(
        clean(channels, domain="needlet", **options).weights(0)[0], expected, atol=3e-4
    )
    if method != "quilc":
        np.testing.assert_allclose(
            clean(channels, domain="harmonic", **options).weights()[0], expected, atol=3e-4
        )


def test_complex_harmonic_weights_mix_e_and_b(clean):
    maps = rotated_sky(band_limited=True)[:, 1:]
    result = clean(channels_of(maps), domain="harmonic", harmonic={"edges": [0, 20, 64]})
    e, b = np.array([to_alm(m) for m in maps]).transpose(1, 0, 2)
    w = result.weights()[1 * (hp.Alm.getlm(64)[0] >= 20)].T
    expected = [(w.real * e - w.imag * b).sum(axis=0), (w.imag * e + w.real * b).sum(axis=0)]
    assert relative_error(to_alm(result.map), np.array(expected)) < 1e-4


@pytest.mark.parametrize(
    ("method", "commutes"), [("pilc", 1), ("prilc", 1), ("ebilc", 1), ("quilc", 0)]
)
def test_rotating_the_frame_commutes_with_the_covariant_methods(clean, method, commutes):
    def rotate(maps):
        alm = np.vstack([np.zeros((1, hp.Alm.getsize(64))), to_alm(maps)])
        return to_maps(np.array(hp.Rotator(rot=(20, 50, 70)).rotate_alm(alm)), 32)[1:]

    maps = rotated_sky(spread=0.1, band_limited=True)[:, 1:]
    first = clean(channels_of([rotate(m) for m in maps]), method=method, domain="pixel").map
    second = rotate(clean(channels_of(maps), method=method, domain="pixel").map)
    assert (
        (relative_error(first, second) < 1e-3)
        if commutes
        else (relative_error(first, second) > 1e-2)
    )


@pytest.mark.parametrize("method", ["pilc", "prilc", "quilc", "ebilc", "pitf", "pritf"])
def test_only_complex_weights_undo_a_rotation_that_depends_on_frequency(clean, method):
    sky = make_sky()
    scalings, angles = np.array([3.0, 0.5, 0.2]), np.array([[12], [3], [1]])
    maps = turned(scalings[:, None, None] * sky.dust, angles)[:2, 1:]
    itf = {"data": "c1", "templates": [["c0", "c1"]]}
    left = rms(clean(channels_of(maps), method=method, domain="pixel", itf=itf).map) / rms(maps[1])
    assert left < 1e-5 if method in ("pilc", "pitf") else left > 0.1


def test_turning_every_channel_alike_leaves_the_weights_alone(clean):
    maps = rotated_sky()
    weights = [
        clean(channels_of(turned(maps, angle)), domain="pixel").weights() for angle in (0, 31)
    ]
    np.testing.assert_allclose(*weights, atol=1e-5)


@pytest.mark.parametrize(("method", "keeps"), [("pilc", 1), ("prilc", 1), ("ebilc", 0)])
def test_only_methods_on_p_preserve_orientation(clean, method, keeps):
    maps = rotated_sky(spread=0.1, band_limited=True)[:, 1:]
    first = clean(channels_of(turned(maps, 20)), method=method, domain="pixel").map
    second = turned(clean(channels_of(maps), method=method, domain="pixel").map, 20)
    assert (
        (relative_error(first, second) < 1e-4) if keeps else (relative_error(first, second) > 1e-2)
    )


@pytest.mark.parametrize("method", ["quilc", "quitf"])
def test_an_undefined_combination_says_why(clean, method):
    with pytest.raises(
        InputError, match="not defined in the harmonic domain: Q and U are not scalars"
    ):
        clean(channels_of(make_sky().total), method=method, domain="harmonic", itf=ITF)


@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
def test_one_run_cleans_both_and_intensity_only_channels_count_for_t(clean, domain):
    maps = make_sky(spread=0.05).total
    both = clean(channels_of([*maps[:5], maps[5, 0]]), method=["PILC", "ilc"], domain=domain)
    assert both.components == ["T", "Q", "U"]
    assert (len(both.channels("T")), len(both.channels())) == (6, 5)
    np.testing.assert_array_equal(
        both.map[:1], clean(channels_of(maps), method="ilc", domain=domain).map
    )
    np.testing.assert_array_equal(both.map[1:], clean(channels_of(maps[:5]), domain=domain).map)
