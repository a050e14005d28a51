"""The coupling of multipoles, against Wigner 3j symbols and against sums over every mode."""

import ducc0
import healpy as hp
import numpy as np
import pytest

from needlet_pilc.core.workspace import Workspace
from needlet_pilc.power.master import couplings
from needlet_pilc.power.master.estimator import Master
from needlet_pilc.power.master.weighting import apodized
from needlet_pilc.sphere.coupling import coupling_rows


def distance(nside):
    return hp.rotator.angdist((1.0, 1.0), hp.pix2ang(nside, np.arange(12 * nside**2)))


@pytest.mark.parametrize(
    ("spins", "kind", "sign"), [((0, 0), 0, 1), ((0, 2), 1, 1), ((2, 2), 2, 1), ((2, 2), 3, -1)]
)
def test_a_scalar_weight_couples_as_the_3j_symbols_say(spins, kind, sign):
    spectrum, ell = np.random.default_rng(0).random(41), np.arange(21)
    true = np.zeros((1, 21, 21))
    ducc0.misc.experimental.coupling_matrix_rect(spectrum[None], (kind,), true)
    with Workspace() as workspace:
        plus, minus = coupling_rows(
            np.outer([1, 0], spectrum), (0, 0), spins, np.ones(21), np.arange(2, 22), workspace
        )
    found = (plus + sign * minus) / 2
    np.testing.assert_allclose(found[:, 2:], (true[0] * (2 * ell + 1))[2:, 2:], atol=1e-10)


def test_expected_is_the_sum_over_every_mode_of_the_sky_with_the_dipole_fitted():
    nside, lmax = 8, 7
    shape = (np.arange(lmax + 1) >= 2) / (np.arange(lmax + 1) + 1.0) ** 2
    mixing = np.array([[20, 0, 0], [6, 8, 0], [0.5, 0.3, 1]])
    master = Master(nside, [2, 5, 8], apodized(1.0 * (distance(nside) < 1.9), 25), fields="TEB")
    assert master.weighting.has_pure_b
    found = []
    with Workspace() as workspace:
        for index, (ell, m) in enumerate(zip(*hp.Alm.getlm(lmax), strict=True)):
            for value in (1,) if m == 0 else (0.5**0.5, 0.5**0.5 * 1j):
                for column in mixing.T * shape[ell] ** 0.5:
                    alm = np.outer(column * value + 0j, np.arange(hp.Alm.getsize(lmax)) == index)
                    weighted = master.weighting.weighted_maps(hp.alm2map(alm, nside), workspace)
                    found.append(master.measure(weighted))
    power = mixing @ mixing.T
    theory = {a + b: power[i, j] * shape for i, a in enumerate("TEB") for j, b in enumerate("TEB")}
    for name, expected in master.expected(theory).items():
        np.testing.assert_allclose(sum(one[name] for one in found), expected, 5e-4, err_msg=name)


@pytest.mark.parametrize("radius", [0.7, 2.2])
def test_the_dipole_fit_need_not_be_followed_to_the_last_multipole(radius, monkeypatch):
    mask = (distance(64) < radius) * (np.random.default_rng(1).random(12 * 64**2) > 0.03)
    weight, theory = apodized(1.0 * mask), {"TT": 1 / (np.arange(129) + 1.0) ** 2}
    edges = [2, 15, 30, 60, 90, 129]
    short = Master(64, edges, weight, fields="T").expected(theory)["TT"]
    monkeypatch.setattr(couplings, "_DIPOLE_REACH", 1000)
    np.testing.assert_allclose(
        short, Master(64, edges, weight, fields="T").expected(theory)["TT"], 2e-3
    )
