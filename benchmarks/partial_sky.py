"""Prints the partial skies of docs/validation.md: `python -m benchmarks.partial_sky`."""

import tomllib
import warnings
from contextlib import chdir
from tempfile import TemporaryDirectory

import healpy as hp
import numpy as np

import needlet_pilc

NSIDE, SEED = 128, 0
CAP_DEGREES, MARGIN_DEGREES = 37, 7
CENTRES = [(0, 90), (0, -90), (316, -56), (120, 30), (0, 0)]


def cases() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each, the pixels that are observed, and those on which the error is measured."""
    pixels = np.arange(hp.nside2npix(NSIDE))
    seen = ~np.isin(pixels, np.random.default_rng(SEED).choice(pixels, 200, replace=False))
    found = {"all but 200 random pixels": (seen, seen)}
    for centre in CENTRES:
        cosine = hp.ang2vec(*centre, lonlat=True) @ hp.pix2vec(NSIDE, pixels)
        radii = np.radians([CAP_DEGREES, CAP_DEGREES - MARGIN_DEGREES])
        found[f"a cap at ({centre[0]}°, {centre[1]}°)"] = tuple(cosine > np.cos(radii)[:, None])
    return found


def main() -> None:
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    with TemporaryDirectory() as folder, chdir(folder):
        sky = {"nside": NSIDE, "seed": SEED, "temperature": False, "components": []}
        run = tomllib.loads(needlet_pilc.simulate(sky, output=".").read_text()) | {"mask": None}
        maps = [hp.read_map(channel["file"], field=(0, 1)) for channel in run["channel"]]
        cmb = hp.read_map("cmb.fits", field=(0, 1))
        whole = needlet_pilc.clean(run).map - cmb
        print("| observed sky | error, relative to the full-sky run |\n|---|---|")
        for title, (seen, scored) in cases().items():
            channels = [
                channel | {"file": np.where(seen, values, np.nan), "unit": "uK_CMB"}
                for channel, values in zip(run["channel"], maps, strict=True)
            ]
            error = needlet_pilc.clean(run | {"channel": channels}).map - cmb
            ratio = np.linalg.norm(error[:, scored]) / np.linalg.norm(whole[:, scored])
            print(f"| {title} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
