"""How channels become the maps that are combined: beams, pixel windows and templates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...core.errors import Findings, InputError, suggestion
from ...core.streams import Array
from ...ilc.methods import Method
from ...sphere.frames import frames_differ
from ...sphere.pixelization import Car, Pixelization
from ..settings.description import Run, Template
from .channels import Grid, OpenChannel, gaussian_log_beam

_LOG_MOST_AMPLIFICATION = np.log(1000)


@dataclass(frozen=True)
class Geometry:
    """The result's grid and band limit."""

    pixelization: Pixelization
    lmax: int
    frame: str | None

    @property
    def nside(self) -> int:
        return self.pixelization.nside

    @property
    def grid(self) -> Grid:
        return self.pixelization, self.frame


@dataclass(eq=False)
class InputFilters:
    """The inputs of the weighted sum: channels at the result's beam, or data and templates."""

    names: list[str]
    signs: Array  # (inputs, channels)
    terms: Array  # (terms, 2): an input, and a channel that adds to it
    factors: Array  # (terms, components, lmax + 1): what that channel's a_lm are multiplied by
    reach: Array  # (inputs,): the highest l at which each may be used
    direct: Array  # (inputs,): whether the pixels serve as they are
    channel_lmax: Array  # (channels,): how far each is analysed
    beam: Array  # (components, lmax + 1): the result's, without its pixel window
    starts: Array  # (inputs,): the lowest l at which each may be used

    def usable(self, first: Array | int, last: Array | int) -> Array:
        """Flags the inputs that hold all l of some ranges, along a last axis."""
        lowest, highest = np.asarray(first)[..., None], np.asarray(last)[..., None]
        return np.asarray((self.starts <= np.maximum(lowest, 2)) & (self.reach >= highest))

    @property
    def ranges(self) -> Array:
        return np.array([self.starts, self.reach])

    def gap(self, row: int) -> str:
        """In words, where an input has nothing of its own."""
        held = np.flatnonzero(self.factors[row].any(axis=0))
        return (
            f"below l = {held[0]}" if held.size and held[0] else f"past l = {held.max(initial=0)}"
        )

    @property
    def gains(self) -> Array:
        """The largest factor on any channel in each input, as (inputs, lmax + 1)."""
        sizes = np.abs(self.factors).max(axis=1)
        return np.array([sizes[self.terms[:, 0] == row].max(0) for row in range(len(self.names))])

    @property
    def blur(self) -> float:
        """The largest rms of d ln(factor) / dl over the result's scales: an angle in radians.

        A taper t does not commute with these factors. It leaves an error in the signal of
        about this times the slope of t.
        """
        sizes, power = np.abs(self.factors[:, 0, 2:]), self.beam[0, 3:] ** 2
        held = np.minimum(sizes[:, 1:], sizes[:, :-1]) > 0
        slopes = np.diff(np.log(np.maximum(sizes, 1e-300))) * held
        return float(np.sqrt((slopes**2 @ power).max() / max(power.sum(), 1e-300)))

    @property
    def raised(self) -> Array:
        """How far each input's noise has been raised by each l, over the least raised one's."""
        gains = self.gains
        least = np.where(gains > 0, np.maximum(gains, 1), np.inf).min(axis=0)
        return np.asarray(np.maximum.accumulate(np.maximum(gains / least, 1), axis=1))


def template_channels(run: Run, channels: Sequence[OpenChannel]) -> None:
    """Check the names in the [itf] table."""
    assert run.itf
    by_name, findings = {channel.name: channel for channel in channels}, Findings()
    for names in [[run.itf.data], *(template.channels for template in run.itf.templates)]:
        for name in names:
            if name not in by_name:
                findings.problem(f"itf: no channel is named '{name}'; {suggestion(name, by_name)}")
    findings.raise_problems()
    if by_name[run.itf.data].spec.external:
        findings.problem(f"itf: the data, '{run.itf.data}', cannot be an external map")
    for template in run.itf.templates:
        names, outside = template.channels, [by_name[n].spec.external for n in template.channels]
        if outside == [False]:
            findings.problem(
                f"itf: the template '{names[0]}' would subtract the CMB too; pair it with another "
                "channel, or set `external = true` if it holds no CMB"
            )
        elif len(names) == 2 and (names[0] == names[1] or outside[0] != outside[1]):
            findings.problem(
                f"itf: the template {names} must be of two different channels with CMB"
            )
    findings.raise_problems()


