import os
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest
from hypothesis import settings

import needlet_pilc
from benchmarks.real_sky import RealSky

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public():
    """The path of a public map or table. A test that asks for a missing one is skipped."""

    def path(name):
        folder = os.environ.get("NEEDLET_PILC_SKY")
        if not (folder and Path(folder, name).is_file()):
            pytest.skip(f"needs {name} in the folder that NEEDLET_PILC_SKY names")
        return Path(folder, name)

    return path


@pytest.fixture(scope="session")
def real_sky(public):
    public("real/com_mask_cutoff_0.9_nside_128.fits")
    sky = RealSky(public("real/map_smica_nside_128.fits").parent)
    for channel in sky.channels():
        public(f"real/{channel['file'].name}")
    return sky


@pytest.fixture
def clean(tmp_path):
    """Clean a list of channels, each call into a result of its own."""
    numbers = count()

    def run(channels, **keys):
        output = tmp_path / f"result-{next(numbers)}.h5"
        return needlet_pilc.clean({"output": output, "channel": channels, "threads": 2, **keys})

    return run


@pytest.fixture(scope="session")
def command():
    """Run the program as a user would."""

    def run(*arguments, **options):
        words = [sys.executable, "-m", "needlet_pilc", *map(str, arguments)]
        return subprocess.run(words, capture_output=True, text=True, check=False, **options)

    return run
