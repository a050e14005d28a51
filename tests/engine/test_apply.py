"""Saved weights on other maps."""

import shutil
from collections import Counter
from functools import partial

import healpy as hp
import numpy as np
import oracles
import pytest
from skies import channels_of, make_sky, relative_error, write_channels, write_run

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.domains import needlet as domain
from needlet_pilc.engine.runtime.scratch import scratch_folder
from needlet_pilc.engine.stages.clean import needlet
from needlet_pilc.engine.stages.prepare import footprint, masking

Z = hp.pix2vec(32, np.arange(12 * 32**2))[2]
BEAMS = {"fwhm": [200, 150, 120, 100, 90, 80]}
ITF = {"data": "c3", "templates": [["c0", "c1"], ["c5", "c4"]]}
LOCAL = {"bias": 0.05}


def replay(result, maps, folder, **keys):
    channels = [{"file": values, "unit": "uK_CMB"} for values in maps]
    return needlet_pilc.apply(result, {"output": folder / "other.h5", "channel": channels, **keys})


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        ({}, {"domain": "pixel", "mask": 1.0 * (Z > 0)}),
        (
            BEAMS,
            {"domain": "pixel", "method": "ebilc", "pixel": {"regions": 1 * (Z > 0), "blend": 20}},
        ),
        ({}, {"domain": "pixel", "method": "quitf", "itf": ITF, "pixel": {"regions": 1 * (Z > 0)}}),
        (BEAMS, {"domain": "pixel", "whiten": True}),
        (
            BEAMS,
            {
                "domain": "harmonic",
                "method": ["ilc", "pilc"],
                "whiten": True,
                "mask": 1.0 * (Z > 0),
            },
        ),
        (BEAMS, {"method": ["itf", "pitf"], "itf": ITF, "needlet": LOCAL}),
        (
            BEAMS,
            {"whiten": True, "fwhm": 130, "needlet": LOCAL | {"hole": 0.7}, "deproject": "dust"},
        ),
        ({}, {"method": "quilc", "needlet": LOCAL | {"channels": [["c0", "c2", "c5"], [], []]}}),
        ({"gain": [1, 2, 1, 1, 1, 1], "angle": [5, 0, 0, 3, 0, 0]}, {"rotation_measure": 500 * Z}),
        (
            {"beam": [hp.gauss_beam(0.01 * k, 80) for k in range(6)]},
            {"target": "dust", "nside": 16},
        ),
        ({}, {"needlet": {"table": np.ones((2, 65))}, "gain_error": 0.01}),
    ],
)
def test_the_components_add_up_to_the_cleaned_map(clean, tmp_path, columns, keys):
    sky = make_sky(spread=0.1)
    result = clean(channels_of(sky.total, **columns), **keys)
    parts = [
        replay(result, maps, tmp_path).map for maps in ([sky.cmb] * 6, sky.foregrounds, sky.noise)
    ]
    assert relative_error(sum(parts), result.map) < 1e-5


def test_weights_can_be_fitted_on_one_set_and_applied_to_another_in_one_run(clean):
    sky = make_sky(spread=0.1)
    ideal = (sky.foregrounds + sky.noise)[:, 1:]
    result = clean(channels_of(sky.total, fit_file=ideal), domain="pixel")
    weights = oracles.pilc(ideal[:, 0], ideal[:, 1])
    assert (
        relative_error(result.map, oracles.combined(weights, sky.total[:, 1], sky.total[:, 2]))
        < 1e-5
    )


def test_the_result_alone_suffices_and_channels_are_matched_by_name(tmp_path, command):
    sky = make_sky()
    np.savetxt(tmp_path / "beam.txt", hp.gauss_beam(0.02, 100))
    channels = [c | {"beam": "beam.txt"} for c in write_channels(tmp_path, sky.total)]
    result = needlet_pilc.clean(
        write_run(tmp_path / "run.toml", output="cmb.h5", fwhm=120, channel=channels)
    )
    (tmp_path / "beam.txt").unlink()
    others = [{"file": c["file"], "unit": "mK_CMB"} for c in reversed(channels)]
    done = command(
        "apply", result.path, write_run(tmp_path / "other.toml", output="again.h5", channel=others)
    )
    assert done.returncode == 0, done.stderr
    again = needlet_pilc.Result(tmp_path / "again.h5")
    assert relative_error(again.map / 1e3, result.map) < 1e-5
    assert relative_error(replay(again, sky.total, tmp_path).map, result.map) < 1e-5


