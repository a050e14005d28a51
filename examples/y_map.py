"""Maps Compton y with and without the infrared background cancelled, on a sky whose y is known."""

import healpy as hp
import numpy as np

import needlet_pilc

NSIDE = 64
GHZ = np.array([70.0, 100, 143, 217, 353, 545])[:, None]
NOISE = np.array([4.0, 1.5, 0.7, 1, 3, 15])[:, None]  # in uK_CMB in each pixel

rng = np.random.default_rng(0)


def field(degrees: float) -> np.ndarray:
    """A smooth random map with an rms of 1."""
    values = hp.smoothing(rng.standard_normal(12 * NSIDE**2), np.radians(degrees), iter=0)
    return values / values.std()


def grey_body(ghz: np.ndarray | float, beta: np.ndarray) -> np.ndarray:
    """At 10.7 K, in CMB units."""
    x = ghz / 56.79
    return ghz ** (beta + 1) / np.expm1(ghz / 20.837 / 10.7) * (np.sinh(x / 2) / x) ** 2


# Clusters hold dusty galaxies, so the CIB follows y. Its index varies, and is not the one assumed.
clusters, index = field(3), 1.6 + 0.05 * field(5)
y = 1e-6 * clusters
tsz = 2.7255e6 * (GHZ / 56.79 / np.tanh(GHZ / 56.79 / 2) - 4) * y
cib = 30 * (clusters + field(3)) * grey_body(GHZ, index) / grey_body(353, index)
noise = NOISE * rng.standard_normal(cib.shape)
maps = 70 * field(3) + tsz + cib + noise

run = {
    "method": "ilc",
    "domain": "harmonic",
    "target": "tsz",
    "foregrounds": {"cib_beta": 1.7, "cib_temperature": 10.7},
    "channel": [
        {"file": values, "frequency": ghz, "unit": "uK_CMB"}
        for values, ghz in zip(maps, GHZ.ravel(), strict=True)
    ],
}
print(f"{'cancelled':16}{'y found / true':>16}{'CIB left / y':>16}{'noise / y':>16}")
for names in ([], ["cib"], ["cib", "cib_beta"]):
    result = needlet_pilc.clean(run | {"deproject": names})
    found = result.map[0] @ y / (y @ y)
    left = [needlet_pilc.apply(result, part).map.std() / y.std() for part in (cib, noise)]
    print(f"{', '.join(names) or 'nothing':16}{found:16.3f}{left[0]:16.4f}{left[1]:16.3f}")
