"""The noise map has the noise of the map that was cleaned, or the run says that it may not."""

import healpy as hp
import numpy as np
import pytest

import needlet_pilc

PIXELS = 12 * 64**2
SKY = np.random.default_rng(0).standard_normal((2, PIXELS)) * 10
NORTH = np.arange(PIXELS) < PIXELS // 2


def noisy(*depths):
    rng = np.random.default_rng(1)
    return [SKY + depth * rng.standard_normal(SKY.shape) for depth in depths]


def cleaned(**channel):
    """Two copies of one channel, so that the result is that channel's map."""
    channels = [{"unit": "uK_CMB", **channel}] * 2
    return needlet_pilc.clean({"domain": "pixel", "noise_share": 0, "channel": channels})


def noise_ratio(result, where=slice(None)):
    return np.mean(result.noise[:, where] ** 2) / np.mean((result.map - SKY)[:, where] ** 2)


def codes(result):
    return {warning.code for warning in result.warnings} & {"uncertain_noise", "lone_split"}


@pytest.mark.parametrize(
    "depths", [(1, 3), (1, 2, 1), (3, 1, 1), (1, 1, 1), (1, 4, 2, 1), (2, 1, 3, 1, 1)]
)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("beside", [None, "plain", "best"])
def test_splits_of_any_depths_give_the_noise_of_the_cleaned_map(depths, weighted, beside):
    splits, ivars = noisy(*depths), np.array(depths) ** -2.0
    keys = {"splits": splits} | ({"ivar": [np.full(PIXELS, w) for w in ivars]} if weighted else {})
    best = beside == "best" or (weighted and not beside)
    mean = np.average(splits, axis=0, weights=ivars if best else None)
    result = cleaned(**keys, **({"file": mean} if beside else {}))
    np.testing.assert_allclose(result.map, mean, atol=1e-4)
    assert noise_ratio(result) == pytest.approx(1, abs=0.03)
    assert not codes(result)


@pytest.mark.parametrize(
    ("depths", "lacking"), [((1, 2, 1, 3), [2]), ((1, 2, 1), [1]), ((1, 1, 2, 3), [0, 2])]
)
def test_a_gap_loses_no_sky_while_two_splits_are_left(depths, lacking):
    splits = noisy(*depths)
    for number in lacking:
        splits[number][:, NORTH] = np.nan
    result = cleaned(splits=splits)
    np.testing.assert_allclose(result.map, np.nanmean(splits, axis=0), atol=1e-4)
    assert [noise_ratio(result, own) for own in (NORTH, ~NORTH)] == pytest.approx([1, 1], abs=0.04)
    assert not codes(result)


def test_sky_in_only_one_split_is_left_out_with_a_warning():
    splits = noisy(1, 1)
    splits[1][:, NORTH] = np.nan
    result = cleaned(splits=splits)
    assert ((result.map[0] > -1e30) == ~NORTH).all()
    assert codes(result) == {"lone_split"}


def test_splits_may_differ_in_their_pixel_order(tmp_path):
    splits = noisy(1, 2, 1)
    for number, split in enumerate(splits):
        values = hp.reorder(split, r2n=True) if number else split
        hp.write_map(tmp_path / f"{number}.fits", values, nest=number > 0, dtype=np.float32)
    mixed = cleaned(splits=[tmp_path / f"{number}.fits" for number in range(3)])
    np.testing.assert_allclose(mixed.noise, cleaned(splits=splits).noise, atol=1e-4)


@pytest.mark.parametrize("fault", ["places", "scales", "other sky", "more data"])
def test_a_noise_that_cannot_be_known_gets_a_warning(fault):
    if fault == "places":
        result = cleaned(splits=noisy(1, np.where(NORTH, 3, 0.3), 1))
    elif fault == "scales":
        splits = noisy(1, 1, 1)
        splits[1] += np.repeat(noisy(0, 0, 0, 0.5)[3][:, ::8] - SKY[:, ::8], 8, axis=1)
        result = cleaned(splits=splits)
    elif fault == "other sky":
        result = cleaned(splits=noisy(1, 1), file=1.2 * np.mean(noisy(1, 1), axis=0))
    else:
        result = cleaned(splits=noisy(1, 1), file=np.mean(noisy(1, 1, 1, 1), axis=0))
        assert noise_ratio(result) == pytest.approx(1, abs=0.04)
    assert codes(result) == {"uncertain_noise"}


def test_splits_in_some_channels_are_coadded_over_all_the_sky_that_any_has():
    first, second = noisy(1, 1)
    second[:, NORTH] = np.nan
    mean, other = np.nanmean([first, second], axis=0), noisy(1, 1, 1)[2]
    channels = [{"splits": [first, second], "unit": "uK_CMB"}, {"file": other, "unit": "uK_CMB"}]
    result = needlet_pilc.clean({"domain": "pixel", "method": "prilc", "channel": channels})
    np.testing.assert_allclose(
        result.map, np.tensordot(result.weights().real, [mean, other], 1), atol=1e-4
    )
    assert result.noise is None
    assert "missing_splits" in [warning.code for warning in result.warnings]
    channels[1]["noise"] = other - SKY
    assert needlet_pilc.clean({"domain": "pixel", "channel": channels}).noise is not None
