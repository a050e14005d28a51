"""The fit of r under one mask."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array
from ..engine.runtime.scratch import fingerprint
from ..ilc.quadratic import power_of, spread_of
from ..ilc.varying_spectra import VaryingSpectra
from ..power.coverage import Coverage
from ..power.likelihood import Likelihood
from ..power.master.binning import bin_edges, resolved_width
from ..power.simulated import Response, filtered_windows, jackknife, measure_response
from ..sky.randomness import Purpose, RandomStreams
from .angle import Parity
from .choosing import best_coverage
from .estimator import MODEL_ERROR, BandpowerEstimator, Windows
from .filling import filling_power
from .modes import MaskedModes
from .observed import Cleaned, Observed
from .settings import start_margin
from .simulations import FitSimulator, Simulated, noise_root
from .skies import ChannelSkies

_NARROWEST_BIN, _FEWEST_BINS = 10, 3
# The holes' B is measured at a few other places, where moved holes may overlap real ones.
_FILLING_ERROR = 0.2
# The standard deviations by which chance can make a bin's simulated scatter differ from the truth.
_CHANCE = 4.0


def _usual_width(coverage: Coverage) -> int:
    return max(_NARROWEST_BIN, resolved_width(coverage.share))


class MaskedFit:
    """Making one measures the data, and simulates them. Bandpowers are in uK^2.

    The data and the simulations are as the map-maker left them. The `bandpowers`, their `samples`
    and the models are those of the sky before it.
    """

    def __init__(
        self, skies: ChannelSkies, mask: Array, name: str, spectra: VaryingSpectra | None = None
    ) -> None:
        """The foregrounds' widths are those of `spectra`, if a fit on more sky has found some."""
        self.skies, self.request, self._spectra = skies, skies.request, spectra
        self._choose_bins(mask, name)
        self._measure(name)
        filled = None if self.is_filtered else filling_power(skies, self.modes, mask, name)
        #: What filling the maps' holes has added. Simulations of the signal have it in their leak.
        self.filled = 0 * self.plain if filled is None else power_of(self.forms.cautious, filled)
        self._find_response()
        spread = spread_of(self.forms.cautious, self.total) / self.response.transfer_b
        rough = self._likelihood(spread)
        self._assumed = np.maximum(rough.best(self._restored(self.cautious) - self.known), 0)
        self._mixing = self.estimator.foreground_mixing(self.total, self.noise)
        self.simulated = self._simulate(name)
        self.likelihood = self._calibrated(
            self.forms.cautious, self._scattered(self.simulated.cautious)
        )
        self.bandpowers = self._restored(
            self.cautious - self.simulated.cautious_chance.mean(axis=0)
        )
        random = RandomStreams(self.request.settings.seed, Purpose.FIT_CHOICE).generator(1, 0)
        draws = random.standard_normal((len(self.simulated.cautious), len(self._doubts)))
        #: How they scatter, as (simulations, bins).
        self.samples = self._scattered(self.simulated.cautious) + draws @ self._doubts
        self.errors = self.samples.std(axis=0, ddof=1)
        #: r, and then the amplitude of lensing unless that is fixed.
        self.best = self.likelihood.best(self.bandpowers - self.known)
        self.linear = self.likelihood.near(self.best)
        #: The second is what r changes by for each unit of each bandpower.
        self.r, self.weights = float(self.best[0]), self.linear.weights[0]

    @property
    def counts(self) -> Array:
        """The independent modes of B in each bin."""
        return np.asarray(self.kept * self.modes.counts)

    @property
    def is_filtered(self) -> bool:
        return bool(self.observed and self.observed.has_signal)

    @property
    def simulated_r(self) -> float:
        return float(self._assumed[0])

    @property
    def known(self) -> Array:
        """The lensing, unless it is fitted."""
        amplitude, error = self.request.settings.lensing_prior
        return np.asarray(self.lensing * (0 if error else amplitude))

    @property
    def amplitude(self) -> float:
        """That of the lensing."""
        return float(self.best[1] if self.best[1:].size else self.request.settings.lensing_prior[0])

    @cached_property
    def model_errors(self) -> Array:
        """Rows of what wrong models of foregrounds, holes and the leak may add to the bins."""
        possible = spread_of(self.forms.cautious, self.estimator.feared)
        rows = [MODEL_ERROR * possible, _FILLING_ERROR * self.filled, self._leak_error * self.leak]
        return np.asarray(rows / self.response.transfer_b)

    @property
    def scatter(self) -> float:
        of_bins = np.var(self.samples @ self.weights, ddof=1)
        return float(np.sqrt(of_bins + self.linear.of_priors[0, 0]))

    @property
    def scatter_of_corrections(self) -> float:
        """The part of `scatter` that more of the run's own simulations would take away."""
        return float(np.linalg.norm(self._doubts @ self.weights))

    @property
    def systematic(self) -> float:
        return float(np.linalg.norm(self.model_errors @ self.weights))

    @property
    def sigma(self) -> float:
        return float(np.hypot(self.scatter, self.systematic))

    @property
    def sigma_of_amplitude(self) -> float:
        of_bins = self.propagated(self.linear.weights) + self.linear.of_priors
        return float(np.sqrt(of_bins[1, 1])) if self.best[1:].size else 0.0

    def propagated(self, weights: Array) -> Array:
        """The whole covariance of some weighted sums of the bandpowers."""
        moved = weights @ self.model_errors.T
        return np.asarray(np.cov(weights @ self.samples.T) + moved @ moved.T)

    @property
    def covariance(self) -> Array:
        """That of the likelihood, with the parameters' whole errors in place of its own.

        A Gaussian likelihood with it has the same best fit and the same errors.
        """
        model, templates = self.likelihood.covariance(self.best), self.likelihood.templates
        weights = replace(self.likelihood, priors=None).near(self.best).weights
        lacking = self.propagated(weights) - weights @ model @ weights.T
        return np.asarray(model + templates.T @ lacking @ templates)

    @property
    def widening(self) -> float:
        """A bin's variance over that of its modes. Uneven noise has fewer than the mask does."""
        levels = power_of(self.forms.plain, np.array([self.total, self.differences]))
        expected = 2 * (levels**2).sum(axis=0) / self.counts
        return max(float(np.mean(self.simulated.plain.var(axis=0, ddof=1) / expected)), 1.0)

    @property
    def scatter_if_uncorrected(self) -> float:
        plain = self._scattered(self.simulated.plain)
        own = self._calibrated(self.forms.plain, plain).near(self.best)
        variance = np.var(plain @ own.weights[0], ddof=1) + own.of_priors[0, 0]
        return float(np.sqrt(variance + self.scatter_of_corrections**2))

    @property
    def changes(self) -> dict[str, Array]:
        """What each correction adds to the `uncorrected` bandpowers."""
        plain, cautious = (
            chance.mean(axis=0)
            for chance in (self.simulated.plain_chance, self.simulated.cautious_chance)
        )
        found = {
            "turned_e": self.plain - self._unturned,
            "cancelled_power": -plain,
            "measured_residual": (self.cautious - cautious) - (self.plain - plain),
            "modelled_residual": -self.hidden,
        }
        if self.filled.any():
            found["filled_holes"] = -self.filled
        if self.is_filtered:
            found["leak"] = -self.leak
            found["transfer"] = self.bandpowers - self.uncorrected - sum(found.values())
        return found

    def _choose_bins(self, mask: Array, name: str) -> None:
        """Those of which the map-maker leaves next to nothing are dropped."""
        skies, coverages = self.skies, self.skies.coverages(mask)
        edges, lost = self._edges(coverages[0]), 1
        active = self._active(edges, coverages[0])
        coverage, self._undimmed = best_coverage(skies, coverages, edges, active, name)
        while lost:
            self.active = self._active(edges, coverage)
            self.modes = MaskedModes(skies.nside, edges, coverage, self.request.transfer)
            alms = skies.simulated
            self.observed = Observed(self.request, alms, self.modes, name) if alms else None
            lost = self.observed.lost_bins(self.active) if self.observed else 0
            edges = edges[lost:]
        #: The share of each bin's modes that the map-maker leaves.
        self.kept = (
            self.observed.kept_modes(self.active) if self.observed else np.ones(len(self.active))
        )

    def _active(self, edges: Array, coverage: Coverage) -> Array:
        width = _usual_width(coverage)
        if edges.size <= _FEWEST_BINS:
            raise InputError(
                f"l = {edges[0]} to {edges[-1] - 1} does not hold {_FEWEST_BINS} bins, which are "
                f"best {width} wide on {100 * coverage.share:.2g} % of the sky; lower `lmin`, or "
                "raise `lmax` if the maps' nside and beam allow it"
            )
        active = self.request.active(edges, width)
        for first in edges[:-1][active.sum(axis=1) < 2]:
            raise InputError(
                f"fewer than two channels serve the bin from l = {first}; leave it out"
            )
        return active

    def _edges(self, coverage: Coverage) -> Array:
        request, settings, width = self.request, self.request.settings, _usual_width(coverage)
        # Below the second channel's start, there is nothing to clean with.
        starts = sorted(channel.spec.lmin for channel in request.job.fields[0].channels)
        lmin = max(settings.lmin or width, starts[1] and starts[1] + start_margin(width))
        wanted = max(settings.bins[0], 1) if settings.bins else width
        edges = np.array(settings.edges or bin_edges(request.lmax, wanted, min(lmin, request.lmax)))
        if settings.bins and np.diff(edges).min() < (least := resolved_width(coverage.share) // 2):
            raise InputError(
                f"bins: on {100 * coverage.share:.2g} % of the sky, they must be {least} wide or "
                "more"
            )
        return edges

    def _measure(self, name: str) -> None:
        """The channels' B, after the sky has been turned back by the angle that its EB shows."""
        modes, split = self.modes, self.request.has_splits
        with self.skies.session.stage(f"Measuring spectra ({name})", 1) as advance:
            self.data, turned = self.skies.masked(modes), self.skies.masked(modes, 1j)[:, 1:]
            advance("the channels")
        self._shared = (
            self.observed.shared_noise
            if self.observed
            else np.zeros((len(self.active), split.size, split.size))
        )

        def spectra(rows: Array) -> tuple[Array, Array]:
            means, differences = np.split(rows, 2)
            return modes.products(means), modes.products(
                differences * split[:, None]
            ) + self._shared

        total, noise = spectra(self.data[:, 1])
        self.request.check_noise(
            total, noise - self._shared * split[:, None], self.active, self.counts
        )
        self.estimator = self._estimator(total, noise)
        forms = self.estimator.forms(total, noise)
        self._unturned = power_of(forms.plain, total - noise)
        made = self.observed.parity(forms.plain) if self.observed else 0 * self.kept
        self.parity = Parity.of(
            modes, np.hstack([self.data, turned]), forms.weights, self.kept, made
        )
        angle, error = self.parity.turn if self.parity.is_measured else (0.0, 0.0)
        rows = np.cos(2 * angle) * self.data[:, 1] - np.sin(2 * angle) * turned[:, 0]
        self._b, (self.total, self.noise) = np.split(rows, 2)[0], spectra(rows)
        self.differences = self.noise - self._shared
        self.forms = forms = self.estimator.forms(self.total, self.noise)
        # Even without a turn, the fitted angle takes the one mode of B that looks like E.
        taken = 8 * error**2 * self.parity.response
        #: The cross-spectrum of the cleaned halves, and the same less the measured residual.
        self.plain, self.cautious = taken + power_of(
            np.array([forms.plain, forms.cautious]), self.total - self.noise
        )
        #: The residual that the model expects in combinations that are below the noise.
        self.hidden = power_of(forms.cautious, self.estimator.likely)

    def _estimator(self, total: Array, noise: Array) -> BandpowerEstimator:
        """Bright places show best how the spectra vary, so the widths are fitted with them."""
        ell, known, usual = self.modes.ell, self._spectra, self.request.usual_spectra
        if self._undimmed and not known:
            of_all, differences, counts = (own[-ell.size :] for own in self._undimmed[:3])
            windows = Windows(ell, counts * self.kept, self.active)
            # Without splits, a simulation of all the noise stands for the difference.
            own = differences + self._shared * np.outer(*[self.request.has_splits] * 2)
            known = BandpowerEstimator.of(of_all, own, windows, usual, widths=True).spectra
        windows = Windows(ell, self.counts, self.active)
        return BandpowerEstimator.of(total, noise, windows, known or usual, widths=not known)

    def _find_response(self) -> None:
        """What the map-maker has done to the sky, and the models as they look through it."""
        modes, (scalar, tensor), ones = self.modes, self.request.theory, np.ones(len(self.active))
        self.response, self.windows = Response(ones, ones, 0 * ones), modes.windows
        self._ee, self._of_mask = modes.e_windows @ scalar[0], modes.leaks @ scalar[0]
        self._cleaned = self.observed.cleaned(self.forms.cautious) if self.observed else None
        self._leak_error = 0.0
        if self.observed and self._cleaned and self.is_filtered:
            self.response = measure_response(*self._cleaned[:2])
            if not (self.response.transfer_b > 0).all():
                raise InputError("the simulations show no transfer of B in some bins; raise `lmin`")
            ee, bb = self._cleaned.ideal.mean(axis=0).sum(axis=0)
            spectrum = (
                self.observed.spectrum
                if (bb > 2 * ee * self._of_mask / self._ee).all()
                else scalar[1]
            )
            self.windows = filtered_windows(modes.windows, self.response.transfer_b, spectrum)
            # The leak comes from other multipoles too, so it needs the CMB's own shape of EE.
            self._leak_error = min(float(np.std(np.log(ee / self._ee))), 1.0)
        self.leak = self.response.leak * self._ee
        self.lensing, self.tensor = (
            self.windows @ scalar[1],
            self.windows @ tensor[1] + modes.leaks @ tensor[0],
        )
        self.uncorrected = self._unturned - self._of_mask

    def _restored(self, seen: Array, response: Response | None = None) -> Array:
        """The sky's BB, from bandpowers that are rid of the measured residual."""
        _, transfer, leak = response or self.response
        return np.asarray(
            (seen - self.hidden - self.filled - leak * self._ee) / transfer - self._of_mask
        )

    @cached_property
    def _doubts(self) -> Array:
        """Rows whose products are the bandpowers' covariance from the simulations' means."""
        if self._cleaned is None:
            return np.zeros((0, len(self.active)))

        def restored(*means: Array) -> Array:
            own = Cleaned(*means)
            response = measure_response(*own[:2]) if self.is_filtered else None
            return self._restored(self.cautious + mean - own.noise[0], response)

        mean = self._cleaned.noise.mean(axis=0)
        return jackknife(restored, *self._cleaned)

    def _scattered(self, values: Array) -> Array:
        """Simulated bandpowers, about their mean and for the sky before the map-maker."""
        # The simulations have no holes, whose B scatters like any other power.
        holes = np.abs(self.filled) * np.sqrt(2 / self.counts) / values.std(axis=0)
        return np.asarray(
            (values - values.mean(axis=0)) * (self._lacking + holes) / self.response.transfer_b
        )

    def _simulate(self, name: str) -> Simulated:
        skies, settings, run = self.skies, self.request.settings, self.request.job.run
        (scalar, tensor), observed = self.request.theory, self.observed
        lensing = self._assumed[1] if self._assumed[1:].size else settings.lensing_prior[0]
        specs = [channel.spec for channel in self.request.job.fields[0].channels]
        gains, angles = (
            [getattr(spec if getattr(spec, key) is not None else run, key) or 0 for spec in specs]
            for key in ("gain_error", "angle_error")
        )
        drawn = ~observed.has_noise if observed else np.ones(len(specs), bool)
        root = noise_root(self.differences * np.outer(drawn, drawn), self.estimator.windows)
        simulator = FitSimulator(
            self.modes,
            self.estimator,
            np.array([self.forms.plain, self.forms.cautious]),
            skies.ranks,
            self._b.astype(np.float32),
            self._mixing,
            root,
            self._shared,
            skies.noise_level(self.weights_of_channels) if drawn.any() else np.empty(0),
            scalar * [[1], [lensing]] + self.simulated_r * tensor,
            np.array([gains, 2 * np.radians(angles)]),
            settings.seed,
            self.kept,
            observed.stored if observed else None,
            self._amplitudes(),
        )
        # Sums of the run's own simulations lack the scatter of their mean.
        freedom = sum(group.size - 1 for group in simulator.groups)
        self._lacking = np.sqrt(freedom / (freedom - 1)) if freedom else 1.0
        described = settings.model_dump(mode="json", exclude={"sims"})
        key = fingerprint(
            skies.cleaning.key,
            self.modes.key,
            described,
            self.request.theory,
            observed and observed.key,
        )
        return simulator.run(settings.sims, name, key, skies.session)

    @property
    def _assumed_bb(self) -> Array:
        """That of the simulated CMB, with what the mask leaks into it."""
        templates = np.array([self.tensor, self.lensing])[: self._assumed.size]
        return np.asarray(self.known + self._assumed @ templates + np.maximum(self._of_mask, 0))

    def _amplitudes(self) -> Array:
        """For each truth and bin, the factor that gives their sum the CMB's spectra."""
        from scipy.optimize import nnls

        if self._cleaned is None or not self.is_filtered:
            return np.zeros((0, len(self.active)))
        seen, ideal = self._cleaned.observed.mean(axis=0), self._cleaned.ideal.mean(axis=0)
        bb = np.maximum(self._assumed_bb, 1e-3 * self.lensing)
        shares = np.array([nnls(own, np.ones(2))[0] for own in (ideal / [self._ee, bb]).T]).T
        wanted = self.response.transfer_b * bb + np.maximum(self.leak, 0)
        return np.asarray(np.sqrt(shares * wanted / np.abs(shares * seen[:, 1]).sum(axis=0)))

    @property
    def weights_of_channels(self) -> Array:
        """Those of the bin that holds most of what is known of r."""
        levels = power_of(self.forms.plain, self.total) / self.response.transfer_b
        return np.asarray(self.forms.weights[np.argmax(self.counts * (self.tensor / levels) ** 2)])

    def _likelihood(self, level: Array) -> Likelihood:
        """Without the fitted templates, each bin scatters like the power `level`."""
        amplitude, error = self.request.settings.lensing_prior
        return Likelihood(
            np.array([self.tensor, self.lensing][: 1 + bool(error)]),
            lambda added: 2 * (level + added) ** 2 / self.counts,
            self.modes.correlation,
            np.array([[0, amplitude], [0, error**-2]]) if error else None,
        )

    def _calibrated(self, form: Array, samples: Array) -> Likelihood:
        """The bins are weighted by the scatter that is expected, scaled to that of the simulations.

        A bin's own simulated scatter is known to a tenth, and weights from it would move r with
        the seed. It counts only where it shows the expected one to be wrong. A bin's own noise
        would favour those in which it came out low, and which are high for that reason, so the
        expected scatter is a smooth curve.
        """
        transfer, place = self.response.transfer_b, np.log(self.modes.ell)
        foregrounds = self._mixing @ self.total @ self._mixing.mT
        cmb = transfer * self._assumed_bb + self.leak
        of_all, of_noise, fixed = spread_of(
            form,
            np.array(
                [foregrounds + self.noise + cmb[:, None, None], self.differences, foregrounds]
            ),
        )
        expected = np.sqrt(np.maximum(of_all**2 - fixed**2, cmb**2) + of_noise**2) + np.abs(
            self.filled
        )
        expected, degree = expected / transfer, min(2, place.size // 3)
        curve = np.polyfit(place, np.log(expected), degree, w=np.sqrt(self.counts))
        ratios = samples.std(axis=0, ddof=1) * np.sqrt(self.counts / 2) / expected
        level = np.clip(np.exp(np.polyval(curve, place)), expected / 2, 2 * expected)
        chance = np.exp(_CHANCE / np.sqrt(2 * len(samples)))
        level *= np.clip(np.median(ratios), ratios / chance, ratios * chance)
        # Under strong tensor modes the difference is lost in the simulations' own scatter.
        floor = self.known + np.abs(power_of(self.forms.plain, self.noise)) / transfer / 2
        floor *= min(np.median(ratios), 1)
        return self._likelihood(
            np.maximum(
                level - (self._assumed_bb - self.known - np.maximum(self._of_mask, 0)), floor
            )
        )
