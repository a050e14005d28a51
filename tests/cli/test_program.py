"""The command line, as a user meets it."""

import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from skies import make_sky, write_channels, write_run

import needlet_pilc
from needlet_pilc.engine.runtime.machine import allowed_cores


@pytest.fixture
def run(tmp_path):
    channels = write_channels(tmp_path, make_sky().total, coord="G")
    for channel in channels:
        channel["file"] = Path(channel["file"]).name
    keys = {"method": "pilc", "domain": "pixel", "output": "out/cmb.h5", "fits": "out/cmb.fits"}
    return write_run(tmp_path / "run.toml", channel=channels, **keys)


def test_clean_writes_the_result_and_its_copy_beside_the_run_file(run, command):
    done = command("clean", run, cwd="/")
    assert done.returncode == 0, done.stderr
    assert "] Applying weights\n" in done.stderr
    assert "\x1b" not in done.stderr + done.stdout
    assert sorted(path.name for path in (run.parent / "out").iterdir()) == ["cmb.fits", "cmb.h5"]
    with h5py.File(run.parent / "out/cmb.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("needlet-pilc", 3)
        labels = [file["map"].attrs[key] for key in ("ORDERING", "NSIDE", "UNITS", "COORDSYS")]
        assert labels == ["RING", 32, "uK_CMB", "G"]
        weights = file["weights/global"]
        assert (weights.shape, weights.dtype) == ((6,), np.complex128)
        assert f"{weights[3]:+.5f}" in done.stdout
        np.testing.assert_array_equal(hp.read_map(run.parent / "out/cmb.fits", None), file["map"])


def test_a_terminal_gets_progress_bars(run):
    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "needlet_pilc", "clean", run]
    shown = b""
    with subprocess.Popen(
        words, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    ):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert "Applying weights" in shown.decode()
    assert "\N{BOX DRAWINGS HEAVY HORIZONTAL}" * 10 in shown.decode()


def test_bad_input_ends_with_one_message_and_no_traceback(run, command):
    run.write_text("metod = 1\n" + run.read_text())
    done = command("clean", run)
    assert done.returncode == 2
    assert done.stderr == f"error: {run}: unknown key 'metod'; did you mean 'method'?\n"


def test_help_and_version_import_nothing_heavy(command):
    done = command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert "clean" in done.stdout
    assert "typer" in done.stderr
    assert not [name for name in ("numpy", "numba", "h5py", "pydantic") if name in done.stderr]
    assert command("--version").stdout == f"needlet-pilc {needlet_pilc.__version__}\n"


def test_every_public_name_is_there_and_documented():
    manual = Path(__file__).parents[2].joinpath("docs/python.md").read_text()
    for name in needlet_pilc.__all__:
        assert getattr(needlet_pilc, name).__doc__
        assert f"`{name}" in manual


@pytest.mark.skipif(len(allowed_cores()) < 2, reason="needs two cores")
def test_work_runs_on_all_threads_whatever_openmp_is_told(run):
    code = """
import sys, threading, ducc0, needlet_pilc
transform, both, calls = ducc0.sht.map2leg, threading.Barrier(2), iter(range(10**9))
def meeting(**arguments):
    if next(calls) < 2:
        both.wait(60)  # raises unless two threads are transforming at once
    return transform(**arguments)
ducc0.sht.map2leg = meeting
needlet_pilc.clean(sys.argv[1])
"""
    run.write_text("threads = 2\n" + run.read_text().replace('"pixel"', '"needlet"'))
    done = subprocess.run(
        [sys.executable, "-c", code, run], env=os.environ | {"OMP_NUM_THREADS": "1"}, check=False
    )
    assert done.returncode == 0


def test_kernels_are_cached_elsewhere_when_the_install_cannot_hold_them(run, command, tmp_path):
    package = tmp_path / "site/needlet_pilc"
    shutil.copytree(
        Path(needlet_pilc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "kernels/__pycache__").touch()  # a file in its place stops even root
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    for _ in range(2):
        done = command("clean", run, cwd=package.parent, env=environment)
        assert done.returncode == 0, done.stderr
    assert f"data loaded from '{tmp_path / 'cache'}" in done.stdout
    assert "data saved" not in done.stdout


def test_a_table_or_page_never_replaces_data_or_settings(run, command):
    result = needlet_pilc.clean(run)
    other = shutil.copy(result.path, run.parent / "other")
    assert "is the name of data or settings" in command("spectra", result.path, "-o", other).stderr
    with pytest.raises(needlet_pilc.InputError, match="is the name of data or settings"):
        needlet_pilc.report(result, run)
    assert needlet_pilc.Result(other).nside == 32


def test_beams_in_the_headers_reach_a_drafted_run_and_are_missed_if_left_out(tmp_path, command):
    sky = needlet_pilc.simulate(output=tmp_path, instrument="so_sat", nside=8, components=[]).parent
    files = sorted(sky.glob("*GHz.fits"))
    assert "\nfwhm = 91.0  # arcmin, from the header" in command("init", *files, "-o", "-").stdout
    planned = needlet_pilc.plan({"output": sky / "x.h5", "channel": [{"file": f} for f in files]})
    assert any("headers give different FWHMs" in warning for warning in planned.warnings)