def test_maps_or_settings_that_do_not_match_the_result_are_refused(clean, tmp_path):
    maps = make_sky().total
    result = clean(channels_of(maps, **BEAMS), fwhm=150)
    with pytest.raises(InputError, match="5 channels were given, and the result has 6"):
        replay(result, maps[:5], tmp_path)
    with pytest.raises(InputError, match="has nside 16, and the result's channel had 32"):
        replay(result, make_sky(nside=16).total, tmp_path)
    with pytest.raises(InputError, match="`fwhm` is 100\\.0, but the weights were fitted with 150"):
        replay(result, maps, tmp_path, fwhm=100)
    with pytest.raises(InputError, match="both an input and an output"):
        replay(result, maps, tmp_path, output=result.path)
    swapped = channels_of(maps, frequency=[70, 30, 100, 150, 220, 350])
    with pytest.raises(InputError, match="'c0': `frequency` is 70"):
        replay(result, maps, tmp_path, channel=swapped)


def test_a_loaded_result_notices_that_its_file_was_replaced(clean):
    result = clean(channels_of(make_sky().total), domain="pixel")
    clean(channels_of(make_sky(seed=1).total), domain="pixel", output=result.path)
    with pytest.raises(InputError, match="another run has replaced this result"):
        result.weights()


def test_a_region_that_resampling_loses_does_not_shift_the_others(clean, tmp_path):
    maps, labels = make_sky(spread=0.1).total, 1 + np.arange(12 * 128**2) // (4 * 128**2)
    labels[0] = 0
    result = clean(channels_of(maps), domain="pixel", pixel={"regions": labels})
    np.testing.assert_array_equal(replay(result, maps, tmp_path).map, result.map)


def test_names_that_point_to_another_order_are_refused_and_spare_channels_are_not(clean, tmp_path):
    maps = make_sky().total
    result = clean(channels_of(maps[:3]), domain="pixel")
    swapped = channels_of(maps[:3], name=["c1_noise", "c0_noise", "c2_noise"])
    with pytest.raises(InputError, match="'c1_noise' stands where the result has 'c0'"):
        replay(result, [], tmp_path, channel=swapped)
    np.testing.assert_array_equal(
        replay(result, [], tmp_path, channel=channels_of(maps)).map, result.map
    )


@pytest.fixture
def batch(clean, tmp_path):
    """A masked result on a cap, four simulations of its channels, and the run that names them."""
    z = hp.pix2vec(16, np.arange(3072))[2]
    skies = [np.where(z > -0.3, make_sky(16, seed).total[:3], np.nan) for seed in range(4)]
    result = clean(channels_of(skies[0]), adaptive=True, mask=1.0 * (z < 0.9), taper=15)
    for number, maps in enumerate(skies):
        (tmp_path / f"{number:02d}").mkdir()
        write_channels(tmp_path / f"{number:02d}", maps)
    channels = [{"file": f"{{sim:02d}}/c{k}.fits", "unit": "uK_CMB"} for k in range(3)]
    return result, skies, partial(write_run, tmp_path / "sims.toml", channel=channels, threads=1)


def test_maps_that_lack_more_sky_than_the_result_get_a_warning(batch):
    result, skies, _ = batch
    assert not needlet_pilc.apply(result, list(skies[1])).warnings
    skies[1][2, :, 100:103] = np.nan
    with pytest.warns(needlet_pilc.PilcWarning, match="lack 3 pixels at nside 16"):
        needlet_pilc.apply(result, list(skies[1]))


