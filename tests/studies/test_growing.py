"""Adding to a study and merging studies, against one study that was run in one go."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

from needlet_pilc import InputError, PilcError, PilcWarning, Study, merge, montecarlo
from needlet_pilc.cli.app import app
from needlet_pilc.core.progress import Progress
from needlet_pilc.studies import batches, growing

SAMPLES = Path(__file__).parents[2] / "io" / "samples"
TABLE = "40 100 60\n150 100 20\n340 100 150\n"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    (table := tmp_path_factory.mktemp("growing") / "table.txt").write_text(TABLE)
    sky = {"instrument": table, "nside": 8, "sky_fraction": 1, "foregrounds": "dust"}
    return sky | {"methods": "pilc", "covariances": "real", "spectra": "total", "threads": 1}


@pytest.fixture(scope="module")
def whole(keys):
    return montecarlo(keys, output=keys["instrument"].with_name("whole.h5"), sims=6)


@pytest.fixture(scope="module")
def parts(keys):
    """Studies of simulations 0 and 1, of 2 and 3, and of 4 and 5."""
    folder = keys["instrument"].parent
    return [montecarlo(keys, output=folder / f"{n}.h5", first=n, sims=2).path for n in (0, 2, 4)]


@pytest.fixture
def started(parts, tmp_path):
    return Path(shutil.copy(parts[0], tmp_path / "study.h5"))


@pytest.fixture
def own(tmp_path):
    """The keys of a study of the user's files, of which there are simulations 0 to 2."""
    for index, maps in enumerate(np.random.default_rng(0).standard_normal((3, 2, 2, 768))):
        for k, values in enumerate(maps):
            np.save(tmp_path / f"{index}-{k}.npy", values)
    channels = [{"file": tmp_path / f"{{sim}}-{k}.npy", "unit": "uK_CMB"} for k in range(2)]
    return {"channel": channels, "methods": "prilc", "spectra": [], "output": tmp_path / "s.h5"}


class Computed(Progress):
    """Lists the simulations that are computed."""

    def __init__(self):
        self.indices = []

    @contextmanager
    def stage(self, name, _):
        yield lambda step: name == "Simulations" and self.indices.append(int(step.split()[1][0]))


def assert_rows(study, whole, indices):
    assert study.indices.tolist() == indices
    for name in ("weights", "variance/total", "variance/noise", "spectra/total"):
        with h5py.File(study.path) as found, h5py.File(whole.path) as expected:
            dataset = f"cases/pilc/real/{name}"
            np.testing.assert_array_equal(found[dataset][()], expected[dataset][indices])
    np.testing.assert_array_equal(study.refit("quilc")[0], whole.refit("quilc")[0][indices])
    np.testing.assert_array_equal(study.theory()["BB"], whole.theory()["BB"])


def test_only_the_simulations_that_a_study_lacks_are_computed(keys, whole, started, tmp_path):
    resources = {"threads": 2, "memory": "4GB", "scratch": tmp_path, "lmax": 16}
    added = montecarlo(keys, output=started, first=4, sims=2, **resources)
    assert_rows(added, whole, [0, 1, 4, 5])
    raised = montecarlo(keys, output=started, sims=6, progress=(seen := Computed()))
    assert seen.indices == [2, 3]
    assert_rows(raised, whole, [*range(6)])
    assert raised.settings == whole.settings
    before = started.read_bytes()
    montecarlo(keys, output=started, sims=3, progress=(seen := Computed()))
    assert (seen.indices, started.read_bytes()) == ([], before)
    assert [path.name for path in tmp_path.iterdir()] == ["study.h5"]


def test_other_settings_are_named_and_need_force(keys, started):
    before = started.read_bytes()
    for change, message in (
        ({"seed": 3}, "`seed` is 0 in that study and 3 in this run.*--force"),
        ({"whiten": True}, "`clean.whiten` is not set in that study and true in this run"),
    ):
        with pytest.raises(InputError, match=message):
            montecarlo(keys | change, output=started, sims=1)
    assert started.read_bytes() == before
    forced = montecarlo(keys, output=started, first=3, sims=1, seed=3, force=True)
    assert (forced.indices.tolist(), forced.settings["seed"]) == ([3], 3)


def test_files_and_arrays_count_by_their_content(keys, started, own, tmp_path):
    (moved := tmp_path / "moved.txt").write_text(TABLE)
    assert montecarlo(keys, instrument=moved, output=started, sims=2).indices.size == 2
    moved.write_text(TABLE.replace("60", "61"))
    with pytest.raises(InputError, match="`instrument` is a file with checksum"):
        montecarlo(keys, instrument=moved, output=started, sims=2)
    np.save(tmp_path / "dust.npy", np.ones((2, 768)))
    own["channel"] = [
        table | {"foreground_file": tmp_path / "dust.npy"} for table in own["channel"]
    ]
    montecarlo(own, sims=1, mask=np.arange(768.0))
    with pytest.raises(InputError, match=r"`mask\.file` is an array with checksum"):
        montecarlo(own, sims=2, mask=np.arange(768.0)[::-1])
    np.save(tmp_path / "dust.npy", np.zeros((2, 768)))
    with pytest.raises(InputError, match=r"`files\.dust\.npy` is a file with checksum"):
        montecarlo(own, sims=2, mask=np.arange(768.0))


def test_a_simulation_is_redone_if_its_maps_change_and_kept_if_they_are_deleted(own, tmp_path):
    before = montecarlo(own, sims=2).variance("prilc")
    for k in range(2):
        (tmp_path / f"0-{k}.npy").unlink()
        np.save(tmp_path / f"1-{k}.npy", 2 * np.load(tmp_path / f"1-{k}.npy"))
        os.utime(tmp_path / f"1-{k}.npy", (1, 1))
    with pytest.warns(PilcWarning, match="computed again: 1$"):
        after = montecarlo(own, sims=2).variance("prilc")
    np.testing.assert_allclose(after, before * [1, 4], rtol=1e-5)


