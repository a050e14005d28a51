"""The warning about a `target` that is noisier than the nearest channel."""

import re

import healpy as hp
import numpy as np
import pytest
from skies import channels_of, dust_scaling, make_sky, rms

SKY = make_sky(band_limited=True)
WHITE = make_sky(seed=1).noise
NOISE = {
    "depth": {"depth": [0.05 * hp.nside2resol(32, arcmin=True)] * 6},
    "noise": {"noise": WHITE},
}


def quoted_ratios(result):
    found = (re.search(r"([\d.]+) times the noise of the channel 'c5'", w) for w in result.warnings)
    return [float(match[1]) for match in found if match]


@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
def test_the_quoted_ratio_is_that_of_noise_put_through_the_weights(clean, domain):
    keys = {"domain": domain, "target": "dust", "deproject": ["cmb", "dust_beta", "synchrotron"]}
    keys |= {"threads": 1, "noise_share": 0}
    measured = clean(channels_of(SKY.total, noise=SKY.noise), **keys).noise
    true = rms(measured) / rms(SKY.noise[5, 1:] / dust_scaling(350.0))
    assert true > 1.5
    for stated in NOISE.values():
        (quoted,) = quoted_ratios(clean(channels_of(SKY.total, **stated), **keys))
        assert quoted == pytest.approx(true, rel=0.1)
    unstated = clean(channels_of(SKY.total), **keys).warnings
    assert any("seems noisier than the channel 'c5'" in message for message in unstated)


@pytest.mark.parametrize("source", ["depth", "noise", None])
def test_a_quieter_target_and_the_cmb_get_no_warning(clean, source):
    channels = channels_of(
        1e-3 * SKY.dust * dust_scaling(np.array([[[g]] for g in (330, 340, 350)]))
    )
    for k, (channel, ghz) in enumerate(zip(channels, (330, 340, 350), strict=True)):
        channel |= {"file": channel["file"] + SKY.noise[k], "frequency": ghz}
        channel |= {key: column[k] for key, column in NOISE.get(source, {}).items()}
    for target in ("dust", "cmb"):
        result = clean(channels, domain="pixel", target=target, threads=1, noise_share=0)
        assert not any("dust map" in message for message in result.warnings)