def test_a_batch_gives_each_simulation_its_own_map_and_sets_up_once(batch, monkeypatch):
    result, skies, run = batch
    calls = Counter()
    for module, name in (
        (needlet, "spanning_basis"),
        (footprint, "find_taper"),
        (masking, "hidden_shares"),
    ):
        own = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, own=own: calls.update([own.__name__]) or own(*a)
        )
    done = needlet_pilc.apply(result, run(output="out/{sim}.h5"), sims="1-3")
    assert calls == {"spanning_basis": len(result.windows()), "find_taper": 1, "hidden_shares": 1}
    assert (list(done.outputs), done.kept, done.failures) == ([1, 2, 3], [], {})
    for number, path in done.outputs.items():
        alone = needlet_pilc.apply(result, list(skies[number].astype(np.float32)))
        np.testing.assert_allclose(needlet_pilc.Result(path).map, alone.map, atol=1e-5)
    assert sorted(p.name for p in path.parent.iterdir()) == ["1.h5", "2.h5", "3.h5"]


@pytest.mark.parametrize("outputs", [{"output": "{sim}.h5"}, {"fits": "{sim}.fits"}])
def test_a_batch_redoes_only_what_failed_or_changed(batch, clean, tmp_path, outputs):
    result, skies, run = batch
    (tmp_path / "00/c1.fits").write_text("not a map")
    with pytest.warns(needlet_pilc.PilcWarning, match="simulation 0 failed: .*00/c1.fits"):
        done = needlet_pilc.apply(result, run(**outputs), sims=range(4))
    assert (list(done.outputs), list(done.failures)) == ([1, 2, 3], [0])
    write_channels(tmp_path / "00", skies[0])
    write_channels(tmp_path / "01", 2 * skies[1])
    shutil.rmtree(tmp_path / "02")
    done = needlet_pilc.apply(result, run(**outputs), sims=range(4))
    assert (done.kept, done.failures) == ([2, 3], {})
    other = clean(channels_of(skies[1]), domain="pixel")
    assert needlet_pilc.apply(other, run(**outputs), sims=3).kept == []


def test_a_batch_clears_the_scratch_that_it_left_when_it_was_killed(batch, tmp_path):
    result, _, run = batch
    sims, scratch = run(output="{sim}.h5", scratch="scratch/{sim}"), tmp_path / "scratch"
    needlet_pilc.apply(result, sims, sims=0)
    (scratch_folder(scratch / "0", tmp_path / "0.batch") / "common").mkdir(parents=True)
    assert needlet_pilc.apply(result, sims, sims="0-1").kept == [0]
    assert sorted(path.name for path in scratch.rglob("*")) == ["0", "1"]


@pytest.mark.parametrize(
    ("output", "sims", "message"),
    [("one.h5", "0-1", "a file of its own"), ("{sim}.h5", "3-1", "as in '0-99'"),
     ("{sim}.h5", None, "--sims 0-99"), ("{sim}.h5", [7, 8], "07/c0.fits: no such file")],
)  # fmt: skip
def test_a_batch_that_cannot_work_is_refused(batch, output, sims, message):
    with pytest.raises(InputError, match=message):
        needlet_pilc.apply(batch[0], batch[2](output=output), sims=sims)


def test_the_command_shares_a_batch_among_workers_and_names_what_failed(batch, command, tmp_path):
    result, _, run = batch
    done = command("apply", result.path, run(output="{sim}.h5", workers=2), "--sims", "0,3-4")
    assert done.returncode == 1
    assert done.stderr.endswith("these simulations failed: 4\n")
    np.testing.assert_allclose(needlet_pilc.Result(tmp_path / "0.h5").map, result.map, atol=1e-4)
    assert (tmp_path / "3.h5").exists()


@pytest.mark.parametrize(
    "keys", [{"adaptive": True}, {"deproject": "dust", "needlet": {"bias": 0.05}}]
)
def test_apply_makes_only_as_many_band_maps_as_the_weights_have_directions(
    clean, monkeypatch, keys
):
    channels = channels_of(make_sky(32, spread=0.2).total)
    result, made, own = clean(channels, **keys), [], domain.band_maps
    monkeypatch.setattr(
        domain, "band_maps", lambda alms, *a: made.append(len(alms)) or own(alms, *a)
    )
    assert relative_error(needlet_pilc.apply(result, channels).map, result.map) < 1e-4
    weights = [result.weights(j) for j in range(len(result.windows()))]
    ranks = [np.linalg.matrix_rank(w - w.mean(axis=0).real, 1e-9) for w in weights]
    assert sorted(made) == sorted(filter(None, ranks))
    assert 0 < max(made) <= 4