def test_another_release_or_another_kind_of_file_is_not_added_to(keys, parts, started, tmp_path):
    old = shutil.copy(SAMPLES / "study-v1.h5", tmp_path / "old.h5")
    (notes := tmp_path / "notes.txt").write_text("mine")
    with h5py.File(started, "r+") as file:
        file.attrs["version"] = "0.9"
    for path, message in ((old, "format 1"), (started, "release is .*0.9 in"), (notes, "not a")):
        before = path.read_bytes()
        with pytest.raises(InputError, match=message):
            montecarlo(keys, output=path, sims=3)
        with pytest.raises(InputError, match=message):
            merge([parts[1], path], tmp_path / "merged.h5")
        with pytest.raises(InputError, match=message):
            merge(parts, path)
        assert path.read_bytes() == before
        assert merge(parts, path, force=True).indices.size == 6
    assert not (tmp_path / "merged.h5").exists()


def test_merged_studies_are_the_whole_one(whole, parts, started, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_BLOCK", 1)
    assert_rows(merge([parts[2], Study(parts[0])], tmp_path / "m.h5"), whole, [0, 1, 4, 5])
    assert_rows(merge(parts[1], tmp_path / "m.h5"), whole, [*range(6)])
    assert_rows(merge([started, parts[1]], started, force=True), whole, [0, 1, 2, 3])
    with pytest.warns(PilcWarning, match="counted once: 2 to 3$"):
        assert_rows(merge([started, *parts[1:]], tmp_path / "n.h5"), whole, [*range(6)])


def test_studies_that_disagree_are_not_merged(keys, parts, started, tmp_path):
    other = montecarlo(keys, output=tmp_path / "other.h5", first=2, sims=1, r=0.1)
    with pytest.raises(InputError, match=r"`r` is 0.0 in .*0.h5 and 0.1 in .*other.h5"):
        merge([parts[0], other], tmp_path / "m.h5")
    with h5py.File(started, "r+") as file:
        file["cases/pilc/real/variance/noise"][1] *= 1.01
    with pytest.raises(InputError, match="simulation 1 has other numbers"):
        merge([parts[0], started], tmp_path / "m.h5")
    with pytest.raises(InputError, match="no studies"):
        merge([], tmp_path / "m.h5")
    assert not (tmp_path / "m.h5").exists()


def test_a_failure_is_kept_until_another_job_makes_it_good(own, tmp_path):
    whole = (broken := tmp_path / "1-0.npy").read_bytes()
    np.save(broken, np.full((2, 768), np.nan))
    montecarlo(own, sims=1)
    assert list(montecarlo(own, sims=2).failures) == [1]
    with pytest.warns(PilcWarning, match=r"failed, and are missing from .*: 1$"):
        assert list(merge([own["output"]], tmp_path / "m.h5").failures) == [1]
    broken.write_bytes(whole)
    mended = montecarlo(own, first=1, sims=1, output=tmp_path / "mended.h5")
    merged = merge([mended, own["output"]], tmp_path / "m.h5")
    assert (merged.indices.tolist(), merged.failures) == ([0, 1], {})


@pytest.mark.parametrize("seed", [0, 1])
def test_a_job_that_is_overtaken_loses_no_work(seed, keys, whole, parts, tmp_path, monkeypatch):
    output, write = tmp_path / "s.h5", growing.write_study

    def overtaken(*arguments):
        monkeypatch.undo()
        write(*arguments)
        merge([parts[0]], output)

    monkeypatch.setattr(growing, "write_study", overtaken)
    if seed == 0:
        assert_rows(montecarlo(keys, output=output, first=2, sims=1), whole, [0, 1, 2])
        return
    with pytest.raises(InputError, match="`seed` is 0 in that study"):
        montecarlo(keys, output=output, first=2, sims=1, seed=seed)
    assert_rows(Study(output), whole, [0, 1])
    assert list(tmp_path.glob("*scratch*/sim-2.json"))


def test_writers_at_the_same_time_get_past_a_killed_one(whole, parts, tmp_path, monkeypatch):
    monkeypatch.setattr(growing, "_ABANDONED", 0.3)
    (tmp_path / ".a.h5.lock").touch()
    assert_rows(merge(parts[0], tmp_path / "a.h5"), whole, [0, 1])
    monkeypatch.undo()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda part: merge(part, tmp_path / "b.h5"), parts))
    assert_rows(Study(tmp_path / "b.h5"), whole, [*range(6)])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "b.h5"]


def test_the_commands(keys, whole, parts, started):
    def run(*words):
        return CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False).stdout

    options = ["--instrument", keys["instrument"], "--nside=8", "--foregrounds=dust", "-o", started]
    options += ["--methods=pilc", "--covariances=real", "--spectra=none", "--sims=1"]
    assert "holds 4 simulations (0 to 1, 4 to 5)" in run("merge", parts[2], "-o", started)
    assert_rows(Study(started), whole, [0, 1, 4, 5])
    with pytest.raises(PilcError, match="`sky_fraction` is 1"):
        run("montecarlo", *options)
    options += ["--domain=harmonic", "--adaptive", "--whiten"]
    assert "the new simulations are 0" in run("montecarlo", *options, "--force")
    assert Study(started).settings["clean"] == {"adaptive": True, "whiten": True}
    assert "nothing was computed" in run("montecarlo", *options)
    with pytest.raises(InputError, match="--output"):
        run("simulate", "--patch=30")
