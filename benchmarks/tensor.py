"""Prints the fits of r in docs/validation.md: `python -m benchmarks.tensor`.

Each row fits r to skies that differ in their CMB and noise. With `--pysm FOLDER`, the foregrounds'
amplitudes are those of dust_d1_353GHz.fits and synch_s1_30GHz.fits in that folder. The instrument
`survey` is a filtered patch with simulations, which its skies share.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import needlet_pilc
from needlet_pilc.engine.settings.run_file import load_run

from .scoring import faint_sky

TEMPLATES = {"dust": ("dust_d1_353GHz.fits", 353), "synchrotron": ("synch_s1_30GHz.fits", 30)}
SURVEY = {"instrument": "so_sat", "nside": 64, "temperature": False, "components": "none"}
SURVEY |= {"patch": [0, -50, 35], "splits": 2, "uneven": 5, "knee": 25, "filter": 8}


def fitted(sky: dict[str, Any], mask: np.ndarray | None) -> list[float]:
    with TemporaryDirectory() as folder:
        run = needlet_pilc.simulate(
            sky, output=folder, splits=True, temperature=False, components=[]
        )
        found = needlet_pilc.fit_r(run, mask=mask)
    return [found.r_uncorrected, found.r, found.sigma_r]


def survey_fits(r: float, skies: int, simulations: int, folder: str) -> list[list[float]]:
    """The simulations are written once, and each sky's splits take the place of the first's."""
    path = needlet_pilc.simulate(SURVEY, simulations=simulations, output=folder)
    keys, fits = load_run(path)[0].model_dump(exclude_unset=True) | {"scratch": folder}, []
    for index in range(skies):
        sky = needlet_pilc.simulate(SURVEY, r=r, index=index)
        for channel, own in zip(keys["channel"], sky["channel"], strict=True):
            channel |= {"file": None, "splits": own["splits"], "unit": own["unit"], "frame": "G"}
        found = needlet_pilc.fit_r(keys, lmin=30, seed=index)
        fits.append([found.r_uncorrected, found.r, found.sigma_r])
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instruments", nargs="*", default=["core", "survey"])
    parser.add_argument("--skies", type=int, default=20)
    parser.add_argument("--simulations", type=int, default=10, help="of the survey")
    parser.add_argument("--r", type=float, nargs="+", default=[0, 0.01])
    parser.add_argument("--nside", type=int, default=128)
    parser.add_argument("--foreground-seed", type=int, default=0)
    parser.add_argument("--pysm", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    sky, mask = (
        {"nside": options.nside, "sky_fraction": 0.6, "foreground_seed": options.foreground_seed},
        None,
    )
    if options.pysm:
        for name, (file, ghz) in TEMPLATES.items():
            sky[name] = {"file": options.pysm / file, "frequency": ghz, "unit": "uK_RJ"}
        mask = faint_sky([sky[name]["file"] for name in TEMPLATES], options.nside) > 0
    print("| instrument | true r | uncorrected | mean r | sigma | scatter / sigma |")
    print("|---" * 6 + "|")
    for instrument, r in product(options.instruments, options.r):
        keys = sky | {"instrument": instrument, "r": r}
        seeds = range(1 + 100 * (r > 0), 1 + 100 * (r > 0) + options.skies)
        if instrument == "survey":
            with TemporaryDirectory() as folder:
                fits = 1e3 * np.array(survey_fits(r, options.skies, options.simulations, folder))
        else:
            fits = 1e3 * np.array([fitted(keys | {"seed": k}, mask) for k in seeds])
        means = fits.mean(axis=0)
        cells = [1e3 * r, *means, fits[:, 1].std(ddof=1) / means[2]]
        print(f"| {instrument} | {' | '.join(f'{cell:.2f}' for cell in cells)} |", flush=True)


if __name__ == "__main__":
    main()
