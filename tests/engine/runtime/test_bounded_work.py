"""Work that is cut up or packed to save memory gives the same numbers."""

import healpy as hp
import numpy as np
import pytest
from skies import channels_of, relative_error

import needlet_pilc
from needlet_pilc.core.streams import InMemory
from needlet_pilc.engine.runtime.machine import library_memory
from needlet_pilc.engine.stages.prepare.layers import channel_sets
from needlet_pilc.sphere import cells
from needlet_pilc.sphere.edges import grown
from needlet_pilc.sphere.resample import SkyMap
from needlet_pilc.sphere.taper import find_taper


@pytest.mark.parametrize(
    "keys", [{"adaptive": True}, {"needlet": {"bias": 0.02}, "mask": np.arange(768) % 300 > 60}]
)
def test_arcs_of_cells_give_the_weights_of_whole_rows(clean, monkeypatch, keys):
    rng, height = np.random.default_rng(0), hp.pix2vec(32, np.arange(12 * 32**2))[2]
    cmb, dust, *noise = rng.standard_normal((8, 2, height.size))
    scaling = np.linspace(0.3, 2, 6)[:, None, None] ** (3 + 2 * height)
    channels = channels_of(cmb + 10 * dust * scaling + np.array(noise))
    result = clean(channels, threads=1, **keys)
    whole = result.map
    assert np.ptp(result.weights(1).real, axis=0).max() > 0
    monkeypatch.setattr(cells, "ARC_BYTES", 3000)
    assert relative_error(clean(channels, threads=1, **keys).map, whole) < 1e-5


@pytest.mark.parametrize("splits", [False, True])
def test_many_channels_need_little_memory_even_with_every_direction(splits):
    values = np.broadcast_to(np.float32(1), (2, 12 * 128**2))
    channel = {"unit": "uK_CMB"} | ({"splits": [values, values]} if splits else {"file": values})
    channels = [channel | {"name": f"c{k}"} for k in range(60)]
    planned = needlet_pilc.plan({"adaptive": True, "threads": 1, "channel": channels})
    assert planned.memory < library_memory() + 200e6


@pytest.mark.parametrize("share", [0.02, 0.9])
def test_flags_grow_by_their_neighbours(share):
    flags = np.random.default_rng(0).random(768) < share
    flags[:200] = False
    neighbours = hp.get_all_neighbours(8, np.arange(768))
    np.testing.assert_array_equal(grown(flags), flags | np.append(flags, False)[neighbours].any(0))


def test_a_patchs_taper_holds_little_more_than_the_patch():
    theta = hp.pix2ang(64, np.arange(12 * 64**2))[0]
    taper = find_taper([SkyMap(InMemory(np.float32(theta > 0.3)[None]))], None, 3)
    assert taper.packed.runs.nbytes + taper.packed.index.nbytes < 0.05 * taper.depth.nbytes
    np.testing.assert_allclose(taper.depth, np.maximum(0.3 - theta, 0), atol=0.025)


def test_more_sets_of_channels_than_a_byte_can_count():
    seen = np.random.default_rng(0).random((10, 3072)) < 0.5
    seen[:, :1000], seen[:, -800:] = True, (np.arange(10) % 3 > 0)[:, None]
    np.testing.assert_array_equal(channel_sets(seen), seen[:, [0, -1]].T)
