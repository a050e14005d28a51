"""Bad input is refused at once, with the file and the cause."""

import os
import tracemalloc

import h5py
import numpy as np
import pytest
from astropy.io import fits
from layouts import (
    gzipped,
    read,
    small_sky,
    table,
    write_fits,
    write_listed,
    write_stokes,
    write_toast,
)
from skies import channels_of, make_sky, write_channels, write_run

import needlet_pilc
from needlet_pilc import InputError

SKY = small_sky()
MAPS = make_sky(16).total


def shortened(path, size):
    path.write_bytes(path.read_bytes()[:size])


def with_cards(path, **cards):
    """Rewrite cards in place, as no FITS library would."""
    data = bytearray(path.read_bytes())
    for key, value in cards.items():
        start = data.index(f"{key:<8}=".encode(), 2880)
        data[start : start + 80] = fits.Card(key, value).image.encode()
    path.write_bytes(data)
    return path


def flipped(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)


def unwritten(path, nside):
    with h5py.File(path, "w") as file:
        file.create_dataset("map", (3, 12 * nside**2), "f4", chunks=(1, 1024))


def linked_to_nothing(path):
    layout = h5py.VirtualLayout(SKY.shape, "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "map", SKY.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("map", layout)


def npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)
    return path


FAULTS = [
    (lambda _: None, "no such file"),
    (lambda p: p.mkdir(), "is a folder"),
    (os.mkfifo, "is a pipe"),
    (lambda p: p.touch(), "is empty"),
    (lambda p: p.write_text("<html>Not found</html>"), "is not a FITS, HDF5 or .npy file"),
    (lambda p: fits.writeto(p, np.ones((48, 64))), "a FITS image is not a HEALPix map"),
    (lambda p: shortened(write_stokes(p, SKY), 20000), "truncated"),
    (lambda p: shortened(write_stokes(p, SKY), 3000), "truncated"),
    (lambda p: shortened(gzipped(write_stokes(p, SKY)), 20000), "truncated"),
    (lambda p: flipped(gzipped(write_stokes(p, SKY)), 20000), "damaged"),
    (lambda p: shortened(write_toast(p, SKY), 20000), "truncated"),
    (lambda p: shortened(npy(p, SKY), 20000), "truncated"),
    (lambda p: npy(p, SKY.astype(complex)), "real numbers are needed"),
    (lambda p: npy(p, SKY[:, :1000]), "1000 values are not a HEALPix map"),
    (lambda p: gzipped(write_toast(p, SKY)), "unpack this file first"),
    (lambda p: unwritten(p, 16), "no data were written"),
    (linked_to_nothing, "needs gone.h5"),
    (lambda p: write_stokes(p, SKY, NSIDE=32), "NSIDE = 32 needs 12288 pixels"),
    (lambda p: write_stokes(p, SKY, ORDERING=None), "has no ORDERING"),
    (lambda p: write_stokes(p, SKY, ORDERING="NUNIQ"), "unknown ordering 'NUNIQ'"),
    (lambda p: write_stokes(p, SKY[:, :108], ORDERING="NESTED"), "nside 3 cannot be NESTED"),
    (lambda p: write_stokes(p, SKY, COORDSYS="horizon"), "unknown frame"),
    (lambda p: write_stokes(p, SKY, POLCCONV="IAU", POLCONV="COSMO"), "unknown convention"),
    (lambda p: write_stokes(p, SKY, unit="Jy/beam"), "'Jy/beam', which is unknown"),
    (lambda p: write_stokes(p, SKY, TSCAL2=0), "TSCAL2"),
    (lambda p: with_cards(write_stokes(p, SKY), TFORM2="J"), "some .* are of integers"),
    (lambda p: write_fits(p, table({"A": SKY[0], "B": SKY[1]})), "no Q and U found; .* A, B"),
    (lambda p: write_fits(p, table({"Q": SKY[0], "Q_POL": SKY[1]})), "both Q and Q_POL"),
    (lambda p: write_listed(p, SKY, np.array([1, 2, 1])), "lists a pixel more than once"),
    (lambda p: write_listed(p, SKY, np.array([1, -2])), "pixel -2 does not exist"),
    (lambda p: write_listed(p, SKY, np.arange(5), NSIDE=None), "no NSIDE"),
]


