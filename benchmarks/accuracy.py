"""Prints three tables of docs/validation.md: `python -m benchmarks.accuracy FOLDER`.

FOLDER holds pysm/dust_d1_353GHz.fits and pysm/synch_s1_30GHz.fits, in uK_RJ. If it also holds the
maps that real_sky.py names, under real/, those are cleaned too.
"""

import argparse
import multiprocessing
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import healpy as hp
import numpy as np

import needlet_pilc

from .real_sky import RealSky
from .scoring import Scorer, faint_sky

Keys = dict[str, Any]
ADAPTIVE, WHITENED = {"adaptive": True}, {"whiten": True}


class Experiment(NamedTuple):
    """A kind of sky, and the runs that clean it."""

    title: str
    sky: Keys
    fwhm: float
    runs: dict[str, Keys]
    gain_error: float = 0.0


EXPERIMENTS = [
    Experiment(
        "COrE's 15 channels",
        {"splits": True},
        25,
        {
            "`pilc`": {},
            "`pilc`, whitened": WHITENED,
            "`pilc`, adaptive": ADAPTIVE,
            "`prilc`, adaptive": ADAPTIVE | {"method": "prilc"},
            "`ebilc`, adaptive": ADAPTIVE | {"method": "ebilc"},
            "harmonic, whitened": WHITENED | {"domain": "harmonic"},
            "harmonic, adaptive": ADAPTIVE | {"domain": "harmonic"},
            "adaptive, with a mask of 20 %": ADAPTIVE | {"mask": "mask.fits"},
            "adaptive, dust and synchrotron nulled": ADAPTIVE
            | {"deproject": ["dust", "synchrotron"]},
            "adaptive, `noise_share = 0.5`": ADAPTIVE | {"noise_share": 0.5},
            "whitened, `hole = 0.7`": WHITENED | {"needlet": {"hole": 0.7}},
        },
    ),
    Experiment(
        "foregrounds rotated by R45 = 7.5°",
        {"r45": 7.5},
        25,
        {
            "`pilc`, whitened": WHITENED,
            "`pilc`, adaptive": ADAPTIVE,
            "`prilc`, adaptive": ADAPTIVE | {"method": "prilc"},
        },
    ),
    Experiment(
        "gain errors of 1 %",
        {},
        25,
        {
            "`pilc`": {},
            "`pilc`, `gain_error = 0.01`": {"gain_error": 0.01},
            "`pilc`, adaptive": ADAPTIVE,
        },
        gain_error=0.01,
    ),
    *(
        Experiment(
            title,
            {"instrument": name},
            fwhm,
            {"`pilc`, whitened": WHITENED, "`pilc`, adaptive": ADAPTIVE},
        )
        for title, name, fwhm in [
            ("Planck's 7 channels", "planck", 35),
            ("6 channels on the ground", "so_sat", 30),
        ]
    ),
]
REAL_RUNS = {
    "pixel domain": {"domain": "pixel"},
    "harmonic, whitened": WHITENED | {"domain": "harmonic"},
    "harmonic, adaptive": ADAPTIVE | {"domain": "harmonic"},
    "needlet, whitened": WHITENED,
    "needlet, adaptive": ADAPTIVE,
}


def common_keys(nside: int, seed: int) -> Keys:
    return {"nside": nside, "seed": seed, "temperature": False, "components": [], "threads": 1}


def simulated(
    folder: Path, experiment: Experiment, templates: list[Path], nside: int, seed: int
) -> Keys:
    """Write a sky, and return the run that every case starts from."""
    dust, synchrotron = (
        {"file": path, "frequency": ghz, "unit": "uK_RJ"}
        for path, ghz in zip(templates, (353, 30), strict=True)
    )
    path = needlet_pilc.simulate(
        common_keys(nside, seed) | experiment.sky, output=folder, dust=dust, synchrotron=synchrotron
    )
    channels, rng = tomllib.loads(path.read_text())["channel"], np.random.default_rng(seed)
    for channel in channels:
        channel["gain"] = 1 + experiment.gain_error * rng.standard_normal()
    return {"output": "out.h5", "threads": 1, "fwhm": experiment.fwhm, "channel": channels}


def scores(
    templates: list[Path], nside: int, task: tuple[int, int]
) -> tuple[list[np.ndarray], str]:
    """Those of each run of one experiment on one seed, and the rotation that is found."""
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    experiment, found = EXPERIMENTS[task[0]], []
    with TemporaryDirectory() as name, chdir(name):
        run = simulated(Path(name), experiment, templates, nside, task[1])
        # The same seed through channels at the result's beam gives the true CMB at that beam.
        Path("one.txt").write_text(f"100 {experiment.fwhm} 1\n150 {experiment.fwhm} 1\n")
        alone = {"instrument": "one.txt", "foregrounds": []}
        needlet_pilc.simulate(common_keys(nside, task[1]) | alone, output="truth")
        scorer = Scorer(
            hp.read_map("truth/cmb.fits", field=(0, 1)),
            faint_sky(templates, nside),
            experiment.fwhm,
        )
        for keys in experiment.runs.values():
            channels = (
                run["channel"] if "noise_share" in keys else [coadded(c) for c in run["channel"]]
            )
            found.append(scorer(needlet_pilc.clean(run | keys | {"channel": channels}).map))
        rotation = needlet_pilc.estimate_rotation(
            run | {"channel": [coadded(c) for c in run["channel"]]}
        )
    return found, f"{rotation.r45:.2f} ± {rotation.error:.2f}"


def coadded(channel: Keys) -> Keys:
    return {k: v for k, v in channel.items() if k != "splits"} | {"file": f"{channel['name']}.fits"}


def print_simulations(templates: list[Path], nside: int, seeds: int) -> None:
    tasks = [(index, seed + 1) for index in range(len(EXPERIMENTS)) for seed in range(seeds)]
    print("| run | E error | B error | B kept |\n|---|---|---|---|")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results, rotations = pool.map(partial(scores, templates, nside), tasks), {}
        for experiment in EXPERIMENTS:
            found, rotations[experiment.title] = zip(
                *(next(results) for _ in range(seeds)), strict=True
            )
            print(f"| **{experiment.title}, at {experiment.fwhm} arcmin** | | | |")
            for name, (e, b, kept) in zip(experiment.runs, np.mean(found, axis=0), strict=True):
                errors = (", ".join(f"{value:.3g}" for value in row) for row in (e, b))
                shares = ", ".join(f"{value:.3f}" for value in kept[2:])
                print(f"| {name} | {' | '.join(errors)} | {shares} |", flush=True)
    print("\n| sky | R45 that is found, in degrees |\n|---|---|")
    for title, found in rotations.items():
        print(f"| {title} | {', '.join(found)} |")


def print_real_sky(sky: RealSky) -> None:
    print("\n| run | with the mask | without |\n|---|---|---|")
    with TemporaryDirectory() as name:
        run = {
            "output": Path(name, "out.h5"),
            "method": "ilc",
            "fwhm": 60,
            "channel": sky.channels(),
        }
        for title, keys in REAL_RUNS.items():
            found = (
                sky.distance(needlet_pilc.clean(run | keys | {"mask": mask}))
                for mask in (sky.mask, None)
            )
            print(f"| {title} | " + " | ".join(f"{value:.1f}" for value in found) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    folder = options.folder.resolve()
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    templates = [folder / "pysm" / name for name in ("dust_d1_353GHz.fits", "synch_s1_30GHz.fits")]
    print_simulations(templates, options.nside, options.seeds)
    if (folder / "real").is_dir():
        print_real_sky(RealSky(folder / "real"))


if __name__ == "__main__":
    main()
