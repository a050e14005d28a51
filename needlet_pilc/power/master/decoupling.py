"""From pseudo-spectra to bandpowers: the inverse of the binned coupling."""

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from .binning import Bins
from .couplings import Couplings

Bandpowers = dict[str, Array]

_WORST_CONDITION = 1e4


class Decoupling:
    """Spectra that leak into each other, such as EE and BB, are solved for together."""

    def __init__(self, coupled: Couplings, bins: Bins) -> None:
        self._bins = bins
        groups = {tuple(sorted(s for t, s in coupled if t == target)) for target, _ in coupled}
        self._inverses = {group: self._inverted(group, coupled) for group in sorted(groups)}

    def wanted(self, binned: Bandpowers) -> Bandpowers:
        """From pseudo-spectra in the subdivided bins to the bandpowers that were asked for."""
        found, bins = dict[str, Array](), self._bins
        for group, inverse in self._inverses.items():
            solved = inverse @ np.concatenate([binned[name] for name in group])
            rows = bins.merged(solved.reshape(len(group), -1).T)[bins.wanted].T
            found |= dict(zip(group, rows, strict=True))
        return found

    def matrices(self, name: str) -> Bandpowers:
        """For each pseudo-spectrum that it is made of, the matrix to a spectrum's wanted bins."""
        group, bins = next(own for own in self._inverses if name in own), self._bins
        rows = np.split(self._inverses[group], len(group))[group.index(name)]
        parts = np.split(bins.merged(rows)[bins.wanted], len(group), axis=1)
        return dict(zip(group, parts, strict=True))

    def _inverted(self, group: tuple[str, ...], coupled: Couplings) -> Array:
        from scipy.linalg import block_diag

        bins = self._bins
        matrix = np.block([[bins.fine_sums(coupled[t, s]) for s in group] for t in group])
        # B at the lowest l is so noisy that a bin of its own would spoil its neighbours.
        each = np.eye(bins.fine_edges.size - 1)
        merge = block_diag(*(bins.merged(each) if "B" in name else each for name in group))
        spread = (merge > 0).T
        return np.asarray(spread @ _inverse(merge @ matrix @ spread) @ merge)


def _inverse(matrix: Array) -> Array:
    # The eigenvalues are unchanged by the bins' scales, which a beam spreads widely.
    sizes = np.abs(np.linalg.eigvals(matrix / np.diag(matrix)[:, None]))
    if not sizes.max() < _WORST_CONDITION * sizes.min():
        raise InputError("the bins are too narrow to be told apart on so little sky; widen them")
    return np.asarray(np.linalg.inv(matrix))
