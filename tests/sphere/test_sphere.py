"""Transforms, orderings, windows and cells against healpy and against their definitions."""

import ducc0
import healpy as hp
import numpy as np
import pytest
from skies import random_alm, relative_error

from needlet_pilc.core.streams import Bits, InMemory
from needlet_pilc.core.workspace import Workspace
from needlet_pilc.domains.local import interpolated
from needlet_pilc.sphere import windows
from needlet_pilc.sphere.alm import AlmLayout, FilteredAlm, weighted_sum_of
from needlet_pilc.sphere.cells import CellGrid
from needlet_pilc.sphere.grids import band_grid, healpix_grid
from needlet_pilc.sphere.ordering import to_ring
from needlet_pilc.sphere.pixelization import Car
from needlet_pilc.sphere.resample import SkyMap
from needlet_pilc.sphere.thinning import thinning
from needlet_pilc.sphere.transforms import analyse, synthesize


def white_alm(lmax):
    return random_alm(np.random.default_rng(0), [1.0 * (np.arange(lmax + 1) > 1)] * 2).astype("c8")


def round_trip(alm, lmax, spin, grid, iterations=0, **limits):
    sky, back = InMemory(np.empty((2, grid.pixels), "f4")), InMemory(np.empty_like(alm))
    with Workspace(**limits) as workspace:
        synthesize(InMemory(alm), AlmLayout(lmax), lmax, spin, grid, sky, workspace)
        analyse(sky, grid, spin, lmax, AlmLayout(lmax), back, workspace, iterations)
    return sky.array, back.array


def test_healpix_transforms_agree_with_healpy():
    alm = white_alm(64)
    sky, back = round_trip(alm, 64, 2, healpix_grid(32), iterations=3)
    assert relative_error(sky, hp.alm2map([0 * alm[0], *alm], 32)[1:]) < 1e-6
    assert relative_error(back, alm) < 1e-5


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("lmax", [2, 31, 400])
def test_the_band_grid_is_exact(lmax, spin):
    alm = white_alm(lmax)
    assert relative_error(round_trip(alm, lmax, spin, band_grid(lmax))[1], alm) < 1e-6


