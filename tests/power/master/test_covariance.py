"""Against dense matrices, for which the covariance of Gaussian quadratic forms is exact."""

import healpy as hp
import numpy as np
import pytest

from needlet_pilc.core.streams import InMemory
from needlet_pilc.core.workspace import Workspace
from needlet_pilc.power.master.covariance import Covariance
from needlet_pilc.power.master.estimator import Master
from needlet_pilc.power.master.weighting import apodized
from needlet_pilc.sphere.apodization import Apodized

NSIDE, LMAX = 8, 12
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))


def test_uneven_white_noise_has_its_exact_covariance_under_pure_b_and_unlike_weights():
    cap = np.maximum(np.cos(THETA) + 0.1, 0) ** 3 * (1 + 0.5 * np.sin(THETA) * np.cos(PHI))
    flat = InMemory(np.float32(cap > 0))
    weights = {"E": Apodized(flat, flat), "B": apodized(cap, 0)}
    master = Master(NSIDE, [4, 7, 10, LMAX + 1], weights)
    assert master.weighting.has_pure_b
    variance = np.exp(np.cos(THETA) + np.sin(THETA) * np.cos(PHI))
    with Workspace() as workspace:
        rows = []
        for pixel in np.flatnonzero(np.tile(cap, 2)):
            sky = np.zeros(2 * cap.size)
            sky[pixel] = np.sqrt(variance[pixel % cap.size])
            rows.append(master.weighting.weighted_maps(sky.reshape(2, -1), workspace).read())
        covariance = Covariance(master, InMemory(np.float32(variance)), workspace)
    ell, m = hp.Alm.getlm(LMAX)
    alm = np.array(rows, complex) * np.sqrt((1 + (m > 0)) / (2 * ell + 1))
    # Each pseudo-spectrum is x^T Q x for pixels x of unit variance.
    parts = [alm[..., ell == own].transpose(1, 0, 2) for own in range(LMAX + 1)]
    forms = np.stack([(p[:, None] @ p.conj().mT[None]).real for p in parts], axis=2)
    pseudo = np.einsum("ablpp->abl", forms)
    units = np.eye(4 * (LMAX + 1)).reshape(-1, 2, 2, LMAX + 1)
    names = ["EE", "BB", "EB"]
    linear = [np.concatenate([own[name] for name in names]) for own in map(master.decoupled, units)]
    forms = np.tensordot(np.array(linear), forms.reshape(len(units), *forms.shape[3:]), (0, 0))
    exact = np.einsum("ipq,jpq->ij", forms, forms + forms.mT)
    found = covariance.matrix(covariance.levels(pseudo, np.einsum("aal->al", pseudo)), names)
    sizes = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert np.abs(exact / sizes - np.eye(len(exact))).max() > 0.1
    assert found / sizes == pytest.approx(exact / sizes, abs=0.01)
