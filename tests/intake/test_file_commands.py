"""The commands inspect, init and convert."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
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
from skies import channels_of, make_sky, relative_error
from typer.testing import CliRunner

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.cli.app import app
from needlet_pilc.intake.grouping import grouped
from needlet_pilc.io.file_names import name_hints

SKY = small_sky()


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Run a command in this process, from an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return re.sub(" +", " ", done.output)

    return run


def test_inspect_a_map(call):
    maps = SKY.copy()
    maps[:, :768] = hp.UNSEEN
    cards = {"ORDERING": "NESTED", "COORDSYS": "Q", "POLCCONV": "IAU"}
    text = call("inspect", gzipped(write_stokes(Path("m"), maps, unit="Krj", **cards)))
    rms = np.sqrt(np.mean(SKY[2, 768:] ** 2))
    for part in ("kind map", "FITS, gzip", "stokes T, Q, U", "unit K_RJ", "nside 16", "NESTED",
                 "equatorial", "U changes sign", f"rms {rms:.4g}, 768 missing (25 %)"):  # fmt: skip
        assert part in text


def test_inspect_says_what_a_run_would_ask_for(call):
    text = call(
        "inspect", write_fits(Path("m"), table({"A": SKY[0], "B": SKY[1]}, "uK", ORDERING=None))
    )
    for key in ("columns", "unit", "ordering"):
        assert f"give `{key}`" in text


def test_inspect_masks_beams_bandpasses_and_results(call, clean):
    half = (np.arange(3072) % 2).astype("f4")
    text = call(
        "inspect", write_fits(Path("m"), table({"A": half, "B": half * np.arange(3072) / 3071}))
    )
    assert "kind mask" in text
    assert "A: binary, keeps 50.0 %" in text
    assert "B: apodized, keeps 25.0 %" in text
    beam = hp.gauss_beam(np.radians(0.5), 767)
    np.savetxt("b.txt", np.c_[np.arange(768), beam])
    for rows in (768, 700):  # the first is as long as a map
        write_fits(Path("b.fits"), table({"T": beam[:rows]}, None, ORDERING=None, NSIDE=None))
        assert call("inspect", "b.txt", "b.fits").count("FWHM about 30 arcmin") == 2
    np.savetxt("band.txt", np.c_[np.arange(90, 111), np.ones(21)])
    assert "centre 100 GHz" in call("inspect", "band.txt", "--frequency", 100)
    text = call("inspect", clean(channels_of(make_sky(16).total), domain="pixel").path)
    for part in ("kind result", "pilc in the pixel domain", "c0, c1, c2", "unit uK_CMB"):
        assert part in text


def test_inspect_refuses_what_it_cannot_read(call):
    path = write_stokes(Path("cut.fits"), SKY)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"(?s)cut\.fits: the file is truncated.*gone: no such"):
        call("inspect", path, "gone")


@pytest.mark.parametrize(
    ("name", "ghz", "fwhm"),
    [
        ("LFI_SkyMap_030-BPassCorrected-field-IQU_1024_R3.00_full.fits", 28.4, 32.3),
        ("HFI_SkyMap_353-psb_2048_R3.01_full.fits", 353, 4.9),
        ("npipe6v20_100_map.fits", 100, 9.7),
        ("BP_070_IQU_n1024_v2.fits", 70.4, 13.2),
        ("CG_040-WMAP_Q1_IQU_n0512_v1.fits", 40.7, 30.6),
        ("wmap_band_iqumap_r9_9yr_Ka_v5.fits", 33, 39.6),
        ("wmap_band_smth_iqumap_r9_9yr_K_v5.fits", 22.8, 60),
        ("quijote_mfi_smth_skymap_11ghz_512_dr1.fits", 11.1, 60),
        ("planck_30arcmin_217.fits", 217, 30),
        ("planck_143_smoothed.fits", 143, None),
        ("LB_LFT_40_coadd.fits.gz", 40, None),
        ("pysm_93.5GHz_nside64_1deg.fits", 93.5, 60),
        ("haslam_408MHz.fits", 0.408, None),
        ("map_0512_udgraded32.fits", None, None),
    ],
)
def test_what_file_names_say(name, ghz, fwhm):
    hints = name_hints(name)
    assert (hints.ghz, hints.fwhm) == (ghz, fwhm)


def test_init_writes_a_run_that_works(call, clean):
    maps = make_sky(16).total.astype(np.float32)
    folder = Path('donn\u00e9es "1"')
    folder.mkdir()
    files = [
        write_stokes(folder / "sky_30GHz.fits", maps[0]),
        write_stokes(folder / "other.fits", maps[1], FREQ="70 GHz"),
        write_toast(folder / "sky_100GHz.h5", maps[2]),
        write_fits(folder / "sky_150GHz_U.fits", table({"T": maps[3, 2]})),
        write_fits(folder / "sky_150GHz_Q.fits", table({"T": maps[3, 1]})),
        write_fits(folder / "mask.fits", table(dict.fromkeys("IQU", np.arange(3072) % 2), None)),
    ]
    assert "TODO: arcmin" in call("init", *files[::-1], "-o", "runs/a.toml")
    result = needlet_pilc.clean("runs/a.toml")
    assert [channel["frequency"] for channel in result.run["channel"]] == [30, 70, 100, 150]
    expected = clean(channels_of(maps[:4]), adaptive=True, mask=np.arange(3072) % 2)
    assert relative_error(result.map, expected.map) < 1e-6


def test_init_knows_the_surveys_and_marks_the_rest(call):
    files = [
        write_stokes(Path("wmap_band_iqumap_r9_9yr_Q_v5.fits"), SKY, unit=None),
        write_fits(Path("HFI_SkyMap_857_2048.fits"), table({"I_STOKES": SKY[0]}, "MJy/sr")),
        *(write_fits(Path(f"spass_Tb.{s}.fits"), table({"UNKNOWN1": SKY[1]}, None)) for s in "qu"),
        write_stokes(Path("mine.fits"), SKY, unit="uK", ORDERING=None),
    ]
    text = call("init", *files, "-o", "-")
    run = tomllib.loads(text)
    spass, wmap, planck, mine = run["channel"]
    assert run["method"] == ["ilc", "pilc"]
    assert spass["file"] == {"q": "spass_Tb.q.fits", "u": "spass_Tb.u.fits"}
    assert (wmap["frequency"], wmap["unit"], planck["frequency"]) == (40.7, "mK_CMB", 857)
    assert mine.keys() == {"file"}
    for key in ("frequency", "fwhm", "unit", "ordering"):
        assert re.search(f"# {key} =.*# TODO", text[text.index("mine.fits") :])


def test_init_never_overwrites_silently(call):
    path = write_stokes(Path("m.fits"), SKY)
    Path("run.toml").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        call("init", path)
    with pytest.raises(InputError, match="both an input and an output"):
        call("init", path, "-o", path, "--force")
    assert Path("run.toml").read_text() == "mine"
    call("init", path, "--force")
    assert "adaptive = true" in Path("run.toml").read_text()


GAPPED = np.where(np.arange(3072) % 7, SKY, np.nan)
SOURCES = {
    "nested": lambda p: write_stokes(p, nested(GAPPED), ORDERING="NESTED"),
    "gzip": lambda p: gzipped(write_stokes(p, nested(GAPPED), ORDERING="NESTED", repeat=1024)),
    "listed": lambda p: write_listed(p, SKY, np.flatnonzero(np.arange(3072) % 7)),
    "iau": lambda p: write_stokes(p, GAPPED * [[1], [1], [-1]], POLCCONV="IAU"),
    "toast": lambda p: write_toast(p, np.nan_to_num(GAPPED), compression="gzip"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_convert(call, source):
    path, expected = SOURCES[source](Path("in")), np.nan_to_num(GAPPED, nan=hp.UNSEEN)
    for output in ("out.h5", "out.fits"):
        call("convert", path, output)
        assert_same(read(output), GAPPED[1:])
    assert_same(hp.read_map("out.fits", None), expected)
    with h5py.File("out.h5") as file:
        assert file["map"].chunks
        assert_same(file["map"], expected)
    assert {path.name for path in Path().iterdir()} == {"in", "out.h5", "out.fits"}


def test_convert_joins_files_and_takes_overrides(call):
    for name, values in zip("qu", (SKY[1], -SKY[2]), strict=True):
        write_fits(Path(name), table({"UNKNOWN1": values}, "K_CMB", COORDSYS="C"))
    text = call("convert", "q", "o.fits", "--u-file", "u", "--unit", "mk_rj", "--convention", "iau")
    values, header = hp.read_map("o.fits", None, h=True)
    assert_same(values, SKY[1:])
    assert (dict(header)["TUNIT2"], dict(header)["COORDSYS"]) == ("mK_RJ", "C")
    assert "overrides it" in text


@pytest.mark.parametrize("cards", [{}, {"POLCCONV": "IAU"}])
def test_convert_keeps_the_sign_of_inverse_variances(call, cards):
    write_stokes(Path("f090_ivar.fits"), np.abs(SKY), **cards)
    assert "overrides" not in call("convert", "f090_ivar.fits", "o.fits")
    assert_same(hp.read_map("o.fits", None), np.abs(SKY))
    assert "inverse variance" in call("inspect", "f090_ivar.fits")


@pytest.mark.parametrize("partial", [False, True])
def test_convert_says_that_it_drops_a_taper(call, partial):
    maps = make_sky().total.copy()
    maps[..., : maps.shape[-1] // 2 * partial] = np.nan
    needlet_pilc.clean({"channel": channels_of(maps), "output": "r.h5", "fits": "r.fits"})
    for source in ("r.h5", "r.fits"):
        assert ("tapered" in call("convert", source, f"copy-{source}")) == partial


def test_convert_keeps_the_zeros_of_a_mask(call):
    mask = np.arange(3072) % 2
    write_fits(Path("m"), table({"A": 1 - mask, "B": mask}, None))
    call("convert", "m", "o.fits", "--columns", "b")
    assert_same(hp.read_map("o.fits"), mask)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["in.fits", "in.fits", "--force"], "both an input and an output"),
        (["in.fits", "old.h5"], "exists already"),
        (["in.fits", "new.txt"], "must end in"),
        (["in.fits", "new.h5", "--memory", "20MB"], r"--memory \d+MB would do"),
        (["in.fits", "new.h5", "--memory", "much"], "give a size"),
        (["twice.fits", "old.h5", "--force"], "more than once"),
        (["mixed.fits", "new.h5"], "differ in unit"),
    ],
)
def test_a_refused_conversion_changes_nothing(call, words, cause):
    write_stokes(Path("in.fits"), SKY)
    write_stokes(Path("mixed.fits"), SKY, unit=["K_CMB", "uK_CMB", "uK_CMB"])
    write_listed(Path("twice.fits"), SKY, np.array([4, 4]))
    Path("old.h5").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=cause):
        call("convert", *words)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


MEASURED = """
import atexit, sys
from needlet_pilc.cli import main
from needlet_pilc.engine.runtime.machine import peak_memory
atexit.register(lambda: print(peak_memory()))
main()
"""


def test_convert_stays_within_the_least_memory_that_it_accepts(tmp_path, command):
    """The map, of 151 MB, is over twice the room that is left beside the libraries."""
    pixels = np.arange(12 * 1024**2, dtype=np.float32)
    path = write_toast(tmp_path / "in", np.array([pixels + 1] * 3), {"ORDERING": "NESTED"})
    words = ["convert", str(path), str(tmp_path / "out.h5"), "--quiet", "--memory"]
    least = int(re.search(r"--memory (\d+)MB", command(*words, "10MB").stderr)[1])
    program = [sys.executable, "-c", MEASURED, *words, f"{least}MB"]
    assert int(subprocess.run(program, capture_output=True, check=True).stdout) < least * 1e6
    with h5py.File(tmp_path / "out.h5") as file:
        expected = hp.ring2nest(1024, np.arange(0, pixels.size, 1001))
        np.testing.assert_array_equal(file["map"][2][::1001], expected + 1)


def test_splits_of_different_kinds_are_never_grouped_together():
    words = ("full", "halfmission-1", "halfmission-2", "full-oddring", "full-evenring")
    paths = [Path(f"HFI_SkyMap_100_2048_R3.01_{word}.fits") for word in words]
    (channel,), strays = grouped(paths)
    assert (channel.file, strays) == (paths[0], [])
    assert {*channel.splits} in ({*paths[1:3]}, {*paths[3:]})
    assert len(channel.unused) == 2
