"""Prints the foreground errors of docs/validation.md: `python -m benchmarks.foregrounds`."""

import warnings
from tempfile import TemporaryDirectory

import healpy as hp
import numpy as np

import needlet_pilc

# All channels have one beam, so that the true foregrounds are at the beam of the result.
SKY = {"nside": 64, "fwhm": 100, "splits": True, "temperature": False, "threads": 1}
DOMAINS = ("needlet", "harmonic", "pixel")


def relative_errors(instrument: str, domain: str) -> list[float]:
    """For each channel, the rms error of its foreground map over that of the raw channel."""
    sky = needlet_pilc.simulate(SKY, instrument=instrument)
    raw, truth = sky.maps(), sky.maps("foregrounds")
    with TemporaryDirectory() as folder:
        needlet_pilc.foregrounds(sky | {"domain": domain, "mask": None}, folder)
        return [
            np.linalg.norm(hp.read_map(f"{folder}/{name}.fits", field=(0, 1)) - truth[name])
            / np.linalg.norm(raw[name] - truth[name])
            for name in truth
        ]


def main() -> None:
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    print(f"| instrument | {' | '.join(f'`{domain}`' for domain in DOMAINS)} |\n|---|---|---|---|")
    for instrument in ("core", "so_sat", "planck"):
        errors = (relative_errors(instrument, domain) for domain in DOMAINS)
        cells = (f"{np.median(found):.2f}, {max(found):.2f}" for found in errors)
        print(f"| `{instrument}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
