"""`init` on the folders of surveys that come with splits, hits and simulations."""

import tomllib
from itertools import product

import healpy as hp
import numpy as np
import pytest

import needlet_pilc
from needlet_pilc.intake.drafting import draft_run

KEYS = ("splits", "ivar", "simulated_signal", "simulated_noise")


def test_init_finds_what_the_simulator_wrote(tmp_path):
    keys = {"instrument": "so_sat", "nside": 2, "splits": 3, "uneven": 2, "simulations": 2}
    run = needlet_pilc.simulate(keys, foregrounds="none", output=tmp_path)
    written = tomllib.loads(run.read_text())
    drafted = tomllib.loads(draft_run(sorted(tmp_path.glob("*split*.fits")), run))
    for ours, theirs in zip(drafted["channel"], written["channel"], strict=True):
        pairs = zip(drafted["simulations"]["truth"], ours["simulated_signal"], strict=True)
        assert {*pairs} == {
            *zip(written["simulations"]["truth"], theirs["simulated_signal"], strict=True)
        }
        assert (ours["splits"], ours["ivar"]) == (theirs["splits"], [theirs["ivar"]])
        assert ours["simulated_noise"] == theirs["simulated_noise"]


def write(folder, names):
    hp.write_map(folder / "one", np.ones((3, 12)), column_units="uK_CMB", dtype=float)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes((folder / "one").read_bytes())


@pytest.mark.parametrize(
    ("bands", "data", "signal", "noise", "truth"),
    [
        ("ch00 ch01", "B_S", "sims/{sim:03d}/B_M", "sims/{sim:03d}/B_noise_S", "sims/{sim:03d}/M"),
        ("f090 f150", "so_B_setS_map", "B_M_sim{sim}", "B_setS_noise_sim{sim}", "cmb_M_sim{sim}"),
        (
            "93 145",
            "B_splitS",
            "signal/M_B_{sim:04d}",
            "noise/B/splitS_{sim:04d}",
            "signal/M_{sim:04d}",
        ),
        (
            "ch1 ch2",
            "B_splitS",
            "../sims/mc{sim}/B_M",
            "../sims/mc{sim}/noise_B_S",
            "../sims/mc{sim}/in_M",
        ),
    ],
)
def test_numbered_folders_and_names(tmp_path, bands, data, signal, noise, truth):
    def named(pattern, band="", each=(0, 1)):
        return [
            pattern.replace("B", band).replace("S", str(s)).replace("M", str(s)) + ".fits"
            for s in each
        ]

    bands, folder = bands.split(), tmp_path / "maps"
    folder.mkdir()
    wanted = [
        {
            "splits": named(data, b),
            "simulated_signal": named(signal, b, "be"),
            "simulated_noise": named(noise, b),
        }
        for b in bands
    ]
    series = named(truth, each="be") + [p for own in wanted for key in KEYS[2:] for p in own[key]]
    files = [path.format(sim=sim) for path, sim in product(series, (0, 1, 2, 10))]
    write(folder, [*files[:-1], *(path for own in wanted for path in own["splits"])])
    run = tomllib.loads(draft_run(sorted(folder.glob("*.fits")), folder / "run.toml"))
    assert run["simulations"] == {"truth": named(truth, each="be"), "numbers": [0, 1, 2]}
    found = [{key: own[key] for key in KEYS if key in own} for own in run["channel"]]
    assert sorted(found, key=str) == sorted(wanted, key=str)


def test_what_cannot_be_placed_is_left_to_the_user(tmp_path):
    maps = ["map_1.fits", "map_2.fits", "90GHz.fits", "90GHz_hits.fits"]
    write(tmp_path, [*maps, "sims/0/90GHz_e.fits", "sims/1/90GHz_e.fits"])
    text = draft_run([tmp_path / name for name in maps], tmp_path / "run.toml")
    run = tomllib.loads(text)
    assert '# TODO: "sims/{sim}/90GHz_e.fits" may be simulations' in text
    assert "simulations" not in run
    assert [own.get("ivar") for own in run["channel"]] == [["90GHz_hits.fits"], None, None]
