"""The checks of `fit_r` that name their cause."""

import warnings

import healpy as hp

import needlet_pilc

SKY = {"instrument": "so_sat", "nside": 32, "temperature": False, "components": "none"}
NAMED = {"filtered_maps", "channels_disagree", "excess_b", "failed_null"}


def named(sky):
    with warnings.catch_warnings(action="ignore"):
        found = needlet_pilc.fit_r(sky | {"threads": 1}, sims=32)
    failed = {key for key, check in found.checks.items() if not check.passed}
    return {own.code: own for own in found.warnings if own.code in NAMED}, failed


def survey(**keys):
    return needlet_pilc.simulate(SKY | {"splits": 4, "foregrounds": "none", "noise": 0.3} | keys)


def test_a_filter_and_splits_that_share_an_error_are_named():
    said, failed = named(survey(filter=6, shared_error=3, shared_by=[1, 2]))
    assert said.keys() == NAMED - {"channels_disagree"}
    assert failed >= {"large_scale_e", "level_of_b", "nulls"}
    assert "filtered" in said["filtered_maps"]
    assert "splits 0 and 3 differ from splits 1 and 2" in said["failed_null"]


def test_a_channel_that_keeps_modes_which_the_others_lack_is_named():
    sky = survey()
    for channel in sky["channel"][3:]:
        for split in channel["splits"]:
            alm = hp.map2alm([0 * split[0], *split], lmax=64)
            alm[:, hp.Alm.getlm(64)[1] > 5] = 0
            split[...] -= hp.alm2map(alm, 32)[1:]
    said, _ = named(sky)
    assert "between '93GHz' and '145GHz'" in said["channels_disagree"]
    assert "failed_null" not in said