class FilterDesigner:
    """Works out one method's InputFilters."""

    def __init__(
        self,
        run: Run,
        method: Method,
        channels: Sequence[OpenChannel],
        geometry: Geometry,
        log_beam: Array | None = None,
    ) -> None:
        """`log_beam` is that of the result, if other channels than these have settled it."""
        self.run, self.method, self.channels, self.geometry = run, method, channels, geometry
        self.index = {channel.name: k for k, channel in enumerate(channels)}
        lmax, stokes = geometry.lmax, method.stokes
        self.logs = [channel.log_beam(stokes, lmax) for channel in channels]
        self.nsides = np.array([channel.grid(stokes)[0].nside for channel in channels])
        coarse = self.nsides < min(geometry.nside, self.nsides.max())
        self.channel_lmax = np.minimum(lmax, np.where(coarse, 2 * self.nsides, 3 * self.nsides - 1))
        self.target = self._result_beam() if log_beam is None else log_beam[:, : lmax + 1]
        self.starts = np.array([channel.spec.lmin for channel in channels])
        # Where no channel is valid, the result cannot do better than the best of them.
        self.lowest = int(
            self.starts[self.index[run.itf.data]]
            if method.templates and run.itf
            else self.starts.min()
        )
        self.starts[self.starts <= self.lowest] = 0
        for k, channel in enumerate(channels):
            if not channel.has_beam:
                self.logs[k] = self.target

    def _result_beam(self) -> Array:
        if self.run.fwhm is not None:
            return gaussian_log_beam(self.run.fwhm, self.method.stokes, self.geometry.lmax)
        if self.method.templates and self.run.itf:
            return self.logs[self.index[self.run.itf.data]]
        return _widest(self.logs)

    def transfer(self, k: int, beam: Array) -> tuple[Array, int]:
        """The filter that takes a channel to a beam, and the highest l at which it can."""
        with np.errstate(invalid="ignore"):
            ratio = beam - self.logs[k]
            usable = (ratio <= _LOG_MOST_AMPLIFICATION).all(axis=0)
        reach = min(
            int(np.cumprod(usable).sum()) - 1,
            int(self.channel_lmax[k]),
            self.channels[k].spec.lmax,
        )
        factor = np.zeros_like(ratio)
        factor[:, : reach + 1] = np.exp(ratio[:, : reach + 1])
        factor[:, : self.starts[k]] = 0
        spin, lmax, channel = 2 * (self.method.stokes == "QU"), self.geometry.lmax, self.channels[k]
        own = holds_window(self.run, channel), channel.grid(self.method.stokes)[0]
        if own != (self.run.pixel_window, self.geometry.pixelization):
            if self.run.pixel_window:
                factor *= self.geometry.pixelization.window(lmax, spin)
            if own[0]:
                factor /= own[1].window(lmax, spin)
        return factor, reach

    def best_reach(self) -> int:
        """The highest l at which the result can hold the sky."""
        if self.method.templates and self.run.itf:
            return self.transfer(self.index[self.run.itf.data], self.target)[1]
        return max(self.transfer(k, self.target)[1] for k in range(len(self.channels)))

    def filters(self, kept: Array, findings: Findings) -> InputFilters:
        """`kept` is each channel's response to the target."""
        inputs = self._templates() if self.method.templates else self._channels(findings)
        signs, terms, factors = np.zeros((len(inputs), len(self.channels))), [], []
        reach, direct = [], []
        if self.lowest > 2:
            findings.warn(
                "large_scales_missing",
                f"no channel of the result holds the sky below l = {self.lowest}, so there it has "
                "whatever those that start lowest hold; do not use those scales",
            )
        for row, (name, members, beam) in enumerate(inputs):
            transfers = [self.transfer(k, beam) for k in members]
            shared = min(own for _, own in transfers)
            ell = np.arange(self.geometry.lmax + 1)
            held = (ell >= self.starts[members].max()) & (ell <= shared)
            for k, sign, (factor, _) in zip(members, (1, -1), transfers, strict=False):
                signs[row, k] = sign
                terms.append((row, k))
                factors.append(sign * factor * held)
            if self.method.templates and row:
                self._check_template(name, beam, shared, findings)
                if any(self.run.deproject) and not held[2]:
                    findings.problem(f"deproject: the template '{name}' lacks the largest scales")
            reach.append(self.geometry.lmax if self.method.templates else shared)
            direct.append(all(map(self._as_it_is, members, transfers)))
        plain = self.run.domain == "pixel" and self.method.fields != "EB"
        plain &= self.method.templates or all(direct)
        filters = InputFilters(
            [name for name, _, _ in inputs],
            signs,
            np.array(terms),
            np.array(factors),
            np.array(reach),
            np.array(direct) & plain,
            self.channel_lmax,
            np.exp(self.target),
            np.zeros(len(inputs), int) if self.method.templates else self.starts.copy(),
        )
        if self.run.domain == "pixel":
            self._add_stand_ins(filters, kept)
        return filters

    def _check_template(self, name: str, beam: Array, reach: int, findings: Findings) -> None:
        short = reach < self.geometry.lmax
        if short:
            findings.warn(
                "template_ends",
                f"the template '{name}' ends at l = {reach}, with a beam table or its nside",
            )
        if any(self.run.deproject) and (short or not np.array_equal(beam, self.target)):
            findings.problem(
                f"deproject: the template '{name}' is smoother than the result, so it cannot null "
                "a component on all scales; widen `fwhm` or lower `lmax` to match it"
            )

    def _as_it_is(self, k: int, transfer: tuple[Array, int]) -> bool:
        own, frame = self.channels[k].grid(self.method.stokes)
        same_grid = own == self.geometry.pixelization and not frames_differ(
            frame, self.geometry.frame
        )
        if isinstance(own, Car):  # its window is not among the factors
            same_grid &= holds_window(self.run, self.channels[k]) == self.run.pixel_window
        return same_grid and bool(np.abs(transfer[0] - 1).max() < 1e-9)

    def _channels(self, findings: Findings) -> list[tuple[str, list[int], Array]]:
        for k, channel in enumerate(self.channels):
            reach = self.transfer(k, self.target)[1]
            if reach in (self.geometry.lmax, channel.spec.lmax):
                continue
            cause = "its beam would be amplified more than 1000 times"
            if reach == self.channel_lmax[k]:
                cause = f"its nside is {self.nsides[k]}"
                if isinstance(grid := channel.grid(self.method.stokes)[0], Car):
                    cause = f"it is {grid}"
            elif np.isnan(self.logs[k][0, reach + 1]):
                cause = "its beam table ends or reaches zero there"
            findings.warn(
                "sits_out", f"channel '{channel.name}' sits out past l = {reach}: {cause}"
            )
        return [(channel.name, [k], self.target) for k, channel in enumerate(self.channels)]

    def _templates(self) -> list[tuple[str, list[int], Array]]:
        assert self.run.itf
        inputs = [(self.run.itf.data, [self.index[self.run.itf.data]], self.target)]
        for template in usable_templates(self.run, self.channels):
            members = [self.index[name] for name in template.channels]
            beams = [self.target, *(self.logs[k] for k in members)]
            if template.fwhm is not None:
                beams.append(
                    gaussian_log_beam(template.fwhm, self.method.stokes, self.geometry.lmax)
                )
            inputs.append((" - ".join(template.channels), members, _widest(beams)))
        return inputs

    def _add_stand_ins(self, filters: InputFilters, kept: Array) -> None:
        """One weight serves all l, so past a channel's reach another must carry its signal."""
        lmax, ell = self.geometry.lmax, np.arange(self.geometry.lmax + 1)
        short = np.flatnonzero(~filters.usable(0, lmax))
        if not short.size:
            return
        whole = np.flatnonzero(filters.usable(0, lmax) & (kept != 0))
        if any(self.run.deproject) or not whole.size:
            raise InputError(
                f"channel '{filters.names[short[0]]}' is unusable {filters.gap(short[0])}, where "
                "the pixel domain cannot keep the constraints; lower `lmax` to where it is usable, "
                "or use the needlet or harmonic domain"
            )
        ghz = np.log([c.passband.nominal if c.passband else 1.0 for c in self.channels])
        for k in short:
            other = whole[np.argmin(np.abs(ghz[whole] - ghz[k]))]
            factor = (
                filters.factors[other]
                * ((ell > filters.reach[k]) | (ell < filters.starts[k]))
                * kept[k]
                / kept[other]
            )
            filters.terms = np.vstack([filters.terms, [k, other]])
            filters.factors = np.concatenate([filters.factors, factor[None]])
        filters.reach[:], filters.starts[:] = lmax, 0


def holds_window(run: Run, channel: OpenChannel) -> bool:
    return run.pixel_window if channel.spec.pixel_window is None else channel.spec.pixel_window


def usable_templates(run: Run, channels: Sequence[OpenChannel]) -> list[Template]:
    """Those whose channels are all among these: intensity-only ones count for T alone."""
    names = {channel.name for channel in channels}
    return [t for t in run.itf.templates if set(t.channels) <= names] if run.itf else []


def _widest(log_beams: Sequence[Array]) -> Array:
    """The beam that passes the least, over the multipoles at which all are known."""
    known = np.isfinite(log_beams).all(axis=(0, 1))
    passed = np.array([np.exp(beam[:, known]).sum() for beam in log_beams])
    # Of tables of one beam, the longest lets the result reach furthest.
    alike = compress(log_beams, passed <= passed.min() * (1 + 1e-6))
    return max(alike, key=lambda beam: int(np.isfinite(beam).sum()))
