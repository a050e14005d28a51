"""Any layout of one sky reads back the same, and damage never gives other values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import (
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
from skies import rj_to_cmb

from needlet_pilc import InputError

SKY = small_sky(4)
NAMES = [("I", "Q", "U"), ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"),
         ("i_stokes", "q_stokes", "u_stokes"), ("I_Mean", "Q_Mean", "U_Mean")]  # fmt: skip
UNITS = {"Kcmb": 1e6, "mK,thermodynamic": 1e3, "uK_CMB": 1, "mK_RJ": 1e3 * rj_to_cmb(143)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


@settings(max_examples=60)
@given(
    form=st.sampled_from(["table", "listed", "extensions", "files", "hdf5"]),
    names=st.sampled_from(NAMES),
    order=st.permutations(range(3)),
    unit=st.sampled_from(sorted(UNITS)),
    dtype=st.sampled_from(["f4", "f8"]),
    repeat=st.sampled_from([1, 3, 64, 192]),
    flags=st.fixed_dictionaries(dict.fromkeys(["nest", "iau", "gzip", "hits"], st.booleans())),
    missing=st.sets(st.integers(0, 191), max_size=20),
    mark=st.sampled_from([np.nan, -1.6375e30]),
)
def test_every_layout_reads_back_the_same(
    folder, form, names, order, unit, dtype, repeat, flags, missing, mark
):
    expected = SKY.copy()
    expected[:, list(missing)] = np.nan
    values = expected / UNITS[unit] * [[1], [1], [-1 if flags["iau"] else 1]]
    values = nested(values) if flags["nest"] else values
    known, values = (
        np.flatnonzero(~np.isnan(values[0])),
        np.nan_to_num(values, nan=mark).astype(dtype),
    )
    cards = {"ORDERING": "NESTED" if flags["nest"] else "RING"}
    cards["POLCCONV"] = "IAU" if flags["iau"] else "COSMO"
    columns = {"HITS": np.ones(192, "i2")} if flags["hits"] else {}
    columns |= {names[row]: values[row] for row in order}
    singles = [table({names[row]: values[row]}, unit, repeat, **cards) for row in range(3)]
    path = folder / "map"
    if form == "hdf5":
        stored = values.T if flags["hits"] else values
        files = [write_toast(path, stored, cards | {"UNITS": unit}, shuffle=flags["gzip"])]
    elif form == "listed":
        files = [write_listed(path, values, known[::-1], unit=unit, **cards)]
    elif form == "table":
        files = [write_fits(path, table(columns, unit, repeat, **cards))]
    elif form == "extensions":
        files = [write_fits(path, *(singles[row] for row in order))]
    else:
        files = [write_fits(folder / name, one) for name, one in zip("iqu", singles, strict=True)]
    if flags["gzip"] and form != "hdf5":
        files = [gzipped(file) for file in files]
    file = files if form == "files" else files[0]
    assert_same(read(file, "T", frequency=143), expected[:1], 1e-5)
    assert_same(read(file, "QU", frequency=143), expected[1:], 1e-5)


@pytest.fixture(scope="module")
def sound(folder):
    """The bytes of files in which every card matters."""
    values = nested(SKY * np.float32([[1e-3], [1e-3], [-1e-3]]))
    cards = {"ORDERING": "NESTED", "POLCCONV": "IAU"}
    paths = [
        write_stokes(folder / "a", values, unit="mK_CMB", repeat=4, **cards),
        write_listed(folder / "b", values, np.arange(192), unit="mK_CMB", **cards),
    ]
    return [path.read_bytes() for path in paths]


def assert_refused_or_right(folder, data):
    (folder / "damaged").write_bytes(data)
    try:
        found = read(folder / "damaged")
    except InputError as error:
        refusal = str(error)
    else:
        assert_same(found, SKY[1:], 1e-5)
        return
    assert "/damaged" in refusal


@settings(max_examples=300)
@given(st.integers(0, 1), st.integers(0, 33), st.integers(0, 31), st.integers(0, 255))
def test_a_damaged_byte_of_a_header(folder, sound, which, card, column, byte):
    data = bytearray(sound[which])
    data[(card * 80 if card < 5 else 2880 + (card - 5) * 80) + column] = byte
    assert_refused_or_right(folder, data)


@settings(max_examples=200)
@given(
    st.integers(0, 20),
    st.one_of(
        st.integers(-(10**19), 10**19).map(str),
        st.sampled_from(["", "T", "''", "1E400", "NAN", "(1, 2)", "0", "1.5", "'9999999999999E'"]),
        st.text("0123456789EDJAXP' -.", max_size=8).map("'{}'".format),
    ),
)
def test_another_value_in_a_card(folder, sound, card, value):
    data = bytearray(sound[0])
    start = 2880 + card * 80
    if data[start + 8] == ord("="):
        data[start + 10 : start + 80] = f"{value:>20}".ljust(70).encode()
    assert_refused_or_right(folder, data)


@given(st.integers(0, 1), st.integers(0, 8640))
def test_a_file_cut_anywhere(folder, sound, which, size):
    assert_refused_or_right(folder, sound[which][:size])


@settings(max_examples=100)
@given(st.integers(0, 127), st.integers(0, 255))
def test_a_damaged_npy_header_gives_no_other_error(folder, position, byte):
    np.save(folder / "map.npy", SKY)
    data = bytearray((folder / "map.npy").read_bytes())
    data[position] = byte
    (folder / "map.npy").write_bytes(data)
    try:
        found = read(folder / "map.npy", unit="uK_CMB")
    except InputError:
        return
    # Another valid type of the same size cannot be told from the truth.
    if not 20 <= position <= 23:
        assert_same(found, SKY[1:])
