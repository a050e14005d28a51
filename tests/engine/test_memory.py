"""The memory promise, on maps several times the room that the budget leaves."""

import re
import subprocess
import sys

import numpy as np
import pytest
from skies import FREQUENCIES, write_run

from needlet_pilc.core.streams import InMemory
from needlet_pilc.io.maps.writers import MapLabels, write_fits_maps
from needlet_pilc.sphere.pixelization import Car, Healpix

NSIDE = 1024  # 100 MB a channel
ROOM = 30e6  # beyond the least that the run can do with

# A process inherits the peak size of the one that starts it, so a small one stands between.
PEAK = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss * 1024)
sys.exit(os.waitstatus_to_exitcode(status))
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak resident size")


def peak_of(*arguments):
    words = [sys.executable, "-S", "-c", PEAK, sys.executable, "-m", "needlet_pilc", *arguments]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Four complete RING channels, and a NESTED one with holes and a missing cap."""
    folder, rng = tmp_path_factory.mktemp("large"), np.random.default_rng(0)
    for k in range(5):
        values = rng.standard_normal((2, 12 * NSIDE**2), np.float32)
        if k == 4:
            values[:, : NSIDE**2] = values[:, ::1001] = np.nan
        labels = MapLabels("QU", Healpix(NSIDE), "uK_CMB", "G", "NESTED" if k == 4 else "RING")
        write_fits_maps(folder / f"c{k}.fits", {"MAP": (InMemory(values), labels)})
    np.save(folder / "mask.npy", np.arange(12 * 64**2) % 5 > 0)
    np.save(folder / "regions.npy", np.arange(48))
    yield folder
    for path in folder.iterdir():
        path.unlink()


@pytest.mark.parametrize(
    ("first", "keys"),
    [
        (0, {"domain": "pixel"}),
        (
            1,
            {
                "domain": "pixel",
                "mask": "mask.npy",
                "pixel": {"regions": "regions.npy", "blend": 3},
            },
        ),
        (0, {"domain": "harmonic", "method": "ebilc", "lmax": 1024}),
        (1, {"domain": "needlet", "whiten": True, "lmax": 1024, "mask": "mask.npy"}),
        (0, {"domain": "needlet", "adaptive": True, "lmax": 1024}),
    ],
)
def test_the_peak_is_within_the_budget_and_close_to_the_plan(folder, command, first, keys):
    channels = [
        {"file": f"c{k}.fits", "frequency": FREQUENCIES[k]} for k in range(first, first + 4)
    ]

    def run_with(memory):
        outputs = {"output": "cmb.h5", "fits": "cmb.fits", "threads": 2}
        return write_run(folder / "run.toml", memory=memory, channel=channels, **outputs, **keys)

    least = re.search(r'memory = "(\d+)MB"', command("plan", run_with("10MB")).stderr)[1]
    budget = int(least) * 1e6 + ROOM
    run = run_with(f"{budget / 1e6:.0f}MB")
    planned = int(re.search(r"peak memory: (\d+) MB", command("plan", run).stdout)[1]) * 1e6
    peak = peak_of("clean", run)
    assert peak <= planned <= min(budget, 1.3 * peak)
    if keys["domain"] == "needlet":
        other = write_run(
            folder / "other.toml", output="other.h5", memory=int(budget), channel=channels
        )
        assert peak_of("apply", folder / "cmb.h5", other) <= budget


def test_car_layers_keep_to_their_plan(folder, command):
    car, rng = Car(860, 3600, 1800.0, 3600, 670.5, 0.0), np.random.default_rng(1)
    for name in "ab":
        values = InMemory(rng.standard_normal((2, car.size), np.float32))
        write_fits_maps(
            folder / f"{name}.fits", {"MAP": (values, MapLabels("QU", car, "uK_CMB", "G"))}
        )
    (folder / "sources.txt").write_text("10 -20 30\n")
    keys = {"output": "car.h5", "fits": "car.fits", "fill": "sources.txt", "footprints": "each"}
    keys |= {"channel": [{"file": f"{name}.fits"} for name in ("a", "b", "c0", "c1")], "lmax": 256}

    def run_with(memory):
        return write_run(folder / "car.toml", memory=memory, adaptive=True, threads=2, **keys)

    least = re.search(r'memory = "(\d+)MB"', command("plan", run_with("10MB")).stderr)[1]
    run = run_with(f"{int(least) + ROOM / 1e6:.0f}MB")
    planned = int(re.search(r"peak memory: (\d+) MB", command("plan", run).stdout)[1]) * 1e6
    assert 0.7 * planned < peak_of("clean", run) <= planned


def test_the_fit_of_r_keeps_to_the_least_budget_that_it_asks_for(folder, command):
    channels = [
        {"splits": [f"c{k}.fits", f"c{k + 1}.fits"], "frequency": FREQUENCIES[k]} for k in (0, 2)
    ]

    def arguments(memory):
        run = write_run(folder / "r.toml", memory=memory, output="r.h5", channel=channels)
        return "fit-r", run, "--sims", "32", "--output", folder / "r.json"

    least = re.search(r'memory = "(\d+)MB"', command(*arguments("10MB")).stderr)[1]
    assert 0.7e6 * int(least) < peak_of(*arguments(f"{least}MB")) <= 1e6 * int(least)


def least_and_peak(command, folder, verb, *options, **keys):
    def arguments(memory):
        return verb, write_run(folder / "least.toml", memory=memory, threads=1, **keys), *options

    least = re.search(r'memory = "(\d+)MB"', command(*arguments("10MB")).stderr)[1]
    return 1e6 * int(least), peak_of(*arguments(f"{least}MB"))


def test_null_tests_keep_to_the_least_budget(tmp_path, command):
    files = [write_noise(tmp_path / f"{k}.fits", Healpix(256), k)["file"] for k in range(4)]
    keys = {"channel": [{"splits": files}, {"splits": files[::-1], "gain": 2}], "lmax": 300}
    least, peak = least_and_peak(command, tmp_path, "nulls", "-o", tmp_path / "n.json", **keys)
    assert 0.6 * least < peak <= least


def write_noise(path, grid, seed):
    values = InMemory(np.random.default_rng(seed).standard_normal((3, grid.size), np.float32))
    write_fits_maps(path, {"MAP": (values, MapLabels("TQU", grid, "uK_CMB", "C"))})
    return {"file": path.name}


def test_layers_of_small_patches_keep_to_the_least_budget(tmp_path, command):
    grids = [Healpix(512), *(Car(150, 200, 1800.0, 3600, 800.5, float(k)) for k in range(4))]
    channels = [write_noise(tmp_path / f"{k}.fits", grid, k) for k, grid in enumerate(grids)]
    keys = {"output": "cmb.h5", "footprints": "each", "lmax": 100, "nside": 64}
    least, peak = least_and_peak(command, tmp_path, "clean", channel=channels, **keys)
    assert 0.7 * least < peak <= least


def test_foregrounds_of_a_wide_band_keep_to_the_least_budget(tmp_path, command):
    band = Car(344, 1440, 720.0, 1440, 268.5, 0.0)
    channels = [write_noise(tmp_path / f"{k}.fits", band, k) | {"depth": 10} for k in range(3)]
    keys = {"method": ["ilc", "pilc"], "lmax": 128, "channel": channels}
    least, peak = least_and_peak(command, tmp_path, "foregrounds", "-o", tmp_path / "maps", **keys)
    assert 0.7 * least < peak <= least