def test_blocks_threads_and_a_table_in_storage_give_the_same_numbers():
    alm, grid = white_alm(70), healpix_grid(32)
    small = round_trip(alm, 70, 2, grid, threads=3, block=20_000, buffer_limit=0)
    for found, expected in zip(small, round_trip(alm, 70, 2, grid), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_filtering_a_span_of_m_equals_filtering_all():
    alm, layout, factor = white_alm(40), AlmLayout(40), np.random.default_rng(1).random((2, 41))
    filtered = FilteredAlm(layout, [(InMemory(alm), factor)])
    expected = alm * factor[:, hp.Alm.getlm(40)[0]]
    span = layout.index_span((7, 19))
    np.testing.assert_allclose(filtered.read(*span), expected[:, slice(*span)], rtol=1e-6)
    np.testing.assert_allclose(filtered.times_i().read(), [-expected[1], expected[0]], rtol=1e-6)


@pytest.mark.parametrize("nside", [1, 2, 16, 64])
@pytest.mark.parametrize(("threads", "block"), [(1, 1 << 23), (3, 1 << 12), (2, 1 << 16)])
def test_reordering_agrees_with_healpy(nside, threads, block):
    nested = np.random.default_rng(0).random((2, 12 * nside**2), np.float32)
    ring = InMemory(np.zeros_like(nested))
    with Workspace(threads, block) as workspace:
        to_ring(InMemory(nested), nside, ring, workspace)
    np.testing.assert_array_equal(ring.array, hp.reorder(nested, n2r=True))


@pytest.mark.parametrize(
    "family",
    [
        windows.cosine_windows([10, 50, 120], 300),
        windows.standard_windows(1.7, 20, 300),
        windows.mexican_windows(1.5, 2, 20, 300),
        windows.gaussian_windows([300, 100, 40], 300),
    ],
)
def test_the_squares_of_the_windows_sum_to_one(family):
    assert len(family) > 2
    np.testing.assert_allclose((family**2).sum(axis=0), 1, atol=1e-12)


def test_windows_have_the_shapes_of_their_definitions():
    assert windows.cosine_windows([0, 50, 150], 200)[1, 75] == pytest.approx(np.cos(np.pi / 8))
    standard = windows.standard_windows(2, 8, 128)[2]
    assert standard[32] == pytest.approx(1)
    assert not standard[:17].any()
    assert not standard[64:].any()
    assert standard[[24, 48]] ** 2 == pytest.approx(0.5)
    wide, narrow = (hp.gauss_beam(np.radians(f / 60), 100) for f in (300, 100))
    np.testing.assert_allclose(
        windows.gaussian_windows([300, 100], 100)[1] ** 2, narrow**2 - wide**2, atol=1e-12
    )
    mexican, x = windows.mexican_windows(2, 1, 8, 128), 30 / np.array([16, 32])
    assert mexican[1, 30] / mexican[2, 30] == pytest.approx(np.divide(*(x**2 * np.exp(-(x**2)))))


@pytest.mark.parametrize("grid", [healpix_grid(32), band_grid(70)])
@pytest.mark.parametrize("rows", [1, 3, 24])
def test_cells_share_out_every_pixel_once_and_interpolation_keeps_a_constant(grid, rows):
    cells, seen = CellGrid(rows), np.zeros(grid.pixels, int)
    for row, rings in cells.ring_blocks(grid, 2000):
        for start, stop, _ in cells.members(row, grid, rings)[0]:
            seen[grid.starts[rings[0]] :][start:stop] += 1
    assert (seen == 1).all()
    np.testing.assert_allclose(
        interpolated(np.full(cells.count, 2 - 1j), cells, grid), 2 - 1j, atol=1e-5
    )


def test_interpolation_follows_a_smooth_function():
    cells, grid = CellGrid(40), healpix_grid(32)
    theta = np.repeat(cells.theta, cells.counts)
    phi = np.concatenate([(np.arange(n) + 0.5) * 2 * np.pi / n for n in cells.counts])
    x, y, z = hp.pix2vec(32, np.arange(grid.pixels))
    found = interpolated(np.sin(theta) * np.exp(1j * phi) + np.cos(theta), cells, grid)
    assert np.abs(found - (x + 1j * y + z)).max() < 0.015


@pytest.mark.parametrize("nside", [1, 4, 16])
def test_maps_are_interpolated_as_healpy_does(nside):
    rng = np.random.default_rng(nside)
    values, angles = rng.standard_normal(12 * nside**2), rng.random((3000, 2)) * [np.pi, 2 * np.pi]
    expected = hp.get_interp_val(values, *angles.T)
    np.testing.assert_allclose(healpix_grid(nside).interpolate(values, angles), expected, atol=1e-9)


def test_the_correlation_of_a_band_is_its_legendre_series():
    window, distances = windows.cosine_windows([0, 40, 90], 120)[1], np.linspace(0, np.pi, 50)
    series = (2 * np.arange(121) + 1) * window**2
    expected = np.polynomial.legendre.legval(np.cos(distances), series / series.sum())
    np.testing.assert_allclose(windows.correlation(window, distances), expected, atol=1e-10)


@pytest.mark.parametrize(
    "grid", [healpix_grid(256), Car(700, 90, 1440.0, 2880, 300.5, 0.0).rings()]
)
def test_transforms_on_fewer_rings_give_duccs_own_numbers(grid):
    lmax, rng = 512, np.random.default_rng(0)
    assert thinning(grid, lmax).theta.size < 0.7 * grid.rings
    layout, width = AlmLayout(lmax), np.diff(grid.starts)
    rings = {"theta": grid.theta, "nphi": grid.nphi.astype(np.uint64), "phi0": grid.phi0}
    rings |= {"ringstart": (np.cumsum(grid.nphi) - grid.nphi).astype(np.uint64)}
    stored = np.concatenate(
        [a + np.arange(n) for a, n in zip(rings["ringstart"].astype(int), width, strict=True)]
    )
    sky, alm = (
        InMemory(rng.standard_normal((2, grid.pixels), np.float32)),
        InMemory(np.empty((2, layout.size()), np.complex64)),
    )
    whole = np.zeros((2, grid.nphi.sum()))
    whole[:, stored] = sky.array * np.repeat(grid.pixel_area, width)
    expected = ducc0.sht.adjoint_synthesis(map=whole, lmax=lmax, spin=2, **rings)
    with Workspace() as workspace:
        analyse(sky, grid, 2, lmax, layout, alm, workspace)
        synthesize(alm, layout, lmax, 2, grid, sky, workspace)
    assert np.abs(alm.array - expected).max() < 1e-5 * expected.std()
    again = ducc0.sht.synthesis(alm=expected, lmax=lmax, spin=2, **rings)[:, stored]
    assert np.abs(sky.array - again).max() < 1e-5 * again.std()


def test_sums_of_alm_in_several_layouts_are_healpys():
    rng, lmaxes = np.random.default_rng(0), (9, 14, 20)
    alms = [random_alm(rng, np.ones((2, lmax + 1))).astype(np.complex64) for lmax in lmaxes]
    factors = rng.standard_normal((3, 15)) * (np.arange(15) > 3)
    parts = [
        FilteredAlm.of(AlmLayout(n), InMemory(a)).up_to(14)
        for a, n in zip(alms, lmaxes, strict=True)
    ]
    expected = sum(
        np.array([hp.almxfl(hp.resize_alm(row, n, n, 14, 14), f) for row in a])
        for a, n, f in zip(alms, lmaxes, factors, strict=True)
    )
    found = weighted_sum_of(parts, factors)
    np.testing.assert_allclose(found.read(), expected, atol=1e-5)
    np.testing.assert_allclose(
        found.times(2j).read(), [-2 * expected[1], 2 * expected[0]], atol=1e-5
    )


def test_sparse_flags_in_another_frame_are_those_of_each_pixels_direction():
    flags = np.zeros(12 * 512**2, bool)
    flags[np.random.default_rng(0).integers(flags.size, size=3000)] = True
    car = Car(60, 3000, 5400.0, 10800, 900.5, 10000.0)
    sky = SkyMap(Bits(InMemory(np.packbits(flags)), flags.size), "G")
    expected = flags[
        hp.ang2pix(512, *hp.Rotator(coord="CG")(*car.rings().angles(np.arange(car.size)).T))
    ]
    assert expected.any()
    np.testing.assert_array_equal(sky.on(car, "C", average=False).read()[0], expected)
