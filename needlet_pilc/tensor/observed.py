"""A run's own simulations under one mask, and what they say of the map-maker and the noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array, Source
from ..core.workspace import Workspace
from ..engine.job.channels import MapSet
from ..engine.job.simulated import truths
from ..engine.runtime.scratch import Checkpoint, fingerprint
from ..engine.runtime.session import Step, Work
from ..engine.stages.prepare.simulated import SimulatedAlms, SimulatedMap
from ..ilc.quadratic import power_of
from ..power.simulated import kept_modes
from ..sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from .modes import MaskedModes, map_of
from .settings import TensorJob

# The power of the difference between two channels' simulations, over that of the signal.
_INCOHERENT = 0.01
# Below this transfer a bin holds mostly other multipoles than its own.
_LEAST_TRANSFER, _MOST_TRANSFER, _LEAST_COHERENCE = 0.05, 1.5, 0.2
_NOTABLE_MISMATCH, _SURE = 0.1, 4.5  # the second is in standard deviations


@dataclass(frozen=True)
class StoredModes:
    """The modes of all simulations, in scratch. A worker can be sent it."""

    modes: MaskedModes
    stores: Sequence[tuple[Source, Source]]  # for each simulation, the unscaled E and B of `maps`
    maps: Sequence[SimulatedMap]
    truths: int
    channels: int

    def mixed(self, field: int, members: Array, signal: Array, noise: Array) -> tuple[Array, Array]:
        """Sums of some simulations' E or B, with factors as (truths, members) and (members).

        The signal is (truths, the sky that went in and then the channels, modes). The noise is
        (the mean and half the difference of the halves, channels, modes), or 0 if not simulated.
        """
        factors = np.array(
            [noise if own.truth is None else signal[own.truth] for own in self.maps], "f4"
        )
        rows = np.zeros((len(self.maps), self.modes.size), np.float32)
        for member, own in zip(members, factors.T, strict=True):
            values = self.stores[member][field].read(self.modes.first)
            rows += np.multiply(values, own[:, None], out=values)
        rows *= self.modes.scale[field]
        halves, count = (
            np.zeros((2, self.channels, self.modes.size), np.float32),
            self.truths * (1 + self.channels),
        )
        for own, row in zip(self.maps[count:], rows[count:], strict=True):
            halves[int(own.map_set is MapSet.NOISE), own.channel] = row
        return rows[:count].reshape(self.truths, 1 + self.channels, self.modes.size), halves

    def products(self) -> Iterator[tuple[Array, Array]]:
        """Of each simulation. The signal's are (truths, bins, E or B, map, E or B, map)."""
        modes, width = self.modes, 1 + self.channels
        for member in range(len(self.stores)):
            alone = np.array([member]), np.ones((self.truths, 1)), np.ones(1)
            (e, _), (b, halves) = (self.mixed(field, *alone) for field in range(2))
            signal = np.array([modes.products(rows) for rows in np.concatenate([e, b], axis=1)])
            shape = (self.truths, modes.ell.size, 2, width, 2, width)
            yield signal.reshape(shape), np.array([modes.products(half) for half in halves])


class Cleaned(NamedTuple):
    """Each simulation's bandpowers under the data's weights. See `power.simulated`."""

    observed: Array
    ideal: Array
    noise: Array  # (simulations, bins): what the halves' difference does not hold


