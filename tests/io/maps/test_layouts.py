"""Each survey's and each program's way of storing a map."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from layouts import (
    STOKES,
    assert_same,
    gzipped,
    nested,
    read,
    small_sky,
    table,
    write_fits,
    write_listed,
    write_stokes,
    write_toast,
)
from skies import channels_of, make_sky, relative_error, rj_to_cmb

from needlet_pilc import InputError

SKY = small_sky()
T, Q, U = SKY
IAU = SKY * np.float32([[1], [1], [-1]])


@pytest.fixture
def path(tmp_path):
    """Formats are told by their first bytes, so the name says nothing."""
    return tmp_path / "map.dat"


def with_gaps(maps, pixels):
    maps = np.array(maps)
    maps[..., pixels] = np.nan
    return maps


@pytest.mark.parametrize(("unit", "key"), [("Kcmb", "POLCCONV"), ("K_CMB", "POLCONV")])
def test_planck(path, unit, key):
    expected = with_gaps(SKY, [7, 2000])
    stored = np.nan_to_num(nested(expected) * 1e-6, nan=-1.6375e30)
    columns = dict(zip(STOKES, stored, strict=True)) | {"HITS": np.ones(T.size, "i4")}
    columns |= {f"{pair}_COV": T**2 for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")}
    cards = {"ORDERING": "NESTED", "COORDSYS": "GALACTIC", key: "COSMO", "BAD_DATA": -1.6375e30}
    beam = table({"BEAM": np.ones(100)}, None, ORDERING=None, PIXTYPE=None, NSIDE=16)
    write_fits(path, table(columns, [unit] * 3 + [None] + [f"{unit}^2"] * 6, **cards), beam)
    assert_same(read(path), expected[1:])
    assert_same(read(path, "T"), expected[:1])


def test_intensity_only_channel_counts_for_temperature(clean, path):
    maps = make_sky(16).total
    per_microkelvin = (1 * units.uK).to_value(
        "MJy/sr", units.thermodynamic_temperature(350 * units.GHz, 2.7255 * units.K)
    )
    columns = {"I_STOKES": maps[5, 0] * per_microkelvin, "HITS": np.ones(T.size, "i4"), "II_COV": T}
    write_fits(path, table(columns, ["MJy/sr", None, "(MJy/sr)^2"]))
    channels = [*channels_of(maps[:5]), {"file": path, "frequency": 350}]
    both = clean(channels, method=["ilc", "pilc"], domain="pixel")
    expected = clean(channels_of(maps), method="ilc", domain="pixel")
    assert relative_error(both.map[0], expected.map[0]) < 1e-4
    assert len(both.channels("QU")) == 5
    with pytest.raises(InputError, match="no Q and U found"):
        clean(channels, domain="pixel")


@pytest.mark.parametrize("first", [0, 1])
def test_wmap(path, first):
    names = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")[first:]
    columns = dict(zip(names, nested(SKY[first:]) / 1000, strict=True)) | {"N_OBS": T}
    write_fits(
        path, table(columns, ["mK,thermodynamic"] * len(names) + ["counts"], ORDERING="NESTED")
    )
    assert_same(read(path), SKY[1:])


def test_public_maps_read_as_healpy_reads_them(public):
    path = public("wmap/wmap_band_iqumap_r9_7yr_V_v4_udgraded32_masked.fits")
    expected = hp.read_map(path, (1, 2))
    expected = np.where(hp.mask_bad(expected), np.nan, expected) * 1000
    assert np.isnan(expected).any()
    assert_same(read(path, unit="mK_CMB"), expected)
    path = public("pysm/dust_d1_353GHz.fits")
    expected = hp.read_map(path, (1, 2)) * rj_to_cmb(353)
    assert_same(read(path, unit="uK_RJ", frequency=353), expected, 1e-5)


@pytest.mark.parametrize(("rows", "stokes"), [([0, 1, 2], "QU"), ([1, 2], "QU"), ([0], "T")])
def test_healpy(path, rows, stokes):
    hp.write_map(path, SKY[rows], dtype=np.float32)
    assert_same(read(path, stokes, unit="uK_CMB"), SKY[rows][-len(stokes) :])
    with pytest.raises(InputError, match=r"map\.dat: does not state its unit; give `unit`"):
        read(path, stokes)


def test_pysm(path):
    write_stokes(path, SKY / rj_to_cmb(100), unit="uK_RJ", repeat=1024, NSIDE="16")
    assert_same(read(path, frequency=100), SKY[1:], 1e-5)
    assert_same(read(SKY / 1000 * units.def_unit("mK_CMB")), SKY[1:])


def test_litebird_sim(tmp_path):
    hits = table({"HITS": np.ones(T.size, "i4")}, None)
    maps = [
        table(dict(zip("IQU", m, strict=True)), EXTNAME=n) for n, m in [("A", SKY), ("B", -SKY)]
    ]
    path, warnings = write_fits(tmp_path / "map.fits.gz", hits, *maps), []
    assert_same(read(path, warnings=warnings), SKY[1:])
    assert "several extensions" in warnings[0]
    for extension in (3, "b"):
        assert_same(read(path, extension=extension), -SKY[1:])


@pytest.mark.parametrize(("unit", "factor"), [("uK", 1), ("mK", 1000)])
def test_cosmoglobe(path, unit, factor):
    columns = {"I_MEAN": T, "Q_MEAN": Q, "U_MEAN": U, "Q_RMS": T, "U_RMS": T, "Q_STDDEV": T}
    write_fits(path, table({name: v.astype(float) for name, v in columns.items()}, unit))
    assert_same(read(path, unit=f"{unit}_CMB"), SKY[1:] * factor)
    with pytest.raises(InputError, match="may be CMB or RJ; give `unit`"):
        read(path)


def test_quijote(path):
    assert_same(read(write_stokes(path, SKY, unit="mK_CMB")), SKY[1:] * 1000)


def test_spass(tmp_path):
    q, u = (
        write_fits(tmp_path / name, table({"UNKNOWN1": values}, None, POLCCONV="IAU"))
        for name, values in (("q.fits", Q), ("u.fits", -U))
    )
    for file in ({"q": q, "u": u}, {"U": u, "Q": q}, [q, u]):
        assert_same(read(file, unit="K_RJ", frequency=2.3), SKY[1:] * 1e6 * rj_to_cmb(2.3))
    with pytest.raises(InputError, match="the same column is given as Q and as U"):
        read([q, q], unit="K_CMB")


def test_separate_files_must_agree(tmp_path):
    q = write_fits(tmp_path / "q.fits", table({"Q": nested(Q)}, ORDERING="NESTED"))
    u = write_fits(tmp_path / "u.fits", table({"U": U}))
    np.save(tmp_path / "u.npy", U)
    with pytest.raises(InputError, match="differ in ordering"):
        read([q, u])
    with pytest.raises(InputError, match="was given as Q"):
        read([u, q])
    with pytest.raises(InputError, match=r"u\.npy: has no ORDERING"):
        read([q, tmp_path / "u.npy"], unit="uK_CMB")


@pytest.mark.parametrize(
    "storage",
    [{}, {"chunks": (3, 1024)}, {"chunks": (2, 1100)}, {"compression": "gzip"}, {"dtype": ">f8"},
     {"userblock_size": 512}, {"userblock_size": 512, "chunks": (1, 1024)}],
    ids=str,
)  # fmt: skip
def test_toast_hdf5(path, storage):
    expected = with_gaps(SKY, slice(100, 900))
    expected[1, 5] = 0  # data, as U is not 0 there
    labels = {"ORDERING": np.bytes_("NESTED"), "UNITS": "K_CMB", "COORDSYS": "C"}
    write_toast(path, np.nan_to_num(nested(expected)) * 1e-6, labels, **storage)
    assert_same(read(path), expected[1:])
    assert_same(read(path, zero_is_missing=False), np.nan_to_num(expected[1:]))


def test_hdf5_with_a_dataset_for_each_parameter(path):
    with h5py.File(path, "w") as file:
        file.update({"U": U, "Q": Q, "hits": T})
        file.attrs.update(ordering="ring", units="uK_CMB")
    assert_same(read(path), SKY[1:])


def test_toast_fits_without_the_unit_of_u(path):
    assert_same(read(write_stokes(path, SKY, unit=["mK_CMB", "mK_CMB", None])), SKY[1:] * 1000)


@pytest.mark.parametrize("nest", [False, True])
def test_healpy_partial(path, nest):
    expected = with_gaps(SKY, slice(500, 2500))
    stored = np.nan_to_num(nested(expected) if nest else expected, nan=hp.UNSEEN)
    hp.write_map(path, stored, nest=nest, partial=True, dtype=np.float32)
    assert_same(read(path, unit="uK_CMB"), expected[1:])


@pytest.mark.parametrize("names", [[None] * 3, ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]])
def test_partial_in_three_extensions(path, names):
    pixels = np.arange(300, 800, dtype="i4")
    extras = {"N_OBS": pixels, "SERROR": T[pixels]}
    cards = {"NSIDE": 16, "INDXSCHM": "EXPLICIT"}
    parts = [{"PIXEL": pixels, "SIGNAL": values[pixels]} | extras for values in SKY]
    write_fits(path, *(table(p, EXTNAME=n, **cards) for p, n in zip(parts, names, strict=True)))
    expected = with_gaps(SKY, np.r_[:300, 800 : T.size])
    assert_same(read(path), expected[1:])
    assert_same(read(path, "T"), expected[:1])


def test_columns_in_any_case_and_order_or_by_override(path):
    write_fits(path, table({"u_stokes": U, "Other": T, "q_Stokes": Q, "more": -Q}))
    assert_same(read(path), SKY[1:])
    for columns in (["MORE", "other"], [3, 1], {"u": 1, "q": "more"}):
        assert_same(read(path, columns=columns), [-Q, T])


@pytest.mark.parametrize("key", ["POLCCONV", "POLCONV", "POL_CONV"])
def test_iau_changes_the_sign_of_u(path, key):
    write_stokes(path, IAU, **{key: "IAU"})
    assert_same(read(path), SKY[1:])
    assert_same(read(path, "T"), SKY[:1])
    warnings = []
    assert_same(read(path, warnings=warnings, convention="cosmo"), IAU[1:])
    assert "overrides" in warnings[0]


@pytest.mark.parametrize("bad", [np.nan, np.inf, hp.UNSEEN, float(np.float32(hp.UNSEEN)), -999.0])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_marks_of_a_missing_pixel(path, bad, dtype):
    maps = SKY.astype(dtype)
    maps[:, 11] = bad
    assert_same(read(write_stokes(path, maps, BAD_DATA=-999.0)), with_gaps(SKY, 11)[1:])


def test_scaled_integers(path):
    counts = np.rint(SKY * 100).astype("i4")
    counts[:, 3] = -(2**31)
    write_stokes(path, counts)
    with fits.open(path, "update") as file:
        for n in (1, 2, 3):
            file[1].header.update({f"TSCAL{n}": 0.01, f"TZERO{n}": 2.0, f"TNULL{n}": -(2**31)})
    assert_same(read(path), with_gaps(counts * 0.01 + 2, 3)[1:])


@pytest.mark.parametrize("packed", [False, True])
def test_a_whole_map_in_one_row(path, packed):
    maps = np.random.default_rng(0).standard_normal((3, 12 * 64**2), np.float32)
    write_stokes(path, maps, repeat=maps.shape[1])
    assert_same(read(gzipped(path) if packed else path), maps[1:])


ARRAYS = {
    "big-endian": SKY.astype(">f8"),
    "strided": np.repeat(SKY, 2, axis=1)[:, ::2],
    "fortran": np.asfortranarray(SKY),
    "transposed": SKY.T,
    "transposed copy": SKY.T.copy(),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_and_npy_files(tmp_path, name):
    np.save(tmp_path / "map.npy", ARRAYS[name])
    for file in (ARRAYS[name], tmp_path / "map.npy"):
        assert_same(read(file, unit="uK_CMB"), SKY[1:])


def test_masked_arrays():
    expected = with_gaps(SKY, [1, 99])
    masked = np.ma.array(SKY, mask=np.isnan(expected))
    for file in (masked, list(masked)):
        assert_same(read(file, unit="uK_CMB"), expected[1:])


@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
def test_a_mixture_of_layouts_cleans_like_plain_arrays(clean, tmp_path, domain):
    maps = make_sky(16).total.astype(np.float32)
    shuffled = np.random.default_rng(0).permutation(T.size)
    files = [
        write_stokes(tmp_path / "a", nested(maps[0]), ORDERING="NESTED"),
        gzipped(write_stokes(tmp_path / "b", maps[1], repeat=1024)),
        write_toast(tmp_path / "c", nested(maps[2]), {"ORDERING": "NESTED"}, compression="gzip"),
        write_listed(tmp_path / "d", nested(maps[3]), shuffled, ORDERING="NESTED"),
        write_stokes(tmp_path / "e", maps[4] * [[1], [1], [-1]], POLCCONV="IAU"),
        maps[5].astype(">f4"),
    ]
    expected = clean(channels_of(maps), domain=domain).map
    assert relative_error(clean(channels_of(files), domain=domain).map, expected) < 1e-6


def test_two_channels_at_one_frequency(clean):
    sky = make_sky(16)
    channels = channels_of(sky.total)
    twin = channels[2] | {
        "name": "twin",
        "file": sky.total[2] - sky.noise[2] + sky.noise[0, :, ::-1],
    }
    alone, both = (clean(c, domain="pixel", gain_error=0) for c in (channels, [*channels, twin]))
    assert not both.warnings
    assert np.mean(both.map**2) < np.mean(alone.map**2)
    assert abs(both.weights()[2] - both.weights()[6]) < 0.1