@pytest.mark.parametrize(("spoil", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_a_bad_map_is_named_with_its_cause(tmp_path, spoil, cause):
    spoil(tmp_path / "bad")
    with pytest.raises(InputError, match=f"/bad: .*{cause}"):
        read(tmp_path / "bad")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda p: with_cards(write_stokes(p, SKY), NSIDE=8192, NAXIS2=12 * 8192**2), "promises"),
        (lambda p: gzipped(with_cards(write_stokes(p, SKY), NAXIS2=10**15)), "promises"),
        (lambda p: write_listed(p, SKY, np.arange(5), NSIDE=32768), "past the limit of 16384"),
        (lambda p: unwritten(p, 32768), "past the limit of 16384"),
    ],
)
def test_huge_promises_are_refused_without_allocating(tmp_path, spoil, cause):
    spoil(tmp_path / "bad")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "bad")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"nside": 32768}, "nside: .*16384"),
        ({"lmax": 48}, "at most 47"),
        ({"channel": [{"file": "a.fits"}] * 257}, "channel: .*256"),
        ({"mask": np.zeros(48)}, "the mask is 0 everywhere"),
        ({"mask": SKY[1]}, "is not a mask"),
        ({"channel": channels_of([MAPS[0], 0 * MAPS[1]])}, "'c1'.* is zero or missing"),
        ({"channel": channels_of([MAPS[0], np.nan * MAPS[1]])}, "'c1'.* is zero or missing"),
        ({"channel": channels_of(MAPS[:2], fwhm=[30, None])}, "is missing in channel 2"),
        ({"channel": channels_of(MAPS[:2], columns=[[1, 1], None])}, "as Q and as U"),
        ({"channel": channels_of(MAPS[:2], columns=["Q", None])}, "`columns` names only T"),
    ],
)
def test_limits_and_unusable_settings(clean, keys, cause):
    with pytest.raises(InputError, match=cause):
        clean(channels_of(MAPS), **keys)


def test_all_problems_come_together_and_an_earlier_result_stays(tmp_path, command):
    channels = write_channels(tmp_path, MAPS)
    run = write_run(tmp_path / "run.toml", output="out.h5", domain="pixel", channel=channels)
    earlier = needlet_pilc.clean(run).path.read_bytes()
    (tmp_path / "c0.fits").unlink()
    shortened(tmp_path / "c1.fits", 9000)
    del channels[2]["unit"]
    channels[3]["beam"] = "beam.txt"
    channels[4]["bandpass"] = "c5.fits"
    write_run(run, output="out.h5", mask="mask.fits", channel=channels)
    before = sorted(tmp_path.iterdir())
    done = command("clean", run)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    for part in (
        "c0.fits: no such file",
        "c1.fits: the file is truncated",
        "c2.fits: does not state its unit",
        "beam.txt: no such file",
        "c5.fits: is a map",
        "mask.fits: no such file",
        "for all channels or for none",
    ):
        assert part in done.stderr
    assert (tmp_path / "out.h5").read_bytes() == earlier
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("key", ["output", "fits"])
@pytest.mark.parametrize("target", ["c0.fits", "link", "hard", "run.toml", "sub/../c1.fits"])
def test_an_output_that_is_an_input_is_refused(tmp_path, key, target):
    channels = write_channels(tmp_path, MAPS[:2])
    (tmp_path / "link").symlink_to("c0.fits")
    (tmp_path / "hard").hardlink_to(tmp_path / "c0.fits")
    run = write_run(tmp_path / "run.toml", **{"output": "out.h5", key: target}, channel=channels)
    with pytest.raises(InputError, match="is both an input and an output"):
        needlet_pilc.clean(run)
