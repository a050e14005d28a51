"""Long runs survive kills, full disks and each other."""

import errno
import fcntl
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from skies import make_sky, write_channels, write_run

import needlet_pilc
from needlet_pilc import InputError, PilcError
from needlet_pilc.core.progress import Progress
from needlet_pilc.engine.runtime import scratch
from needlet_pilc.io.files import replacing

# The real program, which signals itself once it has finished a given step.
SIGNALLED = """
import contextlib, itertools, os, sys
from needlet_pilc.cli import main
from needlet_pilc.core import progress
number, trigger = int(sys.argv.pop(1)), sys.argv.pop(1)
@contextlib.contextmanager
def stage(self, name, steps):
    done = itertools.count(1)
    yield lambda _: f"{name} {next(done)}/{steps}" == trigger and os.kill(os.getpid(), number)
progress.Lines.stage = stage
main()
"""


class Watcher(Progress):
    """Records the steps, and calls `action` after the one that holds `trigger`."""

    def __init__(self, trigger=None, action=None):
        self.steps, self.trigger, self.action = [], trigger, action

    @contextmanager
    def stage(self, name, _):
        def advance(step):
            self.steps.append(f"{name}: {step}")
            if self.trigger and self.trigger in self.steps[-1]:
                self.action()

        yield advance

    def made(self, stage):
        return [s.split(": ")[1] for s in self.steps if s.startswith(stage) and "kept" not in s]


def interrupt():
    raise KeyboardInterrupt


def interrupted(run, trigger):
    with pytest.raises(KeyboardInterrupt):
        needlet_pilc.clean(run, progress=Watcher(trigger, interrupt))


def finished(run):
    watcher = Watcher()
    return needlet_pilc.clean(run, progress=watcher).map, watcher


def leftovers(folder):
    return sorted(p.name for p in folder.iterdir() if "scratch" in p.name or "partial" in p.name)


@pytest.fixture
def run(tmp_path):
    channels = write_channels(tmp_path, make_sky(spread=0.1).total)
    keys = {"output": "cmb.h5", "fits": "cmb.fits", "whiten": True, "threads": 2}
    return write_run(tmp_path / "run.toml", channel=channels, **keys)


@pytest.mark.parametrize(
    ("number", "trigger", "channels", "bands"),
    [
        (signal.SIGKILL, "Checking maps 1/1", 6, 3),
        (signal.SIGKILL, "Transforming channels 4/6", 2, 3),
        (signal.SIGKILL, "Whitening 1/1", 0, 3),
        (signal.SIGKILL, "Cleaning bands 2/3", 0, 1),
        (signal.SIGKILL, "Synthesizing the map 1/1", 0, 0),
        (signal.SIGKILL, "Writing the result 2/2", 0, 0),
        (signal.SIGTERM, "Cleaning bands 1/3", 0, 2),
        (signal.SIGINT, "Transforming channels 1/6", 5, 3),
    ],
)
def test_a_killed_run_goes_on_and_gives_the_same_map(run, number, trigger, channels, bands):
    expected = finished(run)[0]
    earlier = [(run.parent / name).read_bytes() for name in ("cmb.h5", "cmb.fits")]
    words = [sys.executable, "-c", SIGNALLED, str(int(number)), trigger, "clean", run]
    killed = subprocess.run(words, capture_output=True, text=True, check=False)
    assert killed.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in killed.stderr
    assert [(run.parent / name).read_bytes() for name in ("cmb.h5", "cmb.fits")] == earlier

    found, watcher = finished(run)
    np.testing.assert_array_equal(found, expected)
    assert (len(watcher.made("Transforming")), len(watcher.made("Cleaning"))) == (channels, bands)
    assert not leftovers(run.parent)


@pytest.mark.parametrize(("domain", "trigger"), [("pixel", "inputs: c3"), ("harmonic", "bins")])
def test_the_other_domains_go_on_too(run, domain, trigger):
    run.write_text(f'domain = "{domain}"\n' + run.read_text())
    expected = finished(run)[0]
    interrupted(run, trigger)
    found, watcher = finished(run)
    np.testing.assert_array_equal(found, expected)
    assert not watcher.made("Transforming")


@pytest.mark.parametrize("trigger", ["Whitening", "Cleaning bands", "Synthesizing"])
def test_an_adaptive_run_goes_on_with_the_same_directions(run, trigger):
    run.write_text(run.read_text().replace("whiten", "adaptive"))
    whole = needlet_pilc.clean(run)
    expected, directions, loss = whole.map, whole.directions(), whole.expected_loss()
    interrupted(run, trigger)
    found, watcher = finished(run)
    assert not watcher.made("Transforming")
    np.testing.assert_array_equal(found, expected)
    resumed = needlet_pilc.Result(whole.path)
    np.testing.assert_array_equal(resumed.directions(), directions)
    np.testing.assert_array_equal(resumed.expected_loss(), loss)


