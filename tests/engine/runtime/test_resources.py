"""Defaults inside a batch job, and refusals before any work."""

import os
import re
import resource
import shutil
import sys
from types import SimpleNamespace

import pytest
from skies import channels_of, make_sky

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.engine.runtime import machine


@pytest.fixture
def run(tmp_path):
    return {"output": tmp_path / "cmb.h5", "channel": channels_of(make_sky().total)}


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "900000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/job\n1:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "900000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_defaults_respect_cgroups(run, tmp_path, monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    planned = needlet_pilc.plan(run)
    assert (planned.budget, planned.threads) == (720_000_000, 1)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_threads_follow_the_affinity_mask(run):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert (
            needlet_pilc.plan(run).threads == needlet_pilc.plan(run | {"threads": 8}).threads == 1
        )
    finally:
        os.sched_setaffinity(0, cores)


def test_too_small_a_budget_is_refused_with_one_that_does(run, tmp_path):
    with pytest.raises(InputError, match="50MB, too little") as refusal:
        needlet_pilc.clean(run | {"memory": "50MB"})
    assert not list(tmp_path.iterdir())
    enough = re.search(r'memory = "(\w+)"', str(refusal.value))[1]
    assert needlet_pilc.clean(run | {"memory": enough}).nside == 32


def test_too_small_a_disk_is_refused_with_the_room_that_is_needed(run, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    with pytest.raises(InputError, match=r"the disk has 0MB free, and the run needs \d+MB"):
        needlet_pilc.clean(run)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"MEM_PER_NODE": "900"}, 900),
        ({"MEM_PER_NODE": "1G"}, 1024),
        ({"MEM_PER_CPU": "300", "CPUS_ON_NODE": "3", "CPUS_PER_TASK": "1"}, 900),
        ({"MEM_PER_CPU": "200", "JOB_CPUS_PER_NODE": "8(x2),4"}, 800),
        ({"MEM_PER_GPU": "400", "GPUS_ON_NODE": "2"}, 800),
        ({"MEM_PER_NODE": "0", "MEM_PER_CPU": "700"}, 700),
        ({"MEM_PER_NODE": "0"}, None),
        ({"MEM_PER_NODE": "plenty"}, None),
    ],
)
def test_the_default_budget_respects_slurm(run, monkeypatch, variables, mebibytes):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    free = needlet_pilc.plan(run).budget
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    expected = int(0.8 * (mebibytes << 20)) if mebibytes else pytest.approx(free, rel=0.5)
    assert needlet_pilc.plan(run).budget == expected


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's address space")
@pytest.mark.parametrize(("kind", "counted"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_the_defaults_fit_into_the_address_space_that_is_left(run, kind, counted):
    needlet_pilc.plan(run)
    kind, left = getattr(resource, kind), 420e6 if kind == "RLIMIT_DATA" else 560e6
    before = resource.getrlimit(kind)
    taken = machine._proc_bytes("/proc/self/status", counted)
    resource.setrlimit(kind, (int(taken + left), before[1]))
    try:
        planned, threads = needlet_pilc.plan(run), machine.addressable_threads()
        assert needlet_pilc.clean(run).nside == 32
    finally:
        resource.setrlimit(kind, before)
    assert planned.threads == threads == 1
    assert planned.budget < machine.library_memory() + 250e6
