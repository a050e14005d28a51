"""The fit of r under one mask."""

from functools import cached_property

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, InMemory
from ..core.workspace import Workspace
from ..engine.runtime.scratch import fingerprint
from ..ilc.components import SpectralModel
from ..ilc.quadratic import power_of, spread_of
from ..ilc.varying_spectra import VaryingSpectra
from ..power.coverage import find_coverage
from ..power.master.binning import bin_edges, resolved_width
from ..sky.theory import cmb_spectra, tensor_spectra
from .estimator import BandpowerEstimator, Windows
from .filling import filling_power
from .modes import MaskedModes
from .posterior import TensorLikelihood
from .settings import start_margin
from .simulations import FitSimulator, Simulated, noise_root
from .skies import ChannelSkies

_NARROWEST_BIN, _FEWEST_BINS, _FEWEST_MODES_PER_CHANNEL = 10, 3, 10
# The model of the foregrounds is trusted to this share of what it could leave.
_MODEL_ERROR = 0.5
# The holes' B is measured at a few other places, where moved holes may overlap real ones.
_FILLING_ERROR = 0.2
# The factor by which chance can make a bin's simulated scatter differ from the expected one.
_CHANCE_FACTOR = 1.3


class MaskedFit:
    """Making one measures the data, and simulates them. Bandpowers are in uK^2."""

    def __init__(self, skies: ChannelSkies, mask: Array, name: str) -> None:
        self.skies, self.request, settings = skies, skies.request, skies.request.settings
        with skies.session.stage(f"Measuring spectra ({name})", 2) as advance:
            self.modes = modes = self._masked_modes(mask)
            advance("the coupling of multipoles")
            self.data = skies.masked(modes)
            advance("the channels")
        self.total, self.noise = (modes.products(half[:, 1]) for half in np.split(self.data, 2))
        self.scalar = settings.lensing * modes.lensing + modes.leak
        self.estimator = self._estimator()
        self.forms = forms = self.estimator.forms(self.total, self.noise)
        #: The cross-spectrum of the cleaned halves, and the same less the measured residual.
        self.plain, self.cautious = power_of(
            np.array([forms.plain, forms.cautious]), self.total - self.noise
        )
        #: The residual that the model expects in combinations that are below the noise.
        self.hidden = power_of(forms.cautious, self.estimator.likely)
        #: What filling the maps' holes has added.
        self.filled = power_of(forms.cautious, filling_power(skies, modes, mask, name))
        known = self.hidden + self.filled
        rough = TensorLikelihood(modes.tensor, spread_of(forms.cautious, self.total), modes.counts)
        self.simulated_r = max(rough.best(self.cautious - known - self.scalar), 0.0)
        self._mixing = self.estimator.foreground_mixing(self.total, self.noise)
        self._noise_root = noise_root(self.noise, self.estimator.windows)
        self.simulated = self._with_filling(self._simulate(fingerprint(mask), name))
        self.likelihood = self._likelihood(forms.cautious, self.simulated.cautious)
        self.bandpowers = self.cautious - known - self.simulated.cautious_chance.mean(axis=0)
        self.errors = self.simulated.cautious.std(axis=0, ddof=1)
        self.r = self.likelihood.best(self.bandpowers - self.scalar)
        #: What r changes by for each unit of each bandpower.
        self.weights = self.likelihood.weights(self.r)

    @cached_property
    def scatter(self) -> float:
        return float(np.std(self.simulated.cautious @ self.weights, ddof=1))

    @property
    def systematic(self) -> float:
        """The error of r from the models of the foregrounds and of any filled holes."""
        possible = spread_of(self.forms.cautious, self.estimator.feared)
        errors = _MODEL_ERROR * self.weights @ possible, _FILLING_ERROR * self.weights @ self.filled
        return float(np.hypot(*errors))

    @property
    def sigma(self) -> float:
        return float(np.hypot(self.scatter, self.systematic))

    @property
    def scatter_if_uncorrected(self) -> float:
        plain = self.simulated.plain
        weights = self._likelihood(self.forms.plain, plain).weights(self.r)
        return float(np.std(plain @ weights, ddof=1))

    @property
    def changes(self) -> dict[str, Array]:
        """What each correction adds to the bandpowers."""
        plain, cautious = (
            chance.mean(axis=0)
            for chance in (self.simulated.plain_chance, self.simulated.cautious_chance)
        )
        return {
            "cancelled_power": -plain,
            "measured_residual": (self.cautious - cautious) - (self.plain - plain),
            "modelled_residual": -self.hidden,
        } | ({"filled_holes": -self.filled} if self.filled.any() else {})

    def _with_filling(self, simulated: Simulated) -> Simulated:
        """The simulations have no holes, whose B scatters like any other power."""

        def widened(values: Array) -> Array:
            added = np.abs(self.filled) * np.sqrt(2 / self.modes.counts)
            return np.asarray(values + (values - values.mean(axis=0)) * added / values.std(axis=0))

        return simulated._replace(
            plain=widened(simulated.plain), cautious=widened(simulated.cautious)
        )

    def _masked_modes(self, mask: Array) -> MaskedModes:
        request, settings = self.request, self.request.settings
        with Workspace(self.skies.session.workspace.threads) as workspace:
            coverage = find_coverage([], InMemory(mask), settings.apodize, workspace)
        width = max(_NARROWEST_BIN, resolved_width(coverage.share))
        # Below the second channel's start, there is nothing to clean with.
        starts = sorted(channel.spec.lmin for channel in request.job.fields[0].channels)
        lmin = max(settings.lmin or width, starts[1] and starts[1] + start_margin(width))
        if lmin + _FEWEST_BINS * width > request.lmax + 1:
            raise InputError(
                f"l = {lmin} to {request.lmax} does not hold {_FEWEST_BINS} bins, which are "
                f"{width} wide on {100 * coverage.share:.2g} % of the sky; lower `lmin`, or raise "
                "`lmax` if the maps' nside and beam allow it"
            )
        edges = bin_edges(request.lmax, width, lmin)
        return MaskedModes(self.skies.nside, edges, coverage, request.transfer)

    def _estimator(self) -> BandpowerEstimator:
        job, modes = self.request.job, self.modes
        channels, active = job.fields[0].channels, self.request.active(modes.edges)
        if active.sum(axis=1).min() < 2:
            first = modes.edges[np.argmax(active.sum(axis=1) < 2)]
            raise InputError(
                f"fewer than two channels serve the bin from l = {first}; leave it out"
            )
        if modes.counts.sum() < _FEWEST_MODES_PER_CHANNEL * len(channels):
            raise InputError(
                f"this sky holds about {modes.counts.sum():.0f} B modes, too few to fit the "
                f"weights of {len(channels)} channels; use more sky or fewer channels"
            )
        quiet = np.einsum("bkk->k", self.noise) <= 1e-12 * np.einsum("bkk->k", self.total)
        for k in np.flatnonzero(quiet & active.any(axis=0)):
            raise InputError(
                f"channel '{channels[k].name}': its `splits` are the same map, so its noise would "
                "be taken for r"
            )
        passbands = [channel.passband for channel in channels if channel.passband]
        start = VaryingSpectra.of(SpectralModel(**dict(job.run.foregrounds)), passbands)
        windows = Windows(modes.ell, modes.counts, active)
        return BandpowerEstimator.of(self.total, self.noise, windows, start)

    def _simulate(self, mask_key: str, name: str) -> Simulated:
        skies, settings, run = self.skies, self.request.settings, self.request.job.run
        scalar, tensor = cmb_spectra(skies.lmax), tensor_spectra(skies.lmax)
        shares = {"EE": 1.0, "BB": settings.lensing}
        specs = [channel.spec for channel in self.request.job.fields[0].channels]
        gains, angles = (
            [getattr(spec if getattr(spec, key) is not None else run, key) or 0 for spec in specs]
            for key in ("gain_error", "angle_error")
        )
        simulator = FitSimulator(
            self.modes,
            self.estimator,
            np.array([self.forms.plain, self.forms.cautious]),
            skies.ranks,
            self.data[: len(specs), 1],
            self._mixing,
            self._noise_root,
            skies.noise_level(self.weights_of_channels),
            np.array(
                [share * scalar[n] + self.simulated_r * tensor[n] for n, share in shares.items()]
            ),
            np.array([gains, 2 * np.radians(angles)]),
            settings.seed,
        )
        described = settings.model_dump(mode="json", exclude={"sims"})
        key = fingerprint(skies.cleaning.key, mask_key, described)
        return simulator.run(settings.sims, name, key, skies.session)

    @property
    def weights_of_channels(self) -> Array:
        """Those of the bin that holds most of what is known of r."""
        levels = power_of(self.forms.plain, self.total)
        best = np.argmax(self.modes.counts * (self.modes.tensor / levels) ** 2)
        return np.asarray(self.forms.weights[best])

    def _likelihood(self, form: Array, simulated: Array) -> TensorLikelihood:
        """The bins are weighted by the scatter that is expected, scaled to that of the simulations.

        A bin's own simulated scatter is known to a tenth, and weights from it would move r with
        the seed. It counts only where it shows the expected one to be wrong.
        """
        modes, noise = self.modes, self._noise_root @ self._noise_root.mT
        foregrounds = self._mixing @ self.total @ self._mixing.mT
        cmb = np.maximum(self.scalar, 0) + self.simulated_r * modes.tensor
        of_all, of_noise, fixed = spread_of(
            form, np.array([foregrounds + noise + cmb[:, None, None], noise, foregrounds])
        )
        expected = np.sqrt(of_all**2 + of_noise**2 - fixed**2) + np.abs(self.filled)
        level = simulated.std(axis=0, ddof=1) * np.sqrt(modes.counts / 2)
        expected *= np.median(level / expected)
        level = np.clip(expected, level / _CHANCE_FACTOR, level * _CHANCE_FACTOR)
        # Under strong tensor modes the difference is lost in the simulations' own scatter.
        floor = np.maximum(self.scalar, 0) + power_of(self.forms.plain, self.noise) / 2
        level = np.maximum(level - self.simulated_r * modes.tensor, floor)
        return TensorLikelihood(modes.tensor, level, modes.counts)
