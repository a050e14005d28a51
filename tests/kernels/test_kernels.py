"""Each kernel against a few lines of NumPy."""

import numpy as np
import pytest

from needlet_pilc.kernels.combine import combine
from needlet_pilc.kernels.decode import decode
from needlet_pilc.kernels.gram import accumulate
from needlet_pilc.kernels.smooth import add_windowed


@pytest.mark.parametrize("rows", [1, 3, 8, 30])
def test_accumulate_is_the_weighted_gram_matrix_of_the_known_samples(rows):
    rng = np.random.default_rng(rows)
    values = rng.standard_normal((rows, 3000), np.float32)
    values[rng.integers(rows, size=5), [0, 7, 600, 1500, 2999]] = np.nan
    weight = rng.random(3000, np.float32)
    segments = np.array([[0, 5, 1], [5, 5, 0], [5, 1400, 0], [2000, 3000, 0], [1400, 2000, 1]])
    measure = rng.random(5)
    moments = np.zeros((2, (rows + 1) * (rows + 2) // 2))
    accumulate(values, weight, segments, measure, moments)

    extended, expected = np.vstack([values, np.ones(3000)]), np.zeros((2, rows + 1, rows + 1))
    for (start, stop, cell), scale in zip(segments, measure, strict=True):
        known = np.arange(start, stop)[~np.isnan(extended[:, start:stop]).any(axis=0)]
        expected[cell] += scale * (extended[:, known] * weight[known]) @ extended[:, known].T
    np.testing.assert_allclose(moments, expected[:, *np.tril_indices(rows + 1)], atol=1e-10)


@pytest.mark.parametrize(("components", "sets"), [(1, 1), (2, 1), (2, 2)])
def test_combine_is_the_weighted_sum_under_tents(components, sets):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((4 * components, 2500), np.float32)
    weights = rng.standard_normal((2, sets, 4)) + 1j * rng.standard_normal((2, sets, 4)) * (
        sets < components
    )
    segments, tents = np.array([[0, 2500, 1], [10, 50, 0]]), np.array([[1, 0, 0], [0.5, 30, 0.05]])
    out = np.zeros((components, 2500), np.float32)
    combine(values, weights, segments, tents, out)

    share = np.zeros((2, 2500))
    share[1], share[0, 10:50] = 1, 0.5 * (1 - 0.05 * np.abs(np.arange(10, 50) - 30))
    maps = values.reshape(4, components, -1).transpose(1, 0, 2)
    if sets < components:
        p = (share * (weights[:, 0] @ (maps[0] + 1j * maps[1]))).sum(axis=0)
        expected = [p.real, p.imag]
    else:
        expected = np.einsum("cp,csk,skp->sp", share, weights.real, maps)
    np.testing.assert_allclose(out, expected, atol=1e-5)


@pytest.mark.parametrize("repeat", [1, 16])
@pytest.mark.parametrize("order", ["<", ">"])
def test_decode_reads_one_column_and_marks_what_is_missing(repeat, order):
    table = np.random.default_rng(0).standard_normal((64 // repeat, 3, repeat)).astype(f"{order}f4")
    column = table[:, 1].flatten().astype(np.float32)
    column[[5, 6, 7, 8]] = np.inf, np.nan, -1.6375e30, -99
    table[:, 1] = column.reshape(-1, repeat)
    out, swap = np.empty(50, np.float32), not table.dtype.isnative
    decode(
        table.view(np.uint32).ravel(),
        repeat,
        3 * repeat,
        repeat,
        3,
        swap,
        np.float32(-99),
        np.float32(2),
        out,
    )
    column[[5, 6, 7, 8]] = np.nan
    np.testing.assert_array_equal(out, 2 * column[3:53])


@pytest.mark.parametrize(
    ("theta", "source_theta"), [(1.0, 1.2), (0.0, 0.3), (0.2, 0.1), (3.0, np.pi)]
)
def test_the_window_is_a_cut_gaussian_of_the_distance(theta, source_theta):
    source, out = np.random.default_rng(0).random((23, 4)), np.zeros((17, 4))
    add_windowed(source, source_theta, theta, 0.2, 0.11, 0.7, out, (0, len(source)), (0, len(out)))
    apart = 2 * np.pi * ((np.arange(17)[:, None] + 0.5) / 17 - (np.arange(23) + 0.5) / 23)
    cosine = np.cos(theta) * np.cos(source_theta) + np.sin(theta) * np.sin(source_theta) * np.cos(
        apart
    )
    distance = np.arccos(cosine)
    window = np.exp(-0.5 * (distance / 0.2) ** 2) * (distance >= 0.11) * (distance <= 0.7)
    np.testing.assert_allclose(out, window @ source, rtol=1e-10)
