"""Skies like the observed one, on each of which the weights are fitted again.

Each has a new CMB, the foregrounds that were seen in the data, and noise with the covariance of the
halves' difference. Masking a map costs four transforms, so the noise of all channels is mixed from
one stock of masked maps, of which each sky draws its own choice.

Where the run has its own simulations, the CMB or the noise is a sum of those, with random factors
whose squares add up to one. Such a sum is distributed like a single simulation. Its power holds the
cross-spectra of all pairs of them, so that ten simulations give 45 samples of the scatter, not 9.

A sky's scatter is nearly all in terms whose mean is zero under any fixed weights. Those terms are
left out of its `chance`, so that the mean of that over a few skies hardly depends on the seed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.streams import Array, InMemory, Product, Source, spans
from ..core.workspace import Workspace
from ..engine.runtime.scratch import Checkpoint
from ..engine.runtime.session import Session, Step
from ..ilc.quadratic import power_of
from ..power.master.terms import reciprocal
from ..sky.randomness import Purpose, RandomStreams, WhiteAlm, stokes_rows
from ..sphere.alm import AlmLayout, FilteredAlm
from .estimator import BandpowerEstimator, Windows
from .modes import MaskedModes, map_of
from .observed import StoredModes

BATCH = 16  # maps or skies in one step
_MOST_MIXED = 20  # of the run's own simulations in one sky


def stock_size(channels: int) -> int:
    return BATCH * -(-max(3 * channels, 48) // BATCH)


class Simulated(NamedTuple):
    """Bandpowers, each as (simulations, bins)."""

    plain: Array  # of the cleaned halves
    cautious: Array  # the same, less the measured and the modelled residual
    plain_chance: Array  # in the mean, what is neither the sky's own CMB nor its foregrounds
    cautious_chance: Array
    halves: Array  # the correlation of the cleaned map with its halves' difference


@dataclass(frozen=True)
class FitSimulator:
    """All that a worker needs."""

    modes: MaskedModes
    estimator: BandpowerEstimator
    fitted: Array  # the plain and the cautious form of the data
    ranks: Array  # of the channels, by which they are dealt their random numbers
    data: Array  # the channels' B, as (channels, modes)
    foregrounds: Array  # the matrices that take those to the foregrounds
    noise_root: Array  # the matrices that take white noise to the channels'
    shared_noise: Array  # the mean of what the halves' difference lacks
    noise_level: Array  # a map of its rms, up to a factor
    cmb: Array  # the C_l of E and B, if the run has no simulations of them
    errors: Array  # (2, channels): the rms of the gains, and of twice the angles in radians
    seed: int
    kept: Array  # the share of each bin's modes that the map-maker leaves
    stored: StoredModes | None  # the run's own simulations
    amplitudes: Array  # (truths, bins): the factors that give their skies the CMB's spectra

    @property
    def groups(self) -> list[Array]:
        """Those of the run's own simulations that are mixed with one another."""
        count = len(self.stored.stores) if self.stored else 0
        return np.array_split(np.arange(count), -(-count // _MOST_MIXED)) if count else []

    def run(self, count: int, name: str, key: str, session: Session) -> Simulated:
        """On the session's executor, in steps that an interrupted command finds again."""

        def made(
            kind: str, total: int, size: int, works: Callable[[], Callable[..., Array]]
        ) -> list[Source]:
            batches = spans(total, BATCH)
            steps = [
                Step(f"{kind}-{name}-{a}-{b}", f"{a} to {b - 1}", key, {kind: (b - a, size, "f4")})
                for a, b in batches
            ]
            title = f"Simulating {kind} ({name})"
            done = session.run_steps(
                title, steps, lambda: [partial(_batch, works(), kind, span) for span in batches]
            )
            return [checkpoint[kind] for checkpoint in done]

        stock, size = list[Source](), stock_size(len(self.data))
        if self.noise_root.any():
            stock = made("noise", size, self.modes.size, lambda: self._noise)
        skies = made(
            "skies",
            count,
            len(Simulated._fields) * self.modes.ell.size,
            lambda: _Skies(self, stock),
        )
        values = np.concatenate([batch.read() for batch in skies], dtype=float)
        return Simulated(*values.reshape(count, len(Simulated._fields), -1).swapaxes(0, 1))

    def gaussian_map(
        self, purpose: Purpose, index: int, factor: Array, workspace: Workspace
    ) -> Source:
        layout = AlmLayout(factor.shape[1] - 1)
        white = WhiteAlm(RandomStreams(self.seed, purpose, index), stokes_rows("QU"), layout)
        alm = FilteredAlm(layout, [(white, factor * (np.arange(layout.lmax + 1) >= 2))])
        return map_of(alm, layout.lmax, self.modes.nside, workspace)

    def _noise(self, index: int, workspace: Workspace) -> Array:
        sky = self.gaussian_map(Purpose.FIT_NOISE, index, self.modes.transfer, workspace)
        return np.asarray(self.modes.of_map(Product(sky, InMemory(self.noise_level)), workspace)[1])


class _Skies:
    """Simulates the sky of an index. The stock is read when the first is asked for."""

    def __init__(self, simulator: FitSimulator, batches: Sequence[Source]) -> None:
        self.simulator, self.batches, self._stock = simulator, batches, np.empty(0)

    def __call__(self, index: int, workspace: Workspace) -> Array:
        own, count, bins = self.simulator, len(self.simulator.data), self.simulator.modes.ell.size
        random = RandomStreams(own.seed, Purpose.FIT_CHOICE, index).generator(0, 0)
        picks = random.permutation(stock_size(count))[: 2 * count].reshape(2, count)[:, own.ranks]
        signs = random.choice(np.array([-1, 1], np.float32), (2, count, 1))[:, own.ranks]
        # A wrong gain scales the CMB's B, and a wrong angle turns some of its E into B.
        gains, turns = own.errors * random.standard_normal(own.errors.shape)[:, own.ranks]
        cmb, noise = self._mixed(index, random)
        if not cmb.size:
            factor = np.sqrt(own.cmb) * own.modes.transfer
            cmb = own.modes.of_map(
                own.gaussian_map(Purpose.FIT_CMB, index, factor, workspace), workspace
            )
        # The rows of the CMB are its E, and its B in all channels or in each.
        perfect = np.c_[np.zeros(count), np.eye(count) if len(cmb) > 2 else np.ones(count)]
        response = perfect * (1 + gains[:, None])
        response[:, 0] = turns
        drawn = self.stock()[picks] * signs if self.batches else noise[:, :0]
        noise = np.concatenate([drawn, noise], axis=1)
        roots = [own.noise_root[..., : drawn.shape[1]], np.tile(np.eye(count), (bins, 1, 1))]
        root = np.concatenate(roots, axis=2)[..., : noise.shape[1]]
        rows = np.vstack([own.data, noise[0], cmb])
        products = self._products(rows, count, drawn.shape[1])
        mixing = np.concatenate([own.foregrounds, root, np.tile(response, (bins, 1, 1))], axis=2)
        total = mixing @ products @ mixing.mT
        of_noise = root @ self._products(noise[1], 0, drawn.shape[1]) @ root.mT + own.shared_noise
        forms = own.estimator.forms(total, of_noise)
        foregrounds = own.foregrounds @ products[:, :count, :count] @ own.foregrounds.mT
        both, of_cmb = (
            np.array([forms.plain, forms.cautious]),
            products[:, -len(cmb) :, -len(cmb) :],
        )
        found = power_of(both, total - of_noise)
        chance = (
            found - power_of(both, foregrounds) - power_of(own.fitted, perfect @ of_cmb @ perfect.T)
        )
        chance -= power_of(
            own.fitted, total - of_noise - foregrounds - response @ of_cmb @ response.T
        )
        found[1] -= power_of(forms.cautious, own.estimator.likely)
        cleaned = [
            np.sum(own.modes.by_bin(np.einsum("bk,bkr->rb", forms.weights, mix)) * part, axis=0)
            for mix, part in ((mixing, rows), (root, noise[1]))
        ]
        pair = own.modes.products(np.array(cleaned))
        halves = pair[:, 0, 1] * reciprocal(np.sqrt(pair[:, 0, 0] * pair[:, 1, 1]))
        return np.vstack([found, chance, halves / np.sqrt(own.kept if drawn.size else 1)]).ravel()

    def _mixed(self, index: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Rows of the CMB and (2, channels) of the noise, or none, from the run's simulations."""
        own, none = self.simulator, np.empty((2, 0, self.simulator.modes.size), np.float32)
        if not own.stored:
            return none[0], none
        members = own.groups[index % len(own.groups)]
        factors = random.standard_normal((own.stored.truths + 1, members.size))
        factors -= factors.mean(axis=1, keepdims=True)  # what all of them hold is no scatter
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        b, noise = own.stored.mixed(1, members, factors[1:], factors[0])
        e = own.stored.mixed(0, members, factors[1:], factors[0])[0] if own.errors[1].any() else b
        rows = np.concatenate([e[:, 1:].mean(axis=1, keepdims=True), b[:, 1:]], axis=1)
        cmb = np.einsum("tm,tkm->km", own.modes.by_bin(own.amplitudes).astype(np.float32), rows)
        return cmb if own.stored.truths else none[0], noise if noise.any() else none

    def _products(self, rows: Array, first: int, drawn: int) -> Array:
        """Rows from the stock were never filtered, so their products scatter too little."""
        products, own = self.simulator.modes.products(rows), np.zeros(len(rows), bool)
        own[first : first + drawn] = True
        excess = (self.simulator.kept**-0.5 - 1)[:, None, None] * (own | own[:, None])
        return np.asarray(products + excess * (products - np.diag(own)))

    def stock(self) -> Array:
        """Its mean power is one in every bin."""
        if not self._stock.size:
            rows = np.concatenate([batch.read() for batch in self.batches])
            modes = self.simulator.modes
            power = np.einsum("bkk->b", modes.products(rows)) / len(rows)
            self._stock = rows * modes.by_bin(power**-0.5).astype(np.float32)
        return self._stock


def _batch(
    work: Callable[[int, Workspace], Array],
    kind: str,
    span: tuple[int, int],
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    def one(index: int) -> Array:
        with Workspace() as own:  # the maps are small, so each thread takes a whole one
            return work(index, own)

    checkpoint[kind].write(0, np.array([*workspace.map(one, range(*span))]))


def noise_root(noise: Array, windows: Windows) -> Array:
    """A root of each bin's noise covariance. Correlations between channels rest on nearby bins."""
    rms = np.sqrt(np.einsum("bkk->bk", noise)) * windows.active
    inverse = np.divide(1, rms, out=np.zeros_like(rms), where=rms > 0)
    values, vectors = np.linalg.eigh(
        windows.smoothed(noise * inverse[:, None] * inverse[..., None])
    )
    return np.asarray(
        rms[..., None] * vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
    )