class Observed:
    """Making one masks the simulations, unless that is kept, and takes their means."""

    def __init__(
        self, request: TensorJob, alms: SimulatedAlms, modes: MaskedModes, name: str
    ) -> None:
        job, self.request = request.job, request
        channels, count = job.fields[0].channels, truths(job.run)
        checkpoints = _masked(request, alms, modes, name)
        self.key = fingerprint([step.key for step in alms.steps])
        stores = [(own["e"], own["b"]) for own in checkpoints]
        self.stored = StoredModes(modes, stores, alms.maps, count, len(channels))
        self.has_signal = count > 0
        self.has_noise = np.array([bool(channel.spec.simulated_noise) for channel in channels])
        #: The C_l of B in the skies that went in.
        self.spectrum = np.mean([own["bb"].read()[0] for own in checkpoints], axis=0)
        sums: Sequence[Array] = np.zeros(2)  # type: ignore[assignment]
        for both in self.stored.products():
            sums = [total + own / len(stores) for total, own in zip(sums, both, strict=True)]
        self._signal, (total, self._differences) = sums
        #: The noise that the halves' difference lacks: all of it in a channel without splits.
        self.shared_noise = total - self._differences

    def _typical(self, active: Array) -> Array:
        """The median channel's observed, ideal and crossed power: (3, 1, truths, 2, bins)."""
        own = np.einsum("tbfkfl->tfbkl", self._signal)
        seen, crossed = (
            np.nanmedian(np.where(active, values, np.nan), axis=-1)
            for values in (np.einsum("...kk->...k", own[..., 1:, 1:]), own[..., 0, 1:])
        )
        return np.array([seen, own[..., 0, 0], crossed])[:, None]

    def kept_modes(self, active: Array) -> Array:
        return kept_modes(*self._typical(active)) if self.has_signal else np.ones(len(active))

    def lost_bins(self, active: Array) -> int:
        """How many of the first bins the map-maker leaves next to nothing of."""
        if not self.has_signal:
            return 0
        seen, ideal, _ = self._typical(active).sum(axis=(1, 2, 3))
        if not ideal.all():
            raise InputError("the simulations' `truth` holds no signal")
        transfer = seen / ideal
        lost = int(np.argmax(transfer >= _LEAST_TRANSFER))
        for value in transfer[lost:][
            (transfer[lost:] < _LEAST_TRANSFER) | (transfer[lost:] > _MOST_TRANSFER)
        ]:
            raise InputError(
                f"the simulated signal has {value:.2g} times the power of its `truth`, which no "
                "filter explains; check their units, and that the truth has no beam"
            )
        if self.kept_modes(active).max() < _LEAST_COHERENCE:
            raise InputError(
                "the simulated signal does not resemble its `truth`; check that they are listed in "
                "the same order, and the truth's `frame`, `ordering` and `convention`"
            )
        return lost

    def parity(self, form: Array) -> Array:
        """EB over EE that the map-maker itself makes, in each bin."""
        if not self.has_signal:
            return np.zeros(len(form))
        of_e = self._signal.sum(axis=0)[:, 0]
        seen, ideal = power_of(form, of_e[:, 1:, :, 1:].transpose(2, 0, 1, 3)), of_e[:, 0, :, 0].T
        # Truths of B alone cannot tell.
        return np.asarray(
            (seen[1] / seen[0] - ideal[1] / ideal[0])
            * (ideal[0] > self._signal[:, :, 1, 0, 1, 0].sum(axis=0))
        )

    def cleaned(self, form: Array) -> Cleaned:
        each = []
        for signal, (total, difference) in self.stored.products():
            own = np.einsum("tbfkfl->tfbkl", signal)
            each.append(
                (
                    power_of(form, own[..., 1:, 1:]),
                    own[..., 0, 0],
                    power_of(form, total - difference),
                )
            )
        found = Cleaned(*map(np.array, zip(*each, strict=True)))
        for values in (found.observed, found.noise):
            if values.any() and len(np.unique(values, axis=0)) < len(values):
                raise InputError(
                    "some simulations are copies of others, so the errors would be too small"
                )
        return found

    def check(self, differences: Array, active: Array, counts: Array, findings: Findings) -> None:
        """`differences` are the products of the data's half-differences."""
        names = np.array([f"'{channel.name}'" for channel in self.request.job.fields[0].channels])
        if self.has_signal:
            own = np.einsum("tbfkfl->bkl", self._signal)[:, 1:, 1:]
            powers, both = np.einsum("bkk->bk", own), active[:, None] & active[..., None]
            means = np.where(both, powers[:, None] + powers[..., None], 1) / 2
            apart = np.sum(both * (2 - 2 * own / means), axis=0) / np.maximum(both.sum(axis=0), 1)
            central = int(np.argmin(np.sqrt(np.abs(apart)).sum(axis=0)))
            if (odd := apart[central] > _INCOHERENT).any():
                findings.warn(
                    "unlike_filters",
                    f"the signal simulations of channel {', '.join(names[odd])} lack coherence "
                    f"with those of {names[central]}, and differ from them by up to "
                    f"{apart[central].max() ** 0.5:.0%} rms: the channels were filtered "
                    "differently, or a beam or gain is wrong. No weights can clean such maps, so "
                    "r may be biased",
                )
        seen, simulated = (np.einsum("bkk->kb", own) for own in (differences, self._differences))
        for name, data, own, used in zip(names, seen, simulated, active.T, strict=True):
            if (used := used & (own > 0)).any():
                ratio, modes = (
                    np.average(data[used] / own[used], weights=counts[used]),
                    counts[used].sum(),
                )
                if abs(ratio - 1) > max(_NOTABLE_MISMATCH, _SURE * np.sqrt(2 / modes)):
                    findings.warn(
                        "unlike_noise",
                        f"channel {name}: the difference of its splits has {ratio:.2f} times the "
                        "power of its simulations', from which the error of r is taken",
                    )


def _masked(
    request: TensorJob, alms: SimulatedAlms, modes: MaskedModes, name: str
) -> list[Checkpoint]:
    of_channels = request.job.fields[0].filters.factors * request.fade
    factors = {
        own: request.transfer if own.channel is None else of_channels[own.channel]
        for own in alms.maps
    }
    rows = (len(factors), modes.first + modes.size, np.float32)
    shapes = {"e": rows, "b": rows, "bb": (1, request.transfer.shape[1], np.float64)}
    key = fingerprint(modes.key, of_channels)
    steps = [Step(f"{name}-{s.name}", s.label, fingerprint(s.key, key), shapes) for s in alms.steps]

    def works() -> list[Work]:
        return [partial(_mask_simulation, own, factors, modes) for own in alms.checkpoints()]

    return alms.session.run_steps(f"Masking simulations ({name})", steps, works)


def _mask_simulation(
    alms: Checkpoint,
    factors: dict[SimulatedMap, Array],
    modes: MaskedModes,
    out: Checkpoint,
    workspace: Workspace,
) -> None:
    layout = AlmLayout(modes.transfer.shape[1] - 1)

    def one(own: SimulatedMap) -> Array:
        with Workspace() as small:  # the maps are small, so each thread takes a whole one
            alm = FilteredAlm(layout, [(alms[str(own)], factors[own])])
            return modes.unscaled(map_of(alm, layout.lmax, modes.nside, small), small)

    for row, values in enumerate(workspace.map(one, factors)):
        for field, line in zip("eb", values, strict=True):
            out[field].rows(row, 1).write(0, line[None])
    skies = [alms[str(own)] for own in factors if own.channel is None]
    spectra = [cross_spectra(sky, sky, layout)[1, 1] for sky in skies]
    out["bb"].write(0, sum(spectra, np.zeros(layout.lmax + 1))[None])
