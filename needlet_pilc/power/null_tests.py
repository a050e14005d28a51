"""Tests that the differences between splits hold only noise.

They start from the complex products between the splits' contrasts, which are free of the sky.
Nothing is assumed of the noise but that it is Gaussian and independent between splits. How many
modes a bin holds under uneven depth and a filter is read from the products' imaginary parts, which
scatter as the real ones do, and to which an error that splits share adds nothing.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array
from ..core.version import __version__
from ..ilc.quadratic import contrasts

#: A check fails if chance alone would do worse in less than this share of skies.
UNLIKELY = 0.003
#: The fewest splits whose halves have two differences with independent noise.
FEWEST_TO_CROSS = 4
CLEANED = "cleaned map"
_MOST_HALVED = 8  # splits for which every halving is tested
_POOLED = 300  # products on which a bin's number of modes rests, with those of its neighbours
_SURE = 1.5  # standard deviations by which a map or a bin must scatter more than the others
_FEWEST_MODES = 12  # a bin with fewer is too far from Gaussian

Halves = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class NullTest:
    """One spectrum of half the difference between two halves of a map's splits.

    Attributes:
        map: "cleaned map", or a channel's name.
        halves: The splits in each half, counted from 0.
        spectrum: "EE", "BB", "EB" or "TT".
        against: What `expected` comes from: "splits", "simulations" or "parity". It is "nothing"
            if the spectrum could not be tested, and the attributes from `expected` on are None.
        l: The centres of the bins that hold this map.
        measured: Its C_l in uK_CMB^2, without the beam.
        expected: The C_l of noise alone.
        pulls: The distance between the two, in standard deviations.
        chi_squared: The sum of the squared pulls.
        probability: That chance alone gives a higher chi^2 in this test.
        overall_probability: That it gives so low a `probability` in any of the run's tests.
    """

    map: str
    halves: Halves
    spectrum: str
    against: str
    l: Array  # noqa: E741
    measured: Array
    expected: Array | None = None
    pulls: Array | None = None
    chi_squared: float | None = None
    probability: float | None = None
    overall_probability: float | None = None

    @property
    def failed(self) -> bool:
        """Whether it is unlikely even among so many tests."""
        return self.overall_probability is not None and self.overall_probability < UNLIKELY


@dataclass(frozen=True)
class NullTests:
    """The null tests between a run's splits.

    Attributes:
        probability: That chance alone makes the worst of so many tests as bad. They pass if it
            is at least 0.003.
        finding: What was found, in words.
        tests: Each with its `map`, `halves`, `spectrum`, `chi_squared` and `probability`.
        edges: Those of the bins in l. A bin includes its lower edge.
        warnings: What deserves a look, as strings that each have a `code`.
    """

    probability: float
    finding: str
    tests: list[NullTest]
    edges: Array
    warnings: Sequence[Caution] = ()

    def __repr__(self) -> str:
        return f"<NullTests {'passed' if self.passed else 'FAILED'}: {self.finding}>"

    @property
    def passed(self) -> bool:
        """Whether chance can explain all the differences."""
        return self.probability >= UNLIKELY

    def table(self) -> list[list[str]]:
        """A header, and for each map and halving its worst test, as rows of text."""
        worst: dict[tuple[str, Halves], NullTest] = {}
        for test in self.tests:
            key = test.map, test.halves
            worst[key] = min(worst.get(key, test), test, key=_rank)
        rows = [["map", "splits", "worst", "against", "chi^2 / bins", "chance", "among all", ""]]
        for test in (own for own in worst.values() if own.pulls is not None):
            numbers = [f"{own:.2g}" for own in (test.probability, test.overall_probability)]
            names = [test.map, halving_label(test.halves), test.spectrum, test.against]
            rows.append(
                [
                    *names,
                    f"{test.chi_squared:.1f} / {test.l.size}",
                    *numbers,
                    "FAILED" * test.failed,
                ]
            )
        return rows

    def to_json(self) -> str:
        """The text of the file that `output` names."""
        values = {"version": __version__, "passed": self.passed} | asdict(self)
        return json.dumps(values, indent=1, default=np.ndarray.tolist) + "\n"


def _rank(test: NullTest) -> tuple[float, float]:
    return 2.0 if test.probability is None else test.probability, -(test.chi_squared or 0)


def halving_label(halves: Halves) -> str:
    return " | ".join(",".join(map(str, half)) for half in halves)


def halvings(count: int) -> list[Halves]:
    """All the ways, or of many splits each run of neighbours and each regular alternation."""
    every = range(count)
    runs = (range(start, start + count // 2) for start in range((count + 1) // 2))
    turns = ([n for n in every if n >> bit & 1] for bit in range((count // 2).bit_length()))
    firsts = [*runs, *turns] if count > _MOST_HALVED else [*combinations(every, count // 2)]
    pairs = (sorted([tuple(own), tuple(n for n in every if n not in own)]) for own in firsts)
    return sorted({(first, second) for first, second in pairs})


class TestedMap(NamedTuple):
    """A channel or a sum of them. `rows` takes all contrasts to its own, as (bins, own, all)."""

    name: str
    fields: str
    rows: Array
    is_simulated: bool

    def products(self, products: Array) -> Array:
        return np.asarray(self.rows @ products @ self.rows.mT)

    @property
    def splits(self) -> int:
        return int(self.rows.shape[1]) // len(self.fields) + 1

    @property
    def pairs(self) -> dict[str, tuple[int, int]]:
        return {"TT": (0, 0)} if self.fields == "T" else {"EE": (0, 0), "BB": (1, 1), "EB": (0, 1)}

    def blocks(self, products: Array) -> Array:
        """Its real products as (field, field, bins, contrasts, contrasts)."""
        shape = self.splits - 1, len(self.fields)
        return self.products(products).real.reshape(-1, *shape, *shape).transpose(2, 4, 0, 1, 3)

    def spectra(self, products: Array) -> Array:
        """Those of half the difference, as (halvings, field, field, bins)."""
        signs = np.array([_signs(own) for own in halvings(self.splits)]) @ contrasts(self.splits).T
        return np.asarray(
            np.einsum("hi,xybij,hj->hxyb", signs, self.blocks(products), signs, optimize=True)
        )


def _signs(halves: Halves) -> Array:
    signs = np.empty(sum(map(len, halves)))
    for half, sign in zip(halves, (0.5, -0.5), strict=True):
        signs[[*half]] = sign / len(half)
    return signs


def _cross_form(halves: Halves) -> Array:
    """The mean product of two differences across the halves that have no split in common."""
    signs = _signs(halves)
    form = np.outer(signs, signs)
    for half in halves:
        form[np.ix_(half, half)] *= len(half) / (len(half) - 1)
    return np.asarray(form * (1 - np.eye(signs.size)))


class _Chance:
    """How products of noise scatter, from the imaginary parts of those between all contrasts."""

    def __init__(self, products: Array, components: int, edges: Array) -> None:
        self.components, nominal = components, np.diff(edges**2.0)
        samples, place = self._samples(products), np.arange(nominal.size)
        counts = np.isfinite(samples).sum(axis=0)
        width = max(_POOLED / max(counts.max(), 1) / 2.5, 0.1)
        kernel = np.exp(-0.5 * ((place[:, None] - place) / width) ** 2) + 1e-9
        squares = np.nansum(samples**2, axis=0) * nominal + 1e-30
        own, pooled = (counts + 1e-30) / squares, (kernel @ counts + 1e-30) / (kernel @ squares)
        #: Each bin's independent modes. A filter can leave one far fewer than its neighbours.
        self.modes = nominal * np.where(
            pooled > own * (1 + _SURE * np.sqrt(2 / (counts + 1e-9))), own, pooled
        )
        self.everything = self.pulls(products)
        # Bins that a mask or red noise ties together count as fewer.
        known = np.nan_to_num(self.everything)
        chance = (known**2).T @ known**2
        shared = ((known.T @ known) ** 2 - chance) / np.maximum(np.outer(counts, counts), 1)
        self.tied = 1 + max(shared.sum() - np.trace(shared), 0) / nominal.size

    def _samples(self, products: Array) -> Array:
        """As (pairs, bins), with a variance of 1 / modes. They are NaN where a map is empty."""
        i, j = np.triu_indices(products.shape[1], 1)
        i, j = (own[i // self.components != j // self.components] for own in (i, j))
        left = (products[:, i, i] * products[:, j, j]).real - products[:, i, j].real ** 2
        return np.asarray(products[:, i, j].imag / np.sqrt(np.where(left > 0, left, np.nan))).T

    def pulls(self, products: Array) -> Array:
        return np.asarray(self._samples(products) * np.sqrt(self.modes))

    def judged(self, test: NullTest, expected: Array, pulls: Array, chance: Array) -> NullTest:
        """`chance` has pulls of noise alone in this map, which widen the errors if they must."""
        from scipy.special import fdtrc

        chance, samples = chance[np.isfinite(chance)], np.isfinite(self.everything).sum()
        if chance @ chance > chance.size + _SURE * (2 * self.tied * chance.size) ** 0.5:
            pulls, samples = pulls / np.mean(chance**2) ** 0.5, chance.size
        squared, freedom = float(pulls @ pulls), np.array([pulls.size, samples]) / self.tied
        probability = float(fdtrc(*np.maximum(freedom, 1), squared / pulls.size))
        return replace(
            test, expected=expected, pulls=pulls, chi_squared=squared, probability=probability
        )


def field_tests(
    maps: Sequence[TestedMap], products: Array, simulated: Iterable[Array], edges: Array
) -> Iterator[NullTest]:
    """`products` are of the data as (bins, contrasts, contrasts), and `simulated` of noise."""
    chance = _Chance(products, len(maps[0].fields), edges)
    samples = [[own.spectra(one) for own in maps] for one in simulated]
    for k, tested in enumerate(maps):
        noise = np.array([one[k] for one in samples if tested.is_simulated])
        yield from _map_tests(tested, products, noise, chance, (edges[:-1] + edges[1:] - 1) / 2)


def _map_tests(
    tested: TestedMap, products: Array, noise: Array, chance: _Chance, ell: Array
) -> Iterator[NullTest]:
    spectra, basis = tested.spectra(products), contrasts(tested.splits)
    held = (spectra[:, 0, 0] > 0).all(axis=0) & (chance.modes >= _FEWEST_MODES)
    blocks, modes = tested.blocks(products)[:, :, held], chance.modes[held]
    own_chance = chance.pulls(tested.products(products))
    for h, halves in enumerate(halvings(tested.splits) if held.any() else ()):
        for name, (x, y) in tested.pairs.items():
            found = spectra[h][..., held]
            test = NullTest(tested.name, halves, name, "nothing", ell[held], found[x, y])
            if crossed := tested.splits >= FEWEST_TO_CROSS:
                formed = basis @ _cross_form(halves) @ basis.T @ blocks
                excess = np.einsum("bii->b", formed[x, y])
                variance = np.einsum("bij,bji->b", formed[x, x], formed[y, y])
                variance += np.einsum("bij,bji->b", formed[x, y], formed[x, y])
                pulls = excess * np.sqrt(modes / np.maximum(variance, 1e-300))
                against = replace(test, against="splits")
                yield chance.judged(against, test.measured - excess, pulls, own_chance)
            if len(noise):
                own = noise[:, h][..., held]
                mean, others = own.mean(axis=0), (own.sum(axis=0) - own) / max(len(own) - 1, 1)
                pulls = _pulls_between(found, mean, len(own), x, y, modes)
                scatter = chance.everything
                if len(own) > 1:
                    scatter = _pulls_between(
                        np.moveaxis(own, 0, 2), np.moveaxis(others, 0, 2), len(own) - 1, x, y, modes
                    )
                yield chance.judged(
                    replace(test, against="simulations"), mean[x, y], pulls, scatter
                )
            elif not crossed and x != y:
                pulls = found[x, y] * np.sqrt(modes / (found[x, x] * found[y, y]))
                yield chance.judged(
                    replace(test, against="parity"), 0 * pulls, pulls, chance.everything
                )
            elif not crossed:
                yield test


def _pulls_between(found: Array, mean: Array, count: int, x: int, y: int, modes: Array) -> Array:
    """Of spectra as (field, field, ..., bins), against the mean of `count` simulations."""
    mean_power = np.maximum(mean[x, x], 1e-100), np.maximum(mean[y, y], 1e-100)
    if x != y:
        variance = found[x, x] * found[y, y] + mean_power[0] * mean_power[1] / count
        return np.asarray((found[x, y] - mean[x, y]) * np.sqrt(modes / variance))
    # The cube root of a power is close to Gaussian (Wilson and Hilferty).
    root, spread = np.cbrt(found[x, x] / mean_power[0]), 2 / (9 * modes)
    distance = root * (1 - spread / count) - (1 - spread)
    return np.asarray(distance / np.sqrt(spread * (1 + root**2 / count)))


def concluded(tests: Sequence[NullTest], edges: Array) -> NullTests:
    """With probabilities that allow for the number of tests, and the splits that are to blame."""
    count = sum(test.probability is not None for test in tests)
    tests = [
        test
        if test.probability is None
        else replace(
            test,
            overall_probability=float(
                -np.expm1(count * np.log1p(-min(test.probability, 1 - 1e-12)))
            ),
        )
        for test in tests
    ]
    if not count:
        return NullTests(1.0, "nothing could be tested", tests, edges)
    worst = min(tests, key=_rank)
    found = NullTests(worst.overall_probability or 0.0, "", tests, edges)
    if found.passed:
        where = f"{worst.spectrum} of {_named([worst.map])}, splits {halving_label(worst.halves)}"
        return replace(found, finding=f"the worst of {count} tests is {where}, with {_chi(worst)}")
    finding, meaning = _blamed(tests)
    return replace(
        found, finding=finding, warnings=[Caution("failed_null", f"{finding}: {meaning}")]
    )


def _blamed(tests: Sequence[NullTest]) -> tuple[str, str]:
    """An error that one half shares adds power to its halving, and takes some from the others."""
    failed = [test for test in tests if test.failed]
    worst = min([t for t in failed if t.against == "splits"] or failed, key=_rank)
    meaning = "one half holds a systematic error"
    if worst.against == "simulations":
        meaning += ", or `simulated_noise` is not like the data's noise"
    if worst.against == "splits":
        alike = [
            t
            for t in tests
            if (t.map, t.spectrum, t.against) == (worst.map, worst.spectrum, "splits")
        ]
        excess = np.array([t.measured - t.expected for t in alike if t.expected is not None])
        scores = excess @ (worst.l / np.abs([t.measured for t in alike]).max(axis=0))
        # EB may have either sign, but its own halving has the most.
        scores *= np.sign(scores[np.abs(scores).argmax()]) if worst.spectrum == "EB" else 1
        worst = alike[scores.argmax()]
        meaning = (
            "splits of one half share a systematic error, which passes for sky in a cross-spectrum"
        )
        shared = sum(score * _cross_form(t.halves) for score, t in zip(scores, alike, strict=True))
        if len(shared := np.asarray(shared)) > FEWEST_TO_CROSS:
            meaning += (
                f"; most alike are {_splits(sorted(divmod(int(shared.argmax()), len(shared))))}"
            )
    same = [worst, *(t for t in failed if (t.halves, t.against) == (worst.halves, worst.against))]
    names, spectra = (
        [*dict.fromkeys(getattr(t, key) for t in same)] for key in ("map", "spectrum")
    )
    first, second = map(_splits, worst.halves)
    finding = f"{first} differ{'s' * (len(worst.halves[0]) == 1)} from {second} (counted from 0) "
    finding += "by more than noise in "
    return finding + f"{_listed(spectra)} of {_named(names)}, with {_chi(worst)}", meaning


def _chi(test: NullTest) -> str:
    return f"chi^2 = {test.chi_squared:.1f} for {test.l.size} bins"


def _listed(words: Sequence[object]) -> str:
    return " and ".join(filter(None, [", ".join(map(str, words[:-1])), str(words[-1])]))


def _named(maps: Sequence[str]) -> str:
    return _listed([f"the {name}" if name.startswith(CLEANED) else f"'{name}'" for name in maps])


def _splits(numbers: Sequence[int]) -> str:
    return f"split{'s' * (len(numbers) > 1)} {_listed(numbers)}"
