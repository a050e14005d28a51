"""Bandpowers with their covariance: of one map, between two, or between the splits of one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.streams import Array, Computed, InMemory, Source
from ..core.workspace import Workspace
from ..engine.stages.prepare.depth import Depth
from ..sky.theory import cmb_spectra, highest_multipole
from ..sphere.alm import FilteredAlm, cross_spectra, weighted_sum_of
from ..sphere.resample import SkyMap, sampled_means
from ..sphere.transforms import synthesize
from .master.covariance import Covariance, Levels
from .master.decoupling import Bandpowers
from .master.estimator import Master
from .master.terms import reciprocal

_ORDER = ("TT", "EE", "BB", "TE", "TB", "EB")
_REVERSED = ("ET", "BT", "BE")
# Noise counts as uneven if the variance of its local power is this many times what chance gives,
# and at least the second number.
_UNEVEN, _LEAST_UNEVEN = 1.5, 0.01


@dataclass(frozen=True)
class Estimate:
    """What `Spectra` shows. `smoothed` are the bandpowers that the covariance rests on."""

    values: Bandpowers
    smoothed: Bandpowers
    variances: Bandpowers
    covariance: Callable[[Sequence[str]], Array]
    windows: Callable[[str, str], Array]
    noise: Bandpowers | None = None  # of a noise map, which is not subtracted
    is_noise_free: bool = False
    #: What simulations changed, by the name of its column in the table.
    corrections: Bandpowers = field(default_factory=dict)


class Estimator:
    """For the maps of one weight and one pattern of noise.

    The noise follows the `depth` if there is one, and is otherwise mapped from the a_lm. `is_cmb`
    lets the CMB's spectra tell signal from noise where nothing else does.
    """

    def __init__(
        self, master: Master, depth: Depth | None, workspace: Workspace, *, is_cmb: bool
    ) -> None:
        self.master, self._depth, self._workspace = master, depth, workspace
        self.names = [name for name in _ORDER if {*name} <= {*master.fields}]
        size = master.layout.lmax + 1
        theory = cmb_spectra(min(size - 1, highest_multipole()))
        rows = np.array([theory[2 * own] for own in master.fields]) * is_cmb
        self._signal = np.pad(rows, [(0, 0), (0, size - rows.shape[1])])
        self._covariance: Covariance | None = None

    def alm(self, maps: Source, name: str, windowed: bool) -> FilteredAlm:
        """Those that live at once need different names. `windowed` maps hold their pixel window."""
        weighted = self.master.weighting.weighted_maps(maps, self._workspace, name, None, windowed)
        return FilteredAlm.of(self.master.layout, weighted)

    def pseudo(self, first: Source, second: Source | None = None) -> Array:
        return cross_spectra(first, second or first, self.master.layout)

    def of_one(self, sky: FilteredAlm, noise: FilteredAlm | None = None) -> Estimate:
        pseudo = self.pseudo(sky)
        if noise is not None:
            self.follow_noise(noise)
            return self.of_pseudo(pseudo, self.pseudo(noise))
        self.follow_noise(sky, self._signal[-1])
        return self.of_pseudo(pseudo, None)

    def of_pseudo(self, pseudo: Array, noise: Array | None, drawn: int = 0) -> Estimate:
        """If the noise is the mean of a number that was `drawn`, it is subtracted."""
        assert self._covariance
        part = (
            self._covariance.guessed_noise(pseudo, self._signal) if noise is None else _autos(noise)
        )
        levels = self._covariance.levels(pseudo, part, 1 + 1 / drawn if drawn else 1)
        if noise is not None and drawn:
            return self._estimate(pseudo - noise, levels.pseudo - levels.noise, levels, True)
        bias = None if noise is None else self.master.decoupled(noise)
        return self._estimate(pseudo, levels.pseudo, levels, False, bias)

    def between(self, first: FilteredAlm, second: FilteredAlm) -> Estimate:
        master, count = self.master, len(self.master.fields)
        one, other = (np.array([master.transfer(f, k) for f in master.fields]) for k in (0, 1))
        ratio = one * reciprocal(other)
        self.follow_noise(weighted_sum_of([first, second], [ratio**-0.5, -(ratio**0.5)]))
        autos, cross = (self.pseudo(first), self.pseudo(second)), self.pseudo(first, second)
        both = np.hstack(
            [np.vstack([autos[0], cross.swapaxes(0, 1)]), np.vstack([cross, autos[1]])]
        )
        noise = _autos(both) - np.vstack([_autos(cross) * ratio, _autos(cross) / ratio])
        assert self._covariance
        levels = self._covariance.levels(both, noise)
        self.names += [name for name in _REVERSED if {*name} <= {*master.fields}]
        differ = _differ(autos[0][-1, -1], cross[-1, -1] * ratio[-1])
        return self._estimate(cross, levels.pseudo[:count, count:], levels, differ)

    def of_splits(self, splits: Sequence[FilteredAlm]) -> Estimate:
        """The mean over all pairs. A split with 2^k times the usual noise counts 2^-k times."""
        self.follow_noise(weighted_sum_of(splits[:2], [1, -1]))
        autos, wanted = np.array([*map(self.pseudo, splits)]), slice(*self.master.edges[[0, -1]])

        def mean_of(weights: Array) -> Array:
            whole = self.pseudo(weighted_sum_of(splits, weights))
            pairs = whole - np.tensordot(weights**2, autos, 1)
            return np.asarray(pairs / (weights.sum() ** 2 - weights @ weights))

        cross, last = mean_of(np.ones(len(splits))), autos[:, -1, -1, wanted]
        noise = np.maximum((last - cross[-1, -1, wanted]) @ reciprocal(last.mean(axis=0)), 1e-6)
        weights = 2.0 ** -np.round(np.log2(noise / np.median(noise))).clip(-6, 6)
        cross = mean_of(weights) if np.ptp(weights) else cross
        shares = np.outer(weights, weights) * (1 - np.eye(weights.size))
        shares /= shares.sum()
        # Times the signal, the splits' noise scatters as one map's with this much would.
        each = shares.sum(axis=1) ** 2
        effective = _autos(np.tensordot(each, autos - cross, 1))
        total = cross + np.eye(len(cross))[..., None] * effective
        assert self._covariance
        excess = noise @ shares**2 @ noise / (each @ noise) ** 2
        levels = self._covariance.levels(total, effective, excess)
        differ = _differ(last[0], cross[-1, -1, wanted])
        return self._estimate(cross, levels.pseudo - levels.noise, levels, differ)

    def follow_noise(self, alm: FilteredAlm, signal: Array | None = None) -> None:
        """Set up the covariance. `signal` is the C_l that the last field holds beside its noise."""
        weighting, workspace = self.master.weighting, self._workspace
        if self._depth:
            pattern = reciprocal(self._depth.values / self._depth.values.max())
        else:
            pattern = self._local_noise(alm, signal)
        variance = None
        if pattern.any() and pattern[pattern > 0].var() > _LEAST_UNEVEN:
            on_grid = SkyMap(InMemory(pattern.astype(np.float32))).on_grid(weighting.grid, None)
            variance = workspace.kept("variance", on_grid)
        self._covariance = Covariance(self.master, variance, workspace)

    def _local_noise(self, alm: FilteredAlm, signal: Array | None) -> Array:
        """The last field's power on its finest scales in each large pixel, or zeros if even."""
        master, workspace, weighting = self.master, self._workspace, self.master.weighting
        last, name, even = int(master.edges[-1]) - 1, master.fields[-1], np.zeros(12)
        ell, power = np.arange(master.layout.lmax + 1), self.pseudo(alm)[-1, -1]
        band = (ell > last / 2) & (ell <= last)
        plain = weighting.terms[name][0] if weighting.terms else None
        share = 0.0
        if signal is not None:
            known = signal * master.transfer(name) ** 2
            if name == "B" and plain:
                # What leaks at sharp edges is uneven too, and would be taken for noise.
                leak = master.expected_pseudo("BB", {"EE": self._signal[-2]})[-1]
                if (
                    leak
                    > 0.2 * (power * master.row_weights("BB"))[master.edges[-2] : last + 1].mean()
                ):
                    return even
            share = np.mean((known * reciprocal(power))[band]) * (plain.mean_square if plain else 1)
        if share > 0.9 or not power[band].all():
            return even
        white = alm.times(band * reciprocal(np.sqrt(power)))
        row = Computed(1, alm.length, lambda *span: white.read(*span)[-1:], np.complex64)
        sky = workspace.storage.temporary("finest", 1, weighting.grid.pixels, np.float32)
        synthesize(row, master.layout, last, 0, weighting.grid, sky, workspace)

        def squares(start: int, stop: int) -> Array:
            values = sky.read(start, stop)
            return np.asarray(
                np.vstack([values, plain.weight.read(start, stop) if plain else values**0]) ** 2
            )

        nside = 2 ** int(np.log2(np.clip(last / 12, 1, 64)))
        on_sky = SkyMap(Computed(2, sky.length, squares), None, weighting.pixelization)
        found, weight = np.nan_to_num(sampled_means(on_sky, nside, None, workspace, points=256))
        local = found / np.maximum(weight, 1e-6 * weight.max()) * (weight.sum() / found.sum())
        mean, square = (np.average(local**n, weights=weight**2) for n in (1, 2))
        # A pixel's modes are those of the band, if its points are enough to tell them apart.
        chance = square / (1 + 0.5 / (12 * nside**2 / (0.75 * last**2) + 1 / 256))
        spread = square - mean**2
        if spread < max(_UNEVEN * chance, _LEAST_UNEVEN):
            return even
        return np.asarray(np.maximum(1 + (local - 1) * np.sqrt(1 - chance / spread) - share, 0))

    def _estimate(
        self,
        pseudo: Array,
        smoothed: Array,
        levels: Levels,
        is_noise_free: bool,
        noise: Bandpowers | None = None,
    ) -> Estimate:
        assert self._covariance
        master, (variances, matrix) = self.master, self._covariance.lasting(levels, self.names)
        return Estimate(
            _only(self.names, master.decoupled(pseudo)),
            master.decoupled(smoothed),
            dict(zip(self.names, np.maximum(variances, 0), strict=True)),
            matrix,
            master.windows,
            noise,
            is_noise_free,
        )


def _only(names: Sequence[str], values: Mapping[str, Array]) -> Bandpowers:
    return {name: values[name] for name in names}


def _autos(pseudo: Array) -> Array:
    return np.asarray(np.einsum("iil->il", pseudo))


def _differ(auto: Array, cross: Array) -> bool:
    """Copies of one map share their noise."""
    return not np.allclose(auto[2:], cross[2:], 1e-3, 0)
