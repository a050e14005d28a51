"""Null tests between splits, on noise that healpy and NumPy make."""

import json

import healpy as hp
import numpy as np
import pytest

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.power.null_tests import halvings

NSIDE = 16
PIXELS = 12 * NSIDE**2
HEIGHT = hp.pix2vec(NSIDE, np.arange(PIXELS))[2]

pytestmark = pytest.mark.filterwarnings("ignore::needlet_pilc.PilcWarning")


def noisy(seed, depths, rows=2):
    """Three channels, as (channels, splits, Stokes, pixels), with one bright sky."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((3, len(depths), rows, PIXELS)) * np.array(depths)[:, None, None]
    return noise + 5 * np.random.default_rng(99).standard_normal((rows, PIXELS))


def run_of(maps, method="pilc", **keys):
    channels = [{"splits": [*own], "unit": "uK_CMB", **keys} for own in maps]
    return {"channel": channels, "method": method, "pixel_window": False, "threads": 1}


def test_the_spectra_are_healpys_and_noise_is_what_the_splits_do_not_share():
    maps = noisy(0, [1, 2, 3, 1])
    found = needlet_pilc.nulls(run_of(maps, gain=2.0), lmin=4, lmax=23)
    assert found.passed
    assert len(found.tests) == 4 * 3 * 3

    def binned(first, second):
        spectra = hp.anafast([0 * HEIGHT, *first], [0 * HEIGHT, *second], lmax=23, iter=0)
        return (spectra[2] * (2 * np.arange(24) + 1))[4:].reshape(2, 10).sum(1) / [180, 380]

    a, b, c, d = maps[1] / 2
    (test,) = (
        t for t in found.tests if (t.map, t.halves[0], t.spectrum) == ("channel2", (0, 2), "BB")
    )
    difference = (a + c - b - d) / 4
    np.testing.assert_allclose(test.measured, binned(difference, difference), rtol=1e-4)
    crossed = (binned(a - b, c - d) + binned(a - d, c - b)) / 8
    np.testing.assert_allclose(test.measured - test.expected, crossed, rtol=2e-3)
    assert test.overall_probability == pytest.approx(1 - (1 - test.probability) ** 36)


def test_uneven_noise_on_a_patch_has_honest_errors():
    hits = np.where(HEIGHT > -0.3, np.exp(3 * HEIGHT), 0)
    pulls = []
    for seed in range(3):
        maps = noisy(seed, [1, 3, 1, 2, 1])
        maps = maps / np.sqrt(np.where(hits, hits, np.nan))
        found = needlet_pilc.nulls(run_of(maps))
        assert found.passed
        pulls += [test.pulls for test in found.tests]
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("count", "sharing", "rows", "words"),
    [
        (4, [0, 1], 2, "splits 0 and 1 differ from splits 2 and 3"),
        (4, [1, 2], 1, "splits 0 and 3 differ from splits 1 and 2"),
        (6, [2, 5], 2, "most alike are splits 2 and 5"),
    ],
)
def test_an_error_that_splits_share_is_found_and_they_are_named(count, sharing, rows, words):
    maps = noisy(1, [1] * count, rows)
    maps[1, sharing] += 2 * np.random.default_rng(2).standard_normal((rows, PIXELS))
    found = needlet_pilc.nulls(run_of(maps, "pilc" if rows == 2 else "ilc"))
    (warning,) = (own for own in found.warnings if own.code == "failed_null")
    assert words in warning
    assert "'channel2'" in warning
    assert "'channel1'" not in warning


def test_two_splits_are_tested_against_simulations_or_else_for_eb_alone(tmp_path):
    maps = noisy(3, [1, 2])
    alone = needlet_pilc.nulls(run_of(maps))
    assert {t.spectrum for t in alone.tests if t.probability is not None} == {"EB"}
    assert "untested_nulls" in [own.code for own in alone.warnings]
    run = run_of(maps)
    for k, channel in enumerate(run["channel"]):
        channel["simulated_noise"] = [str(tmp_path / f"{k}-{n}-{{sim}}.npy") for n in (0, 1)]
        for sim in range(4):
            for name, own in zip(
                channel["simulated_noise"], noisy(10 + sim, [1, 2])[k], strict=True
            ):
                np.save(name.format(sim=sim), own)
    found = needlet_pilc.nulls(run)
    assert found.passed
    assert {test.against for test in found.tests} == {"simulations"}
    maps[2, 0] += 2 * np.random.default_rng(4).standard_normal((2, PIXELS))
    (warning,) = needlet_pilc.nulls(run).warnings
    assert "split 0 differs from split 1" in warning
    assert "'channel3'" in warning


def test_a_split_is_weighted_by_its_ivar_and_may_lack_pixels():
    maps, ivars = noisy(5, [1] * 4), np.ones((4, PIXELS))
    ivars[2, HEIGHT > 0.5], ivars[3, HEIGHT < -0.8] = 1e-6, 0
    maps[:, 2, :, HEIGHT > 0.5] += 1e3 * np.random.default_rng(6).standard_normal(
        ((HEIGHT > 0.5).sum(), 3, 2)
    )
    found = needlet_pilc.nulls(run_of(maps, ivar=[*ivars]))
    assert found.passed
    powers = [t.measured for t in found.tests if t.spectrum == "EE" and t.map == "channel1"]
    assert np.mean(powers) == pytest.approx(4 * np.pi / PIXELS / 4, rel=0.12)


@pytest.mark.parametrize(("count", "ways"), [(2, 1), (3, 3), (4, 3), (5, 10), (8, 35), (16, 11)])
def test_each_halving_comes_once(count, ways):
    assert len({frozenset(halves) for halves in halvings(count)}) == len(halvings(count)) == ways
    assert all(sorted(first + second) == [*range(count)] for first, second in halvings(count))


def test_the_files_and_what_is_refused(tmp_path):
    run, output = run_of(noisy(0, [1] * 4)[:2]), tmp_path / "nulls.json"
    found = needlet_pilc.nulls(run, output=output)
    assert json.loads(output.read_text())["tests"][4]["chi_squared"] == found.tests[4].chi_squared
    assert output.with_suffix(".html").read_text().count("<img") == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["nulls.html", "nulls.json"]
    output.with_suffix(".html").write_text("<html>mine</html>")
    with pytest.raises(InputError, match="not a page of `nulls`"):
        needlet_pilc.nulls(run, output=output)
    with pytest.raises(InputError, match="end by l = 32"):
        needlet_pilc.nulls(run, lmax=40)
    run["channel"] = [{"file": own["splits"][0]} for own in run["channel"]]
    with pytest.raises(InputError, match="no channel has `splits`"):
        needlet_pilc.nulls(run)
