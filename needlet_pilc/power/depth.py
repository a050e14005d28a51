"""The weight that gives spectra the least error on a sky of uneven depth.

Where the noise is N / d for the depth d, and the signal S, it is 1 / (S + N / d). That follows the
hits where noise dominates, and is even where the signal does. One weight serves all multipoles, so
it is the member of that family with the least product of their variances.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..core.streams import Array, Computed, InMemory
from ..core.workspace import Workspace
from ..engine.stages.prepare.depth import Depth
from ..sky.theory import cmb_spectra, highest_multipole
from ..sphere.apodization import Apodized, shaped
from ..sphere.beams import log_gaussian_beam
from ..sphere.pixelization import Healpix, Pixelization
from ..sphere.resample import SkyMap, sampled_means
from .coverage import Coverage

# A cleaned map has about this many times the noise power of its channels' least noisy mean. An
# error of a factor of three in it costs a few percent of sigma.
_COST_OF_CLEANING = 3.0
_KNEES = 2.0 ** np.arange(-14, 7)  # the depths, over the greatest, at which the weight has halved
_LEAST_GAIN = 0.01  # of the variance


def joint_depth(depths: Sequence[Depth | None]) -> Depth | None:
    """That for the spectra between maps, from the mean variance of those that have one."""
    known = [own for own in depths if own and own.values.any()]
    if not known:
        return None
    nside = min(Healpix.of_size(own.values.size).nside for own in known)
    values = np.array([SkyMap(InMemory(own.values)).coarse(nside, None) for own in known], float)
    joint = values.all(axis=0) / np.mean(1 / np.where(values, values, 1), axis=0)
    return Depth(joint, float(np.mean([own.fwhm for own in known])))


def noise_over_cmb(depth: Depth, field: str, ell: Array) -> Array:
    """For T, E or B of a cleaned map, where it is deepest."""
    top = min(int(ell.max()), highest_multipole())
    blur = np.maximum(log_gaussian_beam(depth.fwhm, int(ell.max()), 0)[ell], -20)
    signal = cmb_spectra(top)[2 * field][np.clip(ell, 2, top)] * np.exp(2 * blur)
    return np.asarray(_COST_OF_CLEANING / (depth.values.max() * signal))


def by_depth(
    coverage: Coverage,
    depths: Mapping[str, tuple[Array, Array]],
    grid: Pixelization,
    workspace: Workspace,
) -> Coverage:
    """The coverage with its weight shaped by the depth, where that lowers the errors.

    `depths` is keyed by the fields that share a weight, such as "T", "E", "B" or "EB". Each has a
    small HEALPix map of the inverse variance in any unit, and the noise over the signal at its
    deepest place, for some multipoles. `weight` becomes that of the last.
    """
    ones = Computed(1, grid.size, lambda *_: np.ones(1))
    base = coverage.weight or Apodized(ones, ones, binary=True)
    weights, means = dict[str, Apodized](), dict[int, Array]()
    for fields, (depth, ratios) in depths.items():
        if (nside := Healpix.of_size(depth.size).nside) not in means:
            on_sky = SkyMap(base.values, None, grid)
            means[nside] = np.nan_to_num(sampled_means(on_sky, nside, None, workspace)[0])
        if (factor := _best_factor(depth / depth.max(), ratios, means[nside])) is not None:
            own = shaped(base, factor, f"by-depth-{fields}", grid, workspace)
            weights |= dict.fromkeys(fields, own)
    if not weights:
        return coverage
    every = {field: weights.get(field, base) for field in "".join(depths)}
    return replace(coverage, weight=[*every.values()][-1], by_field=every, deep="".join(weights))


def _best_factor(depth: Array, ratios: Array, weight: Array) -> Array | None:
    """None if an even one does as well. A mask that already follows the hits may leave no gain."""
    seen = (depth > 0) & (weight > 0)
    if not seen.any():
        return None
    noise, ratios = 1 / depth[seen].astype(float), np.atleast_1d(ratios)
    powers = np.array([noise**0, 2 * noise, noise**2])

    def cost(knee: float) -> float:
        square = (weight[seen] / (1 + knee * noise)) ** 2
        variances = np.polynomial.polynomial.polyval(ratios, powers @ square**2)
        return float(np.mean(np.log(variances / square.sum() ** 2)))

    knee = min(_KNEES, key=cost)
    return None if cost(knee) > cost(0) - _LEAST_GAIN else np.asarray(depth / (depth + knee))
