"""Local workers and MPI ranks give the numbers of one process, and fail as cleanly."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import needlet_pilc
from needlet_pilc.engine.runtime.executors import ProcessGroup, results

STUDY = {"instrument": "so_sat", "nside": 16, "sims": 4, "seed": 3}
OPTIONS = [f"--{key}={value}" for key, value in STUDY.items()]
MARK = {"inherited": False}


@pytest.fixture(scope="module")
def three_ranks():
    """The words that start the program. The launcher ends a job that hangs."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if not launcher or not find_spec("mpi4py"):
        pytest.skip("needs mpi4py and mpich, which the extra `dev` has")
    return ["env", "MPIEXEC_TIMEOUT=280", launcher, "-n", "3", sys.executable, "-m", "needlet_pilc"]


@pytest.fixture(scope="module")
def mpiexec(three_ranks):
    def run(*arguments):
        words = [*three_ranks, *map(str, arguments)]
        return subprocess.run(words, capture_output=True, text=True, timeout=300, check=False)

    return run


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """A study, and a run file with its map, from one process."""
    folder = tmp_path_factory.mktemp("alone")
    study = needlet_pilc.montecarlo(STUDY, output=folder / "study.h5")
    run = needlet_pilc.simulate(output=folder / "sky", instrument="so_sat", nside=16, components=[])
    return study, run, needlet_pilc.clean(run).map


def recorded(path):
    found = {}
    with h5py.File(path) as file:
        file["cases"].visititems(
            lambda name, item: found.update({name: item[()]} if hasattr(item, "shape") else {})
        )
    assert len(found) == 3 * 2 * 8
    return found


def assert_same_map(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


def who_am_i():
    return os.getpid(), MARK["inherited"]


def die():
    os._exit(9)


def test_workers_are_spawned_and_leave_no_process(monkeypatch):
    monkeypatch.setitem(MARK, "inherited", True)
    with ProcessGroup.local(2).working() as executor:
        answers = dict(results(executor, dict.fromkeys(range(4), who_am_i)))
    assert sorted(answers) == [0, 1, 2, 3]
    assert all(process != os.getpid() and not forked for process, forked in answers.values())
    assert not multiprocessing.active_children()


def test_a_dead_worker_is_reported():
    with (
        pytest.raises(needlet_pilc.PilcError, match="died"),
        ProcessGroup.local(2).working() as executor,
    ):
        dict(results(executor, {0: die}))


def test_workers_change_no_number(alone, tmp_path):
    study, run, cleaned = alone
    shared = needlet_pilc.montecarlo(STUDY, output=tmp_path / "study.h5", workers=2)
    np.testing.assert_equal(recorded(shared.path), recorded(study.path))
    other = run.with_name("workers.toml")
    other.write_text("workers = 2\n" + run.read_text().replace("cleaned", "workers"))
    assert_same_map(needlet_pilc.clean(other).map, cleaned)


def test_ranks_change_no_number_of_a_study(mpiexec, alone, tmp_path):
    done = mpiexec("montecarlo", *OPTIONS, "-o", tmp_path / "study.h5")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("wrote") == 1
    assert done.stderr.count("] Simulations") == 1
    np.testing.assert_equal(recorded(tmp_path / "study.h5"), recorded(alone[0].path))
    assert [path.name for path in tmp_path.iterdir()] == ["study.h5"]


def test_ranks_change_no_number_of_a_cleaning(mpiexec, alone):
    _, run, cleaned = alone
    (other := run.with_name("ranks.toml")).write_text(run.read_text().replace("cleaned", "ranks"))
    done = mpiexec("clean", other)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("wrote") == 1
    assert_same_map(needlet_pilc.Result(run.with_name("ranks.h5")).map, cleaned)


def test_ranks_and_workers_share_out_a_runs_own_simulations(mpiexec, tmp_path):
    keys = {"instrument": "so_sat", "nside": 32, "patch": [0, -50, 70], "splits": 2, "filter": 2}
    run = needlet_pilc.simulate(keys, components="none", simulations=4, output=tmp_path)
    result = needlet_pilc.clean(run)
    done = mpiexec("spectra", result.path, "--simulations", "-o", tmp_path / "cl.txt")
    assert done.returncode == 0, done.stderr
    for workers in (1, 2):
        own = {"workers": workers, "scratch": tmp_path / str(workers)}
        table = needlet_pilc.spectra(result, simulations=True, **own).table().splitlines()
        np.testing.assert_allclose(np.loadtxt(tmp_path / "cl.txt"), np.loadtxt(table), rtol=1e-3)
    done = mpiexec("fit-r", run, "--sims", 32, "-o", tmp_path / "r.json")
    assert done.returncode == 0, done.stderr
    shutil.rmtree(*tmp_path.glob("simulations.scratch-*"))
    alone = needlet_pilc.fit_r(run, sims=32)
    found = json.loads((tmp_path / "r.json").read_text())
    assert found["r"] == pytest.approx(alone.r, abs=0.01 * alone.sigma_r)


def test_bad_input_ends_all_ranks(mpiexec, tmp_path):
    done = mpiexec("montecarlo", *OPTIONS, "--memory=400MB", "-o", tmp_path / "never.h5")
    assert done.returncode == 2
    assert done.stderr.count("too little memory to simulate in 3 processes") == 1
    assert "Traceback" not in done.stderr


def test_an_error_on_a_working_rank_ends_them_all(mpiexec, alone, tmp_path):
    """A pixel that is listed twice shows only when a rank unpacks the map."""
    folder = shutil.copytree(alone[1].parent, tmp_path / "sky")
    path = folder / "93GHz.fits"
    hp.write_map(path, np.ones((3, 3072)), partial=True, column_units="uK_CMB", overwrite=True)
    with fits.open(path, mode="update") as file:
        file[1].data["PIXEL"][1] = 0
    done = mpiexec("clean", folder / "run.toml")
    assert done.returncode == 2
    assert "Unpacking" in done.stderr
    assert "more than once" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert not list(folder.glob("*scratch*"))


def test_a_signal_ends_all_ranks_and_keeps_finished_work(three_ranks, tmp_path):
    words = [*three_ranks, "montecarlo", *OPTIONS, "--sims=400", "-o", "study.h5"]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as job:
        while job.poll() is None and not list(tmp_path.glob("*scratch*/sim-*.json")):
            time.sleep(0.02)
        job.terminate()
        said = job.communicate(timeout=200)[1]
    assert job.returncode != 0
    assert "Traceback" not in said
    assert list(tmp_path.glob("*scratch*/sim-*.json"))
