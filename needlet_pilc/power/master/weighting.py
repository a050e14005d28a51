"""The a_lm of a sky times a weight, from which pseudo-spectra are made."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array, Computed, InMemory, Source, Span, Stacked
from ...core.workspace import Workspace
from ...sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from ...sphere.apodization import Apodized, apodize
from ...sphere.grids import RingGrid
from ...sphere.pixelization import Pixelization
from ...sphere.transforms import analyse
from .dipole_fit import DipoleFit
from .purity import terms_of_b
from .terms import Term, term_of


def apodized(mask: Array, degrees: float | None = None) -> Apodized:
    """The weight for a RING mask, rising smoothly from its zeros, by default over 5 degrees."""
    with Workspace() as workspace:
        return apodize(_as_source(mask), degrees, workspace)


def as_weights(
    weight: Apodized | Mapping[str, Apodized] | Array | Source | None, fields: str
) -> Mapping[str, Apodized]:
    """By field, and none for the whole sky. A bare map is used as it is."""
    if weight is None or isinstance(weight, Mapping):
        return weight or {}
    if not isinstance(weight, Apodized):
        weight = Apodized(values := _as_source(weight), values)
    return dict.fromkeys(fields, weight)


class Weighting:
    """Weights by field, or none for the whole sky, and the estimates of `fields` under them.

    `sky_fraction` is the share of the sky's modes that the last keeps: <W^2>^2 / <W^4>.
    `faintest` is the least value of the beam that will be divided out.
    """

    def __init__(
        self,
        pixelization: Pixelization,
        weights: Mapping[str, Apodized],
        fields: str,
        layout: AlmLayout,
        workspace: Workspace,
        faintest: float = 1.0,
    ) -> None:
        self.pixelization, self.fields, self.layout = pixelization, fields, layout
        self.nside, self.grid = pixelization.nside, pixelization.rings()
        # The error of the quadrature does not fall with the beam, so a faint one needs less of it.
        needed = 3 if faintest < 0.003 else int(faintest < 0.03)
        self._iterations = max(pixelization.iterations(layout.lmax), needed)
        self.weights = {field: own.values for field, own in weights.items()}
        #: What each field's estimate is the sum of. The whole sky needs none.
        self.terms: dict[str, list[Term]] = {}
        self.sky_fraction, self._fourth = 1.0, np.ones((1, 1))
        #: The weight's own C_l.
        self.spectrum: Array | None = None
        if weights:
            self._find_terms(weights, workspace)
            self._survey(workspace)
        self.dipole = (
            DipoleFit(self.grid, self.weights.get("T"), workspace) if "T" in fields else None
        )

    @property
    def has_pure_b(self) -> bool:
        return len(self.terms.get("B", ())) > 1

    def weighted_maps(
        self,
        maps: Array | Source,
        workspace: Workspace | None = None,
        name: str = "sky",
        lmax: int | None = None,
        windowed: bool = False,
    ) -> Source:
        """The a_lm that `Master.measure` takes. Streams that live at once need different names.

        Pixels without weight are never looked at, and T loses its monopole and dipole. With
        `lmax`, the a_lm past it are left at zero. `windowed` takes out the window of CAR's pixels.
        """
        sky = _as_source(maps)
        if (sky.components, sky.length) != (len(self.fields), self.grid.pixels):
            raise InputError(f"the spectra of {self.fields} need its maps at {self.pixelization}")
        parts, lmax = [], lmax or self.layout.lmax
        grid = self.pixelization.rings(windowed=windowed)
        with or_plain(workspace) as working:
            if self.dipole:
                centred = self.dipole.removed(self._observed(sky, "T"), working)
                parts.append(self._estimate(f"{name}-t", centred, "T", grid, lmax, working))
            if "B" in self.fields:
                polarized = self._observed(sky, "B")
                parts.append(self._estimate(f"{name}-p", polarized, "B", grid, lmax, working))
        return Stacked(parts)

    def efficiency(self, name: str) -> Array:
        """At each l, the variance for a white sky without purifying, over that with it."""
        if not self.has_pure_b:
            return np.ones(self.layout.lmax + 1)
        pure = np.array([term.factor**2 for term in self.terms["B"]])
        one, other = (pure if field == "B" else pure * np.c_[[1, 0, 0]] for field in name)
        return np.asarray(self._fourth[0, 0] / np.einsum("il,ij,jl->l", one, self._fourth, other))

    def _find_terms(self, weights: Mapping[str, Apodized], workspace: Workspace) -> None:
        grid, lmax, ones = self.grid, 2 * self.layout.lmax, np.ones(self.layout.lmax + 1)
        # On a coarse grid the pixels themselves give even a smooth weight power at high l.
        if all(own.lmax and own.lmax < 2 * self.nside for own in weights.values()):
            lmax = min(lmax, max(own.lmax or 0 for own in weights.values()))
        plain = dict[Source, Term]()
        for field, values in self.weights.items():
            if values.length != grid.pixels:
                raise InputError(f"the weight must be a map at {self.pixelization}")
            term = plain[values] = plain.get(values) or term_of(
                f"weight-{field}", values, 0, ones, grid, AlmLayout(lmax), workspace
            )
            if not 0 < term.mean_square < np.inf:
                raise InputError("the weight must be finite, and not zero everywhere")
            self.terms[field] = [term]
        self.spectrum = cross_spectra(term.alm, term.alm, term.layout)[0, 0]
        if "B" in self.fields:
            self.terms["B"] = terms_of_b(weights["B"], term, self.pixelization, workspace)

    def _survey(self, workspace: Workspace) -> None:
        terms, pixels = self.terms[self.fields[-1]], self.grid.pixels

        def sums(span: Span) -> Array:
            squares = np.array([np.sum(t.weight.read(*span).astype(float) ** 2, 0) for t in terms])
            return np.asarray(squares * self.grid.areas(*span) @ squares.T / (4 * np.pi))

        self._fourth = np.sum([*workspace.map(sums, workspace.spans(pixels, 128))], axis=0)
        self.sky_fraction = float(terms[0].mean_square ** 2 / self._fourth[0, 0])

    def _observed(self, sky: Source, field: str) -> Source:
        rows, weight = slice(1) if field == "T" else slice(-2, None), self.weights.get(field)

        def read(start: int, stop: int) -> Array:
            values = sky.read(start, stop)[rows]
            if weight is not None:
                values = np.where(weight.read(start, stop) != 0, values, 0)
            if not np.isfinite(values).all():
                raise InputError("the sky has gaps: spectra need a `mask` that hides them")
            return values

        return Computed(len(range(sky.components)[rows]), sky.length, read)

    def _estimate(
        self, name: str, sky: Source, field: str, grid: RingGrid, lmax: int, workspace: Workspace
    ) -> Source:
        """Of T, or of B together with E, which share a transform if they share a weight."""
        layout, spin = self.layout, 2 * (field != "T")

        def transform(number: int, values: Source, spin: int, iterations: int) -> Source:
            alm = workspace.storage.temporary(
                f"{name}-{number}", sky.components, layout.size(lmax), np.complex64
            )
            analyse(values, grid, spin, lmax, layout, alm, workspace, iterations)
            return alm

        if not self.terms:
            return FilteredAlm.of(layout, transform(0, sky, spin, self._iterations))
        rows, parts = [self.terms[own] for own in ("EB" if spin else "T")], []
        for number, term in enumerate(dict.fromkeys(term for own in rows for term in own)):
            alm = transform(number, term.times(sky), spin - term.spin, 0)
            parts.append((alm, np.outer([term in own for own in rows], term.factor)))
        return FilteredAlm(layout, parts)


@contextmanager
def or_plain(workspace: Workspace | None) -> Iterator[Workspace]:
    if workspace is not None:
        yield workspace
        return
    with Workspace() as plain:
        yield plain


def _as_source(values: Array | Source) -> Source:
    return values if isinstance(values, Source) else InMemory(np.asarray(values, np.float32))
