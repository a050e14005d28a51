"""The check on the level of BB, on bandpowers that are given."""

import numpy as np

from needlet_pilc.power.causes import Band, excess_b


def level_of(measured, modes):
    ones = np.ones(len(modes))
    return excess_b(Band(2 + 16 * np.arange(ones.size + 1), measured, ones, 0 * ones, modes))


def test_a_bin_that_the_mask_leaves_no_modes_raises_no_alarm():
    modes = np.array([0.005, 30, 60])
    assert level_of(np.array([0.03, 1, 1]), modes).probability > 0.5
    assert level_of(np.ones(1), modes[:1]) is None
    (caution,) = level_of(np.array([0.03, 1, 4]), modes).cautions
    assert "l = 34 to 49 is 4.00 times" in caution