def test_a_changed_input_is_redone_even_with_its_size_and_date_unchanged(run):
    interrupted(run, "band 1")
    path = run.parent / "c2.fits"
    before = path.stat()
    shutil.copyfile(run.parent / "c3.fits", path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    found, watcher = finished(run)
    assert (watcher.made("Transforming"), len(watcher.made("Cleaning"))) == (["c2"], 3)
    np.testing.assert_array_equal(found, finished(run)[0])


def test_changed_settings_redo_the_bands_and_keep_the_channels(run):
    interrupted(run, "band 1")
    run.write_text('method = "prilc"\n' + run.read_text())
    found, watcher = finished(run)
    assert (watcher.made("Transforming"), len(watcher.made("Cleaning"))) == ([], 3)
    np.testing.assert_array_equal(found, finished(run)[0])


def test_damaged_pieces_are_redone(run):
    expected = finished(run)[0]
    interrupted(run, "channels: c5")
    piece = {k: next(run.parent.glob(f"*scratch*/alm-QU-data-{k}.*.h5")) for k in (1, 4)}
    os.truncate(piece[1], 9000)
    with piece[4].open("r+b") as file:
        file.seek(9000)
        file.write(bytes(8))
    next(run.parent.glob("*scratch*/alm-QU-data-5.json")).write_text("{")
    found, watcher = finished(run)
    assert watcher.made("Transforming") == ["c1", "c4", "c5"]
    np.testing.assert_array_equal(found, expected)


def test_an_input_that_changes_during_the_run_gives_no_result(run):
    with pytest.raises(InputError, match=r"c0\.fits: the file changed during the run"):
        needlet_pilc.clean(run, progress=Watcher("band 0", (run.parent / "c0.fits").touch))
    assert not (run.parent / "cmb.h5").exists()


def test_other_commands_and_refusals_leave_finished_work_alone(run):
    interrupted(run, "band 1")
    needlet_pilc.estimate_rotation(run)
    np.save(run.parent / "empty.npy", np.zeros((2, 12 * 32**2)))
    bad = run.with_name("bad.toml")
    bad.write_text(run.read_text().replace("c0.fits", "empty.npy"))
    with pytest.raises(InputError, match="zero or missing"):
        needlet_pilc.clean(bad)
    watcher = finished(run)[1]
    assert (watcher.made("Transforming"), len(watcher.made("Cleaning"))) == ([], 1)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.95])
def test_a_full_disk_is_a_clear_error_and_the_run_goes_on_afterwards(run, monkeypatch, share):
    with mock.patch("os.pwrite", wraps=os.pwrite) as counted:
        expected = finished(run)[0]
    write, left = os.pwrite, iter(range(int(share * counted.call_count)))

    def failing(*arguments):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", failing)
        with pytest.raises(PilcError, match="No space left on device; make room"):
            needlet_pilc.clean(run)
    np.testing.assert_array_equal(needlet_pilc.Result(run.parent / "cmb.h5").map, expected)
    found, watcher = finished(run)
    np.testing.assert_array_equal(found, expected)
    assert share < 0.1 or len(watcher.made("Transforming")) < 6


@pytest.mark.parametrize("limit", [50_000, 120_000])
def test_writes_that_fail_inside_hdf5_end_the_process_cleanly(run, command, limit):
    done = command(
        "clean", run, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert done.returncode == 1
    assert "cannot be written (File too large" in done.stderr
    assert "Traceback" not in done.stderr
    assert not {"cmb.h5", "cmb.fits"} & {path.name for path in run.parent.iterdir()}


@pytest.mark.parametrize("locks", [True, False])
def test_two_runs_with_one_scratch_and_output_do_not_disturb_each_other(run, monkeypatch, locks):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    other = run.with_name("other.toml")
    other.write_text('method = "ebilc"\n' + run.read_text())
    expected, inner = [finished(path)[0] for path in (run, other)], []
    if not locks:
        monkeypatch.setattr(fcntl, "flock", no_locks)
    outer = needlet_pilc.clean(
        run, progress=Watcher("band 1", lambda: inner.append(finished(other)[0]))
    )
    np.testing.assert_array_equal([outer.map, *inner], expected)
    assert not leftovers(run.parent)


def test_scratch_goes_where_it_is_told_and_pieces_go_once_they_have_served(run):
    run.write_text('scratch = "elsewhere"\n' + run.read_text())
    seen = []

    def look():
        seen.extend({path.name.split("-")[0] for path in run.parent.glob("elsewhere/*/*.h5")})

    needlet_pilc.clean(run, progress=Watcher("Synthesizing the map", look))
    assert sorted(seen) == ["band", "survey", "whitening"]
    assert not list((run.parent / "elsewhere").iterdir())


def refuse_locks(monkeypatch, number):
    def flock(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("number", [524, errno.EIO, errno.EPERM, errno.EACCES, errno.EAGAIN])
def test_any_refusal_of_all_locks_means_that_there_are_none(tmp_path, monkeypatch, number):
    refuse_locks(monkeypatch, number)
    output = tmp_path / "cmb.h5"
    with scratch.Scratch(tmp_path, output) as first, scratch.Scratch(tmp_path, output) as second:
        assert [first.folder.name[-2:], second.folder.name[-2:]] == ["-0", "-1"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("first_has_locks", [True, False])
def test_nodes_with_and_without_locks_share_no_folder(tmp_path, monkeypatch, first_has_locks):
    def taken(locks):
        with monkeypatch.context() as patch:
            if not locks:
                refuse_locks(patch, 524)
            return scratch.Scratch(tmp_path, tmp_path / "cmb.h5")

    with taken(first_has_locks) as first, taken(not first_has_locks) as second:
        assert first.folder != second.folder


def test_the_search_for_a_folder_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_MOST_RUNS", 1)
    with scratch.Scratch(tmp_path, tmp_path / "a"), pytest.raises(PilcError, match="in use"):
        scratch.Scratch(tmp_path, tmp_path / "a")


def test_another_programs_lock_on_the_folder_does_not_stop_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    folder = os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    with replacing([tmp_path / "a"], "tag") as (draft,):
        draft.write_text("whole")
    os.close(folder)
    assert (tmp_path / "a").read_text() == "whole"
